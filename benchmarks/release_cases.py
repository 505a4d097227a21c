"""The problems of the first release's benchmarks, in names that every release has.

A case is a function for each of its scenes. That takes a clock, which it reads often, and settings
that cut a rehearsal short. It returns a PSNR, or NaN if it has none, and seconds.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from protocol import SNRS_DB, SOLAR_SCENES, VISIBLE_SCENES, data_folder, problem, reference

import napari_convinv as ci
from napari_convinv.optics import PRESETS, suggest_planes

Clock = Callable[[], float]
Outcome = tuple[float, float]
PERIODIC, PATCH, CONV = {"boundary": "periodic"}, "patch-dictionary", "conv-dictionary"


def whole_run(make: Callable, clock: Clock, cut: dict, goal: float = -np.inf, **options) -> Outcome:
    truth, psf, y, window, own = make()
    settings = ci.make_settings(**own | options | cut)
    # Another operator first, so that neither version finds this one in its cache.
    ci.reconstruct(np.eye(8), np.ones((3, 3)), prior="tv", weight=1, max_iterations=1)
    began, run = clock(), ci.Reconstruction(y, psf, settings)
    for state in run.states():
        clock()
        if state.cost <= goal:
            break
    result, seconds = run.result(), clock() - began
    return reference().psnr(truth[window], result.image[window]), seconds


def iteration(make: Callable, clock: Clock, cut: dict, count: int = 41, **options) -> Outcome:
    _, psf, y, _, own = make()
    options = own | {"weight": 0.01, "tolerance": 0, "max_iterations": count} | options | cut
    if options["boundary"] == "open":
        psf = psf[..., 100:157, 100:157]
    run = ci.Reconstruction(y, psf, ci.make_settings(**options))
    times = [now for state in run.states() if (now := clock()) and state.iteration]
    return np.nan, np.mean(np.diff(times))


def timed(steps: Callable[[], Iterable], clock: Clock, cut: dict) -> Outcome:
    began = clock()
    for _ in steps():
        clock()
    return np.nan, clock() - began


@lru_cache(4)
def periodic(scene: str, snr_db: int = 30, means: bool = False) -> tuple:
    truth, psf, y = problem(scene, snr_db)
    return truth, psf, y, ..., PERIODIC | {"band_means": truth.mean((1, 2)) if means else None}


@lru_cache(1)
def opened(missing: float) -> tuple:
    truth, psf, y = reference().open_problem(reference().load("pompoms_512"), 30)
    y[np.random.default_rng(1).random(y.shape) < missing] = np.nan
    return truth, psf, y, ..., {}


@lru_cache(4)
def field_stop(scene: str, snr_db: int) -> tuple:
    *parts, stop = reference().field_stop_problem(reference().load(scene), snr_db)
    return *parts, np.s_[:, 32:-32, 32:-32], PERIODIC | {"support": stop}


@lru_cache(1)
def shaken(name: str, frames: int) -> tuple:
    data = np.load(data_folder() / "data" / "measured" / f"{name}.npz")
    given = data["psf"][:frames], data["measurements"][:frames]
    return data["truth"].astype(float), *given, np.s_[:, 20:-20, 20:-20], {}


@lru_cache(1)
def photons(scene: str) -> tuple:
    truth, psf, _ = problem(scene, 30)
    y = ci.simulate(truth, psf, noise="poisson", photons=5, **PERIODIC)
    return truth, psf, y, ..., PERIODIC


CASES: dict[str, list[Callable[[Clock, dict], Outcome]]] = {}


def add(name: str, make: Callable, scenes: list, *more, measure=whole_run, **options) -> None:
    CASES[name] = [partial(measure, partial(make, scene, *more), **options) for scene in scenes]


def add_stated_weights() -> None:
    steps = partial(add, make=periodic, scenes=["flowers"], measure=iteration)
    for prior in ("tv", "wavelet", "spectral-tv", "auto"):
        steps(f"iteration, {prior}", prior=prior)
    steps("iteration, tv, open", prior="tv", boundary="open")
    steps("iteration, tv, solar", prior="tv", scenes=["solar_1"])
    for name, options in {
        "filters": {"prior": CONV, "online": False},
        "filters, online": {"prior": CONV, "update_every": 1},
        "2D filters, online": {"prior": CONV, "update_every": 1, "correlated_bands": False},
        "patches": {"prior": PATCH},
        "patches, online": {"prior": PATCH, "online": True},
    }.items():
        steps(f"iteration, {name}", count=25, **options)
    steps("iteration, 2D patches", scenes=["solar_1"], prior=PATCH, correlated_bands=False)
    # As against the peers: until TV's cost is within 1e-3 of its least.
    for scene, weight, least in (("solar_1", 5e-4, 0.4853368), ("flowers", 1.2e-2, 1329.968)):
        options = {"prior": "tv", "weight": weight, "nonnegative": False}
        add(f"optimum, {scene}", periodic, [scene], goal=1.001 * least, **options)


def add_optics() -> None:
    for name, design in PRESETS.items():
        for model in ("thin-lens", "hole-by-hole"):
            steps = replace(design, model=model).bank_steps
            CASES[f"optics, {name}, {model}"] = [partial(timed, steps)]
    CASES["optics, planes"] = [partial(timed, lambda: [suggest_planes(PRESETS["visible"])])]


def add_automatic_weights() -> None:
    for snr_db in SNRS_DB:
        add(f"auto, solar field stop, SNR {snr_db}", field_stop, SOLAR_SCENES, snr_db)
    for noise in ("poisson", "gaussian"):
        for scene in (*SOLAR_SCENES, "flowers"):
            add(f"auto, {scene}, 5 photons, {noise}", photons, [scene], noise=noise)
    for name, frames in (("camera_shake_1", 8), ("camera_shake_2", 8), ("camera_shake_1", 1)):
        add(f"auto, {name}, {frames} of 8", shaken, [name], frames)
    for missing in (0, 0.05):
        add(f"auto, open, {missing:.0%} missing", opened, [missing])
    for prior in ("tv", PATCH, CONV):
        own = {"prior": prior} | ({} if prior == "tv" else {"correlated_bands": False})
        for means in (True, False):
            add(f"{prior}, solar{', means' * means}", periodic, SOLAR_SCENES, 30, means, **own)
    for prior in ("auto", "wavelet"):
        for scene in VISIBLE_SCENES:
            for snr_db in SNRS_DB:
                add(f"{prior}, {scene}, SNR {snr_db}", periodic, [scene], snr_db, prior=prior)
    for prior in (PATCH, CONV):
        add(f"{prior}, flowers", periodic, ["flowers"], prior=prior)


add_stated_weights()
add_optics()
add_automatic_weights()
