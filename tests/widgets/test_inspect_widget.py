import csv

import dask.array as da
import imageio.v3 as iio
import numpy as np
import pytest
from qtpy.QtCore import Qt

import napari_convinv as ci
from napari_convinv import analysis
from napari_convinv.samples import make_sample
from napari_convinv.widgets.inspect import InspectWidget
from napari_convinv.widgets.layers import add_cube

NM = np.array([450.0, 500, 560, 650])
TRUTH = np.random.default_rng(0).random((4, 20, 24))
RESULT = TRUTH + np.random.default_rng(1).normal(0, 0.05, TRUTH.shape)


@pytest.fixture
def empty(viewer):
    made = InspectWidget(viewer)
    viewer.window.add_dock_widget(made, name="Inspect spectra")
    return made


@pytest.fixture
def widget(viewer, empty):
    add_cube(viewer, ci.Cube(TRUTH, NM), "scene", "truth")
    add_cube(viewer, ci.Cube(RESULT, NM), "estimate", "result")
    return empty


def read(path):
    with path.open(encoding="utf-8-sig") as stream:
        return list(csv.DictReader(stream))


def test_an_empty_widget_says_what_to_do(empty, click, notices):
    assert "Open a cube" in empty.spectra.hint.text()
    names = (
        "pin",
        "draw",
        "spectra_csv",
        "colour",
        "montage",
        "difference",
        "angle",
        "scores",
        "residual",
    )
    for name in names:
        click(empty, name)
    assert len(notices) == len(names)


def test_a_spectral_cube_opens_on_its_mean_spectrum(widget, viewer, qtbot):
    viewer.show()
    assert widget.tabs.tabText(widget.tabs.currentIndex()) == "Spectra"
    qtbot.waitUntil(lambda: len(widget.spectra.means) == 2)
    viewer.dims.set_current_step(0, 3)
    qtbot.wait(50)
    curve = widget.spectra.plot.cursor_curves["estimate"]
    np.testing.assert_allclose(curve.getData(), [NM, RESULT.mean((1, 2))])
    viewer.layers["estimate"].data = 2 * RESULT
    qtbot.waitUntil(lambda: np.allclose(curve.getData()[1], 2 * RESULT.mean((1, 2))))
    assert len(viewer.layers) == 2


def test_layers_of_marks_go_when_unused_or_when_the_cubes_do(widget, viewer, qtbot, click):
    viewer.show()
    click(widget, "pin")
    viewer.layers["Pinned points"].add([[3, 4]])
    click(widget, "draw")
    widget.tabs.setCurrentIndex(3)
    qtbot.waitUntil(lambda: "Regions" not in viewer.layers)
    assert "Pinned points" in viewer.layers
    viewer.layers.remove("scene")
    viewer.layers.remove("estimate")
    qtbot.waitUntil(lambda: not len(viewer.layers))


def test_the_legend_stays_above_the_data_area(widget, viewer, qtbot):
    viewer.show()
    plot = widget.spectra.plot
    for count in range(6):
        add_cube(viewer, ci.Cube(TRUTH, NM), f"a result with a long name {count}", "result")
        qtbot.wait(20)
        legend, area = plot.legend.sceneBoundingRect(), plot.plotItem.vb.sceneBoundingRect()
        assert legend.bottom() <= area.top() + 1 and legend.right() <= plot.width()
        assert plot.legend.toPlainText().count("━━") == count + 3


def test_hovering_plots_each_ticked_layer_in_world_coordinates(widget, viewer, qtbot):
    add_cube(viewer, ci.Cube(da.from_array(TRUTH), NM), "lazy", scale=(1, 2, 2))
    widget.spectra.layers.item(1).setCheckState(Qt.CheckState.Unchecked)
    viewer.cursor.position = (0, 6.2, 9.8)
    qtbot.waitUntil(lambda: len(widget.spectra.at_cursor) == 2)
    curves = widget.spectra.plot.cursor_curves
    assert list(curves) == ["scene", "lazy"]
    np.testing.assert_array_equal(curves["scene"].getData(), [NM, TRUTH[:, 6, 10]])
    np.testing.assert_array_equal(curves["lazy"].getData(), [NM, TRUTH[:, 3, 5]])


