"""Fit PSF in the dock."""

from dataclasses import replace

import numpy as np
import pytest
from qtpy.QtWidgets import QAbstractButton, QLabel
from skimage import data

import napari_convinv as ci
from napari_convinv.io.design_file import load_design
from napari_convinv.optics import Design


def disc(radius):
    psf = np.clip(radius + 0.5 - np.hypot(*np.mgrid[-8:9, -8:9]), 0, 1)
    return psf / psf.sum()


def test_a_doubted_psf_is_fitted_and_used(viewer, dock, click):
    widget = dock("Reconstruct")
    viewer.add_image(ci.simulate(data.coins()[::2, ::3] * 1.0, disc(4), 35)[0], name="y")
    viewer.add_image(disc(2.8), name="psf")
    click(widget, "run")
    assert "times as wide" in widget.findChild(QLabel, "verdict").text()
    widget.form.set_values({"psf_scale": (1.1,)})
    click(widget, "offer_fit")
    click(widget, "fit_psf")
    assert "FWHM after" in widget.findChild(QLabel, "fit_figures").text()
    click(widget, "use_fitted")
    assert widget.inputs.psf.layer.name == "fitted PSF" and widget.form.value(1).psf_scale is None
    click(widget, "run")
    assert "no refitted PSF" in widget.findChild(QLabel, "verdict").text()
    assert widget.findChild(QAbstractButton, "offer_fit").isHidden()


def test_a_sieve_is_fitted_to_a_pinhole_and_saved(viewer, dock, click, answer, tmp_path):
    widget, design = dock("Reconstruct"), Design(wavelengths_nm=(540, 560, 580), rows=48, cols=48)
    light = 1e6 * replace(design, zernike_waves=(0, 0.08)).bank().data.sum(1)
    viewer.add_image(np.random.default_rng(0).poisson(light), name="pinhole")
    pages = widget.steps.turn_to("PSF").pages
    pages.page("Sieve").form.set_value(design)
    panel = pages.turn_to("Fit PSF")
    panel.choose("sieve")
    panel.form.set_values({"point_source": True})
    click(panel, "fit_psf")
    assert "Strehl ratio: 0.7" in panel.figures.text()
    answer(tmp_path / "fitted.json")
    click(panel, "save_fitted")
    click(panel, "use_fitted")
    for fitted in (load_design(tmp_path / "fitted.json"), pages.page("Sieve").form.value()):
        assert fitted.zernike_waves[1] == pytest.approx(0.08, abs=0.005)
    viewer.layers.remove("pinhole")
    assert panel.fit is None
