"""Numba twins of plain forms in `model` and `priors`, which say what each one computes."""
