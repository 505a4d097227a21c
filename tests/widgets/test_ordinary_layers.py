"""Layers as other plugins leave them: channels, colour photographs, scales and units."""

import imageio.v3 as iio
import numpy as np
import pytest
from qtpy.QtWidgets import QAbstractButton, QCheckBox, QComboBox, QLabel, QLineEdit
from scipy import ndimage
from skimage import data

import napari_convinv as ci
from napari_convinv.widgets.channels import stacked_psfs
from napari_convinv.widgets.layers import layer_cube

QUICK = ci.Settings(prior="tv", weight=1e-3, max_iterations=5)
STACK = ndimage.gaussian_filter(np.random.default_rng(0).random((2, 6, 24, 28)), (0, 1, 1, 1))
SCALE = (0.3, 0.1, 0.1)


def spot(sigma, radius, ndim=3):
    return ndimage.gaussian_filter(np.pad(np.ones((1,) * ndim), radius), sigma, mode="constant")


@pytest.fixture
def widget(dock):
    made = dock("Reconstruct")
    made.set_settings(QUICK)
    return made


@pytest.fixture
def channels(viewer):
    return viewer.add_image(STACK, channel_axis=0, scale=SCALE, name=["dapi", "gfp"])


def test_another_image_is_no_psf(viewer, widget):
    stars = ndimage.gaussian_filter(1.0 * (np.random.default_rng(0).random((96, 96)) > 0.998), 1)
    viewer.add_image(data.camera()[:96, :96], name="a")
    for image in (stars, data.coins()[40:80, 50:100], data.astronaut()[:20, :20]):
        viewer.add_image(image)
        assert widget.inputs.psf.layer is None
    whole = viewer.add_image(np.fft.ifftshift(spot(2, 48, 2)[:96, :96]), name="b")
    assert (widget.inputs.measurements.layer.name, widget.inputs.psf.layer) == ("a", whole)


@pytest.mark.parametrize("names", [["psf", "psf"], ["psf gfp", "psf dapi"]])
def test_each_channel_is_deconvolved_with_its_own_psf(viewer, widget, channels, click, names):
    psfs = [spot(0.7, 2), spot(1.1, 3)]
    assert widget.inputs.psf.layer is None
    for name, psf in zip(names, psfs[:: 1 if names[0] == "psf" else -1], strict=True):
        viewer.add_image(psf, name=name, rgb=False, scale=SCALE)
    assert widget.inputs.sentence.text().endswith("2 channels of 6 planes of 24 x 28, with 2 PSFs.")
    click(widget, "run")
    for source, image, psf in zip(channels, STACK, psfs, strict=True):
        layer = viewer.layers[f"{source.name} reconstruction"]
        alone = ci.reconstruct(image, psf, QUICK, axes="zyx").image
        np.testing.assert_allclose(layer.data, alone, atol=1e-4)
        assert (layer.colormap.name, layer.blending) == (source.colormap.name, source.blending)
        assert (tuple(layer.scale), layer.axis_labels) == (SCALE, ("z", "y", "x"))
    click(widget, "before_after")
    assert [each.colormap.name for each in viewer.layers][-2:] == ["magenta", "green"]

    widget.findChild(QCheckBox, "channel_1").setChecked(False)
    assert not any(each.name.startswith("before") for each in viewer.layers)
    click(widget, "run")
    assert widget.session.result.image.shape == STACK.shape[1:]


def test_psfs_of_odd_and_even_sizes_keep_their_origins():
    stack = stacked_psfs([np.pad([[1.0]], ((2, 1), (1, 1))), np.pad([[1.0]], ((1, 1), (3, 2)))])
    assert stack.shape == (2, 4, 6) and list(stack[:, 2, 3]) == [1, 1]


def test_an_additive_result_is_not_added_to_its_input(viewer, widget, click):
    source = viewer.add_image(STACK[0, 0], name="y", blending="additive", colormap="cyan")
    viewer.add_image(spot(1, 2, 2), name="psf")
    click(widget, "run")
    assert not source.visible
    viewer.layers.remove("y reconstruction")
    assert source.visible


