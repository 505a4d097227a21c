"""Problems and results as things: opening, pairing, the list of runs, and what acts on them."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from qtpy.QtCore import QMimeData, QPointF, Qt, QUrl
from qtpy.QtGui import QDropEvent
from qtpy.QtWidgets import (
    QAbstractButton,
    QApplication,
    QCheckBox,
    QComboBox,
    QFileDialog,
    QLabel,
    QLineEdit,
    QListWidget,
    QSlider,
    QSpinBox,
)
from scipy import ndimage

import napari_convinv as ci
from napari_convinv.samples import make_sample
from napari_convinv.steps import finish
from napari_convinv.widgets.reconstruct import runs

BLUR = np.outer([1, 4, 6, 4, 1], [1, 2, 1]) / 64
SCENE = ndimage.gaussian_filter(np.random.default_rng(0).random((24, 28)), 1.5)
SEEN = ci.simulate(SCENE, BLUR, snr_db=35)[0]
QUICK = ci.Settings(prior="tv", weight=1e-3, max_iterations=5)


@pytest.fixture
def widget(viewer, dock):
    made = dock("Reconstruct")
    viewer.add_image(SEEN, name="y")
    viewer.add_image(BLUR, name="psf")
    made.set_settings(QUICK)
    return made


def enabled(widget, name):
    return widget.findChild(QAbstractButton, name).isEnabled()


def test_problems_are_dropped_corrected_and_kept_apart(viewer, dock, click, settle, tmp_path):
    files = {"first": SEEN + 2, "blur": BLUR, "dark": np.full((3, 24, 28), 2.0), "second": SEEN}
    for name, data in files.items():
        ci.write_cube(tmp_path / f"{name}.npz", data)
    widget, dropped = dock("Reconstruct"), QMimeData()
    dropped.setUrls([QUrl.fromLocalFile(str(tmp_path / f"{name}.npz")) for name in [*files][:3]])
    no_keys = Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier
    widget.dropEvent(QDropEvent(QPointF(), Qt.DropAction.CopyAction, dropped, *no_keys))
    settle(widget)
    assert (widget.inputs.psf.layer.name, widget.steps.title) == ("blur", "Reconstruct")
    np.testing.assert_array_equal(widget.settings().dark, np.full((1, 24, 28), 2))
    widget.findChild(QComboBox, "role_1").setCurrentText("not used")
    settle(widget)
    assert widget.settings().dark is None and len(viewer.layers) == 2
    widget.findChild(QComboBox, "role_1").setCurrentText("dark frame")
    settle(widget)
    widget.inputs.psf.choose(None)
    widget.inputs.psf.choose(viewer.layers["blur"])

    widget.open([tmp_path / "second.npz"])
    settle(widget)
    assert widget.inputs.psf.layer is None and widget.settings().dark is None
    assert widget.steps.title == "PSF" and "blur came with others" in widget.inputs.missing()
    click(widget.steps.page("PSF").pages.turn_to("Simple blur"), "use_blur")
    psf = widget.inputs.given().psf.data[0]
    assert psf.sum() == pytest.approx(1) and widget.steps.title == "Reconstruct"
    assert (psf[len(psf) // 2] > psf.max() / 2).sum() == 3
    widget.inputs.psf.choose(viewer.layers["blur"])
    assert "came with other measurements" in widget.inputs.sentence.text()

    ci.write_cube(tmp_path / "old.h5", ci.reconstruct(SEEN, BLUR, QUICK))
    widget.open([tmp_path / "old.h5"])
    settle(widget)
    assert widget.settings() == QUICK


def test_save_copy_and_inspect_act_on_the_run_on_show(
    viewer, widget, click, answer, monkeypatch, tmp_path
):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))

    def saved():
        answer(tmp_path / "shown.npz")
        click(widget, "save_result")
        return ci.read_cube(tmp_path / "shown.npz").data[0]

    assert not enabled(widget, "save_result")
    click(widget, "run")
    first = viewer.layers["y reconstruction"].data
    widget.findChild(QLineEdit, "compare_smoothing").setText("0,1; 30")
    click(widget, "compare")
    stack = viewer.layers["y comparison"].data
    for index in (1, 0):
        viewer.dims.set_point(0, index)
        np.testing.assert_array_equal(saved(), stack[index].squeeze())

    widget.findChild(QListWidget, "history").setCurrentRow(2)
    np.testing.assert_array_equal(viewer.layers[-1].data, first)
    np.testing.assert_array_equal(saved(), first)
    click(widget, "copy_python")
    assert "smoothing" not in QApplication.clipboard().text()
    answer(tmp_path / "report.html")
    click(widget, "save_report")
    assert "y, Total variation" in (tmp_path / "report.html").read_text(encoding="utf-8")

    kept = viewer.layers["y reconstruction"]
    kept.name = "mine"
    click(widget, "continue")
    widget.findChild(QListWidget, "history").setCurrentRow(1)
    np.testing.assert_array_equal(kept.data, first)
    np.testing.assert_array_equal(widget.steps.turn_to("Inspect").cube.layer.data, saved())

    viewer.add_shapes([[[4, 4], [16, 16]]], shape_type="rectangle")
    click(widget, "preview")
    assert not enabled(widget, "save_result")


def test_a_doubtful_run_is_cured_by_one_click(widget, click):
    widget.set_settings(ci.Settings(prior="tv", weight=100.0))
    click(widget, "run")
    assert "over-smoothed" in widget.findChild(QLabel, "verdict").text()
    click(widget, "cure")
    assert widget.session.result.verdict.trusted and widget.settings().weight == "auto"
    newest, first = (widget.findChild(QListWidget, "history").item(row).text() for row in (0, 1))
    assert "good fit" in newest and "doubtful" in first


def test_the_dialogs_file_type_is_used(widget, click, monkeypatch, tmp_path):
    click(widget, "run")
    reply = str(tmp_path / "y_result.ome.tif"), "FITS (*.fits *.fit *.fts)"
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: reply)
    click(widget, "save_result")
    assert [path.name for path in tmp_path.iterdir()] == ["y_result.fits"]


def test_before_and_after_share_their_contrast(viewer, widget, click):
    viewer.layers["psf"].data = 50 * BLUR
    click(widget, "run")
    click(widget, "before_after")
    before, after = viewer.layers[-1], viewer.layers["y reconstruction"]
    np.testing.assert_allclose(before.data, SEEN[:, :14] * after.data.mean() / SEEN.mean(), 1e-5)
    for source, limits in ((after, [0.001, 0.002]), (before, [0.003, 0.02])):
        source.contrast_limits = limits
        assert list(before.contrast_limits) == list(after.contrast_limits) == limits
    widget.findChild(QSlider, "wipe").setValue(0)
    assert before.data.shape == SEEN.shape and before.visible
    widget.findChild(QSlider, "wipe").setValue(200)
    assert not before.visible
    click(widget, "before_after")
    assert before not in viewer.layers


@pytest.mark.parametrize("bands", [1, 2])
def test_a_result_with_fewer_planes_shows_wherever_the_slider_was(viewer, dock, click, bands):
    viewer.add_image(np.stack([SEEN] * 8), name="y")
    viewer.add_image(np.broadcast_to(BLUR, (8, bands, 5, 3)), name="psf", rgb=False)
    widget = dock("Reconstruct")
    widget.set_settings(QUICK)
    viewer.dims.set_point(1, 3)
    click(widget, "run")
    point = (*viewer.dims.point[:-2], 5, 5)
    assert viewer.layers["y reconstruction"].get_value(point, world=True) > 0


def test_nothing_happens_in_silence(viewer, dock, click, settle, notices):
    widget = dock("Reconstruct")
    viewer.open_sample("napari-convinv", "solar", size=32)
    widget.set_settings(QUICK)
    click(widget, "run")
    result, inspect = viewer.layers[-1], widget.steps.turn_to("Inspect")
    click(inspect, "pin")
    click(inspect, "colour")
    assert viewer.layers[-1].name == "Pinned points" and viewer.layers[-2].rgb

    widget.findChild(QLineEdit, "dark").setText("0,01")
    widget.findChild(QSlider, "smoothing").setValue(4)
    settle(widget)
    used = widget.session.result.settings
    assert (used.dark, used.smoothing) == (0.01, 2)
    assert list(viewer.layers)[-2:] == [result, viewer.layers["Pinned points"]]
    assert len(viewer.layers) == 6 and "colour" in notices[0]


def test_learned_atoms_go_to_the_form(widget, click):
    learn = widget.steps.turn_to("Learn")
    learn.form.set_values({"iterations": 1, "atom_size": 4, "atom_count": 16})
    click(learn, "run")
    click(learn, "use_atoms")
    np.testing.assert_array_equal(widget.settings().prior.dictionary, learn.atoms)
    assert widget.steps.title == "Reconstruct"


def test_old_and_cancelled_images_are_let_go_but_never_the_newest(monkeypatch):
    def kept(*reasons):
        results = (SimpleNamespace(image=SEEN, stop_reason=reason) for reason in reasons)
        listed = [runs.Run("", QUICK, runs.Outcome(None, each, None), ()) for each in results]
        runs.trim(listed)
        return [run.outcome is not None for run in listed]

    monkeypatch.setattr(runs, "KEPT_BYTES", 3 * SEEN.nbytes)
    assert kept("stopped", "stopped", "converged", "converged", "converged") == [1, 0, 1, 1, 0]
    monkeypatch.setattr(runs, "KEPT_BYTES", 1)
    assert kept("converged", "converged") == [1, 0]


def test_long_names_stay_apart(viewer, widget):
    chooser, shown = widget.inputs.measurements, set()
    chooser.setFixedWidth(200)
    names = [f"2024 campaign at the observatory, night {n}, flat-fielded and aligned" for n in "AB"]
    for layer in [viewer.add_image(SEEN, name=name) for name in names]:
        chooser.choose(layer)
        shown.add(chooser.shown_text())
        assert chooser.fontMetrics().horizontalAdvance(chooser.shown_text()) < 200
    assert len(shown) == 2


def test_axes_are_proposed_chosen_and_previewed(viewer, dock, click, notices):
    spot = ndimage.gaussian_filter(np.pad([[[1.0]]], 2), 0.8)
    volume = ndimage.gaussian_filter(np.random.default_rng(0).random((6, 24, 28)), 1)
    viewer.add_image(volume, name="y")
    viewer.add_image(spot, name="psf", rgb=False)
    viewer.add_image(np.full((24, 28), 0.1), name="dark")
    widget = dock("Reconstruct")
    widget.set_settings(QUICK)
    widget.findChild(QComboBox, "dark_layer").setCurrentText("dark")
    assert widget.inputs.sentence.text() == "Deconvolution of 6 planes of 24 x 28, with one PSF."
    click(widget, "run")
    expected = ci.reconstruct(volume, spot, QUICK, axes="zyx", dark=0.1).image
    np.testing.assert_allclose(viewer.layers["y reconstruction"].data, expected, atol=1e-5)

    widget.inputs.psf.choose(viewer.add_image(BLUR, name="flat kernel"))
    widget.findChild(QComboBox, "axes").setCurrentText("time (tyx)")
    viewer.dims.set_point(0, 4)
    viewer.add_shapes([[[4, 4], [16, 16]]], shape_type="rectangle")
    click(widget, "preview")
    preview = viewer.layers["y preview"].data
    assert np.corrcoef(preview.ravel(), volume[4, 4:17, 4:17].ravel())[0, 1] > 0.9
    assert not notices


def test_the_volume_sample_is_compared_with_richardson_lucy(viewer, dock, click, notices):
    widget = dock("Reconstruct")
    viewer.open_sample("napari-convinv", "cells", size=16)
    widget.set_settings(replace(QUICK, max_iterations=2))
    widget.findChild(QCheckBox, "compare_baseline").setChecked(True)
    widget.findChild(QSpinBox, "baseline_iterations").setValue(2)
    click(widget, "compare")
    sample = make_sample("cells", 16)
    expected = finish(ci.richardson_lucy(sample.measurements, sample.psf, iterations=2)).image
    np.testing.assert_allclose(viewer.layers[-1].data[1], expected, rtol=1e-5)
    assert float(widget.compare.table.item(1, 2).text()) > 0 and not notices
    widget.compare.table.cellClicked.emit(1, 0)
    assert "settings" not in widget.results.outcome.cube.metadata["record"]


def test_a_microscope_is_filled_in_from_the_file(dock, click, settle, tmp_path):
    optics = {"numerical_aperture": 0.8, "refractive_index": 1.0, "kind": "widefield"}
    voxel = (2e-6, 1e-7, 1e-7)
    stack = ci.Cube(np.ones((2, 4, 8, 8)), [500, 650], axes="czyx", voxel_size_m=voxel)
    ci.write_cube(tmp_path / "cells.h5", replace(stack, optics=optics))
    widget = dock("Reconstruct")
    widget.open([tmp_path / "cells.h5"])
    settle(widget)
    click(widget, "use_microscope")
    psfs = widget.inputs.given().psf.data
    with pytest.warns(UserWarning, match="undersampled"):
        expected = ci.Microscope(wavelength_nm=500, **optics).psf(voxel, psfs.shape[1:])
    np.testing.assert_allclose(psfs[0], expected, atol=1e-8)
    assert psfs[1].max() < psfs[0].max()
    assert "undersampled" in widget.findChild(QLabel, "cautions_microscope").text()


def test_a_widefield_psf_is_sized_for_the_measurements(dock, click, settle, tmp_path):
    optics = {"numerical_aperture": 1.2, "refractive_index": 1.33, "kind": "widefield"}
    stack = ci.Cube(np.ones((45, 80, 60)), axes="zyx", voxel_size_m=(3e-7, 1e-7, 1e-7))
    ci.write_cube(tmp_path / "cells.h5", replace(stack, optics=optics))
    widget = dock("Reconstruct")
    widget.open([tmp_path / "cells.h5"])
    settle(widget)
    click(widget, "use_microscope")
    assert widget.inputs.given().psf.data.shape[-3:] == (45, 81, 61)


def test_corrections_are_said_plotted_and_given_to_the_next_run(viewer, dock, click):
    widget = dock("Reconstruct")
    viewer.add_image(np.stack([SEEN, SEEN]), name="y")
    bank = viewer.add_image(np.stack([BLUR, BLUR])[:, None], name="psf", rgb=False)
    moved = ci.Calibration([(1.5, 0), (-1.5, 0)])
    widget.set_settings(replace(QUICK, calibrate=moved))
    click(widget, "run")
    assert "shifts of up to 1.5 px" in widget.corrections.sentence.text()
    assert list(widget.corrections.plot.listDataItems()[0].yData) == [1.5, -1.5]
    widget.set_settings(QUICK)
    click(widget, "reuse_calibration")
    np.testing.assert_array_equal(widget.settings().calibrate, np.array(moved))
    grown = {"magnification": [0.9999, 1.0001]}
    viewer.add_image(bank.data, name="designed psf", rgb=False, metadata=grown)
    assert widget.settings().magnification == (0.9999, 1.0001)
