from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import napari_convinv as ci
from napari_convinv.optics import PRESETS
from napari_convinv.psf_fitting.microscope import MicroscopeAberrations
from napari_convinv.psf_fitting.parametrisation import Parametrisation
from napari_convinv.psf_fitting.point_source import fit_point_source
from napari_convinv.psf_fitting.sieve import SieveAberrations
from napari_convinv.steps import finish

AIR, VOXEL = ci.Microscope(0.85, 520, 1), (4e-7, 1.3e-7, 1.3e-7)


class Widths(Parametrisation):
    def __init__(self, ndim=2):
        self.names = tuple(f"log_width_{axis}" for axis in "zyx"[-ndim:])
        self.start, self.prior_std = np.full(ndim, 0.5), np.full(ndim, 0.3)

    def bank(self, values):
        return spot((21,) * len(values), (10,) * len(values), np.exp(values))[None, None]


def spot(shape, centre, sigmas):
    image = np.exp(-0.5 * np.sum(((np.indices(shape).T - centre) / sigmas) ** 2, -1)).T
    return image / image.sum()


def fit(frames, model):
    return finish(fit_point_source(frames, model))


def sigmas(estimate, truth):
    return (estimate.values - truth) / np.sqrt(np.diag(estimate.covariance))


@pytest.mark.parametrize(("seed", "rms_waves"), [(20, 0.1), (21, 0.25)])
def test_a_pinhole_gives_a_sieves_wavefront_though_its_frames_drift(seed, rms_waves):
    random, model = (
        np.random.default_rng(seed),
        SieveAberrations(replace(PRESETS["solar"], rows=48, cols=48)),
    )
    truth = random.normal(0, 0.36 * model.prior_std)
    truth[:7] *= rms_waves / np.linalg.norm(truth[:7])
    light = np.einsum("s,ksij->kij", [1e6, 3e5, 2e6], model.bank(truth))
    for frame in light:
        moved = ndimage.fourier_shift(np.fft.fft2(frame), random.uniform(-3, 3, 2))
        frame[:] = np.fft.ifft2(moved).real
    estimate = fit(random.poisson(light + 30), model)
    assert not estimate.doubt and estimate.log_likelihood_ratio > 1000
    assert np.abs((estimate.values - truth) / model.prior_std).max() < 0.03


def test_each_plane_is_put_on_the_right_side_of_focus():
    model = SieveAberrations(replace(PRESETS["solar"], rows=64, cols=64))
    truth = model.prior_std * [0.29, 0.2, 0.57, -0.1, 0.67, -0.91, -0.17, -0.6, -0.8, -1.11]
    estimate = fit(np.random.default_rng(0).poisson(1e6 * model.bank(truth).sum(1)), model)
    assert np.abs(sigmas(estimate, truth)).max() < 4


def test_a_bead_gives_the_psf_without_its_own_size():
    actual = replace(AIR, zernike_waves=(0, 0.1, 0, -0.1, 0, 0, 0.05, -0.15))
    bead = replace(actual, bead_diameter_m=3e-7)
    light = 1e6 * bead.point_image(np.array(VOXEL), (11, 40, 28), np.array([1.4, 3.3, -2.5]))
    model = MicroscopeAberrations(replace(bead, zernike_waves=None), VOXEL, (9, 32, 32), None, True)
    estimate = fit(np.random.default_rng(0).poisson(light + 10)[None], model)
    found, wanted = model.instrument(estimate.values), actual.psf(VOXEL, model.shape)
    assert not estimate.doubt and not found.bead_diameter_m
    np.testing.assert_array_equal(model.bank(estimate.values)[0, 0], found.psf(VOXEL, model.shape))
    assert np.abs(found.psf(VOXEL, model.shape) - wanted).max() < 0.02 * wanted.max()


