import numpy as np
import pytest
from scipy import ndimage

import napari_convinv as ci
from napari_convinv.batch import BatchOptions, run_batch, sweep, vary
from napari_convinv.model.axes import Axes
from napari_convinv.model.blur import Blur
from napari_convinv.pipeline.plan import plan_chunks

PSF = ndimage.gaussian_filter(np.pad([[[1.0]]], 2), (1, 0.8, 1.2))
VOXEL = (2e-7, 1e-7, 1e-7)


def measured(shape, axes):
    random = np.random.default_rng(0)
    widths = [2 * (letter in "zyx") for letter in axes]
    scene = 1.0 + (ndimage.gaussian_filter(random.standard_normal(shape), widths) > 0)
    blurred = ndimage.gaussian_filter(scene, np.array(widths) / 2)
    return (blurred + 0.03 * random.standard_normal(shape)).astype(np.float32)


def test_a_file_gives_one_result_with_its_axes_and_resumes(tmp_path, settings, ends):
    cube = ci.Cube(measured((3, 2, 5, 16, 18), "tczyx"), axes="tczyx", voxel_size_m=VOXEL)
    ci.write_cube(tmp_path / "in" / "movie.ome.tif", cube)
    arguments = tmp_path / "in", PSF, tmp_path / "out", settings, BatchOptions(workers=1)
    events = run_batch(*arguments)
    next(event for event in events if event.stage == "Solving pieces" and event.done >= 2)
    events.close()
    events = list(run_batch(*arguments))
    assert min(event.done for event in events if event.stage == "Solving pieces") >= 2
    saved = ci.read_cube(ends(events)["movie"].path)
    assert saved.axes == "tczyx" and saved.voxel_size_m == pytest.approx(VOXEL)
    np.testing.assert_allclose(saved.data, ci.reconstruct(cube, PSF, settings).image, atol=1e-4)
    assert ends(run_batch(*arguments))["movie"].status == "skipped"


def test_tiles_of_a_volume_leave_no_seam(tmp_path, ends):
    y, dead = measured((70, 60, 6), "yxz"), np.zeros((70, 60), bool)
    y[30, 40], dead[30, 40] = 50, True
    settings = ci.make_settings(axes="yxz", dead_pixels=dead, max_iterations=40)
    psf, options = PSF.transpose(1, 2, 0), BatchOptions(tile=36, overlap=12)
    event = ends(run_batch(y, psf, tmp_path, settings, options))["result"]
    saved, whole = ci.read_cube(event.path), ci.reconstruct(y, psf, settings).image
    assert saved.metadata["record"]["tiles"] == {"rows": 2, "cols": 2, "overlap": 12}
    assert np.std(saved.data.transpose(1, 2, 0) - whole) < 0.3 * np.std((y - whole)[~dead])
    refused = ci.make_settings(settings, support=~dead)
    assert "support" in ends(run_batch(y, psf, tmp_path / "b", refused, options))["result"].message


def test_a_large_volume_is_cut_to_fit():
    settings, bank = ci.make_settings(axes="kzyx"), np.ones((1, 1, 31, 63, 63))
    axes, chunking = Axes("kzyx", (1, 64, 2048, 2048)), BatchOptions(memory_gb=4).chunking
    window = (1, *plan_chunks(axes, Blur.of(bank), settings, chunking).largest_frame)
    assert ci.estimate(window, bank, settings).memory_bytes < 4e9


def test_a_sweep_takes_named_axes(settings, ends):
    y = measured((4, 12, 12, 2), "zyxc")
    variants = vary(ci.make_settings(settings, axes="zyxc"), smoothing=[1, 2])
    for label, event in ends(sweep(y, PSF, variants)).items():
        expected = ci.reconstruct(y, PSF, variants[label]).image
        np.testing.assert_allclose(event.result.image, expected, atol=1e-5)
