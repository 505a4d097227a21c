from dataclasses import replace

import imageio.v3 as iio
import numpy as np
import pytest
from qtpy.QtWidgets import QDialog, QLabel, QLineEdit

import napari_convinv as ci
from napari_convinv.io.design_file import load_design
from napari_convinv.optics import PRESETS, Design, SceneModel, expected_band_errors, expected_error
from napari_convinv.widgets.design import DesignWidget
from napari_convinv.widgets.design.figures import FIGURE_NAMES, noise_level
from napari_convinv.widgets.layers import add_cube, layer_cube

SMALL = Design(wavelengths_nm=(550, 560, 570), rows=32, cols=32, plane_count=2)
SCENE = np.random.default_rng(0).random((3, 20, 24))


@pytest.fixture
def widget(viewer):
    made = DesignWidget(viewer)
    viewer.window.add_dock_widget(made, name="Design photon sieve")
    made.form.set_value(SMALL)
    return made


def type_into(widget, name, text):
    widget.findChild(QLineEdit, name).setText(text)


def test_presets_and_typed_values_drive_the_readouts(widget):
    for name, design in PRESETS.items():
        widget.preset.setCurrentText(name)
        assert widget.form.value() == design
    assert "3.731 to 3.754 m" in widget.readouts.text()
    assert not widget.warnings.text()
    type_into(widget, "pixel_size", "4")
    assert widget.form.value().pixel_size_m == 4e-6
    assert "Undersampled" in widget.warnings.text()
    assert widget.preset.currentText() == "custom"
    widget.form.planes.setCurrentText("Typed distances")
    assert widget.form.value().distances_m == pytest.approx((3.754, 3.742, 3.731), abs=1e-3)


def test_the_plane_count_on_the_form_is_the_designs(widget):
    form = widget.form

    def labels():
        return [each.text() for each in form.findChildren(QLabel) if each.isVisibleTo(form)]

    widget.preset.setCurrentText("visible")
    assert form.planes_used.isVisibleTo(form) and form.planes_used.text() == "16"
    assert labels().count("Plane count") == labels().count("Planes to suggest") == 1
    form.planes.setCurrentText("Evenly spaced")
    assert not form.planes_used.isVisibleTo(form)
    assert labels().count("Plane count") == 1 and "Planes to suggest" not in labels()
    assert len(form.value().plane_distances_m()) == form.fields["plane_count"].value() == 8


def test_the_noise_level_is_where_a_simulated_scene_meets_its_noise():
    side, snr_db = 256, 20
    frequency = np.hypot(*np.meshgrid(*2 * [np.fft.fftfreq(side)]))
    power = np.where((frequency > 0.5 / side) & (frequency <= 0.5), frequency, np.inf) ** -2.0
    power /= power.mean()
    level = noise_level(frequency[0, 1:100], (1, 1, side, side), SceneModel(snr_db))
    np.testing.assert_allclose(level**2 * power[0, 1:100], 10 ** (-snr_db / 10), rtol=0.08)


def test_separability_draws_the_noise_level_of_the_expected_snr(widget, viewer, qtbot):
    viewer.show()
    widget.tabs.setCurrentIndex(1)
    view, levels = widget.pictures.view, []
    widget.pictures.choice.setCurrentText("Separability")
    for snr_db in (30, 50):
        widget.scene_model.set_values({"expected_snr_db": snr_db})
        qtbot.waitUntil(lambda snr_db=snr_db: f"{snr_db} dB" in view.caption.text(), timeout=30_000)
        (line,) = (each for each in view.canvas.listDataItems() if each.name() == "Noise level")
        levels.append(line.yData)
    np.testing.assert_allclose(levels[0], 10 * levels[1])


def test_the_expected_error_follows_the_design_and_the_exposure(widget, viewer, qtbot):
    viewer.show()
    widget.tabs.setCurrentIndex(1)
    view = widget.pictures.view
    widget.pictures.choice.setCurrentText("Expected error")
    for design, photons in ((SMALL, 100), (replace(SMALL, wavelengths_nm=(600, 550)), 5000)):
        widget.form.set_value(design)
        widget.scene_model.set_values({"exposure_photons": photons, "band_correlation": 0.5})
        qtbot.waitUntil(lambda n=photons: f"{n} photons" in view.caption.text(), timeout=30_000)
        scene = SceneModel(band_correlation=0.5, exposure_photons=photons)
        points = zip(design.wavelengths_nm, 100 * expected_band_errors(design, scene), strict=True)
        (line,) = view.canvas.listDataItems()
        np.testing.assert_allclose(np.transpose(line.getData()), sorted(points))
        assert view.canvas.viewRange()[1][0] == 0
    assert "band correlation 0.5" in view.caption.text()
    assert "Band means are left out" in view.caption.text()


