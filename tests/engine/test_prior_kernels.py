import numpy as np
import pytest
import pywt
from scipy import fft

from napari_convinv import compiled
from napari_convinv.kernels.splits import Split
from napari_convinv.priors.block_dct import block_dct_residual
from napari_convinv.priors.components import gradient_adjoints, gradients
from napari_convinv.priors.local_spectra import LocalSpectralCovariance, invert_shifted
from napari_convinv.priors.shrinkage import threshold_and_update_dual
from napari_convinv.priors.transforms import wavelet_analysis, wavelet_shape, wavelet_synthesis

pytestmark = pytest.mark.usefixtures("either_form")


def test_differences_and_their_adjoint(dense, rng):
    image, field = rng.random((1, 5, 7)), rng.random((1, 2, 5, 7))
    forward, back = np.empty_like(field), np.empty_like(image)
    gradients(image, forward)
    gradient_adjoints(field, back)
    np.testing.assert_allclose(forward.ravel(), dense.differences((5, 7)) @ image.ravel())
    np.testing.assert_allclose(back.ravel(), dense.differences((5, 7)).T @ field.ravel())


@pytest.mark.parametrize("members", [1, 3])
def test_shrink_is_one_relaxed_admm_step(rng, members):
    values, split, dual = rng.standard_normal((3, members, 700))
    target = split + 1.5 * (values - split) + dual
    z = target * np.maximum(1 - 0.4 / np.linalg.norm(target, axis=0), 0)
    u = target - z
    squares = [np.sum(part**2) for part in (values - z, values, z - split, u)]
    cost, rhs = 0.8 * np.linalg.norm(values, axis=0).sum(), 2 * (z - u - values)
    sums = threshold_and_update_dual(values[None], Split(split[None], dual[None], 2, 1.5), 0.8)
    np.testing.assert_allclose([values, split, dual], [rhs, z, u], atol=1e-12)
    np.testing.assert_allclose(sums, [cost, *squares])


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("family", ["haar", "db3", "sym8", "coif2"])
@pytest.mark.parametrize("shape", [(32, 64), (40, 24), (37, 21), (8, 8)])
def test_wavelets_equal_pywavelets_and_keep_lengths(rng, family, shape):
    image = rng.standard_normal(shape)
    coefficients, back = np.empty(wavelet_shape(shape, 3)), np.empty(shape)
    wavelet_analysis(image, family, 3, coefficients)
    padded = np.pad(image, [(0, -size % 8) for size in shape])
    expected, _ = pywt.coeffs_to_array(pywt.wavedec2(padded, family, "periodization", 3))
    np.testing.assert_allclose(coefficients.T, expected, atol=1e-10)
    wavelet_synthesis(coefficients, family, 3, back)
    np.testing.assert_allclose(back, image, atol=1e-9)
    other = rng.standard_normal(coefficients.shape)
    wavelet_synthesis(other, family, 3, back)
    assert np.vdot(back, image) == pytest.approx(np.vdot(other, coefficients))


@pytest.mark.parametrize("shape", [(8, 8), (11, 19), (9, 32)])
def test_sliding_cosines_equal_patch_by_patch_shrinkage(rng, shape):
    image, expected = rng.standard_normal(shape), np.zeros(shape)
    for top, left in np.ndindex(shape):
        patch = np.ix_((top + np.arange(8)) % shape[0], (left + np.arange(8)) % shape[1])
        cosines = fft.dctn(image[patch], norm="ortho")
        cosines[0, 0] = 0
        expected[patch] += fft.idctn(cosines / (1 + (cosines / 0.7) ** 4), norm="ortho") / 64
    block_dct_residual(image[None], 0.7, found := np.empty((1, *shape)))
    np.testing.assert_allclose(found[0], expected, atol=1e-12)


def test_sliding_cosines_do_not_depend_on_the_threads(rng, monkeypatch):
    images, found = rng.standard_normal((3, 75, 70)), np.empty((2, 3, 75, 70))
    for count, out in zip((1, 4), found, strict=True):
        monkeypatch.setattr(compiled, "thread_count", lambda count=count: count)
        block_dct_residual(images, 0.7, out)
    assert np.array_equal(*found)


def test_local_edges_spare_the_colour_of_an_edge_and_remove_others(rng):
    colour = np.array([1.0, 2, -1, 0.5, 1, 2, 0, 0])
    other = np.array([2.0, -1, 0, 0, 0, 0, 0, 0])
    pattern = rng.standard_normal((9, 11))
    image = colour[:, None, None] * pattern
    term = LocalSpectralCovariance(image, np.eye(8), 1.0, 1.0)
    term.observe(image, term.analyse(image))
    shares = []
    for direction in (colour, other):
        field = term.analyse(direction[:, None, None] * pattern).copy()
        removed = np.full_like(field, np.nan)
        term.remove(field, removed)
        shares.append(np.linalg.norm(removed) / np.linalg.norm(field))
    assert shares[0] < 0.1 < 0.7 < shares[1] < 1


def test_local_inverses_equal_numpys(rng):
    roots = rng.standard_normal((32, 3, 3))
    covariances, out = roots @ roots.swapaxes(1, 2), np.empty((2, 3, 3, 16))
    invert_shifted(covariances[:, *np.tril_indices(3)].T.copy(), out)
    expected = np.linalg.inv(covariances + np.eye(3))
    np.testing.assert_allclose(out.transpose(0, 3, 1, 2).reshape(32, 3, 3), expected, atol=1e-12)
