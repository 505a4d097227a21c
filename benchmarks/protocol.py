"""The test problems, read from the folder that CONVINV_DATA names.

Its ``reference/protocol.py`` builds them independently of this package.
"""

import importlib.util
import os
import sys
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy import fft

VISIBLE_SCENES = ("flowers", "pompoms", "threads")
SOLAR_SCENES = ("solar_1", "solar_2", "solar_3", "solar_4")
SNRS_DB = (20, 30, 40)


def data_folder() -> Path:
    """The folder with ``data/`` and ``reference/``; without it the benchmark is skipped."""
    if "CONVINV_DATA" not in os.environ:
        print("Skipped: set CONVINV_DATA to the folder that holds data/ and reference/.")
        sys.exit(0)
    return Path(os.environ["CONVINV_DATA"])


@cache
def reference(name: str = "protocol") -> Any:
    """One of the reference modules."""
    spec = importlib.util.spec_from_file_location(name, data_folder() / "reference" / f"{name}.py")
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    # The others import their own protocol, whose name this module shares.
    own = sys.modules["protocol"]
    sys.modules |= {name: module, "protocol": module if name == "protocol" else reference()}
    try:
        spec.loader.exec_module(module)
    finally:
        sys.modules["protocol"] = own
    return module


def problem(scene: str, snr_db: float, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The truth, the PSFs and the periodic measurements of a solar or a visible-light scene."""
    protocol = reference()
    make = protocol.solar_problem if scene.startswith("solar") else protocol.visible_problem
    return make(protocol.load(scene), snr_db, seed)


def median_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The median time of `work`, after one call that is not counted."""
    work()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def fft_pair_seconds() -> float:
    """The unit of cost: SciPy's forward and inverse real FFT of 16 x 256 x 256, on two threads."""
    cube = np.random.default_rng(0).random((16, 256, 256), np.float32)
    return median_seconds(lambda: fft.irfft2(fft.rfft2(cube, workers=2), workers=2), 30)
