"""The release's benchmarks, by its code and by this checkout's: what was lost, if anything.

    python benchmarks/against_release.py [WORD ...] [--release REVISION] [--seconds LEAST]

It runs the cases whose names hold any WORD. A shared machine can change its speed threefold within
seconds, so each version has a process of its own, and they take turns of a few hundredths of a
second. Each repeats the case until both have run it for LEAST seconds. A case is marked if it loses
over 0.05 dB, or 10% of its mean time.
"""

import argparse
import contextlib
import itertools
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
from protocol import data_folder

ROOT = Path(__file__).parents[1]
ALLOWED_LOSS_DB, ALLOWED_SLOWDOWN = 0.05, 1.1
TURN_SECONDS = 0.04


class Finished(Exception):
    """Both versions have been timed for long enough."""


class Turns:
    """One version's clock, which stands still while the other runs."""

    def __init__(self, index: int, gates: list, done: list) -> None:
        self.index, self.gates, self.done = index, gates, done
        self.seconds = self.began = 0.0

    def take(self) -> None:
        self.gates[self.index].acquire()
        self.began = time.perf_counter()

    def give(self) -> None:
        self.gates[1 - self.index].release()

    def __call__(self) -> float:
        """The time. Asking for it ends a turn that is over."""
        spent = time.perf_counter() - self.began
        now = self.seconds + spent
        if spent > TURN_SECONDS:
            self.seconds = now
            self.give()
            self.take()
        if all(self.done):
            raise Finished
        return now


def use(tree: Path, turns: Turns) -> None:
    global clock
    sys.path.insert(0, str(tree))
    clock = turns


def case_names() -> list[str]:
    from release_cases import CASES

    return list(CASES)


def rehearse(name: str) -> None:
    """Compile its kernels, and make its problems."""
    from release_cases import CASES

    for case in CASES[name]:
        case(time.perf_counter, {"max_iterations": 3})


def measure(name: str, least: float) -> tuple[float, float]:
    """The mean PSNR and seconds over the case's scenes."""
    from release_cases import CASES

    outcomes = [[] for _ in CASES[name]]
    clock.seconds = 0.0
    clock.take()
    try:
        with contextlib.suppress(Finished):
            for case, found in itertools.cycle(zip(CASES[name], outcomes, strict=True)):
                found.append(case(clock, {}))
                clock.done[clock.index] = all(outcomes) and clock.seconds > least
    finally:
        clock.done[:] = True, True
        clock.give()
    return tuple(np.mean([np.mean(found, 0) for found in outcomes], 0).tolist())


def compare(trees: tuple[Path, Path], words: list[str], least: float) -> None:
    spawn = multiprocessing.get_context("spawn")
    gates, done = [spawn.Semaphore(0), spawn.Semaphore(0)], spawn.RawArray("b", 2)
    old, new = (spawn.Pool(1, use, (tree, Turns(i, gates, done))) for i, tree in enumerate(trees))
    with old, new:
        print("| Case | Release, dB | Change | Release, s | Ratio | |\n|---|--:|--:|--:|--:|---|")
        for name in new.apply(case_names):
            if words and not any(word in name for word in words):
                continue
            for job in [pool.apply_async(rehearse, (name,)) for pool in (old, new)]:
                job.get()
            done[:] = False, False
            jobs = [pool.apply_async(measure, (name, least)) for pool in (old, new)]
            gates[0].release()
            report(name, *jobs[0].get(), *jobs[1].get())
            for gate in gates:
                gate.acquire(block=False)


def report(name: str, score: float, seconds: float, new_score: float, new_seconds: float) -> None:
    change, ratio = new_score - score, new_seconds / seconds
    marks = "worse " * (change < -ALLOWED_LOSS_DB) + "slower" * (ratio > ALLOWED_SLOWDOWN)
    quality = " | " if np.isnan(score) else f"{score:.2f} | {change:+.2f}"
    print(f"| {name} | {quality} | {seconds:.3g} | {ratio:.2f} | {marks} |", flush=True)


def unpack(revision: str, folder: Path) -> None:
    subprocess.run(["git", "archive", "-o", folder / "tar", revision], cwd=ROOT, check=True)
    with tarfile.open(folder / "tar") as archive:
        archive.extractall(folder, filter="data")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--release", default="a097cd0", help="A revision, or a folder with one.")
    parser.add_argument("--seconds", type=float, default=3.0)
    arguments = parser.parse_args()
    data_folder()
    with tempfile.TemporaryDirectory() as folder:
        if not (tree := Path(arguments.release)).is_dir():
            unpack(arguments.release, tree := Path(folder))
        compare((tree, ROOT), arguments.words, arguments.seconds)


if __name__ == "__main__":
    main()
