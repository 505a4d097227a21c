import csv

import dask.array as da
import imageio.v3 as iio
import numpy as np
import pytest
from qtpy.QtWidgets import QAbstractButton, QAbstractItemView, QComboBox, QSpinBox

from napari_convinv.widgets.design import DesignWidget
from napari_convinv.widgets.inspect import InspectWidget

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
PLACE = {"scale": (0.3, 0.1, 0.05), "translate": (0, 2, 1), "units": "um"}


def bead(sigma):
    z, y, x = np.mgrid[:9, :60, :80]
    return np.exp(-((z - 6) ** 2) / 2 - ((y - 25) ** 2 + (x - 45) ** 2) / (2 * sigma**2)) / sigma


def add_pair(viewer, name, blurred, sharp, **more):
    before = viewer.add_image(blurred, name=name, **more)
    metadata = {"role": "result", "source": before.unique_id}
    if not before.rgb and before.ndim == 3:
        metadata["axes"] = "zyx"
    return before, viewer.add_image(sharp, name=f"{name} result", metadata=metadata, **more)


@pytest.fixture
def opened(viewer, qtbot):
    def open_inspect():
        widget = InspectWidget(viewer)
        viewer.window.add_dock_widget(widget, name="Inspect")
        viewer.show()
        qtbot.waitUntil(lambda: bool(widget.profile.hint.text()))
        return widget

    return open_inspect


def test_a_volume_opens_on_a_bead_with_its_fwhm_in_physical_units(
    viewer, opened, qtbot, click, answer, tmp_path
):
    add_pair(viewer, "bead", bead(4), bead(2), **PLACE)
    extent = viewer.layers.extent
    widget = opened()
    tab = widget.profile
    assert viewer.dims.current_step[0] == 6 and tab.unit == "µm"
    assert tab.peaks["Before"].fwhm == pytest.approx(0.2 * FWHM_PER_SIGMA, rel=0.01)
    assert tab.peaks["After"].fwhm == pytest.approx(0.1 * FWHM_PER_SIGMA, rel=0.01)
    assert tab.fwhm.text() == "FWHM: 472 nm before, 238 nm after"
    np.testing.assert_allclose(viewer.layers.extent.world, extent.world)
    np.testing.assert_allclose(viewer.layers.extent.step, extent.step)
    assert viewer.layers.extent.units == extent.units

    viewer.layers["Profile line"].data = [np.array([[5.0, 45], [45, 45]])]
    qtbot.waitUntil(lambda: tab.profiles["After"].distance[-1] == pytest.approx(4))
    answer(tmp_path / "profile.csv")
    click(widget, "profile_csv")
    with (tmp_path / "profile.csv").open(encoding="utf-8-sig") as stream:
        rows = [row for row in csv.DictReader(stream) if row["profile"] == "before"]
    found = [[float(row["distance_um"]), float(row["intensity"])] for row in rows]
    np.testing.assert_allclose(found, np.c_[0.1 * np.arange(41), bead(4)[6, 5:46, 45]], atol=1e-6)
    assert float(rows[0]["fwhm_um"]) == pytest.approx(0.4 * FWHM_PER_SIGMA, rel=0.01)
    answer(tmp_path / "profile.png")
    click(widget, "profile_png")
    assert iio.imread(tmp_path / "profile.png")[..., :3].std() > 5

    viewer.dims.set_current_step(0, 5)
    qtbot.waitUntil(
        lambda: tab.profiles["After"].intensity.max() == pytest.approx(bead(2)[5].max())
    )


def test_another_result_brings_its_own_measurements_and_keeps_the_line(viewer, opened, qtbot):
    green, result = add_pair(viewer, "green", bead(4)[6], bead(2)[6])
    add_pair(viewer, "red", bead(5)[6], bead(3)[6])
    widget = opened()
    tab, ends = widget.profile, widget.profile.line.ends
    assert tab.before.layer.name == widget.measurements.layer.name == "red"
    tab.after.choose(result)
    widget.result.choose(result)
    assert tab.before.layer == widget.measurements.layer == green
    qtbot.waitUntil(lambda: tab.fwhm.text() == "FWHM: 9.43 px before, 4.76 px after")
    np.testing.assert_array_equal(tab.line.ends, ends)
    assert len(viewer.layers) == 5


