import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import napari_convinv as ci
from napari_convinv.batch import BatchOptions, Checkpoint, run_batch
from napari_convinv.cli import main
from napari_convinv.optics import Design

QUICK = {"prior": "tv", "weight_rule": "noise", "max_iterations": 30}
INNER = np.s_[:, 10:-10, 10:-10]
SCALES = (1.06, 1.02, 0.98, 0.94)


def score(truth, image):
    return ci.psnr(truth[INNER], image[INNER])


@pytest.fixture(scope="module")
def case(scene, streaks, drift, measure):
    """The moved frames, the truth, and the score of the same frames unmoved."""
    cube = scene(128)
    still, truth = measure(cube, streaks)
    best = score(truth, ci.reconstruct(still, streaks, **QUICK).image)
    return measure(cube, streaks, drift)[0], truth, best


@pytest.fixture(scope="module")
def result(case, streaks):
    return ci.reconstruct(case[0], streaks, **QUICK)


def test_a_default_run_wins_back_what_the_drift_cost(case, streaks, result):
    frames, truth, best = case
    assert score(truth, result.image) > best - 0.5
    ignored = ci.reconstruct(frames, streaks, calibrate=False, **QUICK)
    assert ignored.calibration is None
    assert score(truth, ignored.image) < best - 8


def test_aligned_frames_give_the_same_image(scene, streaks, measure):
    frames = measure(scene(), streaks)[0]
    checked, plain = (
        ci.reconstruct(frames, streaks, calibrate=c, **QUICK) for c in ("auto", False)
    )
    np.testing.assert_array_equal(checked.image, plain.image)
    assert str(checked.calibration).startswith("No significant motion")


def test_a_stated_weight_is_solved_as_stated(case, streaks):
    stated = {"prior": "tv", "weight": 1e-3, "max_iterations": 1}
    assert ci.reconstruct(case[0], streaks, **stated).calibration is None
    for asked in (True, "if-clear"):
        assert ci.reconstruct(case[0], streaks, calibrate=asked, **stated).calibration.gains[0] > 1


def test_frames_of_different_bands_are_not_compared(scene, streaks):
    bank, frames = np.eye(4)[..., None, None] * streaks, scene(64, 4)
    assert ci.reconstruct(frames, bank, **QUICK).calibration is None
    asked = ci.reconstruct(frames, bank, calibrate=True, **QUICK)
    assert any("do not see the same bands" in warning for warning in asked.warnings)


def test_it_is_saved_replayed_and_given_to_another_run(case, streaks, result, tmp_path):
    ci.write_cube(tmp_path / "a.ome.tif", ci.result_cube(result))
    loaded = ci.load_calibration(tmp_path / "a.ome.tif")
    assert loaded == result.calibration
    given = ci.reconstruct(case[0], streaks, calibrate=loaded, **QUICK)
    np.testing.assert_array_equal(given.image, result.image)
    ci.save_settings(tmp_path / "given.json", given.settings)
    for name in ("a.ome.tif", "given.json"):
        again = ci.reconstruct(case[0], streaks, ci.load_settings(tmp_path / name))
        np.testing.assert_array_equal(again.image, result.image)


def test_version_1_still_opens(drift):
    document = json.loads((Path(__file__).parents[1] / "fixtures/calibration_v1.json").read_text())
    assert ci.Calibration.from_document(document) == drift
    with pytest.raises(ci.ConvinvError, match="newer release"):
        ci.Calibration.from_document(document | {"version": 2})


def test_a_run_can_stop_while_calibrating_and_resume_without_it(case, streaks, result):
    settings = ci.make_settings(**QUICK)
    run = ci.Reconstruction(case[0], streaks, settings)
    next(state for state in run.states() if state.stage == "Calibrating")
    assert run.result() is None
    next(state for state in run.states() if state.iteration == 3)
    resumed = ci.Reconstruction(case[0], streaks, settings, run.snapshot())
    assert "Calibrating" not in {state.stage for state in resumed.states()}
    assert resumed.result().calibration == result.calibration
    np.testing.assert_array_equal(resumed.result().image, result.image)


def test_each_time_of_a_movie_is_calibrated(case, streaks, drift):
    movie = ci.reconstruct(np.array([case[0], case[0]]), streaks, axes="tkyx", **QUICK)
    for part in movie.parts.values():
        np.testing.assert_allclose(part.calibration.shifts_px, drift.shifts_px, atol=0.1)


def test_tiles_share_one_calibration(scene, streaks, drift, tmp_path):
    cube, flat = scene(128), np.linspace(500, 1500, 128) * np.ones((128, 1))
    frames = ci.simulate(cube, streaks, 35, 0, "periodic", magnification=SCALES, calibration=drift)
    frames, truth, flat = (x[..., 8:-8, 8:-8] for x in (frames * flat / 1000, cube, flat))
    settings = ci.make_settings(magnification=SCALES, flat=flat, **QUICK)
    ci.write_cube(tmp_path / "a.npy", frames)
    options = BatchOptions(tile=64, overlap=16)
    events = list(run_batch(tmp_path / "a.npy", streaks, tmp_path / "out", settings, options))
    (path,) = (event.path for event in events if event.status == "done")
    whole = ci.reconstruct(frames, streaks, settings)
    np.testing.assert_allclose(ci.load_calibration(path), whole.calibration, atol=1e-3)
    np.testing.assert_allclose(whole.calibration.shifts_px, drift.shifts_px, atol=0.2)
    assert score(truth, ci.read_cube(path).data) > score(truth, whole.image) - 1