def test_a_microscopes_parameters_follow_its_settings():
    deep = ci.Microscope(sample_index=1.333, depth_m=5e-6, zernike_waves=(0.1, 0.2))
    stack, plane = (MicroscopeAberrations(deep, VOXEL[first:]) for first in (0, 1))
    assert stack.names[-1] == "depth_m" and plane.names == ("defocus_waves", *stack.names)
    assert stack.instrument(stack.start) == replace(deep, zernike_waves=(0.1, 0.2, *[0] * 6))
    assert stack.instrument(-stack.start).depth_m == 0
    assert len(MicroscopeAberrations(AIR, VOXEL).names) == 7


def test_one_frame_gives_the_psf_whatever_the_sign_of_its_even_terms():
    model = MicroscopeAberrations(AIR, VOXEL[1:], (31, 31), point_source=True)
    actual = model.bank(np.array([0.1, 0.12, 0, 0.05, 0, 0, 0, -0.08]))
    estimate = fit(np.random.default_rng(0).poisson(1e6 * actual[0]), model)
    assert not estimate.doubt and np.abs(model.bank(estimate.values) - actual).sum() < 0.01


@pytest.mark.parametrize(("background", "read", "unit"), [(0, 0, 1), (50, 5, 1e-9), (0, 20, 1e6)])
def test_standard_errors_match_the_scatter(background, read, unit):
    random, truth, errors = np.random.default_rng(1), np.log([1.3, 2.2]), []
    for _ in range(20):
        light = 2e4 * spot((40, 30), random.uniform(12, 18, 2), np.exp(truth)) + background
        frame = unit * (random.poisson(light) + random.normal(-7, read, light.shape))
        errors.append(sigmas(fit(frame[None], Widths()), truth))
    assert 0.6 < np.sqrt(np.mean(np.square(errors))) < 1.4


@pytest.mark.parametrize(
    ("shape", "centre"),
    [((300, 200), (251.3, 4.6)), ((12, 13), (5.5, 7)), ((9, 30, 30), (3.4, 9, 20))],
)
def test_the_source_is_found_among_hot_and_missing_pixels(shape, centre):
    random, truth = np.random.default_rng(2), np.log([1.5, 1.3, 2.0][-len(shape) :])
    frame = random.poisson(1e5 * spot(shape, centre, np.exp(truth)) + 20).astype(float)
    frame[random.random(shape) < 0.03], frame[..., 0, 0] = np.nan, 1e6
    fractions = []
    estimate = finish(fit_point_source(frame[None], Widths(len(shape))), fractions.append)
    assert not estimate.doubt and np.abs(estimate.values - truth).max() < 0.02
    assert fractions == sorted(fractions) and fractions[0] >= 0 and fractions[-1] == 1


@pytest.mark.parametrize("scene", ["nothing", "two points", "a blob", "a texture"])
def test_what_is_not_one_point_is_doubted(scene):
    random, model = np.random.default_rng(3), MicroscopeAberrations(AIR, VOXEL[1:], (41, 41))
    psf = model.bank(model.start)[0, 0]
    light = {
        "nothing": 0 * psf,
        "two points": psf + np.roll(psf, 9, 1),
        "a blob": ndimage.gaussian_filter(psf, 2),
        "a texture": 0.01 * ndimage.gaussian_filter(random.random(psf.shape) ** 6, 1.5),
    }
    assert fit(random.poisson(1e6 * light[scene] + 20)[None], model).doubt


def test_refusals_name_the_cure():
    noise = np.random.default_rng(0).random((2, 20, 20))
    for frames, cure in [
        (noise, "the instrument that took them"),
        (noise[None], r"\(1, rows, cols\)"),
        (noise[:1, :4], "rings"),
        (np.ones((1, 20, 20)), "flat"),
        (np.full((1, 20, 20), np.nan), "left out"),
        (np.where(np.arange(20) % 2, noise[:1], np.nan), "leave out fewer"),
    ]:
        with pytest.raises(ci.ConvinvError, match=cure):
            fit(frames, Widths())
