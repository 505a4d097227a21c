"""What the dock shows is true of the chosen data, and every control explains itself."""

from dataclasses import replace

import numpy as np
import pytest
from qtpy.QtWidgets import (
    QAbstractButton,
    QAbstractItemView,
    QAbstractSpinBox,
    QComboBox,
    QLabel,
    QLineEdit,
    QListWidget,
    QSlider,
    QTabBar,
    QTextBrowser,
    QWidget,
)
from scipy import ndimage

import napari_convinv as ci
from napari_convinv.priors import PRIORS
from napari_convinv.widgets.pages import Pages

BLUR = np.outer([1, 4, 6, 4, 1], [1, 2, 1]) / 64
SEEN = ci.simulate(ndimage.gaussian_filter(np.random.default_rng(0).random((24, 28)), 1.5), BLUR)
QUICK = ci.Settings(prior="tv", weight=1e-3, max_iterations=5)


@pytest.fixture
def widget(viewer, dock):
    viewer.add_image(np.concatenate([SEEN, SEEN]), name="y")
    viewer.add_image(np.stack([BLUR, BLUR])[:, None], name="psf", rgb=False)
    made = dock("Reconstruct")
    made.set_settings(replace(QUICK, calibrate=ci.Calibration([(1, 0), (-1, 0)])))
    return made


def findings(widget):
    views = widget.verdict, widget.status, widget.corrections, widget.plot, widget.results.wipe
    return [view.isVisibleTo(widget) for view in views]


@pytest.mark.parametrize("role", ["measurements", "psf"])
def test_findings_go_when_other_data_is_chosen(viewer, widget, click, role):
    chooser = getattr(widget.inputs, role)
    other = viewer.add_image(chooser.layer.data[..., ::-1], name=f"other {role}", rgb=False)
    chooser.choose(viewer.layers["y" if role == "measurements" else "psf"])
    click(widget, "run")
    click(widget, "before_after")
    assert all(findings(widget))
    chooser.choose(other)
    assert not any(findings(widget)) and "before" not in viewer.layers
    assert not widget.findChild(QAbstractButton, "save_result").isEnabled()
    widget.findChild(QListWidget, "history").setCurrentRow(0)
    assert findings(widget)[:3] == [True] * 3


def test_runs_survive_closing_the_dock(viewer, widget, dock, click, answer, tmp_path):
    click(widget, "run")
    click(widget, "before_after")
    image, verdict = widget.session.result.image, widget.verdict.sentence.text()
    viewer.window.remove_dock_widget(widget)
    assert "before" not in viewer.layers
    again = dock("Reconstruct")
    assert again is not widget and again.verdict.sentence.text() == verdict
    answer(tmp_path / "kept.npz")
    click(again, "save_result")
    np.testing.assert_array_equal(ci.read_cube(tmp_path / "kept.npz").data, image)
    click(again, "restore")
    click(again, "run")
    assert again.findChild(QListWidget, "history").item(0).text().startswith("2. y")
    assert len(viewer.layers) == 3


def test_bead_markers_and_their_count_belong_to_one_image(viewer, dock, click):
    beads = np.zeros((96, 96))
    beads[24::48, 24::48] = 1e5
    seen = np.random.default_rng(0).normal(ndimage.gaussian_filter(beads, 1.3) + 100, 1)
    first, second = viewer.add_image(seen, name="a"), viewer.add_image(seen.T, name="b")
    widget = dock("Reconstruct")
    widget.inputs.measurements.choose(first)
    panel = widget.steps.turn_to("PSF").pages.turn_to("Beads, stars")
    for leave in (
        lambda: viewer.layers.remove("PSF points"),
        lambda: widget.inputs.measurements.choose(second),
        lambda: viewer.window.remove_dock_widget(widget),
    ):
        click(panel, "find_points")
        assert panel.tally.text().startswith("4 kept")
        panel.points.data = panel.points.data[:3]
        assert panel.tally.text().startswith("3 points")
        leave()
        assert "PSF points" not in viewer.layers and not panel.tally.text()[0].isdigit()


def test_a_batch_of_fits_files_defaults_to_fits(widget, click, tmp_path):
    ci.write_cube(tmp_path / "in" / "night.fits", np.concatenate([SEEN, SEEN]))
    source, choice = (widget.findChild(QWidget, name) for name in ("batch_source", "format"))
    source.setText(str(tmp_path / "in"))
    widget.findChild(QLineEdit, "batch_target").setText(str(tmp_path / "out"))
    click(widget, "run_batch")
    assert [path.name for path in (tmp_path / "out").glob("night*")] == ["night.fits"]
    source.setText("")
    assert choice.currentText() == "auto"
    choice.setCurrentText("h5")
    source.setText(str(tmp_path / "in"))
    assert choice.currentText() == "h5"


def test_reset_help_and_the_sliders_value(widget, click):
    widget.findChild(QSlider, "smoothing").setValue(8)
    assert widget.findChild(QLabel, "smoothing_value").text().endswith(" 4")
    widget.findChild(QAbstractButton, "isotropic").setChecked(False)
    click(widget, "reset")
    assert widget.settings() == ci.Settings() and widget.settings("tv").prior == PRIORS["tv"]()
    click(widget, "help")
    assert "Deconvolution" in widget.findChild(QTextBrowser).toPlainText()


def test_every_control_has_a_tooltip(widget):
    for name in PRIORS:
        widget.settings(name)
    for _ in range(3):  # Pages are built on first use, and hold pages of their own.
        for pages in widget.findChildren(Pages):
            for index in range(pages.bar.count()):
                pages.page(pages.bar.tabText(index))
    kinds = QAbstractButton, QComboBox, QLineEdit, QAbstractSpinBox, QSlider, QAbstractItemView

    def lineage(control):
        return [] if control is None else [control, *lineage(control.parentWidget())]

    controls = [
        control
        for control in widget.findChildren(kinds)
        if not any(isinstance(each, (*kinds, QTabBar)) for each in lineage(control)[1:])
    ]
    bare = [each for each in controls if not any(part.toolTip() for part in lineage(each))]
    assert len(controls) > 220 and not [each.objectName() or type(each) for each in bare]
    for bar in widget.findChildren(QTabBar):
        assert all(bar.tabToolTip(index) for index in range(bar.count())), bar.tabText(0)
