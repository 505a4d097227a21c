"""Default runs on hard scenes, on faulty data, and what the verdict says of them."""

import importlib.util
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import napari_convinv as ci

_spec = importlib.util.spec_from_file_location(
    "trials", Path(__file__).parents[2] / "benchmarks/trials.py"
)
trials = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(trials)


@pytest.fixture(scope="module")
def photo():
    trial = trials.make_trial("photograph", "seeing", "white", seed=1, side=96)
    return trial, trial.score(ci.reconstruct(trial.measurements, trial.psf).image)


@pytest.mark.parametrize(
    ("scene", "blur", "noise", "lead"),
    [
        ("stars", "seeing", "white", 3),
        ("nebula", "defocus", "shot", -0.5),
        ("cells", "halo", "resampled", 0),
        ("print", "seeing", "JPEG", 0),
        ("photograph", "streak", "rows", 1),
    ],
)
def test_the_default_holds_its_own_against_richardson_lucy_at_its_best(scene, blur, noise, lead):
    trial = trials.make_trial(scene, blur, noise, side=96)
    states = ci.richardson_lucy(trial.measurements, trial.psf, iterations=100)
    rival = max(trial.score(s.image) for s in states if s.iteration % 4 == 1)
    result = ci.reconstruct(trial.measurements, trial.psf)
    assert trial.score(result.image) > max(rival + lead, trial.score(trial.measurements))
    assert result.verdict.trusted and result.stop_reason == "converged" and not result.warnings


@pytest.mark.parametrize("prior", ["auto", "tv"])
def test_one_bright_star_does_not_sway_the_weight(photo, prior):
    trial, star = photo[0], np.zeros((96, 96))
    star[20, 20] = 1e6
    starry = trial.measurements + ci.simulate(star, trial.psf, None)
    plain, bright = (
        ci.reconstruct(y, trial.psf, prior=prior) for y in (trial.measurements, starry)
    )
    far = np.s_[:, 48:-5, 48:-5]
    assert (
        ci.psnr(trial.truth[far], bright.image[far])
        > ci.psnr(trial.truth[far], plain.image[far]) - 1
    )


@pytest.mark.parametrize("prior", ["auto", "tv"])
def test_a_faint_band_is_smoothed_by_its_own_brightness(make_case, prior):
    case = make_case((64, 64), correlated=False)
    truth = case.truth * np.array([1, 0.03, 1])[:, None, None]
    y = ci.simulate(truth, case.psf, 45, boundary="periodic")
    options = {"prior": prior, "boundary": "periodic", "band_means": truth.mean((1, 2))}
    own, shared = (ci.reconstruct(y, case.psf, adaptive=each, **options) for each in (True, False))
    assert own.choices.bands[1] < 0.6 * own.choices.bands[0]
    assert ci.psnr(truth[1], own.image[1]) > ci.psnr(truth[1], shared.image[1]) + 1
    np.testing.assert_allclose(own.image.mean((1, 2)), truth.mean((1, 2)), rtol=1e-3)


def test_the_faintest_light_is_all_kept(make_case):
    case = make_case((96, 96), bands=1)
    y = ci.simulate(case.truth, case.psf, boundary="periodic", noise="poisson", photons=0.05)
    image = ci.reconstruct(y, case.psf, boundary="periodic", noise="poisson").image
    assert image.sum() == pytest.approx(y.sum(), rel=0.01)


@pytest.mark.parametrize("noise", ["shot", "rows"])
def test_choices_and_checkpoints_repeat_a_run(tmp_path, noise):
    trial = trials.make_trial("bands", "seeing", noise, side=64)
    problem, settings = (trial.measurements, trial.psf), ci.Settings(max_iterations=12)
    run = ci.Reconstruction(*problem, settings)
    next(state for state in run.states() if state.iteration == 5)
    resumed = ci.Reconstruction(*problem, settings, run.snapshot())
    for each in (run, resumed):
        list(each.states())
    first = run.result()
    ci.save_settings(tmp_path / "run.json", replace(settings, adaptive=first.choices))
    again = ci.reconstruct(*problem, ci.load_settings(tmp_path / "run.json"))
    for other in (resumed.result(), again):
        np.testing.assert_allclose(other.image, first.image, atol=1e-4 * first.image.max())
    with pytest.raises(ci.ConvinvError, match="1 measurements and 1 bands"):
        ci.reconstruct(trial.measurements[0], trial.psf[0, 0], adaptive=first.choices)


def test_a_psf_with_its_origin_in_the_corner_is_named_and_cured(photo):
    trial, sound = photo
    problem = trial.measurements, np.fft.ifftshift(trial.psf, (2, 3))
    verdict = ci.reconstruct(*problem, max_iterations=1).verdict
    assert not verdict.trusted and "corner" in verdict.sentence
    assert trial.score(ci.reconstruct(*problem, **verdict.cure).image) == pytest.approx(sound)


@pytest.mark.parametrize("blank", ["zero", "noise"])
def test_a_blank_frame_is_left_out(photo, rng, blank):
    truth, psf = photo[0].truth, np.array([trials._blur("streak", 1, angle) for angle in range(4)])
    y = ci.simulate(truth, psf, 30, boundary="periodic")
    three = ci.reconstruct(y[1:], psf[1:], boundary="periodic").image
    y[0] = 0 if blank == "zero" else 5 + rng.standard_normal(y[0].shape)
    result = ci.reconstruct(y, psf, boundary="periodic")
    assert "Measurement 0 is blank" in result.warnings[0] and result.verdict.trusted
    assert ci.psnr(truth, result.image) > ci.psnr(truth, three) - 0.5


