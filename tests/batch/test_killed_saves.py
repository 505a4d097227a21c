import os
import subprocess
import sys

import numpy as np

import napari_convinv as ci
from napari_convinv.atomic import atomic_path

KILLED = """
import os, sys
from napari_convinv.atomic import atomic_path
with atomic_path(sys.argv[1]) as path:
    path.write_text("half")
    os._exit(9)
"""


def test_the_next_save_clears_what_a_killed_one_left(tmp_path):
    subprocess.run([sys.executable, "-c", KILLED, tmp_path / "a.npy"])
    assert len(list(tmp_path.glob("*.partial"))) == 1
    with atomic_path(tmp_path / "live.txt") as live:
        live.write_text("still going")
        ci.write_cube(tmp_path / "b.npy", np.ones((2, 2)))
    assert sorted(os.listdir(tmp_path)) == ["b.npy", "live.txt"]


def test_a_save_from_elsewhere_is_cleared_only_after_a_day(tmp_path):
    stale = [".convinv-0123456789ab.partial", ".convinv-elsewher-1-0123456789ab.partial"]
    busy = ".convinv-elsewher-999999999-0123456789ab.partial"
    kept = [busy, ".convinv-0123456789ab.previous", "mine.partial"]
    for name in stale + kept:
        (tmp_path / name).mkdir()
        if name == busy:
            (tmp_path / name / "growing").touch()
        os.utime(tmp_path / name, (1e9, 1e9))
    ci.write_cube(tmp_path / "b.npy", np.ones((2, 2)))
    assert set(os.listdir(tmp_path)) == {*kept, "b.npy"}
