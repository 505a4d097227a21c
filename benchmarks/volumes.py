"""Volumes: ``quality`` against Richardson-Lucy, ``speed`` beside other packages, and ``memory``.

The rival is the reference Richardson-Lucy, with an open boundary, stopped by the truth.
"""

import argparse
import itertools
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from protocol import data_folder, reference
from tiles import COMMAND, run_capped

import napari_convinv as ci
from napari_convinv.samples.cells import cells

LEAD_DB, MOST_BEHIND_DB, BARS_DB = 0.7, 1.0, 26.7
LADDER = (1, 3, 10, 30, 100, 200)


def quality(arguments: argparse.Namespace) -> bool:
    leads = []
    for trial in itertools.chain(*map(reference("gauntlet").volumes, arguments.seeds)):
        result = ci.reconstruct(trial.measurements, trial.psf, axes="kzyx", prior=arguments.prior)
        leads.append(trial.score(result.image) - trial.best_richardson_lucy())
        print(f"{trial.name}: {leads[-1]:+.2f} dB, {result.iterations} iterations", flush=True)
    print(f"Lead: {np.mean(leads):+.2f} dB on average, {min(leads):+.2f} dB at least")
    bars = np.load(data_folder() / "data" / "scenes" / "hollow_bars.npz")
    image = ci.reconstruct(
        bars["measurements"], bars["psf"], axes="zyx", prior=arguments.prior
    ).image
    trial = reference("gauntlet").Trial("", bars["truth"][None], bars["psf"], bars["measurements"])
    before, after = (trial.score(each) for each in (bars["measurements"], image))
    print(f"Hollow bars: {after:.2f} dB, from {before:.2f}")
    return np.mean(leads) >= LEAD_DB and min(leads) > -MOST_BEHIND_DB and after >= BARS_DB


def large_trial(scene: str, optics: str) -> Any:
    """32 x 256 x 256, with one of the gauntlet's PSFs and its noise."""
    rules, random, shape = reference("gauntlet"), np.random.default_rng(0), (48, 272, 272)
    psf = next(trial.psf for trial in rules.volumes(0) if optics in trial.name)
    truth = rules.filaments(random, shape) if scene == "filaments" else 500 * cells(shape, 1)[0]
    clean, truth = rules.measured(truth[None], psf)
    noisy = rules.spoiled("shot", clean, 0.7 * np.sqrt(np.median(clean)), random)
    return rules.Trial(f"{scene}, {optics}", truth, psf, noisy)


def peers(trial: Any) -> Iterator[tuple[str, Callable[[int], np.ndarray]]]:
    """Each as shipped, which takes the outside to be dark; and on a stack mirrored at its faces."""
    from RedLionfishDeconv import doRLDeconvolutionFromNpArrays as red_lionfish
    from skimage.restoration import richardson_lucy

    counts = np.maximum(trial.measurements[0], 0).astype(np.float32)
    psf = trial.psf[0, 0].astype(np.float32)
    methods = {
        "RedLionfish": lambda y, count: red_lionfish(y, psf, niter=count, method="cpu"),
        "scikit-image": lambda y, count: richardson_lucy(y, psf, count, clip=False),
    }

    def mirrored(method: Any, count: int) -> np.ndarray:
        inner = (slice(len(psf) - 1, 1 - len(psf)),) * 3
        return method(np.pad(counts, len(psf) - 1, "symmetric"), count)[inner]

    for name, method in methods.items():
        yield name, partial(method, counts)
        yield f"{name}, mirrored", partial(mirrored, method)


def best_of(trial: Any, solve: Callable[[int], np.ndarray], most: int) -> tuple[float, int, float]:
    """The best score on a ladder of iteration counts, with that count and its seconds."""
    best = (-np.inf, 0, 0.0)
    for count in (count for count in LADDER if count <= most):
        began = time.perf_counter()
        image = solve(count)
        seconds, score = time.perf_counter() - began, trial.score(image)
        if score < best[0]:
            break
        best = score, count, seconds
    return best


