import numpy as np
import pytest
from scipy import ndimage, signal

import napari_convinv as ci
from napari_convinv import compiled
from napari_convinv.kernels.splits import Split
from napari_convinv.model.fourier import Fourier
from napari_convinv.pipeline import plan
from napari_convinv.priors.components import gradient_adjoints, gradients
from napari_convinv.priors.local_gaussian import (
    GradientCovariance,
    structure_step,
)
from napari_convinv.priors.total_variation import tv_step
from napari_convinv.samples import make_sample
from napari_convinv.samples.cells import cells

SCALES = (0.4, 1.0, 0.8)


def test_scaled_gradients_have_their_adjoint_and_their_laplacian(rng, either_form):
    image, field = rng.random((2, 4, 6, 10)), rng.random((2, 4, 3, 6, 10))
    forward, back = np.empty_like(field), np.empty_like(image)
    gradients(image, forward, SCALES)
    gradient_adjoints(field, back, SCALES)
    assert np.vdot(forward, field) == pytest.approx(np.vdot(image, back))
    gradient_adjoints(forward, back, SCALES)
    fourier = Fourier(image.shape[1:], float, scales=SCALES)
    expected = fourier.inverse(fourier.laplacian() * fourier.forward(image))
    np.testing.assert_allclose(back, expected, atol=1e-12)


@pytest.mark.parametrize("shape", [(1, 5, 160, 160), (3, 3, 120, 121), (2, 1, 6, 7)])
@pytest.mark.parametrize(
    ("step", "own"),
    [
        (tv_step, (3, 0.3, SCALES)),
        (structure_step, (SCALES, GradientCovariance(9, 0.1, 0.01, 0.2, 0.3))),
    ],
)
def test_threads_share_out_the_planes_of_a_volume(rng, monkeypatch, shape, step, own):
    image, start = rng.random(shape, "f4"), rng.random((2, *shape[:2], 3, *shape[2:]), "f4")
    found = []
    for enabled in (True, False):
        monkeypatch.setattr(compiled, "ENABLED", enabled)
        rhs, split = np.ones_like(image), Split(*start.copy(), 0.7, 1.5)
        found.append((step(image, rhs, split, *own), rhs, *split[:2]))
    for fast, plain in zip(*found, strict=True):
        np.testing.assert_allclose(fast, plain, rtol=1e-4, atol=1e-5)


def test_tv_of_two_views_reaches_the_minimum_that_a_dense_method_finds(rng, dense):
    grid, weight = (4, 5, 6), 0.02
    bank, y = rng.random((2, 1, 3, 3, 2)) / 9, rng.random((2, *grid))
    blur = dense.blur(bank, grid)
    steps = np.repeat(SCALES, np.prod(grid))[:, None] * dense.differences(grid)
    # Chambolle and Pock's primal-dual method.
    x, field = np.zeros(blur.shape[1]), np.zeros((3, blur.shape[1]))
    solve = np.linalg.inv(np.eye(len(x)) + 3 * blur.T @ blur)
    for _ in range(6000):
        before, x = x, solve @ (x + 3 * (blur.T @ y.ravel() - steps.T @ field.ravel()))
        field += 0.04 * (steps @ (2 * x - before)).reshape(3, -1)
        field /= np.maximum(1, np.linalg.norm(field, axis=0) / weight)
    result = ci.reconstruct(
        y, bank, axes="kzyx", voxel_size_m=[1 / scale for scale in SCALES], prior="tv",
        weight=weight, boundary="periodic", nonnegative=False, noise_sigma=0.1,
        precision="float64", max_iterations=3000, tolerance=1e-8,
    )  # fmt: skip
    np.testing.assert_allclose(result.image.ravel(), x, atol=1e-3)


def test_light_may_come_from_above_and_below(rng):
    scene = ndimage.gaussian_filter(rng.random((22, 30, 30)), 2) > 0.5
    scene = scene + np.linspace(0, 3, 22)[:, None, None]
    psf = ndimage.gaussian_filter(np.pad([[[1.0]]], 3), (1.5, 1, 1), mode="constant")
    y, truth = signal.fftconvolve(scene, psf, "valid"), scene[3:-3, 3:-3, 3:-3]
    y += 0.01 * rng.standard_normal(y.shape)
    errors = {
        boundary: np.std(ci.reconstruct(y, psf, axes="zyx", boundary=boundary).image - truth)
        for boundary in ("open", "periodic")
    }
    assert errors["open"] < 0.85 * np.std(y - truth) < errors["periodic"]


