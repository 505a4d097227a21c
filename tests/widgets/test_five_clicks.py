"""From an empty napari to a saved file, with every click counted."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
from qtpy.QtWidgets import QComboBox
from scipy import ndimage

import napari_convinv as ci
from napari_convinv.samples import make_sample


def test_a_sieve_stack_with_its_bank(user, notices, tmp_path):
    sample = make_sample("solar", 32)
    seen = ci.simulate(sample.truth.data, sample.psf.data, snr_db=35)
    ci.write_cube(tmp_path / "night.fits", seen)
    np.savez(tmp_path / "sieve.npz", sample.psf.data)
    user.press("open_files", tmp_path / "night.fits", tmp_path / "sieve.npz")
    assert "3 bands from 3 frames of 32 x 32" in user.widget.inputs.sentence.text()
    user.press("run")
    user.press("save_result", tmp_path / "out.ome.tif")
    assert user.clicks <= 5 and not notices
    saved, truth = ci.read_cube(tmp_path / "out.ome.tif").data, sample.truth.data
    assert ci.psnr(truth, saved) > ci.psnr(truth, seen) + 3


@pytest.mark.skipif("CONVINV_DATA" not in os.environ, reason="CONVINV_DATA is not set")
def test_a_lensless_photograph_in_a_folder(user, notices, tmp_path):
    """The folder as it is published, but binned so that the run is short."""
    folder = tmp_path / "diffusercam"
    folder.mkdir()
    for path in (Path(os.environ["CONVINV_DATA"]) / "data/measured/diffusercam").iterdir():
        if path.suffix == ".tif":
            binned = tifffile.imread(path).reshape(60, 20, 80, 20).mean((1, 3))
            tifffile.imwrite(folder / path.name, binned.astype(np.uint16))
        else:
            (folder / path.name).write_bytes(path.read_bytes())
    user.press("open_folder", folder)
    user.press("run")
    user.press("save_result", tmp_path / "hand.fits")
    assert user.clicks <= 5 and not notices
    seen, psf = (tifffile.imread(next(folder.glob(f"{name}*"))) for name in ("raw", "psf"))
    expected = ci.reconstruct(seen, psf).image
    # Another thread rounds this run differently, by a few parts in a million.
    saved = ci.read_cube(tmp_path / "hand.fits").data
    np.testing.assert_allclose(saved, expected, atol=1e-4 * expected.max())


def test_a_two_channel_stack_with_a_bead_image(user, viewer, qtbot, notices, tmp_path):
    def blurred(volume):
        return ndimage.gaussian_filter(volume, (1.5, 1.2, 1.2), axes=(-3, -2, -1))

    random, beads = np.random.default_rng(0), np.zeros((21, 72, 72))
    beads[10, 18::36, 18::36] = 1e5
    truth = 5000.0 * (random.random((2, 8, 24, 24)) > 0.99)
    seen = random.normal(blurred(truth), 0.5)
    ci.write_cube(tmp_path / "cells.ome.tif", ci.Cube(seen, axes="czyx"))
    tifffile.imwrite(tmp_path / "beads.tif", random.normal(blurred(beads) + 100, 1).astype("f4"))
    user.press("open_files", tmp_path / "cells.ome.tif", tmp_path / "beads.tif")
    panel, points = user.widget.steps.page("PSF").pages.page("Beads, stars"), viewer.layers[-1]
    assert len(points.data) == 4
    qtbot.waitUntil(lambda: bool(panel.widths.text()), timeout=60_000)
    widths = [float(width) for width in re.findall(r"([\d.]+) px", panel.widths.text())]
    assert widths == pytest.approx(2.355 * np.array([1.5, 1.2, 1.2]), abs=0.15)
    user.press("use_points")
    assert "2 channels of 8 planes" in user.widget.inputs.sentence.text()
    user.press("run")
    user.press("save_result", tmp_path / "out.ome.tif")
    assert user.clicks <= 8 and not notices
    saved = ci.read_cube(tmp_path / "out.ome.tif").ordered("czyx").data
    assert np.linalg.norm(truth - saved) < np.linalg.norm(truth - seen)
    points.data = np.empty((0, 2))
    qtbot.waitUntil(lambda: not panel.widths.text(), timeout=60_000)


def test_a_file_with_no_role_is_not_passed_over(user, viewer, settle, tmp_path):
    random, beads = np.random.default_rng(0), np.zeros((96, 96))
    beads[24::48, 24::48] = 1e5
    for name, data in (("slide", beads), ("cells", 1e3 * random.random((64, 64)))):
        seen = random.normal(ndimage.gaussian_filter(data, 1.3) + 100, 1)
        tifffile.imwrite(tmp_path / f"{name}.tif", seen)
    dock = user.widget
    user.press("open_files", tmp_path / "cells.tif", tmp_path / "slide.tif")
    assert dock.steps.title == "Data" and "Not used: cells." in dock.opener.sentence.text()
    for name, role in (("role_0", "measurements"), ("role_1", "beads or stars")):
        dock.findChild(QComboBox, name).setCurrentText(role)
        settle(dock)
    zoom = viewer.scene.camera.zoom
    user.press("use_points")
    assert dock.inputs.psf.layer.name == "PSF from slide"
    assert viewer.scene.camera.center[-2:] == pytest.approx((31.5, 31.5))
    assert viewer.scene.camera.zoom == pytest.approx(1.5 * zoom, rel=0.1)


def test_the_psfs_of_a_hyperstack_are_counted_by_channel(user, tmp_path):
    for name, shape in (("cells", (8, 2, 24, 24)), ("psf", (5, 2, 7, 7))):
        data = np.random.default_rng(0).random(shape, np.float32)
        tifffile.imwrite(tmp_path / f"{name}.tif", data, imagej=True, metadata={"axes": "ZCYX"})
    user.press("open_files", tmp_path / "cells.tif", tmp_path / "psf.tif")
    assert user.widget.inputs.sentence.text().endswith("with 2 PSFs.")
