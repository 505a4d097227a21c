"""The release's benchmarks, by its code and by this checkout's in turn: what was lost, if anything.

    python benchmarks/against_release.py [WORD ...] [--release REVISION] [--repeats N]

It runs the cases whose names hold any WORD. Each version has a process of its own, and they take
turns, so that both meet the same load. A time is the least of the repeats. A case is marked if it
loses over 0.05 dB or 10% in time.
"""

import argparse
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
from protocol import data_folder

ROOT = Path(__file__).parents[1]
ALLOWED_LOSS_DB, ALLOWED_SLOWDOWN = 0.05, 1.1


def use(tree: Path) -> None:
    sys.path.insert(0, str(tree))


def case_names() -> list[str]:
    from release_cases import CASES

    return list(CASES)


def run_case(name: str, is_rehearsal: bool) -> tuple[float, float]:
    from release_cases import run

    return run(name, is_rehearsal)


def unpack(revision: str, folder: Path) -> None:
    subprocess.run(["git", "archive", "-o", folder / "tar", revision], cwd=ROOT, check=True)
    with tarfile.open(folder / "tar") as archive:
        archive.extractall(folder, filter="data")


def compare(trees: tuple[Path, Path], words: list[str], repeats: int) -> None:
    spawn = multiprocessing.get_context("spawn")
    with spawn.Pool(1, use, trees[:1]) as old, spawn.Pool(1, use, trees[1:]) as new:
        print("| Case | Release, dB | Change | Release, s | Ratio | |\n|---|--:|--:|--:|--:|---|")
        for name in new.apply(case_names):
            if words and not any(word in name for word in words):
                continue
            rounds = [
                [pool.apply(run_case, (name, not count)) for pool in (old, new)]
                for count in range(repeats + 1)
            ]
            (score, seconds), (new_score, new_seconds) = np.min(rounds[1:], axis=0)
            change, ratio = float(new_score - score), float(new_seconds / seconds)
            marks = "worse " * (change < -ALLOWED_LOSS_DB) + "slower" * (ratio > ALLOWED_SLOWDOWN)
            quality = " | " if np.isnan(score) else f"{score:.2f} | {change:+.2f}"
            print(f"| {name} | {quality} | {seconds:.3g} | {ratio:.2f} | {marks} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--release", default="a097cd0", help="A revision, or a folder with one.")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    data_folder()
    with tempfile.TemporaryDirectory() as folder:
        if not (tree := Path(arguments.release)).is_dir():
            unpack(arguments.release, tree := Path(folder))
        compare((tree, ROOT), arguments.words, arguments.repeats)


if __name__ == "__main__":
    main()