def test_a_flat_field_is_divided_out_with_its_noise_weighted(scene, streaks):
    truth, flat = scene(64), np.ones((4, 64, 64))
    flat[0, :, 32:] = flat[1, 32:] = 0.03
    frames = flat * ci.simulate(truth, streaks, None)
    frames += np.random.default_rng(0).normal(0, 0.003, frames.shape)
    stated = {"prior": "tv", "weight": 1e-3}
    divided = ci.reconstruct(frames / flat, streaks, **stated)
    flat[2, 5, 5] = 0
    weighted = ci.reconstruct(frames, streaks, flat=flat, **stated)
    assert score(truth, weighted.image) > score(truth, divided.image) + 6
    found = ci.reconstruct(frames, streaks, flat=flat, **QUICK).noise_sigma
    assert found == pytest.approx(0.003, rel=0.2)


@pytest.mark.parametrize("pattern", ["rough", "step"])
def test_a_flat_field_s_pattern_is_not_taken_for_noise(scene, streaks, measure, pattern):
    clean, random = measure(scene(), streaks[:1], snr_db=200)[0], np.random.default_rng(0)
    step = np.where(np.indices((64, 64))[1] < 32, 1.0, 0.3)
    flat = random.uniform(0.5, 1.5, (64, 64)) if pattern == "rough" else step
    frame = flat * clean + random.normal(0, 0.01, clean.shape)
    assert ci.reconstruct(frame, streaks[:1], flat=flat, **QUICK).noise_sigma < 0.025


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"magnification": (1, 2)}, "2 values for 4"),
        ({"magnification": (1, 1, 1, 50)}, "twice the mean"),
        ({"calibrate": ci.Calibration.none(3)}, "for 3 frames"),
        ({"calibrate": np.ones((4, 4))}, "a row for each frame"),
        ({"calibrate": np.zeros((4, 5))}, "above zero"),
        ({"calibrate": ci.Calibration(np.full((4, 2), 99))}, "half its size"),
        ({"flat": np.ones((3, 3))}, "flat field has shape"),
        ({"flat": np.zeros((40, 40))}, "no value above zero"),
    ],
)
def test_what_cannot_be_right_is_refused(streaks, options, words):
    with pytest.raises(ci.ConvinvError, match=words):
        ci.iterate(np.ones((4, 40, 40)), streaks, **options)


def test_the_command_says_what_it_corrected(case, streaks, result, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("frames.npy", case[0])
    np.save("psf.npy", streaks)
    words = "reconstruct frames.npy --psf psf.npy --prior tv --weight-rule noise --max-iterations 2"
    for more in ("-o a.npz", "-o b.npz --calibrate a.npz"):
        assert main(f"{words} {more}".split()) == 0
        assert str(result.calibration) in capsys.readouterr().out
    assert main(f"{words} -o c.npz --no-calibrate".split()) == 0
    assert "Corrected" not in capsys.readouterr().out


def test_a_designed_bank_brings_its_magnification(scene, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    design = Design(wavelengths_nm=(550, 560, 570, 580), rows=33, cols=33)
    factors, bank = design.magnifications(), design.bank()
    np.testing.assert_allclose(factors / factors[0], 550 / np.array(design.wavelengths_nm))
    ci.write_cube("psf.npz", bank)
    ci.write_cube("old.npz", replace(bank, metadata={}))
    np.save("scene.npy", cube := scene(160, 4))
    np.save("grown.npy", ci.simulate(cube, bank, magnification=factors)[INNER])
    np.save("rescaled.npy", ci.simulate(cube, bank)[INNER])
    assert (
        main(
            [
                "simulate",
                "scene.npy",
                "--psf",
                "psf.npz",
                "--magnification",
                "bank",
                "-o",
                "made.npz",
            ]
        )
        == 0
    )
    for name, psf, used in [
        ("grown.npy", "psf", tuple(factors)),
        ("made.npz", "old", tuple(factors)),
        ("grown.npy", "old", None),
        ("rescaled.npy", "psf", None),
    ]:
        flags = "--prior tv --weight 0.01 --max-iterations 1 -o out.npz --overwrite"
        assert main(f"reconstruct {name} --psf {psf}.npz {flags}".split()) == 0
        assert ci.load_settings("out.npz").magnification == used


def test_a_default_run_solves_for_the_rim_of_the_least_magnified_frames(tmp_path):
    scene = ndimage.gaussian_filter(np.random.default_rng(0).random((64, 64)), 1.5)
    psf, factors = np.tile(np.outer([1, 2, 1], [1, 2, 1]) / 16, (3, 1, 1)), (0.85, 1, 1.15)
    y = ci.simulate(scene, psf, 40, magnification=factors)
    problem = y, psf, ci.make_settings(magnification=factors, max_iterations=8, tolerance=0)
    states = Checkpoint(tmp_path / "run", *problem).states()
    next(state for state in states if state.iteration == 3)
    states.close()
    list((resumed := Checkpoint(tmp_path / "run", *problem)).states())
    assert resumed.run.snapshot()["rim"] == 5 and resumed.run.residual().shape == y.shape
    np.testing.assert_allclose(resumed.run.result().image, ci.reconstruct(*problem).image, 1e-3)
    assert ci.psnr(scene[None], resumed.run.result().image) > ci.psnr(scene[None], y[1:2]) + 3