def test_a_measured_psf_is_mended_in_three_dimensions(rng):
    y, psf = rng.random((8, 12, 12)), np.zeros((11, 11, 11))
    psf[4:7, 4:7, 4:7] = ndimage.gaussian_filter(np.pad([[[1.0]]], 1), 0.6)
    measured = 500 * np.roll(psf, 3, axis=0) + 2
    options = {"axes": "zyx", "prior": "tv", "weight": 0.01, "max_iterations": 5}
    said = " ".join(ci.reconstruct(y, measured, **options).warnings)
    assert "+3 planes" in said and "psf_background" in said and "psf_normalise" in said
    cures = {"psf_background": "auto", "psf_recentre": True, "psf_normalise": True, "psf_crop": 5}
    mended = ci.reconstruct(y, measured, **options, **cures).image
    np.testing.assert_allclose(mended, ci.reconstruct(y, psf, **options).image, atol=1e-3)


def test_a_volume_resumes_from_its_snapshot(rng):
    y, psf = rng.random((6, 12, 12)), np.ones((3, 3, 3)) / 27
    settings = ci.make_settings(axes="zyx", max_iterations=12, tolerance=0)
    first = ci.Reconstruction(y, psf, settings)
    next(state for state in first.states() if state.iteration == 5)
    second = ci.Reconstruction(y, psf, settings, first.snapshot())
    list(second.states())
    np.testing.assert_array_equal(second.result().image, ci.reconstruct(y, psf, settings).image)


def test_simulate_blurs_each_channel_as_scipy_does(rng):
    scene, psfs = rng.random((5, 8, 9, 2)), rng.random((2, 3, 5, 3))
    y = ci.simulate(scene, psfs, snr_db=None, axes="zyxc")
    for c in range(2):
        np.testing.assert_allclose(y[..., c], signal.fftconvolve(scene[..., c], psfs[c], "same"))
    views = ci.simulate(scene[None, ..., 0], psfs, snr_db=None, axes="kzyx")
    assert views.shape == (2, 5, 8, 9)
    np.testing.assert_allclose(views[0], y[..., 0])


def test_the_sample_of_cells_comes_out_sharper():
    sample = make_sample("cells", 48)
    result = ci.reconstruct(sample.measurements, sample.psf)
    assert result.settings.axes == "czyx" and result.image.shape == (2, 12, 48, 48)
    for truth, y, image in zip(
        sample.truth.data, sample.measurements.data, result.image, strict=True
    ):
        assert ci.psnr(truth, image) > ci.psnr(truth, y) + 1.5


def test_a_volume_scores_as_its_planes_do(rng):
    truth, image = rng.random((2, 2, 3, 16, 16))
    for score in (ci.psnr, ci.ssim):
        planes = truth.reshape(6, 16, 16), image.reshape(6, 16, 16)
        assert score(truth, image) == pytest.approx(score(*planes))


def test_a_very_large_volume_is_solved_in_slabs_without_a_seam(rng, monkeypatch):
    psf = ndimage.gaussian_filter(np.pad([[[1.0]]], 2), 1)
    scene = ndimage.gaussian_filter(rng.standard_normal((20, 200, 6)), 2) > 0
    y = ndimage.convolve(1.0 + scene, psf) + 0.03 * rng.standard_normal(scene.shape)
    settings = ci.make_settings(axes="xyz", dead_pixels=rng.random(y.shape[:2]) < 0.01)
    whole, needed = ci.reconstruct(y, psf, settings), ci.estimate(y.shape, psf, settings)
    monkeypatch.setattr(plan, "MOST_SLAB_BYTES", 0.8 * needed.memory_bytes)
    assert ci.estimate(y.shape, psf, settings).memory_bytes < 0.85 * needed.memory_bytes
    cut = ci.reconstruct(y, psf, settings)
    assert list(cut.parts) == ["slab=0", "slab=1"] and not whole.parts
    differences = np.abs(cut.image - whole.image)[:, 50:150].mean((0, 2))
    assert differences.max() < 0.2 * np.abs(y - whole.image).mean()


def test_the_default_settles_and_beats_richardson_lucy_at_its_best():
    truth = cells((12, 40, 40), 1)[0]
    psf = ndimage.gaussian_filter(np.pad([[[1.0]]], 5), (2, 1.2, 1.2))
    clean, y = (ci.simulate(truth, psf, snr_db, axes="zyx") for snr_db in (None, 25))
    result = ci.reconstruct(y, psf, axes="zyx")
    rival = ci.richardson_lucy(y, psf, iterations=100, axes="zyx")
    assert result.stop_reason == "converged"
    assert ci.psnr(truth, result.image) > max(ci.psnr(truth, state.image) for state in rival)
    # With no noise the weight must not vanish, or the unseen planes would ring through the rest.
    assert ci.psnr(truth, ci.reconstruct(clean, psf, axes="zyx").image) > ci.psnr(truth, clean) + 5