@pytest.mark.parametrize(("units", "factor"), [(None, 1), ("µm", 1), ("nm", 1e3)])
def test_two_channels_are_deconvolved_and_saved_in_six_clicks(
    viewer, user, notices, tmp_path, units, factor
):
    scale = tuple(factor * np.array(SCALE))
    first, _ = viewer.add_image(STACK, channel_axis=0, scale=scale, units=units and [units] * 3)
    extent = viewer.layers.extent
    user.widget.set_settings(QUICK)
    assert viewer.dims.axis_labels[0] == "z"
    user.press("offer_microscope")
    typed = (user.widget.findChild(QLineEdit, name).text() for name in ("pixel_nm", "spacing_nm"))
    assert tuple(typed) == ("100", "300")
    user.widget.findChild(QLineEdit, "emissions_nm").setText("460, 600")
    user.press("use_microscope")
    np.testing.assert_array_equal(viewer.layers.extent.world, extent.world)
    assert (viewer.layers.units, viewer.dims.nsteps) == (extent.units, STACK.shape[1:])
    user.press("run")
    user.press("save_result", tmp_path / "out.ome.tif")
    assert user.clicks <= 6 and not notices
    blue, red = user.widget.session.given.psf.data
    assert blue.max() > 1.3 * red.max() and viewer.layers[-1].units == first.units
    saved = ci.read_cube(tmp_path / "out.ome.tif").ordered("czyx")
    np.testing.assert_array_equal(saved.data, user.widget.session.result.image)
    assert saved.voxel_size_m == pytest.approx((3e-7, 1e-7, 1e-7))
    assert saved.header["band_names"] == [layer.name for layer in viewer.layers][:2]


def test_a_photograph_with_no_psf_is_sharpened_and_saved_in_five_clicks(
    viewer, user, notices, tmp_path
):
    sharp = data.chelsea()[60:190, 110:260]
    blurred = ndimage.gaussian_filter(sharp * 1.0, (1.5, 1.5, 0)).round().astype(np.uint8)
    viewer.add_image(blurred, name="cat")
    user.press("estimate_psf")
    user.press("run")
    user.press("save_result", tmp_path / "cat.png")
    assert user.clicks <= 5 and not notices
    layer, saved = viewer.layers["cat reconstruction"], iio.imread(tmp_path / "cat.png")
    assert layer.rgb and list(layer.contrast_limits) == pytest.approx([0, 255], abs=0.1)
    assert np.std(saved - 1.0 * sharp) < 0.8 * np.std(blurred - 1.0 * sharp)
    layer.save(str(tmp_path / "menu.png"), plugin="napari-convinv")
    np.testing.assert_array_equal(iio.imread(tmp_path / "menu.png"), saved)

    user.press("change_data")
    user.press("open_files", tmp_path / "cat.png")
    assert user.widget.inputs.measurements.layer.rgb
    np.testing.assert_array_equal(user.widget.inputs.measurements.layer.data, saved)


def test_a_file_is_opened_as_the_psf_whatever_its_name(viewer, widget, click, answer, tmp_path):
    ci.write_cube(tmp_path / "night.npz", STACK[0, 0])
    ci.write_cube(tmp_path / "raw measurement.npz", spot(1, 20, 2))
    answer(tmp_path / "night.npz")
    click(widget, "open_files")
    answer(tmp_path / "raw measurement.npz")
    click(widget, "open_psf")
    chosen = widget.inputs.measurements.layer, widget.inputs.psf.layer
    assert [layer.name for layer in chosen] == ["night", "raw measurement"]
    assert viewer.dims.nsteps[-2:] == (24, 28) and widget.inputs.given().psf.data.shape[-1] == 41


def test_a_3d_psf_serves_the_next_stack_too(viewer, widget, click, notices):
    first, second = (viewer.add_image(volume) for volume in STACK)
    widget.inputs.measurements.choose(first)
    blur = widget.steps.turn_to("PSF").pages.turn_to("Simple blur")
    blur.form.set_values({"blur_depth": 2.0})
    click(blur, "use_blur")
    widget.inputs.measurements.choose(second)
    click(widget, "run")
    assert widget.session.result.settings.axes == "zyx" and not notices


