"""Numba kernels. The NumPy function marked ``@twin(kernel)`` specifies what each one computes.

A kernel whose first arguments are `start` and `stop` handles one thread's range of `in_parallel`.
"""
