"""Numba twins of the plain forms above this package, which say what each one computes."""
