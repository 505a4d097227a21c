"""How often the error bars hold the truth, by kind of scene; and whether real twins agree.

    python benchmarks/error_bars.py [--seeds 0 1]

The constants were fitted on seeds from 100, with other pictures, Toys and the solar training crops.
"""

import argparse
import time
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from protocol import SNRS_DB, reference

import napari_convinv as ci

SIDE, REGIONS = 9, 40
PERIODIC = {"boundary": "periodic"}


def problems(seeds: list[int]) -> Iterator[tuple]:
    """Each one's kind, truth, PSFs, measurements and settings."""
    gauntlet, protocol = reference("gauntlet"), reference()
    for trial in (each for seed in seeds for each in gauntlet.trials(seed)):
        if trial.name.endswith(("white", "shot")):
            yield trial.name.split(",")[0], trial.truth, trial.psf, trial.measurements, {}
    for snr_db in SNRS_DB:
        for name in gauntlet.CUBES:
            yield (
                "visible",
                *protocol.visible_problem(protocol.load(name), snr_db, seeds[0]),
                PERIODIC,
            )
        for number in range(1, 5):
            scene = protocol.load(f"solar_{number}")
            yield "solar", *protocol.solar_problem(scene, snr_db, seeds[0]), PERIODIC
    for trial in gauntlet.volumes(seeds[0]):
        yield "volume", trial.truth, trial.psf, trial.measurements, {"axes": "kzyx"}


def measure(truth: np.ndarray, psf: np.ndarray, y: np.ndarray, options: dict) -> list[float]:
    """Coverage of pixels and of regions, claimed over true RMS error, and the ratio of times."""
    began = time.perf_counter()
    result = ci.reconstruct(y, psf, **options)
    solved = time.perf_counter()
    errors = ci.uncertainty(result)
    cost, error = (time.perf_counter() - solved) / (solved - began), result.image - truth
    held = []
    for top, left in np.random.default_rng(0).integers(
        np.subtract(truth.shape[-2:], SIDE - 1), size=(REGIONS, 2)
    ):
        region = np.zeros(truth.shape[-2:], bool)
        region[top : top + SIDE, left : left + SIDE] = True
        held.append(np.abs(error[..., region].mean(-1)) < 1.96 * errors.of_mean(region))
    ratio = np.sqrt(np.mean(errors.sigma**2.0) / np.mean(error**2))
    return [np.mean(np.abs(error) < 1.96 * errors.sigma), np.mean(held), ratio, cost]


def coverage(seeds: list[int]) -> None:
    found = defaultdict(list)
    for kind, *problem in problems(seeds):
        found[kind].append(measure(*problem))
    print("| Scene | Problems | Pixels, % | 9 x 9 means, % | Claimed over true RMS error |")
    for kind, rows in found.items():
        pixels, regions, ratio, _ = np.transpose(rows)
        shares = (f"{100 * x.mean():.0f} ({100 * x.min():.0f})" for x in (pixels, regions))
        spread = f"{np.median(ratio):.1f} ({ratio.min():.2g} to {ratio.max():.1f})"
        print(f"| {kind} | {len(rows)} | {' | '.join(shares)} | {spread} |")
    pixels, regions, ratio, cost = np.transpose(
        [r for k in found.keys() - {"volume"} for r in found[k]]
    )
    print(
        f"Of {len(ratio)} problems other than volumes: mean coverage {pixels.mean():.1%}; "
        f"{np.sum(pixels >= 0.85)} cover 85% of pixels, {np.sum(regions >= 0.8)} cover 80% of "
        f"regions, and {np.sum(ratio < 2)} claim under twice the error. The time is "
        f"{np.median(cost):.2f} of the reconstruction's, and at most {cost.max():.2f}."
    )


def twins() -> None:
    data = np.load(reference().DATA / "measured" / "confocal_twins.npz")
    for exposures, psf in zip(data["exposures"], data["psf"], strict=True):
        results = [ci.reconstruct(each, psf) for each in exposures]
        allowed = np.hypot(*(ci.uncertainty(result).sigma for result in results))
        z = (results[0].image - results[1].image) / allowed
        print(f"Twins: {np.mean(np.abs(z) < 1.96):.1%} agree; RMS z {np.sqrt(np.mean(z**2)):.2f}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    twins()
    coverage(parser.parse_args().seeds)
