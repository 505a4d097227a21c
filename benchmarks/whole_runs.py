"""The cost of whole default runs, in FFT pairs, and where it goes.

python benchmarks/whole_runs.py
"""

import time
from collections import Counter

import numpy as np
from protocol import data_folder, fft_pair_seconds, reference

import napari_convinv as ci
from napari_convinv.model.packed import forget_convolution


def timed(y: np.ndarray, psf: np.ndarray) -> tuple[Counter, ci.Result]:
    """Seconds by stage, with nothing kept from an earlier run."""
    forget_convolution()
    stages, stage, before = Counter(), "Checking", time.perf_counter()
    run = ci.Reconstruction(y, psf)
    for state in run.states():
        # A state with no picture announces its stage; any other reports on it.
        now = time.perf_counter()
        stages[state.stage if state._make_image else stage] += now - before
        stage, before = state.stage, now
    result = run.result()
    stages["Judging"] = time.perf_counter() - before
    return stages, result


def report(name: str, truth: np.ndarray, y: np.ndarray, psf: np.ndarray, window=...) -> None:
    stages, result = min((timed(y, psf) for _ in range(3)), key=lambda run: run[0].total())
    pair, score = fft_pair_seconds(), reference().psnr(truth[window], result.image[window])
    print(f"{name}: {score:.2f} dB, {stages.total() / pair:.0f} pairs of {pair * 1e3:.1f} ms")
    print("  " + ", ".join(f"{stage} {seconds / pair:.0f}" for stage, seconds in stages.items()))


if __name__ == "__main__":
    truth, psf, y = reference().open_problem(reference().load("pompoms_512"), 30)
    report("Open Pompoms", truth, y, psf)
    shaken = np.load(data_folder() / "data" / "measured" / "camera_shake_1.npz")
    first = shaken["truth"].astype(float), shaken["measurements"][0], shaken["psf"][0]
    report("One shaken photograph", *first, np.s_[:, 20:-20, 20:-20])
