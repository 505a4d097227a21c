import dask.array as da
import numpy as np
import pytest
import tifffile

from napari_convinv import Cube
from napari_convinv.cli import main
from napari_convinv.io import AssumptionWarning, read_cube, read_psf, read_series, write_cube

DATA = np.arange(4 * 8 * 9, dtype="f4").reshape(4, 8, 9)


@pytest.mark.parametrize("lazy", [False, True])
def test_band_range_crop_and_binning(lazy):
    write_cube("x.h5", Cube(DATA, [1, 2, 3, 4], 1e-6, metadata={"boundary": "periodic"}))
    cube = read_cube("x.h5", bands=(1, 3), crop=(2, 8, 0, 5), binning=2, lazy=lazy)
    assert np.array_equal(cube.data, DATA[1:3, 2:, :4].reshape(2, 3, 2, 2, 2).mean(axis=(2, 4)))
    assert list(cube.wavelengths_nm) == [2, 3] and cube.pixel_size_m == 2e-6
    assert cube.metadata["boundary"] == "open"


@pytest.mark.parametrize(("size", "factor"), [(20, 2), (21, 3), (24, 4), (23, 4)])
def test_binning_a_psf_keeps_its_sum_and_origin(size, factor):
    profile = np.maximum(6 - abs(np.arange(size) - size // 2), 0.0)
    np.save("p.npy", np.outer(profile, profile))
    (psf,) = read_psf("p.npy", binning=factor).data
    assert psf.sum() == pytest.approx(profile.sum() ** 2)
    assert np.average(np.arange(len(psf)), weights=psf.sum(0)) == pytest.approx(len(psf) // 2)


def test_a_file_named_as_a_psf_is_binned_as_one_unless_it_has_another_role():
    image = np.pad(np.ones((3, 3)), 5)
    tifffile.imwrite("psf_sample.tif", image)
    with pytest.warns(AssumptionWarning, match="as a PSF"):
        named = read_cube("psf_sample.tif", binning=2)
    assert np.array_equal(named.data, read_psf("psf_sample.tif", binning=2).data)
    assert read_cube("psf_sample.tif", binning=2, role="scene").data.sum() == image.sum() / 4


@pytest.mark.parametrize(
    ("options", "boundary"),
    [({"binning": 2}, "periodic"), ({"binning": 3}, "open"), ({"crop": (0, 8, 0, 8)}, "periodic")],
)
def test_only_a_whole_frame_stays_periodic(options, boundary):
    write_cube("x.npz", Cube(DATA[..., :8], metadata={"boundary": "periodic"}))
    assert read_cube("x.npz", **options).metadata["boundary"] == boundary


def test_a_binned_gain_still_gives_the_variance_of_the_noise():
    counts = np.random.default_rng(0).poisson(20, (1, 200, 200))
    write_cube("x.npz", Cube(0.5 * counts, metadata={"noise": "poisson", "gain": 0.5}))
    cube = read_cube("x.npz", binning=2)
    assert cube.data.var() == pytest.approx(cube.metadata["gain"] * cube.data.mean(), rel=0.05)


@pytest.mark.parametrize("ending", [".npy", ".npz", ".hdr", ".fits", ".tif", ".h5", ".zarr"])
def test_large_files_open_lazily(ending, monkeypatch):
    write_cube(f"x{ending}", DATA)
    monkeypatch.setattr("napari_convinv.io.loading.LAZY_BYTES", 100)
    monkeypatch.setattr("napari_convinv.io.formats.npz.LAZY_BYTES", 100)
    data = read_cube(f"x{ending}").data
    assert isinstance(data, da.Array)
    assert np.array_equal(data[2, ::-2, 1::3], DATA[2, ::-2, 1::3])


def test_an_unlabelled_axis_is_announced_or_refused(refused):
    np.save("first.npy", DATA)
    with pytest.warns(AssumptionWarning, match="bands, rows, cols"):
        read_cube("first.npy")
    np.save("last.npy", np.asfortranarray(DATA.T))
    refused("last.npy", r"2 \(4 long\) with band_axis=")
    assert np.array_equal(read_cube("last.npy", band_axis=-1).data, DATA.swapaxes(1, 2))
    np.savez("named.npz", data=DATA.T, wavelengths_nm=[1, 2, 3, 4])
    assert read_cube("named.npz").data.shape == (4, 9, 8) and not read_cube("named.npz").notes


def test_time_series():
    series = np.stack([DATA, DATA + 1])
    tifffile.imwrite("x.tif", series, imagej=True, metadata={"axes": "TCYX"})
    assert np.array_equal(read_cube("x.tif").data, series)
    assert np.array_equal(read_cube("x.tif", index=1).data, DATA + 1)
    assert np.array_equal(read_series("x.tif").data, series)
    tifffile.imwrite("y.tif", DATA, imagej=True, metadata={"axes": "TYX"})
    assert read_series("y.tif").data.shape == (4, 1, 8, 9)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"dataset": "y"}, "choose from 'x'"),
        ({"band_axis": 3}, "0 to 2"),
        ({"bands": (2, 9)}, "there are 4"),
        ({"crop": (1, 2)}, "4 whole numbers"),
        ({"binning": 20}, "8 x 9"),
        ({"wavelengths": "1, 2, 3"}, "3 wavelengths for 4 bands"),
        ({"wavelength_unit": "kg"}, "no spectral unit"),
        ({"index": 1}, "no further axis"),
        ({"bins": 2}, "no reading option"),
    ],
)
def test_bad_options(refused, options, cause):
    np.save("x.npy", DATA)
    refused("x.npy", cause, **options)


def test_info(capsys):
    np.savez("x.npz", a=DATA, b=DATA, wavelengths=[400, 500, 600, 700])
    assert main(["info", "x.npz"]) == 1
    assert "--dataset" in capsys.readouterr().err
    assert main(["info", "x.npz", "--dataset", "b", "--bands", "1,3"]) == 0
    shown = capsys.readouterr().out
    assert "2 x 8 x 9" in shown and "500 to 600 nm (unit assumed)" in shown