@pytest.mark.parametrize("kind", ["rgb", "lazy", "multiscale"])
def test_any_lone_image_has_a_profile(viewer, opened, kind):
    plane = bead(3)[6]
    data = {
        "rgb": np.dstack([plane] * 3),
        "lazy": da.from_array(np.array([[plane] * 5] * 2)),
        "multiscale": [plane, plane[::2, ::2]],
    }
    viewer.add_image(data[kind], rgb=kind == "rgb")
    peaks = opened().profile.peaks
    assert list(peaks) == ["After"]
    assert peaks["After"].fwhm == pytest.approx(3 * FWHM_PER_SIGMA, rel=0.01)


def test_the_line_is_a_layer_only_while_it_is_needed(viewer, opened, qtbot, click):
    _, result = add_pair(viewer, "bead", bead(4), bead(2))
    widget = opened()
    ends = widget.profile.line.ends
    widget.tabs.setCurrentIndex(3)
    qtbot.waitUntil(lambda: len(viewer.layers) == 2)
    assert viewer.layers.selection.active == result
    widget.tabs.setCurrentIndex(0)
    qtbot.waitUntil(lambda: len(viewer.layers) == 3)
    np.testing.assert_array_equal(viewer.layers[-1].data[0], ends)

    viewer.layers.remove("Profile line")
    qtbot.wait(50)
    assert len(viewer.layers) == 2
    click(widget, "draw_line")
    viewer.layers[-1].add_lines(np.array([[0.0, 0], [0, 9]]))
    qtbot.waitUntil(lambda: viewer.layers[-1].mode == "select")
    click(widget, "find_line")
    np.testing.assert_array_equal(widget.profile.line.ends, ends)

    viewer.layers.remove("bead")
    viewer.layers.remove("bead result")
    qtbot.waitUntil(lambda: not len(viewer.layers))
    assert "Open an image" in widget.profile.hint.text()
    viewer.add_image(bead(3))
    qtbot.waitUntil(lambda: len(viewer.layers) == 2)
    viewer.window.remove_dock_widget(widget)
    qtbot.waitUntil(lambda: len(viewer.layers) == 1)


def test_the_canvas_still_draws_after_the_line_has_gone(viewer, opened, qtbot):
    add_pair(viewer, "bead", bead(4), bead(2))
    widget = opened()
    qtbot.wait(200)
    widget.tabs.setCurrentIndex(3)
    viewer.dims.set_current_step(0, 5)
    viewer.window.resize(1200, 700)
    qtbot.wait(200)
    assert viewer.screenshot(flash=False)[..., :3].max() > 100


def test_the_profile_survives_a_side_view_and_a_3d_view(viewer, opened, qtbot, click):
    add_pair(viewer, "bead", bead(4), bead(2), **PLACE)
    widget = opened()
    for order, ndisplay in (((1, 0, 2), 2), ((0, 1, 2), 3)):
        viewer.dims.order, viewer.dims.ndisplay = order, ndisplay
        click(widget, "find_line")
        qtbot.wait(50)
        assert widget.profile.fwhm.text() == "FWHM: 472 nm before, 238 nm after"


def test_with_no_image_each_button_says_so(opened, click, notices):
    widget = opened()
    for name in ("draw_line", "find_line", "profile_csv"):
        click(widget, name)
    assert len(notices) == 3 and all("No image" in notice for notice in notices)


@pytest.mark.parametrize("kind", [InspectWidget, DesignWidget])
def test_every_control_has_a_tooltip(viewer, kind):
    widget = kind(viewer)
    viewer.window.add_dock_widget(widget)

    def has_tooltip(control):
        return control is not widget and (control.toolTip() or has_tooltip(control.parent()))

    kinds = (QAbstractButton, QAbstractItemView, QComboBox, QSpinBox)
    named = [each for each in widget.findChildren(kinds) if each.objectName()]
    bare = [each.objectName() for each in named if not has_tooltip(each)]
    assert [name for name in bare if not name.startswith("Scroll")] == []
    assert all(map(widget.tabs.tabToolTip, range(widget.tabs.count())))
