"""The settings, the optimisation problem, and the ADMM loop that solves it."""
