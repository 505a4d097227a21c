"""The import paths and names that a released manual, or a script that the dock copied, shows."""

from dataclasses import dataclass
from importlib import import_module

import numpy as np
import pytest

import napari_convinv as ci
from napari_convinv.compat import MOVED
from napari_convinv.priors.base import Prior
from napari_convinv.priors.total_variation import TotalVariation

NAMES = {
    "analysis": "Verdict judge_residual residual",
    "compiled": "in_parallel kernel",
    "io.design_file": "load_design save_design write_holes",
    "learning.codes": "SparseCodes threshold_codes_and_update_dual",
    "learning.sherman_morrison": "solve_codes solve_filters",
    "learning.training": "Progress train",
    "model.convolution": "Convolution",
    "model.terms": "Sums Term balancing_factor dual_step prior_step total",
    "model.transfer": "Curvature",
    "options": "describe option",
    "priors.base": "Prior Scene Statistics",
    "priors.filtering": "Filtered",
    "priors.shrinkage": "Shrunk soft_threshold threshold_and_update_dual",
    "solver.admm": "Admm image_step",
    "solver.choices.stopping": "stop_reason",
    "solver.legs": "follow",
    "solver.reconstruction": "Reconstruction",
    "solver.settings": "Settings make_settings",
    "tuning": "Formula",
}


@pytest.mark.parametrize("module", sorted(NAMES.keys() | MOVED.keys()))
def test_each_still_imports(module):
    found = import_module(f"napari_convinv.{module}")
    assert all(hasattr(found, name) for name in NAMES.get(module, "").split())


def test_a_copied_script_of_a_steered_run(saved):
    from napari_convinv.solver.legs import follow

    from napari_convinv.solver.settings import make_settings

    run = ci.Reconstruction(saved.frames, saved.bank, make_settings(prior="tv", weight=1))
    assert [
        state.weight for state in follow(run, [(1.0, 2), (4.0, 3)]) if state.iteration
    ] == pytest.approx([1, 1, 4])


def test_a_users_prior_reads_the_scene_by_its_released_names(saved):
    @dataclass(frozen=True, eq=False)
    class Mine(Prior):
        name = title = "mine"

        def guess_weight(self, scene):
            assert scene.seen.shape == saved.frames.shape and scene.lit.any()
            assert scene.detail == scene.gradient_scale
            assert 0 < scene.fixed_share() <= scene.highlight_allowance and not scene.counts_photons
            return scene.noise**2 / min(scene.roughness, scene.statistics().roughness)

        def terms(self, scene, weight):
            return TotalVariation().terms(scene, weight)

    y = np.random.default_rng(0).normal(saved.frames)
    choices = ci.reconstruct(y, saved.bank, prior=Mine(), max_iterations=1).choices
    assert (choices.roughness, choices.detail) == (choices.gradient_rms, choices.gradient_scale)
    assert choices.noise.glare == choices.noise.psf_error_fraction


def test_a_residuals_verdict_still_unpacks_into_three():
    from napari_convinv.analysis import judge_residual

    noise = np.random.default_rng(0).normal(size=(64, 64))
    kind, level, correlation = judge_residual(noise, noise)
    assert (kind, level, correlation) == (
        "noise",
        pytest.approx(1, abs=0.15),
        pytest.approx(0, abs=0.05),
    )
