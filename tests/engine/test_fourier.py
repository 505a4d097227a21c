import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import fft

from napari_convinv.model.fourier import Fourier, fast_size
from napari_convinv.model.operators import mix_bands

sizes = st.integers(1, 80)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(sizes, sizes, st.sampled_from(["float32", "float64"]))
@example(131, 20, "float32")
@example(256, 432, "float32")
def test_transforms_equal_scipys(rows, cols, dtype):
    images = np.random.default_rng(rows).standard_normal((3, rows, cols)).astype(dtype)
    fourier, tolerance = Fourier((rows, cols), dtype), 50 * float(np.finfo(dtype).eps)
    spectra, expected = fourier.forward(images), fft.rfft2(images.swapaxes(1, 2).astype(float))
    assert np.linalg.norm(spectra - expected) <= tolerance * np.linalg.norm(expected)
    assert np.linalg.norm(fourier.inverse(spectra) - images) <= tolerance * np.linalg.norm(images)
    assert fourier.energy(spectra) == pytest.approx(np.sum(images.astype(float) ** 2), tolerance)


@pytest.mark.parametrize("grid", [(1, 4, 6), (7, 9, 5), (30, 33, 40), (44, 64, 96)])
def test_transforms_of_volumes_equal_scipys(rng, grid):
    volumes, fourier = rng.standard_normal((2, *grid)), Fourier(grid, "float32")
    spectra, expected = fourier.forward(volumes), fft.rfftn(volumes.swapaxes(2, 3), axes=(1, 2, 3))
    for spend in (False, True):
        assert np.linalg.norm(spectra - expected) <= 1e-6 * np.linalg.norm(expected)
        np.testing.assert_allclose(fourier.inverse(spectra, spend=spend), volumes, atol=1e-5)


def test_fast_sizes_are_large_enough_and_have_small_factors():
    for least in range(1, 3000, 7):
        size = fast_size(least)
        assert least <= size <= max(1.25 * least, least + 16)
        assert fft.next_fast_len(size) == size


@pytest.mark.usefixtures("either_form")
@pytest.mark.parametrize("shape", [(3, 5), (17, 31), (200, 310)])
def test_band_mixing_is_a_matrix_product(rng, shape):
    matrix, images = rng.standard_normal((4, 4)), rng.standard_normal((4, *shape))
    expected = np.tensordot(matrix, images, 1)
    out = np.ones((2, *shape))
    mix_bands(matrix[:2], images, out, add=True)
    mix_bands(matrix, images, images)
    np.testing.assert_allclose(out, expected[:2] + 1, atol=1e-12)
    np.testing.assert_allclose(images, expected, atol=1e-12)
