"""How a run behaves, for every prior."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import napari_convinv as ci
from napari_convinv.priors import PRIORS

PERIODIC = {"boundary": "periodic"}
every_prior = pytest.mark.parametrize("prior", PRIORS)


def relative(first, second):
    return np.linalg.norm(first - second) / np.linalg.norm(second)


@every_prior
def test_defaults_beat_the_measurements_at_any_scale(case, prior):
    options = {"prior": prior, "max_iterations": 30, **PERIODIC}
    image = ci.reconstruct(case.y, case.psf, **options).image
    assert image.dtype == np.float32
    assert image.min() >= 0
    assert ci.psnr(case.truth, image) > ci.psnr(case.truth, case.y / 3) + 1
    for data, gain in ((1e-6, 1), (1e6, 1), (1, 1e3)):
        scaled = ci.reconstruct(case.y * data, case.psf * gain, **options).image
        assert relative(scaled * gain / data, image) < 5e-3


@every_prior
@pytest.mark.parametrize(
    ("frames", "bands", "shape", "window"),
    [
        (1, 1, (1, 1), (1, 1)),
        (1, 4, (13, 9), (4, 5)),
        (3, 2, (5, 18), (9, 30)),
        (2, 1, (1, 20), (1, 3)),
    ],
)
def test_any_shape_runs_with_every_feature(rng, prior, frames, bands, shape, window):
    psf, truth = rng.random((frames, bands, *window)), rng.random((bands, *shape))
    y, support = ci.simulate(truth, psf, noise="poisson"), np.ones(shape, bool)
    if y.size > 1:
        y[0, 0, 0], support[0, 1] = np.nan, False
    means = truth.mean((1, 2))
    options = {"noise": "poisson", "support": support, "band_means": means, "max_iterations": 4}
    image = ci.reconstruct(y, psf, prior=prior, weight_rule="noise", **options).image
    assert image.shape == truth.shape
    assert not image[:, ~support].any()
    np.testing.assert_allclose(image.mean((1, 2)), means, rtol=1e-4)


@every_prior
@pytest.mark.parametrize("level", [0, 2.5])
def test_a_flat_image_stays_flat(prior, level):
    result = ci.reconstruct(np.full((16, 16), level), np.ones((3, 3)) / 9, prior=prior, **PERIODIC)
    np.testing.assert_allclose(result.image, level, atol=0.01)


@every_prior
def test_a_snapshot_goes_on_exactly(case, prior):
    settings = ci.make_settings(prior=prior, max_iterations=14, tolerance=0, weight_rule="noise")
    first = ci.Reconstruction(case.y, case.psf, settings)
    next(state for state in first.states() if state.iteration == 9)
    second = ci.Reconstruction(case.y, case.psf, settings, first.snapshot())
    for run in (first, second):
        assert [s.iteration for s in run.states() if s.iteration] == list(range(10, 15))
    assert relative(second.result().image, first.result().image) < 1e-5


def test_a_snapshot_survives_a_stop_and_takes_a_new_smoothing(case):
    options = {"prior": "wavelet", "weight": 0.01, "penalty": 100, "max_iterations": 14}
    settings = ci.make_settings(**options, **PERIODIC)
    first = ci.Reconstruction(case.y, case.psf, settings)
    next(state for state in first.states() if state.iteration == 9)
    snapshot = first.snapshot()
    second = ci.Reconstruction(case.y, case.psf, settings, snapshot)
    next(state for state in second.states() if state.stage == "Resuming")
    for run in (first, second):
        list(run.states(smoothing=4))
    assert second.result().weight == pytest.approx(0.04)
    np.testing.assert_array_equal(second.result().image, first.result().image)
    for y, prior in ((case.y[:, 1:], "wavelet"), (case.y, "tv")):
        other = ci.Reconstruction(y, case.psf, ci.make_settings(settings, prior=prior), snapshot)
        with pytest.raises(ci.ConvinvError, match="other inputs"):
            list(other.states())


def test_the_penalty_does_not_change_what_a_filter_means(case):
    options = {"prior": "auto", "correlated_bands": True, "max_iterations": 3, **PERIODIC}
    images = [ci.reconstruct(case.y, case.psf, penalty=p, **options).image for p in ("auto", 5)]
    np.testing.assert_array_equal(*images)


def test_iterate_callback_and_history_tell_one_story(case):
    options = {"prior": "tv", "max_iterations": 12, "tolerance": 0, **PERIODIC}
    states = list(ci.iterate(case.y, case.psf, callback=lambda s: s.iteration, **options))
    assert [state.iteration for state in states] == list(range(1, 13))
    stopped = ci.reconstruct(case.y, case.psf, callback=lambda s: s.iteration == 3, **options)
    assert (stopped.iterations, stopped.stop_reason) == (3, "stopped")
    np.testing.assert_array_equal(stopped.image, states[2].image)
    np.testing.assert_array_equal(stopped.history["cost"], [state.cost for state in states[:3]])


def test_the_reported_weight_repeats_the_image(case):
    first = ci.reconstruct(case.y, case.psf, prior="wavelet", smoothing=2, **PERIODIC)
    again = ci.reconstruct(case.y, case.psf, prior="wavelet", weight=first.weight, **PERIODIC)
    assert first.settings.weight == "auto"
    assert relative(again.image, first.image) < 1e-5


def test_more_smoothing_continues_to_that_weights_minimiser(case):
    settings = ci.make_settings(prior="tv", weight=0.01, nonnegative=False, **PERIODIC)
    run = ci.Reconstruction(case.y, case.psf, settings)
    list(run.states())
    before = run.result()
    assert next(run.states(smoothing=8)).iteration == before.iterations + 1
    list(run.states())
    direct = ci.reconstruct(case.y, case.psf, settings, weight=0.08).image
    assert run.result().weight == pytest.approx(0.08)
    assert relative(run.result().image, direct) < 0.1 * relative(before.image, direct)


def test_a_huge_penalty_is_not_taken_for_convergence_and_adapts(case):
    options = {"prior": "wavelet", "weight": 0.01, "penalty": 1e4, "nonnegative": False, **PERIODIC}
    stuck = ci.reconstruct(case.y, case.psf, adapt_penalty=False, max_iterations=20, **options)
    assert stuck.history["change"][-1] < 1e-4
    assert stuck.stop_reason == "iteration limit"
    freed = ci.reconstruct(case.y, case.psf, max_iterations=400, **options)
    best = ci.reconstruct(case.y, case.psf, **options | {"penalty": "auto"})
    assert freed.history["penalty"][0] == pytest.approx(1e4)
    assert freed.history["cost"][-1] == pytest.approx(best.history["cost"][-1], rel=1e-3)


def test_two_runs_at_once_give_what_each_gives_alone(make_case):
    big = make_case((200, 210))

    def run(prior):
        options = {"weight_rule": "noise", "max_iterations": 10, **PERIODIC}
        return ci.reconstruct(big.y, big.psf, prior=prior, **options).image

    priors = ["tv", "wavelet", "auto"]
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(run, priors))
    np.testing.assert_array_equal(together, [run(prior) for prior in priors])


def test_the_inputs_are_left_alone_and_may_be_read_only(case):
    y, psf = case.y.astype(">f4"), np.asfortranarray(case.psf)
    y.flags.writeable = psf.flags.writeable = False
    options = {"prior": "tv", "weight": 0.01, "max_iterations": 5}
    expected = ci.reconstruct(case.y, case.psf, **options).image
    assert relative(ci.reconstruct(y, psf, **options).image, expected) < 1e-4


def test_the_engine_imports_neither_qt_nor_napari():
    code = (
        "import sys, napari_convinv as ci; assert 'numba' not in sys.modules;"
        "[getattr(ci, name) for name in ci.__all__];"
        "assert not {'napari', 'qtpy', 'PyQt5', 'PyQt6'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