def test_a_dark_band_of_its_own_is_not_a_blank_frame(photo, rng):
    y = np.concatenate([photo[0].measurements, rng.standard_normal((1, 96, 96))])
    result = ci.reconstruct(y, np.eye(2)[..., None, None] * photo[0].psf, max_iterations=1)
    assert not any("blank" in warning for warning in result.warnings)


def test_a_filled_wedge_is_left_out_or_else_named(photo):
    trial, inside = photo[0], ndimage.rotate(np.ones((96, 96)), 12, reshape=False, order=0) > 0
    y, kept = trial.measurements * inside, ndimage.binary_erosion(inside, iterations=4)
    told, found = (ci.reconstruct(x, trial.psf) for x in (np.where(inside, y, np.nan), y))
    errors = [np.std((each.image - trial.truth)[0, kept]) for each in (told, found)]
    assert "constant fill" in found.warnings[0] and errors[1] < 1.06 * errors[0]
    stated = ci.reconstruct(y, trial.psf, weight=found.weight, max_iterations=1).verdict
    assert not stated.trusted and "dead_pixels" in stated.sentence


@pytest.mark.parametrize("dtype", [np.uint16, float])
def test_clipped_highlights_are_left_out(photo, dtype):
    y = (16 * photo[0].measurements).astype(dtype)
    top = dtype(np.quantile(y, 0.95))
    clipped, options = np.minimum(y, top), {"max_iterations": 5}
    found, told = (
        ci.reconstruct(clipped, photo[0].psf, saturation=x, **options) for x in (None, top)
    )
    assert "clipped" in found.warnings[0]
    np.testing.assert_array_equal(found.image, told.image)


@pytest.mark.parametrize("photons", [0.05, 0.5, 3])
def test_counts_of_few_photons_are_neither_fill_nor_clipping(make_case, photons):
    case = make_case((64, 64), bands=1)
    y = ci.simulate(case.truth, case.psf, noise="poisson", photons=photons)
    assert ci.reconstruct(y, case.psf, noise="poisson", max_iterations=1).warnings == []


def test_a_background_clipped_at_zero_is_not_a_fill(photo):
    y = np.maximum(photo[0].measurements - np.median(photo[0].measurements), 0)
    assert not any("fill" in x for x in ci.reconstruct(y, photo[0].psf, max_iterations=1).warnings)


def test_a_sieves_halo_is_not_a_background():
    sieve = ci.PhotonSieve(diameter_m=3.51e-3, smallest_hole_m=15e-6)
    psf = sieve.psf_bank([510, 580], 7.5e-6, (129, 129), model="hole-by-hole")
    for bank, expected in ((psf, False), (psf[[0, 1], [0, 1], None] + 1e-3, True)):
        warnings = ci.reconstruct(np.ones((2, 8, 8)), bank, weight=1, max_iterations=1).warnings
        assert any("background" in warning for warning in warnings) == expected


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        ({"boundary": "periodic"}, "outside the frame"),
        ({"smoothing": 1000}, "over-smoothed"),
        ({"weight": 1e-5, "prior": "tv"}, "noise is amplified"),
        ({"noise_sigma": 0.05}, "stronger than stated"),
    ],
)
def test_the_verdict_names_a_mistake_and_its_cure_works(mistake, words):
    trial = trials.make_trial("print", "streak", "white", seed=1, side=64)
    wrong = ci.reconstruct(trial.measurements, trial.psf, **mistake)
    assert not wrong.verdict.trusted and words in wrong.verdict.sentence
    cured = ci.reconstruct(trial.measurements, trial.psf, **mistake | wrong.verdict.cure)
    assert cured.verdict.trusted and trial.score(cured.image) > trial.score(wrong.image) + 1


def test_one_prior_does_not_take_the_weight_of_another(case):
    def run(prior, **options):
        return ci.reconstruct(case.y, case.psf, prior=prior, weight_rule="noise", **options)

    lent = run("tv", adaptive=run("wavelet", max_iterations=1).choices, max_iterations=1)
    assert lent.weight == pytest.approx(run("tv", max_iterations=1).weight, rel=0.05)


def test_a_narrow_frame_is_judged_too(rng):
    y = 200 + 100 * (np.arange(64) % 4 < 2) + rng.standard_normal((12, 64))
    psf = np.ones((1, 4)) / 4
    assert not ci.reconstruct(y, psf, noise_sigma=1, boundary="periodic").verdict.trusted


def test_depths_behind_one_frame_do_as_well_as_with_the_noise_given(rng):
    truth = np.zeros((6, 48, 48))
    for depth in range(6):
        truth[depth, 14:34:4, 10 + 5 * depth : 14 + 5 * depth] = 1
    psf = ndimage.gaussian_filter(rng.random((1, 6, 25, 25)) ** 40, 1, axes=(2, 3))
    clean = ci.simulate(truth, psf, None)
    y = clean + 0.01 * rng.standard_normal(clean.shape)
    given = ci.reconstruct(y, psf, noise_sigma=0.01, adaptive=False, correlated_bands=False)
    found = ci.reconstruct(y, psf, correlated_bands=False)
    assert ci.psnr(truth, found.image) > ci.psnr(truth, given.image) - 1
