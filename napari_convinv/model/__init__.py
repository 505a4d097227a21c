"""The forward operator, its per-frequency solve, boundaries and noise."""
