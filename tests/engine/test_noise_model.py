"""The noise is told from the scene, and a fit under it is the one that dense matrices give."""

import imageio.v3 as iio
import numpy as np
import pytest
from scipy import ndimage

import napari_convinv as ci
from napari_convinv.estimation.fixed_patterns import jpeg_variance
from napari_convinv.model.convolution import Convolution, Curvature, NormalEquations
from napari_convinv.model.fidelity import Observations, SplitFit
from napari_convinv.model.fourier import Fourier
from napari_convinv.model.likelihood import KNOTS, Gaussian, NoiseModel
from napari_convinv.model.operators import Crop, ForwardModel
from napari_convinv.model.packed import PackedConvolution
from napari_convinv.model.psf import summarise
from napari_convinv.preprocess.noise_level import noise_levels
from napari_convinv.solver.admm import image_step, split_steps

PSF = ndimage.gaussian_filter(np.pad([[1.0]], 7), 1.4)


@pytest.fixture(scope="module")
def clean(make_case):
    return ci.simulate(
        200 * make_case((128, 128), bands=1).truth + 20, PSF, None, boundary="periodic"
    )


def found(y, **options):
    return ci.reconstruct(y, PSF, boundary="periodic", max_iterations=1, **options).choices.noise


def test_white_noise_is_only_that(clean, rng):
    noise = found(clean + 3 * rng.standard_normal(clean.shape))
    assert noise == NoiseModel(pytest.approx(9, rel=0.15))


@pytest.mark.parametrize("offset", [0, 500])
def test_shot_and_read_noise_are_told_apart(clean, rng, offset):
    noise = found(0.5 * rng.poisson(clean / 0.5) + 2 * rng.standard_normal(clean.shape) + offset)
    light = np.array([20.0, 200.0])
    np.testing.assert_allclose(noise.pixel_variance(light + offset), 4 + 0.5 * light, rtol=0.2)
    assert not noise.is_correlated


def test_smoothed_noise_has_its_spectrum(clean, rng):
    grain = ndimage.gaussian_filter(4 * rng.standard_normal(clean.shape), (0, 0.65, 0.65))
    noise = found(clean + grain)
    assert noise.spectrum[0] == pytest.approx(16, rel=0.3) and noise.read < 2


@pytest.mark.parametrize("axis", [0, 1])
def test_stripes_are_found_along_either_axis(clean, rng, axis):
    offsets = np.expand_dims(2 * rng.standard_normal(128), 1 - axis)
    noise = found(clean + offsets + rng.standard_normal(clean.shape))
    assert noise.stripes[axis] == pytest.approx(4, rel=0.5) and noise.stripes[1 - axis] == 0
    assert noise.read == pytest.approx(1, rel=0.2)


@pytest.mark.parametrize("psf", [PSF, np.ones((1, 1))])
def test_a_scene_of_squares_is_not_a_codec(rng, psf):
    y = ci.simulate(np.kron(rng.uniform(0, 200, (12, 12)), np.ones((8, 8))), psf, None)
    assert jpeg_variance(y + rng.standard_normal(y.shape)) == 0


def test_a_codecs_error_is_about_what_it_did(clean, rng):
    picture = (clean[0] + 30 * ndimage.gaussian_filter(rng.standard_normal((128, 128)), 2)).clip(
        0, 255
    )
    packed = iio.imwrite("<bytes>", picture.astype("u1"), extension=".jpg", quality=60)
    decoded = iio.imread(packed).astype(float)
    assert 0.5 < jpeg_variance(decoded[None]) / np.var(decoded - picture) < 3


def test_one_colour_of_a_mosaic_keeps_its_noise_level(clean, rng):
    y = np.full_like(clean, np.nan)
    y[:, ::2, ::2] = (clean + 20 * rng.standard_normal(clean.shape))[:, ::2, ::2]
    assert noise_levels(y)[0] == pytest.approx(20, rel=0.15)
    assert ci.reconstruct(y, PSF, max_iterations=1).noise_sigma[0] == pytest.approx(20, rel=0.2)


def test_stated_shot_and_read_noise_is_used_as_stated(clean, rng):
    y = 0.5 * rng.poisson(clean / 0.5) + 2 * rng.standard_normal(clean.shape)
    options = {"noise": "shot-read", "gain": 0.5, "noise_sigma": 2}
    noise = found(y, **options)
    assert (noise.read, noise.gain, noise.zero) == pytest.approx((4, 0.5, 0))
    weighted, plain = (ci.reconstruct(y, PSF, prior="tv", weight=1, **x) for x in (options, {}))
    dim = clean < 25
    assert weighted.image[dim].std() > 1.2 * plain.image[dim].std()


@pytest.mark.parametrize("frames", [1, 2])
@pytest.mark.parametrize("packed", [False, True])
def test_shared_noise_gives_generalised_least_squares(dense, rng, packed, frames):
    grid, frame, fourier = (6, 7), (5, 5), Fourier((6, 7), float)
    bank = rng.random((frames, 2, 2, 2)) / 4
    operator = (
        PackedConvolution(bank, summarise(bank), fourier, 1)
        if packed
        else Convolution(bank, fourier)
    )
    valid = rng.random((frames, *frame)) > 0.15
    y, precision = rng.random(valid.shape), rng.uniform(1, 3, valid.shape)
    power = NoiseModel(
        0.1, spectrum=tuple(2 * np.exp(-8 * KNOTS)), stripes=(0.3, 0.1)
    ).correlated_power(fourier)
    seen = Observations(
        y, valid, ForwardModel(operator, Crop(grid, frame)), Gaussian(1, precision=precision), power
    )

    kept = np.pad(valid, ((0, 0), (0, 1), (0, 2))).ravel()
    impulses = np.eye(42).reshape(42, *grid)
    shared = np.kron(
        np.eye(frames), fourier.inverse(fourier.forward(impulses) * power).reshape(42, 42)
    )
    covariance = shared[np.ix_(kept, kept)] + np.diag(1 / precision[valid])
    blur = dense.blur(bank, grid)[kept]
    back = np.linalg.solve(covariance, blur).T
    expected = np.linalg.solve(back @ blur + 0.1 * np.eye(84), back @ y[valid])

    image = np.zeros((2, *grid))
    fit = SplitFit(seen, image, 2.0)
    for step in range(200):
        split_steps(image, image, fit, [], 1.5)
        if step % 100 == 0:
            fit.set_penalty(0.8 if step else 0.4)
            psi = NormalEquations(operator, Curvature(0.1), fit.penalty, variance=fit.variance)
        image_step(image, -0.1 * image, fit, psi, frame, image := np.empty_like(image))
    np.testing.assert_allclose(image.ravel(), expected, atol=1e-6)


@pytest.mark.parametrize("stated", [{"gain": 0.5}, {"noise_sigma": 2}])
def test_stating_half_of_the_noise_keeps_its_variance(clean, rng, stated):
    light = clean + 500
    y = 0.5 * rng.poisson(light / 0.5) + 2 * rng.standard_normal(light.shape)
    noise = found(y, noise="shot-read", **stated)
    assert noise.pixel_variance(light).mean() == pytest.approx(4 + 0.5 * light.mean(), rel=0.15)
