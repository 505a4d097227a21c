from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import napari_convinv as ci
from napari_convinv.registration.fitting import fit_calibration
from napari_convinv.registration.geometry import motion_patches
from napari_convinv.registration.likelihood import (
    GaussianCost,
    MotionCovariance,
    ScaleMixtureCost,
)
from napari_convinv.registration.patches import weighted_otfs
from napari_convinv.samples import make_sample
from napari_convinv.steps import finish


def fit(frames, bank, **options):
    return finish(fit_calibration(frames, bank, **options))


def assert_close(found, true, slack=1):
    errors = np.abs(np.array(found) - np.array(true)).max(0)
    assert np.all(errors < slack * np.array([0.05, 0.05, 0.001, 0.05, 0.003])), errors


def test_every_kind_of_error_is_found(scene, streaks, planes, drift, measure):
    assert_close(fit(measure(scene(160), streaks, drift)[0], streaks), drift)
    assert_close(fit(measure(scene(160, 4), planes, drift)[0], planes), drift, slack=2)


def test_only_the_kinds_that_are_there_are_corrected(scene, streaks, drift, measure):
    shifted = ci.Calibration(3 * drift.shifts_px)
    found = fit(measure(scene(160), streaks, shifted)[0], streaks)
    assert_close(found, shifted)
    assert np.all(np.array(found)[:, 2:] == (1, 0, 1))
    lit = replace(ci.Calibration.none(4), gains=drift.gains)
    found = fit(measure(scene(128), streaks, lit)[0], streaks)
    assert_close(found, lit)
    assert not found.shifts_px.any()


def test_frames_with_different_bands_in_focus():
    sample = make_sample("solar")
    true = ci.Calibration([(2.0, -1.2), (-0.4, 2.5), (-1.6, -1.3)], gains=(1.04, 0.93, 1.03))
    frames = ci.simulate(sample.truth, sample.psf, boundary="periodic", calibration=true)
    assert_close(fit(frames, sample.psf.data, periodic=True), true, slack=4)


def test_the_drifting_sample_drifts():
    sample = make_sample("drifting", 64)
    assert np.abs(fit(sample.measurements.data, sample.psf.data).shifts_px).max() > 2


def test_units_and_holes_do_not_matter(scene, streaks, drift, measure):
    frames = measure(scene(160), streaks, drift)[0]
    assert_close(fit(frames * 1e-12, streaks * 1e9), fit(frames, streaks), slack=0.05)
    frames[:, np.random.default_rng(0).random(frames.shape[1:]) < 0.02] = np.nan
    frames[1, 40:48, 70:80] = frames[2, :5] = np.nan
    assert_close(fit(frames, streaks), drift, slack=2)


def test_hot_pixels_do_not_hold_the_frames_in_place(scene, streaks, drift, measure):
    frames = measure(scene(160), streaks, drift)[0]
    frames[:, np.random.default_rng(0).random(frames.shape[1:]) < 0.002] += 5
    assert_close(fit(frames, streaks), drift, slack=3)


@pytest.mark.parametrize("fault", ["white", "shot", "rows", "resampled", "wide PSFs", "saturated"])
@pytest.mark.parametrize("seed", range(2))
def test_aligned_frames_are_left_alone(scene, planes, measure, fault, seed):
    frames, random = measure(scene(128, 4, seed), planes, snr_db=40)[0], np.random.default_rng(seed)
    noise, bank = random.normal(0, 0.02, frames.shape), planes
    if fault == "shot":
        frames = random.poisson(300 * frames) / 300
    elif fault == "wide PSFs":
        bank = ndimage.gaussian_filter(planes, (0, 0, 0.5, 0.5))
    elif fault == "saturated":
        frames[frames > np.quantile(frames, 0.97)] = np.nan
    else:
        resampled = 3 * ndimage.gaussian_filter(noise, (0, 0.8, 0.8))
        frames += {"white": noise, "rows": noise[..., :1], "resampled": resampled}[fault]
    assert fit(frames, bank) == ci.Calibration.none(4)


@pytest.mark.parametrize("kind", ["noise", "other scenes", "blank"])
def test_a_fit_that_is_not_sure_says_so_and_changes_nothing(scene, streaks, kind):
    frames = {
        "noise": 10 + np.random.default_rng(0).normal(size=(4, 96, 96)),
        "other scenes": np.concatenate([scene(seed=seed) for seed in range(4)]),
        "blank": np.ones((4, 96, 96)),
    }[kind]
    assert not fit(frames, streaks).changes_anything
    insisted = fit(frames, streaks, force=True)
    assert not insisted.changes_anything
    assert str(insisted) == insisted.doubt != ""


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("periodic", [False, True])
def test_odd_frames_end_in_no_correction(scene, planes, periodic):
    image, rows = scene(48)[0], np.indices((48, 48))[0]
    odd = [image + 1e5, image * 1e30, -image, image - image.mean(), rows, rows % 2, rows == 9]
    for frame in [*odd, np.where(rows % 2, np.nan, image), np.pad([[1.0]], (20, 27))]:
        for bank in (planes[:2, :2], np.ones((2, 1, 1, 1))):
            assert not fit(
                np.array([frame, frame], float), bank, periodic=periodic
            ).changes_anything


def test_a_changing_background_is_not_taken_for_a_gain(scene, streaks, measure):
    frames = measure(scene(128), streaks)[0] + np.array([0.05, 0, -0.03, 0.01])[:, None, None]
    found = fit(frames, streaks)
    assert not found.changes_anything
    assert "dark level" in found.doubt


@pytest.mark.parametrize("kind", [GaussianCost, ScaleMixtureCost])
def test_derivatives_match_differences(scene, planes, measure, kind):
    frames = measure(scene(96, 4), planes)[0].astype(np.float32)
    patches, zero = motion_patches(frames.shape[1:], 4, False, False), np.zeros((4, 4))
    model = MotionCovariance(weighted_otfs(planes, *patches.grid.axes), patches, np.full(4, 1e-4))
    cost = kind(model, patches, patches.spectra(frames), zero, zero, 0.5)
    at, step = np.random.default_rng(0).normal(0, [[[0.2]], [[0.01]]], (2, 4, 4))
    (_, gradient), ahead, behind = (cost._objective(at + sign * step) for sign in (0, 1, -1))
    assert ahead[0] - behind[0] == pytest.approx(2 * gradient @ step.ravel(), rel=0.02)
    expected = 2 * cost._hessian(at, gradient) @ step.ravel()
    assert np.linalg.norm(ahead[1] - behind[1] - expected) < 0.1 * np.linalg.norm(expected)
