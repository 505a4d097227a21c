import shutil
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import napari_convinv as ci
from napari_convinv.batch import Checkpoint
from napari_convinv.solver.settings import make_settings

FIXTURES = Path(__file__).parents[1] / "fixtures"


def run_to(checkpoint, iteration):
    with closing(checkpoint.states()) as states:
        next(state for state in states if state.iteration == iteration)


@pytest.mark.parametrize("prior", ["tv", "wavelet", "auto"])
def test_resumed_run_equals_an_unbroken_one(psf, scene, tmp_path, prior):
    problem = (
        ci.simulate(scene(), psf),
        psf,
        make_settings(prior=prior, weight_rule="noise", max_iterations=25),
    )
    run_to(Checkpoint(tmp_path / "run", *problem), 12)
    second = Checkpoint(tmp_path / "run", *problem)
    assert second.resumed and min(s.iteration for s in second.states() if s.iteration) == 13
    np.testing.assert_array_equal(second.run.result().image, ci.reconstruct(*problem).image)
    third = Checkpoint(tmp_path / "run", *problem)
    assert not any(state.iteration for state in third.states())
    np.testing.assert_array_equal(third.run.result().image, second.run.result().image)
    third.remove()
    assert not list(tmp_path.iterdir())


def test_it_saves_as_it_goes(psf, scene, settings, tmp_path):
    problem = ci.simulate(scene(), psf), psf, settings
    for state in Checkpoint(tmp_path / "run", *problem, every_s=0).states():
        if state.iteration == 7:
            shutil.copy(tmp_path / "run", tmp_path / "killed")
    assert (
        next(s for s in Checkpoint(tmp_path / "killed", *problem).states() if s.iteration).iteration
        == 8
    )


TERMINATED = """
import signal, sys, numpy as np, napari_convinv as ci
from napari_convinv.batch import Checkpoint
settings = ci.make_settings(prior="tv", weight=1)
checkpoint = Checkpoint(sys.argv[1], np.eye(8), np.ones((2, 2)), settings)
def ending(states):
    for state in states:
        if state.iteration == 4:
            signal.raise_signal(signal.SIGTERM)
        yield state
if sys.argv[2] == "within":
    states = checkpoint.run.states()
    checkpoint.run.states = lambda: ending(states)
    list(checkpoint.states())
list(ending(checkpoint.states()))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows ends a process without a signal")
@pytest.mark.parametrize("when", ["within", "between"])
def test_sigterm_saves_a_script_before_it_ends_it(tmp_path, when):
    ended = subprocess.run([sys.executable, "-c", TERMINATED, tmp_path / "run", when])
    assert ended.returncode == -signal.SIGTERM
    settings = make_settings(prior="tv", weight=1)
    states = Checkpoint(tmp_path / "run", np.eye(8), np.ones((2, 2)), settings).states()
    assert min(state.iteration for state in states if state.iteration) == 5


def test_other_inputs_and_damage_are_refused(psf, scene, settings, tmp_path):
    stack, path = ci.simulate(scene(), psf), tmp_path / "run"
    run_to(Checkpoint(path, stack, psf, settings), 3)
    saved = path.read_bytes()
    for problem, cause in [
        ((stack + 1, psf, settings), "other measurements:"),
        ((stack, psf * 2, settings), "other PSFs:"),
        ((stack, psf, make_settings(settings, smoothing=2)), "other settings:"),
    ]:
        with pytest.raises(ci.ConvinvError, match=cause):
            Checkpoint(path, *problem)
    assert path.read_bytes() == saved
    for content in (saved[:-100], b"", b"text"):
        path.write_bytes(content)
        with pytest.raises(ci.ConvinvError, match="damaged"):
            Checkpoint(path, stack, psf, settings)
    np.savez(tmp_path / "new.npz", **{"checkpoint.version": 2})
    with pytest.raises(ci.ConvinvError, match="version 2"):
        Checkpoint(tmp_path / "new.npz", stack, psf, settings)


def test_checkpoint_of_version_1_resumes(tmp_path):
    """The file was saved after 5 iterations of this problem."""
    stack, blur = np.kron(np.eye(2), np.ones((4, 4))), np.full((2, 2), 0.25)
    settings = make_settings(prior="tv", weight=0.01, max_iterations=400, tolerance=0)
    shutil.copy(FIXTURES / "checkpoint_v1.npz", tmp_path / "run")
    checkpoint = Checkpoint(tmp_path / "run", stack, blur, settings)
    assert min(state.iteration for state in checkpoint.states() if state.iteration) == 6
    fresh = ci.reconstruct(stack, blur, settings)
    assert checkpoint.run.result().history["cost"][-1] == pytest.approx(
        fresh.history["cost"][-1], rel=1e-2
    )
