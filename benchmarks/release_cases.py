"""The problems of the first release's benchmarks, in names that every release has.

A case takes the most iterations allowed, which is small when it is only run to compile its kernels.
It returns a PSNR, or NaN if it has none, and seconds.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
from protocol import SNRS_DB, SOLAR_SCENES, VISIBLE_SCENES, data_folder, problem, reference

import napari_convinv as ci
from napari_convinv.optics import PRESETS, suggest_planes

Outcome = tuple[float, float]
PERIODIC, PATCH, CONV = {"boundary": "periodic"}, "patch-dictionary", "conv-dictionary"


def solved(truth, y, psf, limit, window=..., **options) -> Outcome:
    # Another operator first, so that neither version finds this one in its cache.
    ci.reconstruct(np.eye(8), np.ones((3, 3)), prior="tv", weight=1, max_iterations=1)
    began = time.perf_counter()
    image = ci.reconstruct(y, psf, **options | limit).image
    seconds = time.perf_counter() - began
    return reference().psnr(truth[window], image[window]), seconds


def over(scenes: tuple[str, ...], case: Callable, limit: dict) -> Outcome:
    scores, seconds = np.transpose([case(scene, limit) for scene in scenes[: 1 if limit else None]])
    return scores.mean(), seconds.sum()


def periodic(scene: str, limit: dict, snr_db: int = 30, means: bool = False, **options) -> Outcome:
    truth, psf, y = problem(scene, snr_db)
    options["band_means"] = truth.mean((1, 2)) if means else None
    return solved(truth, y, psf, limit, **PERIODIC | options)


def opened(limit: dict, missing: float) -> Outcome:
    truth, psf, y = _open_problem()
    holes = np.random.default_rng(1).random(y.shape) < missing
    return solved(truth, np.where(holes, np.nan, y), psf, limit)


@cache
def _open_problem() -> tuple:
    return reference().open_problem(reference().load("pompoms_512"), 30)


def field_stop(scene: str, limit: dict, snr_db: int) -> Outcome:
    truth, psf, y, stop = reference().field_stop_problem(reference().load(scene), snr_db)
    return solved(truth, y, psf, limit, np.s_[:, 32:-32, 32:-32], support=stop, **PERIODIC)


def shaken(limit: dict, name: str, frames: slice = np.s_[:]) -> Outcome:
    data = np.load(data_folder() / "data" / "measured" / f"{name}.npz")
    given = data["measurements"][frames], data["psf"][frames]
    return solved(data["truth"].astype(float), *given, limit, np.s_[:, 20:-20, 20:-20])


def photons(scene: str, limit: dict, noise: str) -> Outcome:
    truth, psf, _ = problem(scene, 30)
    y = ci.simulate(truth, psf, noise="poisson", photons=5, **PERIODIC)
    return solved(truth, y, psf, limit, noise=noise, **PERIODIC)


def to_the_optimum(limit: dict, scene: str, weight: float, optimum: float) -> Outcome:
    """As against the peers: until TV's cost is within 1e-3 of its least."""
    options = {"prior": "tv", "weight": weight, "nonnegative": False}
    case = partial(periodic, scene, limit, callback=lambda s: s.cost <= 1.001 * optimum, **options)
    return min((case() for _ in range(5)), key=lambda outcome: outcome[1])


def iteration(limit: dict, scene: str = "flowers", count: int = 40, **options) -> Outcome:
    _, psf, y = problem(scene, 30)
    options = PERIODIC | {"weight": 0.01, "tolerance": 0, "max_iterations": count} | options | limit
    if options["boundary"] == "open":
        psf = psf[..., 100:157, 100:157]
    times = [time.perf_counter() for _ in ci.iterate(y, psf, **options)]
    # Two at a time, since a dictionary is updated at every other one.
    return np.nan, np.median(np.diff(times[::2])) / 2


def timed(limit: dict, work: Callable[[], object]) -> Outcome:
    began = time.perf_counter()
    work()
    return np.nan, time.perf_counter() - began


def _cases() -> dict[str, Callable[[dict], Outcome]]:
    cases, solar = {}, partial(partial, over, SOLAR_SCENES)
    for prior in ("tv", "wavelet", "spectral-tv", "auto"):
        cases[f"iteration, {prior}"] = partial(iteration, prior=prior)
    cases["iteration, tv, open"] = partial(iteration, prior="tv", boundary="open")
    cases["iteration, tv, solar"] = partial(iteration, scene="solar_1", count=400, prior="tv")
    for name, options in {
        "filters": {"prior": CONV, "online": False},
        "filters, online": {"prior": CONV, "update_every": 1},
        "2D filters, online": {"prior": CONV, "update_every": 1, "correlated_bands": False},
        "patches": {"prior": PATCH},
        "patches, online": {"prior": PATCH, "online": True},
    }.items():
        cases[f"iteration, {name}"] = partial(iteration, count=11, **options)
    for scene, *rest in (("solar_1", 5e-4, 0.4853368), ("flowers", 1.2e-2, 1329.968)):
        cases[f"optimum, {scene}"] = lambda limit, a=(scene, *rest): to_the_optimum(limit, *a)
    for name, design in PRESETS.items():
        cases[f"optics, {name}"] = partial(timed, work=design.bank)
        holes = replace(design, model="hole-by-hole")
        cases[f"optics, {name}, holes"] = partial(timed, work=holes.bank)
    cases["optics, planes"] = partial(timed, work=partial(suggest_planes, PRESETS["visible"]))

    for snr_db in SNRS_DB:
        cases[f"auto, field stop, SNR {snr_db}"] = solar(partial(field_stop, snr_db=snr_db))
    for noise in ("poisson", "gaussian"):
        for scene in (*SOLAR_SCENES, "flowers"):
            cases[f"auto, 5 photons, {scene}, {noise}"] = partial(photons, scene, noise=noise)
    for name in ("camera_shake_1", "camera_shake_2"):
        cases[f"auto, {name}"] = partial(shaken, name=name)
    cases["auto, one shaken frame"] = partial(shaken, name="camera_shake_1", frames=np.s_[:1])
    cases["auto, open"] = partial(opened, missing=0)
    cases["auto, open, 5% missing"] = partial(opened, missing=0.05)
    for prior in ("tv", PATCH, CONV):
        own = {"prior": prior} | ({} if prior == "tv" else {"correlated_bands": False})
        for means in (True, False):
            name = f"{prior}, solar{', means given' * means}"
            cases[name] = solar(partial(periodic, means=means, **own))
    for prior in ("auto", "wavelet"):
        for scene in VISIBLE_SCENES:
            for snr_db in SNRS_DB:
                case = partial(periodic, scene, snr_db=snr_db, prior=prior)
                cases[f"{prior}, visible, {scene}, SNR {snr_db}"] = case
    for prior in (PATCH, CONV):
        cases[f"{prior}, visible"] = partial(periodic, "flowers", prior=prior)
    return cases


CASES = _cases()


def run(name: str, is_rehearsal: bool) -> Outcome:
    return CASES[name]({"max_iterations": 3} if is_rehearsal else {})
