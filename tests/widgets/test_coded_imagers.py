import numpy as np

import napari_convinv as ci
from napari_convinv.optics import Design
from napari_convinv.samples import make_sample
from napari_convinv.widgets import sample_data
from napari_convinv.widgets.design import DesignWidget
from napari_convinv.widgets.layers import add_cube, layer_cube

NM = (510, 550, 590, 630)
SCENE = make_sample("visible", 32).truth.data[::4]


def test_the_sample_runs_with_its_aperture(viewer, user):
    for data, attributes, _ in sample_data.cassi(32):
        viewer.add_image(data, **attributes)
    user.press("run")
    outcome = user.widget.results.outcome
    assert outcome.result.image.shape == (16, 32, 32) and outcome.psnr > 17
    assert outcome.cube.wavelengths_nm[0] == 510
    for name in ("before_after", "uncertainty"):
        user.press(name)
    assert viewer.layers[-1].data.shape == (16, 32, 32)


def test_files_take_the_roles_of_mask_and_curves(user, settle, tmp_path):
    psf = Design(wavelengths_nm=NM, distances_m="even", plane_count=2, rows=15, cols=15).bank()
    (tmp_path / "camera.csv").write_text("nm,R,G\n500,0,1\n700,1,0.2\npattern,R,G\npattern,G,R")
    masks = {"scene_mask": ci.optics.random_aperture((32, 32))}
    masks["response_curves"] = tmp_path / "camera.csv"
    y = ci.simulate(SCENE, psf, **masks)
    for name, cube in (("frames", y), ("psf", psf), ("coded_aperture", masks["scene_mask"])):
        ci.write_cube(tmp_path / f"{name}.npz", cube)
    user.widget.open([tmp_path])
    settle(user.widget)
    user.press("run")
    expected = ci.reconstruct(y, psf, **masks).image
    np.testing.assert_allclose(user.widget.results.outcome.result.image, expected, atol=1e-4)


def test_the_designer_simulates_each_mask(viewer, user, click):
    add_cube(viewer, ci.Cube(SCENE, NM), "scene", "scene")
    user.widget.steps.turn_to("PSF").pages.turn_to("Sieve")
    designer = user.widget.findChild(DesignWidget)
    design = Design(wavelengths_nm=NM, distances_m="even", plane_count=3, rows=15, cols=15)
    for mask, name in (("coded aperture", "scene_mask"), ("filter array", "detector_mask")):
        designer.form.set_value(design)
        designer.code.set_values({"mask": mask})
        designer.scene.choose(viewer.layers["scene"])
        click(designer, "simulate")
        click(user.widget, "run")
        result = user.widget.results.outcome.result
        assert result.settings.changed().keys() & {"scene_mask", "detector_mask"} == {name}
        assert ci.psnr(SCENE, result.image) > 20


def test_a_finer_result_lies_on_its_frames(viewer, user, tmp_path):
    y = ci.Cube(np.repeat(SCENE[:1], 3, 0), pixel_size_m=2e-6)
    frames = add_cube(viewer, y, "y", "measurements")
    add_cube(viewer, ci.Cube(np.outer([1, 2, 1], [1, 2, 1]) / 16), "psf", "psf")
    user.widget.form.set_values({"upsample": 2})
    user.press("run")
    result = viewer.layers["y reconstruction"]
    assert result.data.shape == (64, 64) and layer_cube(result).pixel_size_m == 1e-6
    np.testing.assert_allclose(
        result.data_to_world((0.5, 0.5)), frames.data_to_world((0, 0, 0))[1:], atol=1e-9
    )
    user.press("save_result", tmp_path / "x.ome.tif")
    assert ci.read_cube(tmp_path / "x.ome.tif").pixel_size_m == 1e-6
