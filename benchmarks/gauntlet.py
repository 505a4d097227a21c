"""Default runs against Richardson-Lucy, which is stopped at its best iteration by the truth.

    python benchmarks/gauntlet.py [--seeds 0 1] [--reference] [--verdicts]

--reference takes the problems of ``reference/gauntlet.py`` under CONVINV_DATA instead of our own.
--verdicts spoils the runs in known ways, and counts how often the verdict notices.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from protocol import reference
from trials import Trial, make_trial, trials

import napari_convinv as ci


def rival(trial: Trial) -> float:
    states = ci.richardson_lucy(trial.measurements, trial.psf, iterations=200)
    chosen = (s for s in states if s.iteration and (s.iteration < 10 or s.iteration % 5 == 0))
    return max(trial.score(state.image) for state in chosen)


def problems(seed: int, from_reference: bool) -> Iterator[tuple[tuple[str, ...], object, float]]:
    """Each one's labels, the trial, and the rival's score."""
    if from_reference:
        for each in reference("gauntlet").trials(seed):
            yield tuple(each.name.split(", ")), each, each.best_richardson_lucy()
    else:
        for trial in trials(seed):
            yield (trial.scene, trial.blur, trial.noise), trial, rival(trial)


def leads(seeds: list[int], from_reference: bool) -> None:
    groups, worse, alarms = defaultdict(list), 0, 0
    for seed in seeds:
        for labels, trial, best in problems(seed, from_reference):
            result = ci.reconstruct(trial.measurements, trial.psf)
            score, is_single = trial.score(result.image), trial.psf.shape[:2] == (1, 1)
            before = trial.score(trial.measurements) if is_single else -np.inf
            lead = score - max(best, before)
            worse += score < before
            alarms += not result.verdict.trusted and "psf" not in labels[-1].lower()
            for key in ("all", labels[0], labels[-1]):
                groups[key].append(lead)
            if lead < -1 or score < before or not result.verdict.trusted:
                print(f"  seed {seed}, {', '.join(labels)}: {lead:+.1f} dB. {result.verdict}")
    print("| Group | Problems | Mean lead, dB | Worst | Over 1 dB behind |")
    for key, found in groups.items():
        behind = np.sum(np.array(found) < -1)
        print(f"| {key} | {len(found)} | {np.mean(found):+.2f} | {min(found):+.1f} | {behind} |")
    print(f"{worse} worse than their input; {alarms} false alarms.")


def mistakes(trial: Trial) -> dict[str, tuple[np.ndarray, np.ndarray, dict]]:
    y, psf = trial.measurements, trial.psf
    wider = np.array([[np.kron(h, np.ones((2, 2)))[10:31, 10:31] for h in row] for row in psf])
    return {
        "periodic boundary": (y, psf, {"boundary": "periodic"}),
        "PSF twice too wide": (y, wider / wider.sum((2, 3), keepdims=True), {}),
        "PSF from the corner": (y, np.fft.ifftshift(psf, (2, 3)), {}),
        "too much dark": (y, psf, {"dark": float(np.quantile(y, 0.4))}),
        "smoothing of 100": (y, psf, {"smoothing": 100}),
        "smoothing of 0.01": (y, psf, {"smoothing": 0.01}),
    }


def verdicts(seeds: list[int]) -> None:
    """Only a mistake that costs over 3 dB needs to be noticed."""
    noticed = defaultdict(list)
    for seed in seeds:
        for scene in ("photograph", "print", "stars", "cells", "bands"):
            for blur in ("seeing", "streak"):
                trial = make_trial(scene, blur, "white", seed)
                sound = trial.score(ci.reconstruct(trial.measurements, trial.psf).image)
                for name, (y, psf, options) in mistakes(trial).items():
                    result = ci.reconstruct(y, psf, **options)
                    if trial.score(result.image) < sound - 3:
                        noticed[name].append(not result.verdict.trusted)
    for name, found in noticed.items():
        print(f"| {name} | {sum(found)} of {len(found)} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    parser.add_argument("--reference", action="store_true")
    parser.add_argument("--verdicts", action="store_true")
    arguments = parser.parse_args()
    if arguments.verdicts:
        verdicts(arguments.seeds)
    else:
        leads(arguments.seeds, arguments.reference)