def test_points_and_regions_are_plotted_and_exported(
    widget, viewer, qtbot, click, answer, tmp_path
):
    click(widget, "pin")
    viewer.layers["Pinned points"].add([[3, 4], [500, 500]])
    click(widget, "draw")
    viewer.layers["Regions"].add_rectangles(np.array([[1.5, 2.5], [6.5, 9.5]]))
    qtbot.waitUntil(lambda: len(widget.spectra.marked) == 4)
    answer(tmp_path / "spectra.csv")
    click(widget, "spectra_csv")
    rows = [row for row in read(tmp_path / "spectra.csv") if row["layer"] == "estimate"]
    for place, expected in (("P0", RESULT[:, 3, 4]), ("R0", RESULT[:, 2:7, 3:10].mean((1, 2)))):
        found = [
            [float(r["wavelength_nm"]), float(r["value"])] for r in rows if r["place"] == place
        ]
        np.testing.assert_allclose(found, np.c_[NM, expected])
    answer(tmp_path / "spectra.png")
    click(widget, "spectra_png")
    assert iio.imread(tmp_path / "spectra.png")[..., :3].std() > 5

    viewer.layers["estimate"].data = 2 * TRUTH
    qtbot.waitUntil(lambda: np.array_equal(widget.spectra.marked[1][1], 2 * TRUTH[:, 3, 4]))
    viewer.layers.clear()
    qtbot.waitUntil(lambda: "Open a cube" in widget.spectra.hint.text())
    assert not widget.spectra.marked


def test_the_marker_and_the_slider_move_each_other(widget, viewer):
    marker = widget.spectra.plot.marker
    viewer.dims.set_current_step(0, 3)
    assert marker.value() == 650
    marker.setValue(490)
    marker.sigDragged.emit(marker)
    assert viewer.dims.current_step[0] == 1


def test_views_become_layers_once(widget, viewer, click):
    expected = {
        "colour": ("true colour", analysis.true_colour(RESULT, NM)),
        "montage": ("montage", analysis.montage(RESULT)),
        "difference": ("difference", np.abs(TRUTH - RESULT)),
        "angle": ("spectral angle", analysis.angle_map(TRUTH, RESULT)),
    }
    for name, (title, data) in 2 * list(expected.items()):
        click(widget, name)
        np.testing.assert_array_equal(viewer.layers[f"estimate {title}"].data, data)
    assert len(viewer.layers) == 6 and viewer.dims.ndim == 3
    assert [layer.name for layer in widget.spectra.layers.ticked] == ["scene", "estimate"]


def test_scores_are_shown_and_exported(widget, click, answer, tmp_path):
    click(widget, "scores")
    assert widget.scores.table.item(0, 1).text() == f"{ci.psnr(TRUTH, RESULT):.2f}"
    answer(tmp_path / "scores.csv")
    click(widget, "scores_csv")
    overall, *bands = read(tmp_path / "scores.csv")
    assert float(overall["sam_deg"]) == pytest.approx(ci.sam(TRUTH, RESULT))
    assert [float(band["wavelength_nm"]) for band in bands] == list(NM)


def test_the_residual_gets_a_verdict(empty, viewer, click):
    sample = make_sample("solar", 64)
    add_cube(viewer, sample.psf, "bank")
    add_cube(viewer, sample.measurements, "seen")
    result = add_cube(viewer, ci.Cube(sample.truth.data), "estimate", "result")
    click(empty, "residual")
    assert "looks like noise" in empty.verdict.text()
    result.metadata["residual"] = 0.02 * sample.measurements.data
    click(empty, "residual")
    assert "not just noise" in empty.verdict.text()
    np.testing.assert_array_equal(viewer.layers[-1].data, result.metadata["residual"])