def test_a_2d_psf_blurs_each_plane_of_a_z_stack(viewer, widget, click):
    viewer.add_image(STACK[0], name="y", scale=SCALE, units="µm")
    viewer.add_image(spot(1, 2, 2), name="psf", scale=SCALE[1:], units="µm")
    click(widget, "run")
    voxel = {"axes": "zyx", "voxel_size_m": (3e-7, 1e-7, 1e-7)}
    expected = ci.reconstruct(STACK[0], spot(1, 2, 2)[None], QUICK, **voxel).image
    np.testing.assert_allclose(viewer.layers["y reconstruction"].data, expected, atol=1e-5)


def test_a_refusal_is_said_once(viewer, widget, click, qtbot, notices):
    viewer.add_image(STACK[0], name="y")
    viewer.add_image(np.ones((5, 2, 3, 3)), name="psf", rgb=False)
    qtbot.waitUntil(lambda: "6 measurements" in widget.estimate.text())
    click(widget, "run")
    shown = [each.text() for each in widget.findChildren(QLabel) if each.isVisibleTo(widget)]
    assert sum("6 measurements" in text for text in shown) == 1


@pytest.mark.parametrize(
    ("known", "labels", "scale"),
    [
        ({"axes": "zyx", "voxel_size_m": (3e-7, 1e-7, 1e-7)}, "z y x", SCALE),
        ({"axes": "tyx", "pixel_size_m": 2e-6}, "time y x", (1, 2, 2)),
        ({"wavelengths_nm": np.arange(500, 560, 10)}, "wavelength y x", (1, 1, 1)),
    ],
)
def test_a_files_voxel_size_and_axes_reach_its_layer(viewer, dock, tmp_path, known, labels, scale):
    cube = ci.Cube(STACK[0], **known)
    ci.write_cube(tmp_path / "stack.h5", cube)
    (layer,) = viewer.open(tmp_path / "stack.h5", plugin="napari-convinv")
    assert (viewer.dims.axis_labels, tuple(layer.scale)) == (tuple(labels.split()), scale)
    assert layer_cube(layer).voxel_size_m == cube.voxel_size_m
    if cube.pixel_size_m:
        assert str(layer.units[-1]) == "micrometer"
        layer.scale = (*scale[:1], 0.05, 0.05)
        assert layer_cube(layer).pixel_size_m == 5e-8


def test_contrast_follows_the_inputs_through_the_psfs_sum(viewer, widget, click):
    viewer.add_image(STACK[0, 0], name="y", contrast_limits=(0.4, 0.52), gamma=0.8)
    viewer.add_image(np.full((2, 2), 0.5), name="psf")
    click(widget, "run")
    layer = viewer.layers["y reconstruction"]
    assert (*layer.contrast_limits, layer.gamma) == pytest.approx((0.2, 0.26, 0.8))


def test_a_galaxy_stays_visible_among_bright_stars(viewer, widget, click):
    random, psf = np.random.default_rng(0), spot(1.5, 6, 2)
    scene = 100 + 300 * np.exp(-np.hypot(*np.mgrid[-48:48, -48:48]) / 8)
    scene[tuple(random.integers(0, 32, (2, 6)))] += 1e5
    viewer.add_image(random.poisson(ndimage.convolve(scene, psf)).astype(float), name="sky")
    viewer.add_image(psf, name="psf")
    click(widget, "run")
    layer = viewer.layers["sky reconstruction"]
    low, high = layer.contrast_limits
    galaxy, sky = (
        layer.colormap.map((np.median(part) - low) / (high - low))[0, 0]
        for part in (layer.data[44:52, 44:52], layer.data[80:, 80:])
    )
    assert galaxy > sky + 0.2 and sky < 0.15


