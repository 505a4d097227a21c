"""The error behind every refusal."""


class ConvinvError(ValueError):
    """A refusal. Its message is one line that names the cause and the cure."""
