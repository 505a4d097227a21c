"""The cost of an iteration in FFT pairs, how time and memory grow, and the import time.

    python benchmarks/speed.py [iteration growth large import]

Each memory figure comes from a process of its own. All scenes are synthetic.
"""

import argparse
import multiprocessing
import subprocess
import sys
import threading
import time
from typing import Any

import numpy as np
import psutil
from protocol import fft_pair_seconds
from scipy import ndimage

import napari_convinv as ci


def synthetic(frames: int, bands: int, size: int, window: int) -> tuple[np.ndarray, np.ndarray]:
    """Smooth random bands seen through the visible-light sieve: measurements, then PSFs."""
    sieve = ci.PhotonSieve(diameter_m=3.51e-3, smallest_hole_m=15e-6)
    wavelengths = np.linspace(510, 660, bands)
    planes = 3.51e-3 * 15e-6 / (np.linspace(510, 660, frames) * 1e-9)
    psf = sieve.psf_bank(wavelengths, 7.5e-6, (window, window), planes).astype(np.float32)
    noise = np.random.default_rng(0).standard_normal((bands, size, size), np.float32)
    scene = np.maximum(ndimage.gaussian_filter(noise, (3, 3, 3), truncate=2), 0)
    return ci.simulate(scene, psf, boundary="periodic").astype(np.float32), psf


def iteration_seconds(y: np.ndarray, psf: np.ndarray, count: int, **options: Any) -> float:
    """The mean over `count` iterations, changes of penalty included."""
    options = {"weight_rule": "noise", "tolerance": 0, "max_iterations": count + 2} | options
    times = [time.perf_counter() for _ in ci.iterate(y, psf, **options)]
    return (times[-1] - times[1]) / count


def iteration() -> None:
    y, psf = synthetic(16, 16, 256, 256)
    for prior in ("tv", "wavelet", "spectral-tv", "auto"):
        seconds, pair = (
            iteration_seconds(y, psf, 60, prior=prior, boundary="periodic"),
            fft_pair_seconds(),
        )
        print(f"{prior}: {seconds * 1e3:.1f} ms, {seconds / pair:.2f} pairs of {pair * 1e3:.1f} ms")


def _measure(y: np.ndarray, psf: np.ndarray, count: int, options: dict) -> tuple[float, ...]:
    iteration_seconds(y[:, :32, :32], psf[..., :5, :5], 1, **options)
    process, done = psutil.Process(), threading.Event()
    readings = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.005):
            readings.append(process.memory_info().rss)

    threading.Thread(target=watch).start()
    seconds = iteration_seconds(y, psf, count, **options)
    done.set()
    expected = ci.estimate(y.shape, psf, ci.make_settings(weight_rule="noise", **options))
    return seconds, max(readings) - readings[0], expected.memory_bytes


def measure(name: str, y: np.ndarray, psf: np.ndarray, count: int, **options: Any) -> np.ndarray:
    """Seconds an iteration, and peak bytes beyond the inputs, in a fresh process."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        seconds, peak, expected = pool.apply(_measure, (y, psf, count, options))
    print(
        f"{name} {options}: {seconds * 1e3:.0f} ms an iteration, peak {peak / 1e9:.2f} GB, "
        f"estimated {expected / 1e9:.2f} GB ({expected / peak - 1:+.0%})",
        flush=True,
    )
    return np.array([seconds, peak])


def growth() -> None:
    small, big = synthetic(16, 16, 256, 256), synthetic(16, 16, 810, 256)
    for prior in ("tv", "wavelet"):
        options = {"prior": prior, "boundary": "periodic"}
        before = measure("16 x 256 x 256", *small, 40, **options)
        times, memory = measure("16 x 810 x 810", *big, 12, **options) / before
        print(f"{prior}: 10 x the pixels: {times:.1f} x the time, {memory:.1f} x the memory")


def large() -> None:
    for frames, bands in ((31, 31), (1, 44)):
        y, psf = synthetic(frames, bands, 512, 256)
        for prior in ("tv", "auto"):
            measure(f"K = {frames}, S = {bands}, 512 x 512", y, psf, 3, prior=prior)


def import_time() -> None:
    code = "from time import time; t = time(); import napari_convinv; print(time() - t)"
    print(f"import: {float(subprocess.check_output([sys.executable, '-c', code])):.3f} s")


PARTS = {"iteration": iteration, "growth": growth, "large": large, "import": import_time}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    for part in parser.parse_args().parts or PARTS:
        PARTS[part]()
