import shlex

import dask.array as da
import numpy as np
import pytest
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QApplication,
    QCheckBox,
    QComboBox,
    QLabel,
    QLineEdit,
    QPushButton,
    QSlider,
)
from scipy import ndimage

import napari_convinv as ci
from napari_convinv.cli import main
from napari_convinv.learning import load_dictionary
from napari_convinv.widgets.reconstruct import ReconstructWidget, readings

RESULT = "solar measurements (synthetic) reconstruction"
BLUR = np.outer([1, 4, 6, 4, 1], [1, 2, 1]) / 64


@pytest.fixture
def widget(viewer, dock):
    """The widget on the small solar sample, with a quick prior."""
    made = dock("Reconstruct")
    viewer.open_sample("napari-convinv", "solar", size=32)
    made.set_settings(quick(boundary="periodic"))
    return made


@pytest.fixture
def start_endless(qtbot, click):
    def start(widget):
        widget.findChild(QAbstractSpinBox, "max_iterations").setValue(10**8)
        widget.findChild(QLineEdit, "tolerance").setText("0")
        click(widget, "run", wait=False)
        qtbot.waitUntil(lambda: widget.plot.isVisibleTo(widget), timeout=180_000)

    return start


def quick(**options):
    return ci.Settings(**{"prior": "tv", "weight_rule": "noise", "max_iterations": 20} | options)


def scene(shape):
    return ndimage.gaussian_filter(np.random.default_rng(0).random(shape), 1.5, axes=(-2, -1))


def text(widget, name):
    return widget.findChild(QLabel, name).text()


def test_run_on_a_sample_needs_no_other_click_and_nears_the_truth(viewer, dock, click):
    widget = dock("Reconstruct")
    viewer.open_sample("napari-convinv", "solar")
    frames = []
    viewer.layers.events.connect(
        lambda event: frames.append(viewer.layers[RESULT].data) if event.type == "data" else None
    )
    click(widget, "run")
    truth = viewer.layers["solar truth (synthetic)"].data
    assert len(frames) >= 3
    assert ci.psnr(truth, frames[-1]) > ci.psnr(truth, frames[0])
    assert ci.psnr(truth, frames[-1]) > 5 + ci.psnr(truth, widget.session.given.measurements.data)
    np.testing.assert_array_equal(frames[-1], widget.session.result.image)
    assert widget.session.result.settings.boundary == "periodic"
    assert len(widget.plot.curves[0].yData) == widget.session.result.iterations
    steps, changes = (
        np.concatenate(
            [getattr(curve, name) for curve in (widget.plot.initial, widget.plot.curves[0])]
        )
        for name in ("xData", "yData")
    )
    initial = len(widget.plot.initial.xData)
    assert initial > 10 and list(steps) == list(range(1, len(steps) + 1))
    assert f"{initial} initial + {len(steps) - initial} iterations" in text(widget, "status")
    assert changes[-1] < np.nanmax(changes) / 30
    assert widget.plot.psnr.yData[-1] == pytest.approx(ci.psnr(truth, frames[-1]))
    assert viewer.dims.nsteps == (3, 128, 128)
    assert viewer.canvas.overlays.text.text.endswith(" nm")
    assert viewer.layers[RESULT].metadata["residual"].shape == truth.shape
    assert f"{widget.session.result.weight:.3g}" in text(widget, "chosen_weight")


def test_an_empty_widget_says_what_to_do(dock, click, qtbot, notices):
    widget = dock("Reconstruct")
    qtbot.waitUntil(lambda: "Open Sample" in text(widget, "estimate"))
    click(widget, "run")
    assert "no measurements" in notices[0]


def test_pause_holds_cancel_keeps_and_continue_goes_on(viewer, widget, start_endless, click, qtbot):
    start_endless(widget)
    session = widget.session
    widget.run()
    assert widget.session is session
    click(widget, "pause", wait=False)
    qtbot.wait(300)
    held = len(session.curves)
    qtbot.wait(100)
    assert len(session.curves) == held
    click(widget, "cancel")
    assert (session.result.iterations, session.result.stop_reason) == (held, "stopped")
    np.testing.assert_array_equal(viewer.layers[RESULT].data, session.result.image)
    click(widget, "continue", wait=False)
    qtbot.waitUntil(lambda: len(session.curves) > held)