def test_a_spectral_cube_is_in_colour_until_a_band_is_asked_for(viewer, widget, click):
    viewer.open_sample("napari-convinv", "visible", size=32)
    click(widget, "run")
    composite, bands = viewer.layers[-2:]
    expected = ci.analysis.colour_view(layer_cube(bands))
    np.testing.assert_array_equal(composite.data, expected)
    assert composite.rgb and composite.visible and not bands.visible
    assert viewer.canvas.overlays.text.text == "True colour, 510 to 660 nm"
    assert viewer.dims.axis_labels[0] == "wavelength"
    for is_shown in (True, False):
        click(widget, "single_bands")
        assert bands.visible == is_shown
    viewer.dims.set_current_step(0, 0)
    assert bands.visible and viewer.canvas.overlays.text.text == "510 nm"
    assert widget.findChild(QAbstractButton, "single_bands").isChecked()
    viewer.layers.remove(bands)
    assert composite not in viewer.layers


def paired(widget):
    return {channel.name: psf.name for channel, psf in widget.inputs.chosen().included}


def test_channels_keep_their_psfs_and_ticks(viewer, widget, dock):
    viewer.add_image(STACK[0, :3], channel_axis=0, name=["a", "b", "c"])
    for nm in (460, 520, 610):
        viewer.add_image(spot(nm / 500, 2, 2), name=f"psf {nm}")
    widget.findChild(QComboBox, "psf_1").setCurrentText("psf 610")
    widget.findChild(QCheckBox, "channel_2").setChecked(False)
    viewer.layers.move(0, 3)
    widget.inputs.measurements.choose(viewer.layers["b"])
    assert paired(widget) == {"a": "psf 460", "b": "psf 610"}
    viewer.window.remove_dock_widget(widget)
    again = dock("Reconstruct")
    assert paired(again) == {"a": "psf 460", "b": "psf 610"}
    viewer.layers.remove("a")
    assert paired(again)["b"] == "psf 610"


def test_psfs_can_be_opened_one_at_a_time(widget, channels, click, answer, tmp_path):
    for name in ("b_dapi", "b_gfp"):
        ci.write_cube(tmp_path / f"{name}.npz", spot(1, 2))
        answer(tmp_path / f"{name}.npz")
        click(widget, "offer_open")
    assert paired(widget) == {"dapi": "b_dapi", "gfp": "b_gfp"}


def test_two_additive_images_stay_apart(viewer, widget):
    for names in (["a", "b"], ["c", "d"]):
        viewer.add_image(STACK, channel_axis=0, name=names, blending="additive")
    widget.inputs.measurements.choose(viewer.layers["b"])
    assert [layer.name for layer in widget.inputs.others.channels] == ["a", "b"]


def test_a_layers_time_step_is_read(viewer):
    cube = layer_cube(viewer.add_image(STACK[0], scale=(5, 0.1, 0.1), units=("s", "µm", "µm")))
    assert (cube.axes, cube.header["time_step_s"], cube.voxel_size_m) == (
        "tyx",
        5,
        (None, 1e-7, 1e-7),
    )


@pytest.mark.parametrize("is_rgb", [False, True])
def test_channels_and_colours_are_previewed_compared_and_reported(
    viewer, widget, click, answer, notices, tmp_path, is_rgb
):
    image = np.moveaxis(255 * STACK[0, :3], 0, -1).astype(np.uint8)
    look = {"rgb": True, "name": "a"} if is_rgb else {"channel_axis": 2, "name": ["a", "b", "c"]}
    viewer.add_image(image, **look)
    viewer.add_image(spot(1, 2, 2), name="psf")
    click(widget, "draw_region")
    viewer.layers["preview region"].add_rectangles([[[4, 4], [16, 16]]])
    click(widget, "preview")
    assert viewer.layers["a preview"].data.shape[:2] == (13, 13)
    click(widget, "run")
    assert "a preview" not in viewer.layers and not viewer.layers["preview region"].visible
    assert viewer.layers["a reconstruction"].thumbnail[16, 16, :3].mean() < 200
    viewer.add_image(data.camera())
    answer(tmp_path / "report.html")
    click(widget, "save_report")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<h2>Residual" in page and ("<h3>B</h3>" in page) != is_rgb
    widget.findChild(QCheckBox, "compare_baseline").setChecked(True)
    click(widget, "compare")
    assert viewer.dims.axis_labels[0] == "run" and viewer.dims.nsteps[0] == 2 and not notices
