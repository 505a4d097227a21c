"""Problems to fit the automatic choices on. No figure is reported on these scenes and seeds."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from calibration import bench
from emission import KINDS, emission_trial
from gauntlet import mistakes
from protocol import SNRS_DB, reference
from scipy import ndimage
from trials import make_trial, trials

import napari_convinv as ci

SEED = 100
PERIODIC = {"boundary": "periodic"}


class Problem(NamedTuple):
    measurements: np.ndarray
    psf: np.ndarray
    options: dict
    score: Callable[[ci.Result], float]


def of_trial(trial, measurements: np.ndarray | None = None, **options) -> Problem:
    given = trial.measurements if measurements is None else measurements
    return Problem(given, trial.psf, options, lambda result: trial.score(result.image))


def scored(truth: np.ndarray, psf: np.ndarray, y: np.ndarray, window=..., **options) -> Problem:
    return Problem(y, psf, options, lambda result: ci.psnr(truth[window], result.image[window]))


def solar_scenes() -> np.ndarray:
    crops = reference().load("solar_training")[:15]
    return (crops / crops.max((1, 2), keepdims=True)).reshape(3, 5, *crops.shape[1:]).swapaxes(0, 1)


def images() -> Iterator[Problem]:
    """The project's gauntlet."""
    return map(of_trial, trials(SEED))


def emission() -> Iterator[Problem]:
    """Dense fluorescence and nebulae, and the reference set's oversampled filaments."""
    for seed in range(SEED, SEED + 6):
        yield from (of_trial(emission_trial(kind, seed)) for kind in KINDS)
    yield from map(of_trial, reference("gauntlet").oversampled(SEED))


def solar() -> Iterator[Problem]:
    """Three independent bands: behind a field stop, with their means, and in faint light."""
    for seed, scene in enumerate(solar_scenes(), SEED):
        for snr_db in SNRS_DB:
            *parts, stop = reference().field_stop_problem(scene, snr_db, seed)
            yield scored(*parts, np.s_[:, 32:-32, 32:-32], support=stop, **PERIODIC)
        truth, psf, y = reference().solar_problem(scene, 30, seed)
        yield scored(truth, psf, y, band_means=truth.mean((1, 2)), **PERIODIC)
        counts = ci.simulate(truth, psf, noise="poisson", photons=5, seed=seed, **PERIODIC)
        yield scored(truth, psf, counts, noise="poisson", **PERIODIC)


def cubes() -> Iterator[Problem]:
    """Correlated bands, from Toys: open, and periodic."""
    toys = reference().load("toys_512")
    for snr_db in SNRS_DB:
        yield scored(*reference().open_problem(toys[:, ::2, ::2], snr_db, SEED, 128, 81))
        yield scored(*reference().visible_problem(toys[:, ::4, ::4], snr_db, SEED), **PERIODIC)


def volumes() -> Iterator[Problem]:
    return (of_trial(trial, axes="kzyx") for trial in reference("gauntlet").volumes(SEED))


def moved() -> Iterator[Problem]:
    """Frames that shift and flicker, and the same frames at rest."""
    for seed, scene in enumerate(solar_scenes(), SEED):
        case = bench().drifting_problem(scene, seed)
        for y in (case.measurements, case.ideal):
            yield scored(case.truth, case.psf, y, band_means=scene.mean((1, 2)), **PERIODIC)


def faults() -> Iterator[Problem]:
    """Each scene sound, with filled corners, clipped, with hot pixels, and with a blank frame."""
    for scene in ("photograph", "print", "texture", "cells"):
        trial = make_trial(scene, "seeing", "white", SEED)
        y, random = trial.measurements, np.random.default_rng(SEED)
        in_view = ndimage.rotate(np.ones(y.shape), 4, (1, 2), reshape=False, order=0)
        hot = 3 * y.max() * (random.random(y.shape) < 1e-3)
        for spoilt in (y, y * in_view, np.minimum(y, np.quantile(y, 0.98)), y + hot):
            yield of_trial(trial, spoilt, remove_spikes=True)
        frames = y * np.c_[[1, 1, 1, 0]][..., None] + random.standard_normal((4, *y.shape[1:]))
        yield of_trial(trial, frames)._replace(psf=trial.psf.repeat(4, 0))


def verdicts() -> Iterator[Problem]:
    """The score is the percentage of right verdicts: doubt of a mistake, and trust of the rest."""
    for scene in ("photograph", "stars", "cells", "bands"):
        for given in mistakes(make_trial(scene, "seeing", "white", SEED)).values():
            yield Problem(*given, lambda result: 100.0 * (not result.verdict.trusted))
    for trial in (each for each in trials(SEED) if each.noise != "wrong PSF"):
        yield of_trial(trial)._replace(score=lambda result: 100.0 * result.verdict.trusted)


SETS = {
    make.__name__: make
    for make in (images, emission, solar, cubes, volumes, moved, faults, verdicts)
}