@pytest.mark.parametrize("steered", [False, True])
def test_copied_text_repeats_the_result(
    viewer, widget, click, settle, tmp_path, monkeypatch, steered
):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    viewer.add_shapes([[[2, 2], [29, 27]]], shape_type="rectangle", name="stop")
    widget.findChild(QComboBox, "support").setCurrentText("stop")
    widget.findChild(QCheckBox, "isotropic").setChecked(False)
    widget.findChild(QComboBox, "boundary").setCurrentText("open")
    click(widget, "run")
    if steered:
        before = widget.session.result
        widget.findChild(QSlider, "smoothing").setValue(8)
        settle(widget)
        assert widget.session.result.weight == pytest.approx(4 * before.weight)
        assert widget.session.result.iterations > before.iterations
    image = viewer.layers[RESULT].data
    assert image[:, 5:25, 5:25].any() and not image[:, :, 29:].any()
    click(widget, "copy_python")
    names = {}
    exec(QApplication.clipboard().text(), names)
    np.testing.assert_array_equal(names["result"].image, image)
    click(widget, "copy_command")
    words = [
        word.strip("'\"") for word in shlex.split(QApplication.clipboard().text(), posix=False)
    ]
    assert main([*words[1:], "-o", str(tmp_path / "again.npz")]) == 0
    np.testing.assert_array_equal(ci.read_cube(tmp_path / "again.npz").data, image)


def test_settings_come_back_from_a_file_and_from_history(viewer, widget, click, answer, tmp_path):
    viewer.add_image(np.full((32, 32), 0.01), name="dark frame")
    widget.findChild(QComboBox, "dark_layer").setCurrentText("dark frame")
    first = widget.settings()
    assert first.dark.mean() == pytest.approx(0.01)
    click(widget, "run")
    answer(tmp_path / "mine.json")
    click(widget, "save_settings")
    for name in ("load_settings", "restore"):
        widget.set_settings(ci.Settings(prior="wavelet", weight=3.0, smoothing=0.3))
        assert widget.settings() != first
        click(widget, name)
        assert widget.settings() == first


def test_plain_layers_are_told_apart_and_the_result_lies_on_them(viewer, dock, click):
    sharp = scene((40, 36))
    viewer.add_image(ndimage.convolve(sharp, BLUR), name="a", scale=(2, 3), translate=(5, 7))
    viewer.add_image(BLUR, name="b")
    widget = dock("Reconstruct")
    widget.set_settings(quick(max_iterations=30))
    click(widget, "run")
    layer = viewer.layers["a reconstruction"]
    assert (layer.data.shape, *layer.scale, *layer.translate) == ((40, 36), 2, 3, 5, 7)
    assert ci.psnr(sharp, layer.data) > ci.psnr(sharp, viewer.layers["a"].data)


@pytest.mark.parametrize("kind", ["rgb", "integer", "multiscale", "dask"])
def test_any_kind_of_image_layer_gives_what_python_gives(viewer, dock, click, kind):
    data = (200 * scene((3, 40, 40))).astype(np.uint8)
    layers = {
        "rgb": (np.moveaxis(data, 0, -1), {"rgb": True}),
        "integer": (data, {}),
        "multiscale": ([data, data[:, ::2, ::2]], {"multiscale": True}),
        "dask": (da.from_array(data, chunks=20), {}),
    }
    viewer.add_image(layers[kind][0], name="y", **layers[kind][1])
    bank = np.eye(3)[:, :, None, None] * BLUR
    viewer.add_image(BLUR if kind == "rgb" else bank, name="blur", rgb=False)
    widget = dock("Reconstruct")
    settings = quick(max_iterations=5)
    widget.set_settings(settings)
    click(widget, "run")
    expected = ci.reconstruct(data, bank, settings).image
    layer = viewer.layers["y reconstruction"]
    assert layer.rgb == (kind == "rgb")
    np.testing.assert_array_equal(np.moveaxis(layer.data, -layer.rgb, 0), expected)


