"""Tiles on synthetic scenes under the solar sieve, at 30 dB SNR.

``quality`` compares tiled with untiled; ``memory`` solves a huge stack under a cap.
"""

import argparse
import contextlib
import itertools
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
import psutil

import napari_convinv as ci
from napari_convinv.batch import BatchOptions, run_batch
from napari_convinv.optics import PRESETS
from napari_convinv.samples.corona import corona
from napari_convinv.solver.settings import make_settings

ALLOWED_LOSS_DB = 0.3
PERIOD = 512
BORDER = 64
COMMAND = "import sys; from napari_convinv.cli import main; sys.exit(main())"


def solar(size: int) -> tuple[np.ndarray, ci.Cube]:
    bank = PRESETS["solar"].bank()
    scene = corona(bank.wavelengths_nm, size)
    return scene / scene.max(), bank


def quality(arguments: argparse.Namespace, folder: Path) -> bool:
    wide, bank = solar(arguments.size + 2 * BORDER)
    seen = np.s_[:, BORDER:-BORDER, BORDER:-BORDER]
    truth, passed = wide[seen], True
    stacks = {"dark": ci.simulate(truth, bank.data), "lit": ci.simulate(wide, bank.data)[seen]}
    cases = itertools.product(stacks.items(), (None, truth.mean((1, 2))))
    for (outside, stack), means in cases:
        label = f"{outside} outside, band means {'unknown' if means is None else 'given'}"
        settings = make_settings(prior=arguments.prior, weight_rule="noise", band_means=means)
        whole = ci.reconstruct(stack, bank, settings).image
        *_, last = run_batch(stack, bank, folder, settings, BatchOptions(tile=arguments.tile))
        assert last.path, last.message
        untiled, tiled = (ci.psnr(truth, x) for x in (whole, ci.read_cube(last.path).data))
        print(f"{label}: untiled {untiled:.2f} dB, tiled {tiled:.2f} dB", flush=True)
        passed &= tiled >= untiled - ALLOWED_LOSS_DB
    return passed


def memory(arguments: argparse.Namespace, folder: Path) -> bool:
    """The scene repeats every PERIOD pixels, to be made in blocks; the noise does not."""
    truth, bank = solar(PERIOD)
    clean = ci.simulate(truth, bank.data, None, boundary="periodic").astype(np.float32)
    repeats = arguments.size // PERIOD
    stack = da.tile(da.from_array(clean), (1, repeats, repeats)).rechunk((1, 1024, 1024))
    noise = da.random.default_rng(0).standard_normal(stack.shape, chunks=stack.chunks, dtype="f4")
    ci.write_cube(folder / "huge.zarr", stack + np.float32(clean.std() / 10**1.5) * noise)
    ci.write_cube(folder / "psf.npz", bank)
    words = [folder / "huge.zarr", "--psf", folder / "psf.npz", "-o", folder / "out"]
    words += ["--prior", arguments.prior, "--weight-rule", "noise"]
    words += ["--max-iterations", arguments.iterations, "--memory-gb", arguments.cap_gb]
    began = time.perf_counter()
    status, peak = run_capped([sys.executable, "-c", COMMAND, "batch", *words], arguments.cap_gb)
    print(f"{stack.shape}: peak {peak / 1e9:.2f} GB, {time.perf_counter() - began:.0f} s")
    if status:
        return False
    result, start = ci.read_cube(folder / "out" / "huge.ome.zarr"), PERIOD * (repeats // 2)
    # One period of the scene, centred on the middle of the image, where four tiles meet.
    part = slice(start - PERIOD // 2, start + PERIOD // 2)
    wanted = np.roll(truth, PERIOD // 2, (1, 2))
    before, after = (
        ci.psnr(wanted, np.asarray(cube.data[:, part, part]))
        for cube in (ci.read_cube(folder / "huge.zarr"), result)
    )
    print(result.metadata["record"]["tiles"], f"{before:.1f} dB measured, {after:.1f} dB solved")
    return result.data.shape == stack.shape and after > before


def run_capped(command: list[object], cap_gb: float) -> tuple[int, int]:
    """The exit status, and the peak resident bytes of all its processes. Over the cap, it dies."""
    peak = 0
    with psutil.Popen([str(word) for word in command], stdin=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
                if peak > cap_gb * 1e9:
                    for member in family:
                        member.kill()
            time.sleep(0.02)
        return process.returncode, peak


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    for run, numbers in (
        (quality, {"size": 512, "tile": 256}),
        (memory, {"size": 8192, "iterations": 10, "cap-gb": 3.0}),
    ):
        command = commands.add_parser(run.__name__)
        command.set_defaults(run=run)
        command.add_argument("--prior", default="tv")
        for name, default in numbers.items():
            command.add_argument(f"--{name}", type=type(default), default=default)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        passed = arguments.run(arguments, Path(folder))
    print("Target met." if passed else "Target missed.")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
