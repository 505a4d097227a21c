import gc
import sys
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import dask.array as da
import numpy as np
import pytest
from qtpy.QtCore import QThreadPool
from qtpy.QtWidgets import QLineEdit

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.options import Options, option
from napari_convinv.widgets.chooser import LayerChooser, by_role
from napari_convinv.widgets.form import OptionsForm
from napari_convinv.widgets.layers import add_cube, layer_cube
from napari_convinv.widgets.panel import Panel
from napari_convinv.widgets.plots import Plot
from napari_convinv.widgets.regions import region_mask
from napari_convinv.widgets.save_names import chosen_path, cube_filters
from napari_convinv.widgets.workbench import Workbench


@dataclass(frozen=True, eq=False)
class Everything(Options):
    count: int = option(3, "A count.", minimum=1)
    level: float | Literal["auto"] = option("auto", "A level.", above=0)
    mode: Literal["a", "b"] = option("a", "A mode.")
    on: bool = option(True, "A switch.")
    maybe: bool | Literal["auto"] = option("auto", "A switch that can choose.")
    means: tuple[float, ...] | None = option(None, "Numbers.", advanced=True)
    mask: np.ndarray | None = option(None, "A mask.")
    dark: float | np.ndarray | None = option(None, "A number or a frame.")
    file: Path | Literal["dct"] = option("dct", "A file.")


@pytest.fixture
def panel(viewer):
    made = Panel(viewer)
    viewer.window.add_dock_widget(made)
    return made


def test_form_returns_what_it_was_given_and_refuses_nonsense(viewer, panel):
    form = OptionsForm(Everything, viewer)
    panel.add(form)
    assert form.value() == Everything()
    other = Everything(7, 1e-7 / 3, "b", False, False, (0.1, 2.0), np.eye(3), 34.0, Path("a b.npz"))
    for wanted in (other, Everything()):
        form.set_value(wanted)
        assert form.value() == wanted
    form.findChild(QLineEdit, "level").setText("-1")
    with pytest.raises(ConvinvError, match="level cannot be -1"):
        form.value()


def test_drawn_regions_land_on_the_pixels_of_a_scaled_image(viewer):
    image = viewer.add_image(np.zeros((2, 20, 30)), scale=(1, 2, 2), translate=(0, 10, 0))
    wanted = np.zeros((20, 30), bool)
    wanted[2:6, 5:15] = True
    shapes = viewer.add_shapes([[[13, 9], [21, 29]]], shape_type="rectangle")
    np.testing.assert_array_equal(region_mask(shapes, image), wanted)
    painted = np.zeros((60, 60), int)
    painted[13:21, 9:29] = 4
    np.testing.assert_array_equal(region_mask(viewer.add_labels(painted), image), wanted)
    ellipse = viewer.add_shapes([[[30, 30], [16, 24]]], shape_type="ellipse")
    assert region_mask(ellipse, image).sum() == pytest.approx(np.pi * 8 * 12, rel=0.05)


def test_psf_layer_is_hidden_adds_no_slider_and_keeps_its_bank(viewer):
    bank = np.random.default_rng(0).random((4, 3, 9, 9))
    add_cube(viewer, Cube(np.ones((3, 16, 16)), np.array([500.0, 510, 520.5])), "scene")
    layer = add_cube(viewer, Cube(bank), "bank", "psf")
    assert not layer.visible
    assert viewer.dims.nsteps == (3, 16, 16)
    np.testing.assert_array_equal(layer_cube(layer).data, bank)
    viewer.dims.set_current_step(0, 2)
    assert viewer.canvas.overlays.text.text == "520.5 nm"
    viewer.layers.clear()
    assert not viewer.canvas.overlays.text.visible


def test_rgb_multiscale_and_lazy_layers_become_cubes(viewer):
    colours = np.random.default_rng(0).integers(0, 255, (40, 50, 4), np.uint8)
    cube = layer_cube(viewer.add_image(colours, rgb=True))
    np.testing.assert_array_equal(cube.data, np.moveaxis(colours[..., :3], -1, 0))
    levels = [da.ones((2, 40, 40)), da.ones((2, 20, 20))]
    assert layer_cube(viewer.add_image(levels, multiscale=True)).data.shape == (2, 40, 40)