def test_an_ambiguous_stack_is_asked_about(viewer, dock, click, notices):
    viewer.add_image(scene((2, 24, 24)), name="y")
    viewer.add_image(np.stack([BLUR * (1 + n) / 6 for n in range(6)]), name="psf", rgb=False)
    widget = dock("Reconstruct")
    widget.set_settings(quick(max_iterations=2))
    click(widget, "run")
    assert "say what the PSFs are" in notices[0]
    widget.findChild(QComboBox, "reading").setCurrentText(readings.BY_BAND)
    click(widget, "run")
    sums = widget.session.given.bank.data.sum((2, 3))
    np.testing.assert_allclose(6 * sums, [[1, 3, 5], [2, 4, 6]])
    assert viewer.layers["y reconstruction"].data.shape == (3, 24, 24)


def test_psf_preparation_is_offered_before_the_run(viewer, dock, click, qtbot):
    viewer.add_image(scene((32, 32)))
    viewer.add_image(1000 * BLUR, name="psf")
    widget = dock("Reconstruct")
    offer = widget.findChild(QPushButton, "fix_psf_normalise")
    qtbot.waitUntil(lambda: offer.isVisibleTo(widget), timeout=180_000)
    assert "MB" in text(widget, "estimate")
    click(widget, "fix_psf_normalise")
    assert widget.settings().psf_normalise
    qtbot.waitUntil(lambda: not text(widget, "warnings"))


def test_a_hot_pixel_is_cured_by_a_click(viewer, dock, click):
    raw = ci.simulate(scene((32, 32)), BLUR)[0]
    raw[12, 20] = 100
    viewer.add_image(raw, name="y")
    viewer.add_image(BLUR, name="psf")
    widget = dock("Reconstruct")
    widget.set_settings(ci.make_settings(remove_spikes=False))
    click(widget, "run")
    assert viewer.layers["y reconstruction"].data.max() > 50
    click(widget, "fix_remove_spikes")
    click(widget, "run")
    assert viewer.layers["y reconstruction"].data.max() < 2


@pytest.mark.parametrize(
    ("psf", "cause"),
    [
        (np.ones((5, 2, 3, 3)), "3 measurements"),
        (np.zeros((3, 2, 3, 3)), "all zero"),
        (np.ones((2, 3, 2, 3, 3)), "shape"),
    ],
)
def test_bad_input_is_one_notice_and_no_layer(viewer, widget, click, notices, psf, cause):
    widget.inputs.psf.choose(viewer.add_image(psf, rgb=False))
    click(widget, "run")
    assert len(notices) == 1 and cause in notices[0] and cause in text(widget, "status")
    assert RESULT not in viewer.layers


def test_reruns_share_a_layer_until_it_is_renamed_and_keep_set_contrast(viewer, widget, click):
    click(widget, "run")
    layer = viewer.layers[RESULT]
    layer.contrast_limits = (0.1, 0.2)
    click(widget, "continue")
    assert list(layer.contrast_limits) == pytest.approx([0.1, 0.2])
    click(widget, "run")
    assert len(viewer.layers) == 5
    layer.name, kept = "mine", layer.data
    click(widget, "run")
    assert len(viewer.layers) == 6 and layer.data is kept


def test_preview_covers_the_drawn_region_and_resembles_the_whole(viewer, dock, click):
    sharp = scene((96, 96))
    blurred = ci.simulate(sharp, BLUR, snr_db=40)[0]
    viewer.add_image(blurred, name="y")
    viewer.add_image(BLUR, name="psf")
    widget = dock("Reconstruct")
    widget.set_settings(ci.Settings(prior="tv", weight=1e-4, max_iterations=40))
    click(widget, "draw_region")
    viewer.layers["preview region"].add_rectangles([[[39.5, 29.5], [59.5, 59.5]]])
    click(widget, "preview")
    layer = viewer.layers["y preview"]
    assert (layer.data.shape, *layer.translate) == ((20, 30), 40, 30)
    assert widget.session.result.image.size < sharp.size / 4
    whole = ci.reconstruct(blurred, BLUR, widget.settings()).image[0, 40:60, 30:60]
    assert np.abs(layer.data - whole).mean() < 0.2 * np.abs(blurred[40:60, 30:60] - whole).mean()