def speed(arguments: argparse.Namespace) -> bool:
    trial = large_trial(arguments.scene, arguments.optics)
    rival = arguments.rival_db or trial.best_richardson_lucy()
    ci.reconstruct(trial.measurements[..., :40, :40], trial.psf, axes="kzyx")
    curve, seconds, began = [], 0.0, time.perf_counter()
    for state in ci.iterate(trial.measurements, trial.psf, axes="kzyx"):
        image = state.image
        seconds += time.perf_counter() - began
        curve.append((trial.score(image), seconds))
        began = time.perf_counter()

    def passing(score: float) -> float:
        return next((seconds for reached, seconds in curve if reached > score), np.inf)

    print(f"{trial.name}: input {trial.score(trial.measurements):.2f} dB, rival {rival:.2f} dB")
    print(f"Ours passes that at {passing(rival):.1f} s; {curve[-1][0]:.2f} dB at {seconds:.1f} s")
    passed = True
    for name, solve in peers(trial):
        if arguments.peer in name:
            score, count, seconds = best_of(trial, solve, arguments.most)
            print(
                f"{name}: {score:.2f} dB after {count} iterations, {seconds:.1f} s; ours passes "
                f"that at {passing(score):.1f} s",
                flush=True,
            )
            passed &= passing(rival) < seconds
    return passed


def memory(arguments: argparse.Namespace) -> bool:
    """The peak of a whole command, on a stack of 16 bit counts."""
    shape, psf = tuple(arguments.shape), ci.Microscope(1.2, 520, 1.33)
    psf = psf.psf((2e-7, 9e-8, 9e-8), tuple(arguments.psf_shape))
    scene = cells((shape[0], 256, 256), 2.2).sum(0)
    clean = ci.simulate(scene, psf, None, boundary="periodic", axes="zyx")
    clean = np.tile(500 * clean.astype(np.float32), (1, shape[1] // 256, shape[2] // 256))
    with tempfile.TemporaryDirectory() as name:
        folder, random = Path(name), np.random.default_rng(0)
        np.save(folder / "y.npy", [random.poisson(plane.clip(0)).astype("u2") for plane in clean])
        np.save(folder / "psf.npy", psf)
        del clean
        words = [arguments.command, folder / "y.npy", "--psf", folder / "psf.npy", "-q"]
        words += ["--axes", "zyx", "--max-iterations", arguments.iterations, "-o"]
        batch = [folder / "out", "--memory-gb", arguments.cap_gb]
        words += batch if arguments.command == "batch" else [folder / "x.ome.tif"]
        began = time.perf_counter()
        status, peak = run_capped([sys.executable, "-c", COMMAND, *words], arguments.cap_gb)
    volumes = peak / (4 * np.prod(shape))
    print(f"Peak {peak / 1e9:.2f} GB, {volumes:.0f} volumes, {time.perf_counter() - began:.0f} s")
    return status == 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("quality", "speed", "memory"))
    parser.add_argument("--prior", default="auto")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    parser.add_argument("--scene", choices=("filaments", "nuclei"), default="nuclei")
    parser.add_argument("--optics", choices=("confocal", "widefield"), default="widefield")
    parser.add_argument("--rival-db", type=float, help="The rival's score, if it is known.")
    parser.add_argument("--peer", default="", help="Only the peers whose name holds this.")
    parser.add_argument("--most", type=int, default=200, help="A peer's most iterations.")
    parser.add_argument("--command", choices=("reconstruct", "batch"), default="reconstruct")
    parser.add_argument("--shape", type=int, nargs=3, default=[64, 1024, 1024])
    parser.add_argument("--psf-shape", type=int, nargs=3, default=[17, 31, 31])
    parser.add_argument("--iterations", type=int, default=200)
    parser.add_argument("--cap-gb", type=float, default=8)
    given = parser.parse_args()
    sys.exit(not {"quality": quality, "speed": speed, "memory": memory}[given.what](given))