def test_chooser_follows_the_layers_until_the_user_chooses(viewer, panel):
    chooser = LayerChooser(viewer, by_role("psf", None))
    panel.add(chooser)
    plain = viewer.add_image(np.ones((4, 4)))
    kernel = viewer.add_image(np.ones((4, 4)), name="my kernel")
    assert chooser.layer == kernel
    chooser.choose(plain)
    viewer.add_image(np.ones((4, 4)), name="PSF")
    plain.name = "renamed"
    assert (chooser.layer, chooser.currentText()) == (plain, "renamed")
    viewer.layers.remove(plain)
    assert chooser.layer.name == "PSF"


def test_job_drops_values_but_never_the_last(panel, settle):
    job, seen, returned = panel.new_job(), [], []
    job.progressed.connect(seen.append)
    job.succeeded.connect(returned.append)

    def count():
        yield from range(5000)
        return threading.current_thread()

    assert job.start(count())
    assert not job.start(count())
    settle(panel)
    assert seen[-1] == 4999
    assert len(seen) < 5000
    assert returned[0] is not threading.main_thread()


def test_runtime_error_in_a_job_is_shown_and_ends_it(panel, settle, notices):
    def fail():
        yield
        raise RuntimeError("broken")

    panel.new_job().start(fail())
    settle(panel)
    assert notices == ["broken"]


def test_closing_the_dock_stops_a_paused_job(viewer, panel, qtbot):
    closed = []

    def forever():
        try:
            while True:
                yield time.sleep(0.001)
        finally:
            closed.append(True)

    job = panel.new_job()
    with qtbot.waitSignal(job.progressed):
        job.start(forever())
    job.pause()
    viewer.window.remove_dock_widget(panel)
    qtbot.waitUntil(
        lambda: not job.running and not QThreadPool.globalInstance().activeThreadCount()
    )
    assert closed


def test_plot_follows_the_theme(viewer, panel):
    plot = Plot(viewer, "x", "y")
    panel.add(plot)
    plot.curve("a").setData([1, 2], [3, 4])
    viewer.theme = "dark"
    assert plot.backgroundBrush().color().lightness() < 128
    viewer.theme = "light"
    assert plot.backgroundBrush().color().lightness() > 128


def test_two_of_our_widgets_never_share_a_column(viewer, dock, qtbot):
    first = dock("Reconstruct")
    window = first.window()
    window.resize(1920, 1080)
    second = dock("Inspect spectra")
    qtbot.wait(20)
    assert first.parent() in window.tabifiedDockWidgets(second.parent())


def test_cancel_frees_a_panel_in_the_middle_of_one_long_step(viewer, click, settle):
    bench, entered, done, outcomes = Workbench(viewer), threading.Event(), threading.Event(), []
    viewer.window.add_dock_widget(bench)
    bench.work("Waiting", lambda: entered.set() or done.wait(60), outcomes.append)
    assert entered.wait(60)
    click(bench, "cancel", wait=False)
    bench.work("Adding", lambda: 1 + 1, outcomes.append)
    settle(bench)
    done.set()
    assert outcomes == [2]


def test_process_wide_settings_are_put_back_however_jobs_end(panel, settle, qtbot, notices):
    def in_force():
        threads = QThreadPool.globalInstance().maxThreadCount()
        return sys.getswitchinterval(), gc.get_threshold(), threads

    usual, jobs = in_force(), [panel.new_job() for _ in range(4)]
    for job, work in zip(jobs, (int, lambda: 1 / 0, endless, endless), strict=True):
        job.start(work)
    assert [now == before for now, before in zip(in_force(), usual, strict=True)] == [1, 0, 0]
    jobs[2].cancel()
    jobs[3].abandon()
    settle(panel)
    qtbot.waitUntil(lambda: in_force() == usual)


def endless():
    while True:
        yield time.sleep(0.001)


@pytest.mark.parametrize(
    ("typed", "chosen", "written"),
    [
        ("a.ome.tif", "FITS", "a.fits"),
        ("a", "HDF5", "a.h5"),
        ("a_1.5", "OME-TIFF", "a_1.5.ome.tif"),
        ("a.npz", "OME-TIFF", "a.npz"),
        ("a.fit", "FITS", "a.fit"),
    ],
)
def test_a_saved_file_has_the_typed_ending_or_else_the_chosen_type(typed, chosen, written):
    only = cube_filters(chosen).split(";;")[0]
    assert chosen_path(Path(typed), "result.ome.tif", cube_filters(), only).name == written