def test_a_mistake_is_named_and_nothing_is_added(widget, viewer, click, notices):
    mistakes = [
        ("diameter", "wide", "diameter"),
        ("smallest_hole", "9000", "8 times"),
        ("wavelengths_nm", "", "no wavelengths"),
    ]
    for name, text, cause in mistakes:
        type_into(widget, name, text)
        assert cause in widget.warnings.text()
        click(widget, "add_psfs")
        assert cause in notices[-1]
        widget.preset.setCurrentText("solar")
        assert widget.form.value() == PRESETS["solar"]
    assert not len(viewer.layers)


def test_wavelengths_come_from_a_layer(widget, viewer, notices):
    widget.source.choose(add_cube(viewer, ci.Cube(SCENE, np.array([500.5, 600, 700])), "scene"))
    assert widget.form.value().wavelengths_nm == (500.5, 600, 700)
    widget.source.choose(viewer.add_image(SCENE, rgb=False))
    assert "no wavelengths" in notices[-1]


def test_psfs_are_added_once_hidden_and_with_no_slider(widget, viewer, click):
    widget.form.fields["model"].set_value("airy")
    click(widget, "add_psfs")
    click(widget, "add_psfs")
    (layer,) = viewer.layers
    assert not layer.visible and viewer.dims.ndim == 2
    np.testing.assert_array_equal(layer_cube(layer).data, replace(SMALL, model="airy").bank().data)


@pytest.mark.parametrize("settings", [{}, {"noise": "poisson", "boundary": "periodic", "seed": 3}])
def test_simulation_matches_the_script_and_remembers_its_settings(widget, viewer, click, settings):
    viewer.add_image(SCENE, rgb=False, scale=(1, 2, 2))
    widget.simulation.set_values(settings)
    click(widget, "simulate")
    layer = viewer.layers[-1]
    np.testing.assert_array_equal(layer.data, ci.simulate(SCENE, SMALL.bank().data, **settings))
    assert layer.metadata["boundary"] == settings.get("boundary", "open")
    assert list(layer.scale) == [1, 2, 2]
    if settings:
        photons = layer.data / layer.metadata["gain"]
        np.testing.assert_allclose(photons, np.rint(photons))
    click(widget, "contributions")
    assert widget.contributions.figure.columns == ("550", "560", "570", "sum")


def test_a_missing_or_mismatched_scene_is_refused(widget, viewer, click, notices):
    click(widget, "simulate")
    assert "no scene" in notices[-1]
    viewer.add_image(SCENE[:2], rgb=False)
    click(widget, "simulate")
    assert "2 bands" in notices[-1]


def test_suggested_planes_fill_the_form_and_survive_saving(widget, click, answer, tmp_path):
    click(widget, "suggest")
    suggested = widget.form.value()
    assert len(suggested.distances_m) == 2
    assert expected_error(suggested) < expected_error(replace(SMALL, distances_m="even"))
    answer(tmp_path / "mine.json")
    click(widget, "save_design")
    assert load_design(tmp_path / "mine.json") == suggested
    widget.preset.setCurrentText("solar")
    click(widget, "load_design")
    assert widget.form.value() == suggested
    answer(tmp_path / "holes.csv")
    click(widget, "export_holes")
    assert len((tmp_path / "holes.csv").read_text().splitlines()) == 1 + SMALL.hole_count


def test_cancelling_adds_nothing(widget, viewer, click):
    widget.form.set_value(replace(PRESETS["visible"], band_width_nm=100))
    click(widget, "add_psfs", wait=False)
    click(widget, "cancel")
    assert not len(viewer.layers)
    assert widget.status.text() == "Cancelled."


def test_every_picture_is_drawn_and_follows_the_design(
    widget, viewer, qtbot, click, answer, tmp_path
):
    viewer.show()
    widget.tabs.setCurrentIndex(1)
    view, seen = widget.pictures.view, []
    for name in FIGURE_NAMES:
        widget.pictures.choice.setCurrentText(name)
        qtbot.waitUntil(lambda: view.figure not in [None, *seen], timeout=30_000)
        seen.append(view.figure)
    assert [figure.curves is None for figure in seen] == [True, False, False, False, False, True]
    answer(tmp_path / "holes.png")
    click(widget, "picture_png")
    assert iio.imread(tmp_path / "holes.png")[..., :3].std() > 20
    click(widget, "picture_enlarge")
    assert widget.findChild(QDialog).close()
    type_into(widget, "diameter", "1.2")
    qtbot.waitUntil(lambda: "10 zones" in view.caption.text(), timeout=30_000)
