import numpy as np
import pytest
from scipy import ndimage
from skimage import restoration

import napari_convinv as ci
from napari_convinv.steps import finish


def test_it_is_the_update_that_dense_matrices_give(rng, dense):
    grid = (4, 5, 6)
    bank, y = rng.random((2, 3, 3, 2, 3)), rng.random((2, *grid))
    y[0, 1, 2, 3] = np.nan
    known = np.isfinite(y).ravel()
    blur, counts = dense.blur(bank, grid)[known], y.ravel()[known]
    x = np.ones(blur.shape[1])
    for state in ci.richardson_lucy(y, bank, iterations=5, axes="kzyx", boundary="periodic"):
        x = x * (blur.T @ (counts / (blur @ x))) / blur.sum(0)
        np.testing.assert_allclose(state.image.ravel(), x, rtol=1e-4)
    assert state.iteration == 5


def test_it_agrees_with_scikit_image_inside_and_has_no_dark_rim(rng):
    psf = ndimage.gaussian_filter(np.pad([[1.0]], 2), 1)
    scene = 1 + ndimage.gaussian_filter(rng.random((60, 60, 2)), (2, 2, 0))
    y = ndimage.convolve(scene, psf[..., None])
    image = finish(ci.richardson_lucy(y, psf, iterations=5, axes="yxc")).image
    theirs = restoration.richardson_lucy(y[..., 1], psf, 5, clip=False)
    np.testing.assert_allclose(image[20:40, 20:40, 1], theirs[20:40, 20:40], rtol=1e-4)
    assert np.abs(image - scene).max() < 0.05 < np.abs(theirs - scene[..., 1]).max()


def test_it_takes_what_reconstruct_takes(case):
    result = finish(ci.richardson_lucy(case.y, case.psf, boundary="periodic"))
    assert ci.psnr(case.truth, result.image) > ci.psnr(case.truth, case.y)
    with pytest.raises(ci.ConvinvError, match="whole number"):
        next(ci.richardson_lucy(case.y, case.psf, iterations=0))
