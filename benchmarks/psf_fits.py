"""What `fit_psf` recovers of the loss to a wrong PSF, and what the verdict notices.

    python benchmarks/psf_fits.py [sieve solar pinhole widths bursts bead magnified] [--seeds 0 1]

A loss is the score in dB with the actual PSF, less that with another.
"""

import argparse
import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from protocol import SOLAR_SCENES, VISIBLE_SCENES, reference
from real import measured
from scipy import ndimage

import napari_convinv as ci
from napari_convinv.optics import PRESETS

PHOTONS_A_LINE = 1e6
PERIODIC = {"boundary": "periodic"}


def wrong_psf() -> Any:
    reference("gauntlet")  # It is imported by name.
    return reference("wrong_psf")


def timed(function: Any, *args: Any, **options: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(*args, **options), time.perf_counter() - began


def losses(case: Any, *psfs: Any, **options: Any) -> np.ndarray:
    images = (ci.reconstruct(case.measurements, h, **options).image for h in (case.actual, *psfs))
    best, *scores = (wrong_psf().score(case.truth, image) for image in images)
    return best - np.array(scores)


def sieve(seeds: list[int]) -> None:
    design = replace(PRESETS["visible"], rows=128, cols=128)
    for seed in seeds:
        name = VISIBLE_SCENES[seed % 3]
        scene = reference().load(name).reshape(16, 128, 2, 128, 2).mean((2, 4))
        case = wrong_psf().aberrated_sieve(scene, seed)
        ci.reconstruct(case.measurements, case.psf, **PERIODIC, max_iterations=1)
        result, solving = timed(ci.reconstruct, case.measurements, case.psf, **PERIODIC)
        fit, fitting = timed(ci.fit_psf, case.measurements, design, **PERIODIC)
        before, after = losses(case, case.psf, fit.psf, **PERIODIC)
        print(
            f"{name}, seed {seed}: {before:.1f} to {after:.2f} dB; time x {fitting / solving:.1f}",
            end="",
        )
        print("; noticed" * (not result.verdict.trusted))


def solar(seeds: list[int], from_pinhole: bool = False) -> None:
    """For odd seeds the pinhole is off centre, on a background."""
    for seed in seeds:
        scene, random = reference().load(SOLAR_SCENES[seed // 2 % 4]), np.random.default_rng(seed)
        case = wrong_psf().aberrated_sieve(scene, seed, reference().EUV)
        light = PHOTONS_A_LINE * case.actual.sum(1)
        if seed % 2:
            moved = ndimage.fourier_shift(np.fft.fft2(light), (0, *random.uniform(-20, 20, 2)))
            light = np.fft.ifft2(moved).real + 50
        frames = random.poisson(np.maximum(light, 0)) if from_pinhole else case.measurements
        fit = ci.fit_psf(frames, PRESETS["solar"], point_source=from_pinhole, **PERIODIC)
        before, after = losses(case, case.psf, fit.psf, band_means=scene.mean((1, 2)), **PERIODIC)
        print(f"Seed {seed}: {before:.1f} to {after:.2f} dB. {fit.message}")


def pinhole(seeds: list[int]) -> None:
    solar(seeds, from_pinhole=True)


def widths(seeds: list[int]) -> None:
    rows = []
    for case in (case for seed in seeds for case in wrong_psf().wrong_widths(seed)):
        y, starts = case.measurements, (case.psf, case.actual)
        fits = [ci.fit_psf(y, start).psf for start in (*starts, None)]
        codes = ([each.code for each in ci.reconstruct(y, h).diagnostics] for h in starts)
        rows.append([*losses(case, case.psf, *fits), *("psf-mismatch" in each for each in codes)])
    before, after, right, blind, noticed, alarms = np.transpose(rows)
    print(f"{len(rows)} images: {before.mean():.1f} to {after.mean():.2f} dB")
    print(f"From the right PSF {right.mean():.2f} dB; from none {blind.mean():.1f}")
    print(f"Noticed {noticed[before > 3].sum():.0f} of {np.sum(before > 3)} that cost over 3 dB")
    print(f"False alarms: {alarms.sum():.0f}")


def bursts(seeds: list[int]) -> None:
    for name in ("camera_shake_1", "camera_shake_2"):
        data = measured(name)
        fit, seconds = timed(ci.fit_psf, data["measurements"], shape=(31, 31))
        image = ci.reconstruct(data["measurements"], fit.psf).image
        score = wrong_psf().score(data["truth"] * 1.0, image, border=20, reach=4)
        print(f"{name}: {score:.1f} dB; fitted in {seconds:.0f} s")
    for seed in seeds:
        case = wrong_psf().turbulent_burst(reference().load(SOLAR_SCENES[seed % 4])[0], seed)
        before, after = losses(case, case.psf, ci.fit_psf(case.measurements, shape=(25, 25)).psf)
        print(f"Turbulence, seed {seed}: {before:.1f} to {after:.1f} dB")


def bead(_seeds: list[int]) -> None:
    """The heights of the local maxima above 0.1% of the highest."""
    data, start = measured("widefield_bead"), ci.Microscope(0.85, 520, 1)
    stack, voxel = data["measurements"], data["voxel_size_m"]
    for shape in (None, stack.shape):
        fit = ci.fit_psf(stack, start, shape=shape, voxel_size_m=voxel, point_source=True)
        print(f"Window {fit.psf.shape}: Strehl ratio {fit.instrument.strehl_ratio():.2f}")
        for psf in (start.psf(voxel, fit.psf.shape), fit.psf):
            image = ci.reconstruct(stack, psf, axes="zyx").image
            heights = np.sort(image[image == ndimage.maximum_filter(image, 3)]) / image.max()
            print(heights[heights > 0.001][::-1].round(3))


def magnified(seeds: list[int]) -> None:
    """The loss is to frames that do not grow; their factors are given."""
    bench, load = reference("bench"), reference().load
    scenes = {"toys": load("toys_512"), "pompoms": load("pompoms_512")}
    scenes["threads"] = ndimage.zoom(load("threads"), (1, 2, 2), order=3).clip(0)
    scenes["flowers"] = np.pad(load("flowers"), ((0, 0), (128, 128), (128, 128)), "symmetric")
    for name, scene in scenes.items():
        case = bench.magnified_problem(scene, seeds[0])
        grown = ci.reconstruct(
            case.measurements, case.psf, magnification=case.errors["magnification"]
        )
        images = ci.reconstruct(case.ideal, case.psf).image, grown.image
        ideal, found = (reference().psnr(case.truth[bench.INNER], x[bench.INNER]) for x in images)
        print(f"{name}: {ideal - found:.2f} dB. {grown.verdict}")


if __name__ == "__main__":
    parts = {f.__name__: f for f in (sieve, solar, pinhole, widths, bursts, bead, magnified)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*parts])
    parser.add_argument("--seeds", type=int, nargs="+", default=range(6))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in arguments.parts:
        print(f"# {part}")
        parts[part](arguments.seeds)
