"""The local Gaussian model: its steps against dense algebra, and what it does for smooth scenes."""

import numpy as np
import pytest
from scipy import ndimage

import napari_convinv as ci
from napari_convinv import compiled
from napari_convinv.kernels.splits import Split
from napari_convinv.priors.local_gaussian import (
    GradientCovariance,
    LaplacianVariance,
    laplacian_step,
    negative_laplacian,
    structure_step,
)


def gaussian(width, radius, dimensions=2):
    psf = ndimage.gaussian_filter(np.pad(np.ones((1,) * dimensions), radius), width)
    return psf / psf.sum()


def puncta(seed, shape=(96, 96)):
    """Synthetic fluorescence on fine pixels: round spots on a cloud, in counts."""
    random = np.random.default_rng(seed)
    cloud = ndimage.gaussian_filter(random.normal(size=shape), 9)
    spots = ndimage.gaussian_filter(1.0 * (random.random(shape) < 0.004 ** (len(shape) / 2)), 2)
    return 10 * np.exp(0.6 * cloud / cloud.std()) + 150 * spots / spots.max()


@pytest.mark.parametrize("grid", [(6, 7), (3, 4, 5)])
def test_the_laplacian_is_the_gram_of_the_differences(rng, dense, either_form, grid):
    image, steps = rng.random((1, *grid)), dense.differences(grid)
    found = negative_laplacian(image, (1.0,) * len(grid))
    np.testing.assert_allclose(found.ravel(), steps.T @ steps @ image.ravel(), atol=1e-12)


@pytest.mark.parametrize("shape", [(2, 9, 11), (1, 400, 310), (2, 3, 6, 7), (1, 5, 160, 160)])
@pytest.mark.parametrize("is_laplacian", [True, False])
def test_each_kernel_matches_its_plain_form(rng, monkeypatch, shape, is_laplacian):
    scales, by_band = (0.4, 1.0, 0.8)[1 - len(shape) :], rng.random(shape[0])
    step, model, split = laplacian_step, LaplacianVariance(9, 2, by_band, 0.3), shape
    if not is_laplacian:
        step, model = structure_step, GradientCovariance(9, 0.1, 0.01, by_band, 0.3)
        split = (*shape[:-2], len(scales), *shape[-2:])
    image, start, found = rng.random(shape, "f4") - 0.2, rng.random((2, *split), "f4"), []
    for enabled in (True, False):
        monkeypatch.setattr(compiled, "ENABLED", enabled)
        rhs, state = np.ones_like(image), Split(*start.copy(), 0.7, 1.5)
        found.append((step(image, rhs, state, scales, model), rhs, *state[:2]))
    for fast, plain in zip(*found, strict=True):
        np.testing.assert_allclose(fast, plain, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("prior", ["auto", "smooth"])
def test_an_oversampled_scene_comes_out_round_and_as_good_as_richardson_lucy(prior):
    truth, psf = puncta(0), gaussian(4, 14)
    y = np.random.default_rng(0).poisson(ndimage.convolve(truth, psf))
    image = ci.reconstruct(y, psf, prior=prior).image[0]
    states = ci.richardson_lucy(y, psf, iterations=100)
    rival = max(ci.psnr(truth, state.image[0]) for state in states if state.iteration)
    assert ci.psnr(truth, image) > rival - 0.5
    # Terraces would put the curvature into a few sharp kinks.
    assert np.abs(ndimage.laplace(image)).max() < 1.5 * np.abs(ndimage.laplace(truth)).max()


@pytest.mark.parametrize("weight", ["auto", "found"])
def test_the_smooth_prior_sharpens_a_volume(weight):
    truth, psf = puncta(1, (20, 40, 40)), gaussian(2, 6, 3)
    y = np.random.default_rng(0).poisson(ndimage.convolve(truth, psf))
    result = ci.reconstruct(y, psf, prior="smooth", axes="zyx")
    if weight == "found":
        result = ci.reconstruct(y, psf, result.settings, weight=result.weight)
    assert ci.psnr(truth, result.image) > ci.psnr(truth, ndimage.convolve(truth, psf)) + 1


def test_another_noise_draw_crop_or_exposure_gives_nearly_the_same_quality():
    truth, psf = puncta(2, (112, 112)), gaussian(2, 8)
    clean, middle, scores = ndimage.convolve(truth, psf), np.s_[24:88, 24:88], []
    for seed, (cut, exposure) in enumerate([(0, 1), (0, 1), (8, 1), (13, 1), (0, 0.9), (5, 1.1)]):
        random = np.random.default_rng(seed)
        y = random.poisson(4 * exposure * clean) + random.normal(100, 3, clean.shape)
        # The luck of a draw is shared with Richardson-Lucy, which chooses nothing.
        *_, rival = ci.richardson_lucy(y - 100, psf, iterations=15)
        ours = np.pad(ci.reconstruct(y[cut:, cut:], psf).image[0], (cut, 0)) - 100
        a, b = (ci.psnr(truth[middle], x[middle] / (4 * exposure)) for x in (ours, rival.image[0]))
        scores.append(a - b)
    assert np.ptp(scores) < 1.2
