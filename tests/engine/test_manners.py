"""What the library does to the process around it, and shows to a type checker."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import napari_convinv as ci
from napari_convinv.solver import admm

FORKING = """
import os, signal, threading, time
import numpy as np, napari_convinv as ci
from napari_convinv import compiled
from napari_convinv.batch import tasks

def run():
    return ci.reconstruct(np.eye(12), np.ones((3, 3)), prior="tv", weight=0.1, max_iterations=3)

def hold(lock):
    with compiled.serial_blas(), lock:
        held.set()
        time.sleep(0.2)

run()
for lock in ((compiled, "_blas_lock"), (compiled, "global_compiler_lock"), (tasks, "_turn")):
    held = threading.Event()
    threading.Thread(target=hold, args=(getattr(*lock),)).start()
    held.wait()
    if not (child := os.fork()):
        signal.alarm(60)
        with getattr(*lock):
            pass
        os._exit(0 if run().image.any() and not compiled._blas_users else 1)
    assert os.waitpid(child, 0)[1] == 0
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks safely")
def test_a_child_forked_while_our_locks_are_held_runs():
    subprocess.run([sys.executable, "-W", "ignore", "-c", FORKING], check=True)


def test_blas_threads_are_put_back_between_steps_and_after_a_failure(case):
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    ci.reconstruct(case.y, case.psf, prior="tv", weight=0.1, max_iterations=1)
    with threadpool_limits(2, "blas"):
        before = counts()
        for _ in ci.iterate(case.y, case.psf, prior="tv", weight=0.1, max_iterations=2):
            assert counts() == before
        with pytest.raises(ZeroDivisionError):
            ci.reconstruct(case.y, case.psf, prior=lambda cube: 1 / 0)
        assert counts() == before


@pytest.mark.parametrize(
    "options",
    [{"prior": "patch-dictionary", "stop_after": 3}, {"prior": "denoiser", "denoising_steps": 3}],
)
def test_the_end_of_a_schedule_is_not_called_convergence(case, options):
    result = ci.reconstruct(case.y, case.psf, **options)
    assert (result.iterations, result.stop_reason) == (3, "iteration limit")


@pytest.mark.parametrize(
    "options", [{"penalty": 1e3}, {"prior": "patch-dictionary", "code_penalty": 1e6}]
)
def test_a_run_that_a_penalty_holds_still_is_not_called_converged(make_case, monkeypatch, options):
    case = make_case((48, 48), 1)
    settings = ci.make_settings(max_iterations=20, tolerance=3e-3, **options)
    assert ci.reconstruct(case.y, case.psf, settings).stop_reason == "iteration limit"
    monkeypatch.setattr(admm, "STALL_THRESHOLD", float("inf"))
    assert ci.reconstruct(case.y, case.psf, settings).stop_reason == "converged"


def test_a_type_checker_sees_the_public_names(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "user.py").write_text(
        "import napari_convinv as ci\nci.reconstruct(1, 2).image\nci.reconstruct(1, 2).imag\n"
    )
    # Other packages are left unread, which is several times quicker.
    flags = ["--follow-imports=silent", "--no-site-packages", "--ignore-missing-imports"]
    found = subprocess.run(
        [sys.executable, "-m", "mypy", *flags, "user.py"],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(Path(ci.__file__).parents[1])},
        capture_output=True,
        text=True,
    ).stdout
    assert 'user.py:3: error: "Result" has no attribute "imag"' in found and "1 error" in found
