"""The kernels against the plain forms that specify them."""

import os
import subprocess
import sys

import numpy as np
import pytest

import napari_convinv as ci
from napari_convinv import compiled
from napari_convinv.model.psf import summarise

STOP = np.pad(np.ones((15, 30), bool), ((2, 2), (3, 2)))


@pytest.mark.parametrize(
    "options",
    [
        {"prior": "tv", "boundary": "periodic", "nonnegative": False},
        {"prior": "tv", "isotropic": False, "noise": "poisson", "band_means": [0.2] * 8},
        {"prior": "tv", "band_smoothness": 0.5, "support": STOP, "band_means": [0.2] * 8},
        {"prior": "tv", "method": "chambolle"},
        {"prior": "wavelet", "dead_pixels": np.eye(19, 35)},
        {"prior": "auto", "correlated_bands": True},
        {"prior": "auto", "correlated_bands": False, "boundary": "periodic"},
        {"prior": "patch-dictionary", "online": True, "atom_size": 3, "correlated_bands": True},
        {"prior": "conv-dictionary", "tikhonov": 0.1, "atom_size": 4, "correlated_bands": True},
        {"prior": "conv-dictionary", "atom_size": 4, "correlated_bands": False},
    ],
    ids=lambda options: "-".join(options),
)
def test_a_run_on_the_plain_forms_is_the_same_run(make_case, monkeypatch, options):
    case = make_case((19, 35), bands=8)
    psf, y = case.psf[::3, :, 4:-4, 4:-4], np.abs(case.y[::3])
    options = {"weight": 0.01, "max_iterations": 12, "precision": "float64"} | options
    fast = ci.reconstruct(y, psf, **options)
    monkeypatch.setattr(compiled, "ENABLED", False)
    plain = ci.reconstruct(y, psf, **options)
    np.testing.assert_allclose(plain.image, fast.image, atol=1e-6)
    for name, values in fast.history.items():
        np.testing.assert_allclose(plain.history[name], values, rtol=1e-5)


@pytest.mark.parametrize("window", [(4, 5), (5, 4), (6, 6), (1, 3)])
def test_the_plain_survey_is_the_same(rng, monkeypatch, window):
    bank = rng.standard_normal((2, 3, *window))
    fast = summarise(bank)
    monkeypatch.setattr(compiled, "ENABLED", False)
    for found, expected in zip(fast, summarise(bank), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_default_runs_need_no_compiler():
    """Any kernel that ran would be an interpreted loop, or fail on its vectors."""
    code = """
import napari_convinv as ci
from napari_convinv.samples import make_sample
sample = make_sample("solar", 32)
y, psf = sample.measurements, sample.psf
for prior in ("auto", "tv", "wavelet", "patch-dictionary", "conv-dictionary"):
    image = ci.reconstruct(y, psf, prior=prior, boundary="periodic", max_iterations=9).image
    assert ci.psnr(sample.truth, image) > ci.psnr(sample.truth, y.data / 3) + 1
"""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    subprocess.run([sys.executable, "-c", code], check=True, env=environment, timeout=120)
