"""Python, the command and a batch take the same path, and give the same image."""

import numpy as np
import pytest
from scipy import ndimage

import napari_convinv as ci
from napari_convinv.batch import run_batch
from napari_convinv.cli import main
from napari_convinv.optics import PRESETS, Design

QUICK = {"prior": "tv", "weight_rule": "noise", "max_iterations": 3}
FLAGS = "--psf psf.npz --prior tv --weight-rule noise --max-iterations 3"


@pytest.fixture(scope="module")
def instrument():
    design = Design(wavelengths_nm=(550, 560, 570, 580), rows=33, cols=33)
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(150, 150)), 2)
    return np.linspace(1, 2, 4)[:, None, None] * (field > 0), design.bank(), design.magnifications()


def every_path(tmp_path, monkeypatch, more="", **options):
    """The settings of the result, once all four ways have given the same one."""
    monkeypatch.chdir(tmp_path)
    result = ci.reconstruct(ci.read_cube("y.npz"), ci.read_psf("psf.npz"), **QUICK | options)
    assert main(f"reconstruct y.npz {FLAGS} {more} -o command.npz".split()) == 0
    assert main(f"batch y.npz {FLAGS} {more} -o batch".split()) == 0
    *_, event = run_batch("y.npz", "psf.npz", "script", ci.make_settings(**QUICK | options))
    for path in ("command.npz", "batch/y.ome.tif", event.path):
        np.testing.assert_allclose(ci.read_cube(path).data, result.image, atol=1e-5)
        assert ci.load_settings(path) == result.settings
    return result.settings


@pytest.mark.parametrize("options", [{}, {"weight": 0.01}, {"magnification": None}], ids=str)
@pytest.mark.parametrize("is_magnified", [True, False])
def test_a_banks_magnification(instrument, tmp_path, monkeypatch, is_magnified, options):
    scene, bank, factors = instrument
    y = ci.simulate(scene, bank, magnification=factors if is_magnified else None)[:, 10:-10, 10:-10]
    ci.write_cube(tmp_path / "y.npz", ci.Cube(y))
    ci.write_cube(tmp_path / "psf.npz", bank)
    flags = " ".join(f"--{name} {value}" for name, value in options.items())
    used = every_path(tmp_path, monkeypatch, flags, **options).magnification
    assert used == (tuple(factors) if is_magnified and "magnification" not in options else None)
    assert ci.reconstruct(y, bank, **QUICK | options).settings.magnification == used


@pytest.mark.parametrize("options", [{}, {"boundary": "open"}], ids=str)
def test_how_the_measurements_were_simulated(instrument, tmp_path, monkeypatch, options):
    monkeypatch.chdir(tmp_path)
    np.save("scene.npy", instrument[0][:, :40, :40])
    ci.write_cube("psf.npz", instrument[1])
    words = "simulate scene.npy --psf psf.npz --boundary periodic --noise poisson -o y.npz"
    assert main(words.split()) == 0
    used = every_path(tmp_path, monkeypatch, "--boundary open" * bool(options), **options)
    assert (used.boundary, used.noise) == (options.get("boundary", "periodic"), "poisson")
    assert used.gain == ci.read_cube("y.npz").metadata["gain"]


def test_simulated_frames_that_cannot_show_their_scale_are_left_as_they_are():
    bank = PRESETS["solar"].bank()
    y = ci.simulate(np.random.default_rng(0).random((3, 48, 48)), bank)
    assert (
        bank.metadata["magnification"]
        and ci.reconstruct(y, bank, **QUICK).settings.magnification is None
    )