def test_compare_makes_a_stack_and_a_table(viewer, widget, click):
    for name in ("tv", "wavelet"):
        widget.findChild(QCheckBox, f"compare_{name}").setChecked(True)
    widget.findChild(QLineEdit, "compare_smoothing").setText("1, 8")
    click(widget, "compare")
    stack, table = viewer.layers["solar measurements (synthetic) comparison"], widget.compare.table
    assert stack.data.shape == (4, 3, 32, 32)
    truth = viewer.layers["solar truth (synthetic)"].data
    for row, image in enumerate(stack.data):
        assert float(table.item(row, 2).text()) == pytest.approx(ci.psnr(truth, image), abs=0.006)
    table.cellClicked.emit(3, 0)
    assert viewer.canvas.overlays.text.text.startswith(table.item(3, 0).text())


def test_batch_writes_a_folder_and_reports_a_bad_file(widget, click, tmp_path):
    given = widget.inputs.given()
    ci.write_cube(tmp_path / "in" / "good.npz", given.measurements)
    (tmp_path / "in" / "bad.npz").write_text("not an archive")
    widget.findChild(QLineEdit, "batch_source").setText(str(tmp_path / "in"))
    widget.findChild(QLineEdit, "batch_target").setText(str(tmp_path / "out"))
    click(widget, "run_batch")
    assert "1 done, 0 skipped, 1 failed" in text(widget, "batch_report")
    assert "bad" in text(widget, "batch_report")
    assert any("band means" in label.text() for label in widget.warnings.findChildren(QLabel))
    expected = ci.reconstruct(given.measurements.data, given.psf.data, widget.settings()).image
    (written,) = (tmp_path / "out").glob("good*")
    np.testing.assert_allclose(ci.read_cube(written).data, expected, atol=1e-5)


def test_atoms_are_shown_saved_and_used_again(widget, click, answer, tmp_path):
    widget.set_settings(quick(prior="conv-dictionary", boundary="periodic", max_iterations=3))
    click(widget, "run")
    assert not widget.findChild(QLabel, "atoms").pixmap().isNull()
    answer(tmp_path / "atoms.npz")
    click(widget, "save_dictionary")
    np.testing.assert_allclose(
        load_dictionary(tmp_path / "atoms.npz"), widget.session.result.atoms, atol=1e-6
    )
    assert np.load(tmp_path / "atoms.npz")["kind"] == "convolutional"
    click(widget, "dictionary_browse")
    click(widget, "run")
    assert widget.session.result.settings.prior.dictionary == tmp_path / "atoms.npz"


def test_a_run_outlives_its_inputs_but_not_its_own_layer(
    viewer, widget, start_endless, settle, qtbot, notices
):
    start_endless(widget)
    layer = viewer.layers[RESULT]
    layer.name = "renamed"
    viewer.dims.ndisplay = 3
    for _ in range(3):
        viewer.layers.pop(0)
    drawn = layer.data
    qtbot.waitUntil(lambda: layer.data is not drawn)
    viewer.layers.clear()
    settle(widget)
    assert not viewer.layers and not notices


def test_two_widgets_run_at_once_and_stop_with_their_docks(viewer, widget, start_endless, settle):
    second = ReconstructWidget(viewer)
    viewer.window.add_dock_widget(second, name="second")
    second.set_settings(widget.settings())
    for each in (widget, second):
        start_endless(each)
    assert widget.job.running and second.job.running and len(viewer.layers) == 7
    for each in (widget, second):
        viewer.window.remove_dock_widget(each)
        settle(each)
        assert each.session.result.stop_reason == "stopped"
