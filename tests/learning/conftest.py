import numpy as np
import pytest


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture
def convolution_matrix():
    """The dense matrix of periodic convolution with `kernel`, on a volume of `shape`."""

    def make(kernel, shape):
        padded = np.zeros(shape)
        padded[tuple(slice(size) for size in kernel.shape)] = kernel
        shifted = [np.roll(padded, shift, (0, 1, 2)).ravel() for shift in np.ndindex(*shape)]
        return np.array(shifted).T

    return make
