import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_convinv as ci
from napari_convinv.cli import main
from napari_convinv.io.replay import make_recipe

QUICK = {"prior": "tv", "weight": 0.01, "max_iterations": 3}
FLAGS = "-q --prior tv --weight 0.01 --max-iterations 3"
PSF = ndimage.gaussian_filter(np.pad([[[1.0]]], 2), (1, 0.8, 0.6))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def convinv(line):
    return main(line.split())


@pytest.mark.filterwarnings("ignore::napari_convinv.io.AssumptionWarning")
@pytest.mark.parametrize(
    ("axes", "shape"),
    [("zyx", (5, 9, 8)), ("yxc", (9, 8, 3)), ("tzyxc", (2, 4, 9, 8, 2)), ("yx", (9, 8))],
)
def test_the_flag_names_the_axes_as_the_file_stores_them(axes, shape):
    y, psf = np.random.default_rng(0).random(shape), PSF if "z" in axes else PSF[2]
    np.save("y.npy", y)
    np.save("psf.npy", psf)
    assert convinv(f"reconstruct y.npy --psf psf.npy --axes {axes} -o x.ome.tif {FLAGS}") == 0
    assert convinv("reconstruct y.npy --psf psf.npy --settings x.ome.tif -o again.npz -q") == 0
    expected = ci.Cube(ci.reconstruct(y, psf, axes=axes, **QUICK).image, axes=axes)
    for name in ("x.ome.tif", "again.npz"):
        saved = ci.read_cube(name)
        assert saved.axes == expected.axes
        np.testing.assert_array_equal(saved.data, expected.data)


def test_a_file_supplies_its_axes_and_voxel_size_and_the_run_replays(tmp_path):
    y = np.random.default_rng(0).random((4, 2, 9, 8), np.float32)
    psfs = np.stack([PSF, PSF**2 / np.sum(PSF**2)]).astype(np.float32)
    how = {"imagej": True, "resolution": (10, 10)}
    metadata = {"axes": "ZCYX", "spacing": 0.3, "unit": "um"}
    tifffile.imwrite("y.tif", y, metadata=metadata, **how)
    tifffile.imwrite("psf.tif", psfs.swapaxes(0, 1), metadata=metadata, **how)
    assert convinv(f"reconstruct y.tif --psf psf.tif -o x.ome.zarr {FLAGS}") == 0
    saved = ci.read_cube("x.ome.zarr")
    expected = ci.reconstruct(y, psfs, axes="zcyx", voxel_size_m=(3, 1, 1), **QUICK).image
    np.testing.assert_allclose(saved.ordered("zcyx").data, expected, atol=1e-5)
    assert saved.voxel_size_m == pytest.approx((3e-7, 1e-7, 1e-7))

    inputs = ci.read_cube("y.tif"), ci.read_psf("psf.tif"), ci.load_settings("x.ome.zarr")
    recipe, names = make_recipe(*inputs, tmp_path), {}
    exec(recipe.as_python(), names)
    np.testing.assert_allclose(names["result"].image, expected, atol=1e-5)


def test_a_wrong_count_of_letters_is_refused(capsys):
    np.save("y.npy", np.ones((4, 8, 8)))
    np.save("psf.npy", PSF)
    assert convinv("reconstruct y.npy --psf psf.npy --axes czyx -o x.npz") != 0
    assert "one letter for each of its 3 axes" in capsys.readouterr().err
