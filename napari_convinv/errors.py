"""The error behind every refusal."""


class ConvinvError(ValueError):
    """A refusal. Its message is one line that names the cause and the fix."""


class NoSignalError(ConvinvError):
    """One channel at one time holds nothing to solve. The others may still be solved."""
