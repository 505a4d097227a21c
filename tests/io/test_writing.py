import errno
import itertools
import os
import shutil
from pathlib import Path

import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import zarr
from astropy.io import fits
from astropy.wcs import WCS

from napari_convinv import ConvinvError, Cube
from napari_convinv.io import SAVE_FORMATS, read_cube, save_settings, write_cube

ENDINGS = [endings[0] for endings in SAVE_FORMATS.values() if endings[0] != ".npy"]
FIXTURES = Path(__file__).parents[1] / "fixtures"
DATA = np.arange(60, dtype="f4").reshape(3, 4, 5)
CUBE = Cube(DATA, [400, 410.5, 500], 7.5e-6, metadata={"name": "={é},\n<'&\">\\"})


def assert_same(cube, other):
    assert np.array_equal(cube.data, other.data, equal_nan=True)
    for name in ("wavelengths_nm", "pixel_size_m"):
        found, expected = getattr(cube, name), getattr(other, name)
        assert found is None if expected is None else found == pytest.approx(expected, 1e-12, 0)
    assert (cube.metadata, cube.unit_assumed) == (other.metadata, other.unit_assumed)


@pytest.mark.parametrize("ending", ENDINGS)
def test_round_trips(ending):
    rng = np.random.default_rng(0)
    for i, dtype in enumerate(["?", "i1", "u1", ">i2", "u2", "u4", "i8", "u8", "f2", ">f4", "f8"]):
        data = rng.uniform(0, 100, rng.integers(1, 5, (3, 3, 4, 6)[i % 4])).astype(dtype)
        if data.dtype.kind == "f":
            data.flat[0] = np.nan
        bands = data.shape[-3]
        values = [rng.uniform(10, 3000, bands), 33.3 + 0.1 * np.arange(bands), None][i % 3]
        cube = Cube(data, values, (1e-6 / 3, None)[i % 2], i == 3, metadata=CUBE.metadata)
        write_cube(f"é x{ending}", cube)
        assert_same(read_cube(f"é x{ending}", lazy=i == 4), cube)


@pytest.mark.parametrize("ending", ENDINGS)
def test_files_of_format_version_1_still_open(ending):
    assert_same(read_cube(FIXTURES / f"cube_v1{ending}"), CUBE)


def test_the_usual_readers_agree():
    for ending in ENDINGS:
        write_cube(f"x{ending}", CUBE)
    found = []
    with tifffile.TiffFile("x.ome.tif") as file:
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        values = [channel["EmissionWavelength"] for channel in pixels["Channel"]]
        found.append((file.asarray(), values, pixels["PhysicalSizeX"] * 1e-6))
    with fits.open("x.fits", memmap=False) as file:
        wcs = WCS(file[0].header, fobj=file)
        x, _, metres = wcs.wcs_pix2world([1] * 3, [0] * 3, range(3), 0)
        found.append((file[0].data, metres * (1e9 if wcs.wcs.cunit[2] == "m" else 1), x[0]))
    with h5py.File("x.h5") as file:
        found.append((file["cube"][()], file["cube"].dims[0][0][()], file["pixel_size_m"][()]))
    mat = scipy.io.loadmat("x.mat", squeeze_me=True)
    found.append((np.moveaxis(mat["cube"], 2, 0), mat["wavelengths_nm"], mat["pixel_size_m"]))
    with np.load("x.npz") as file:
        found.append((file["cube"], file["wavelengths_nm"], file["pixel_size_m"]))
    image = pytest.importorskip("spectral").open_image("x.hdr")
    size = float(image.metadata["pixel size"][0])
    found.append((image.open_memmap(interleave="bsq"), image.bands.centers, size))
    group = zarr.open_group("x.ome.zarr", mode="r")
    pytest.importorskip("ome_zarr_models.v04").Image.from_zarr(group)
    values = [float(each["label"].split()[0]) for each in group.attrs["omero"]["channels"]]
    scale = group.attrs["multiscales"][0]["datasets"][0]["coordinateTransformations"][0]["scale"]
    found.append((group["0"][:], values, scale[-1] * 1e-6))
    for data, values, size in found:
        assert np.array_equal(data, DATA) and size == pytest.approx(7.5e-6)
        assert values == pytest.approx(CUBE.wavelengths_nm)


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_full_disk_leaves_the_old_file_whole(ending, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "full")

    write_cube(f"x{ending}", CUBE)
    before = sorted(os.listdir())
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ConvinvError, match="No space"):
        write_cube(f"x{ending}", np.ones((2, 2, 2)))
    assert_same(read_cube(f"x{ending}"), CUBE)
    assert sorted(os.listdir()) == before


@pytest.mark.parametrize("ending", ENDINGS)
def test_lazy_data_saves_over_its_own_file(ending):
    write_cube(f"x{ending}", CUBE)
    write_cube(f"x{ending}", read_cube(f"x{ending}", lazy=True).data + da.ones((3, 4, 5), chunks=2))
    assert np.array_equal(read_cube(f"x{ending}").data, DATA + 1)


@pytest.mark.parametrize("ending", [".hdr", ".ome.zarr"])
@pytest.mark.parametrize("call", ["replace", "fsync"])
def test_a_failure_at_any_step_leaves_the_old_cube_in_place(ending, call, monkeypatch):
    real, step = getattr(os, call), 0

    def failing(*arguments):
        if next(calls) == step:
            raise OSError(errno.EIO, "failed")
        real(*arguments)

    write_cube(f"x{ending}", CUBE)
    before = sorted(os.listdir())
    monkeypatch.setattr(os, call, failing)
    while True:
        calls = itertools.count()
        try:
            write_cube(f"x{ending}", DATA + 1)
            break
        except ConvinvError:
            assert_same(read_cube(f"x{ending}"), CUBE)
            step += 1
        finally:
            assert sorted(os.listdir()) == before
    assert step >= 2 and np.array_equal(read_cube(f"x{ending}").data, DATA + 1)


@pytest.mark.parametrize("ending", [".hdr", ".ome.zarr"])
def test_a_kill_between_renames_loses_nothing_and_mixes_nothing(ending, monkeypatch):
    def photographed(source, target, real=os.replace):
        if ".partial" not in str(target):
            moments.append(Path(shutil.copytree("live", f"moment{len(moments)}")))
        real(source, target)

    moments, name = [], f"x{ending}"
    write_cube(f"live/{name}", CUBE)
    monkeypatch.setattr(os, "replace", photographed)
    write_cube(f"live/{name}", DATA + 1)
    assert len(moments) >= 2
    for folder in moments:
        if not (folder / name).exists():
            (kept,) = folder.glob("*.previous")
            with pytest.raises(ConvinvError, match=kept.name):
                read_cube(folder / name)
            shutil.copytree(kept, folder if ending == ".hdr" else folder / name, dirs_exist_ok=True)
        assert_same(read_cube(folder / name), CUBE)


def test_arguments_of_the_wrong_kind_are_refused():
    with pytest.raises(ConvinvError, match="name first"):
        write_cube(CUBE, "x.npz")
    with pytest.raises(ConvinvError, match="no file to read"):
        read_cube([DATA])
    with pytest.raises(ConvinvError, match="make_settings"):
        save_settings("x.json", {"prior": "tv"})


def test_saving_a_header_spares_a_namesake():
    write_cube("x.hdr", CUBE)
    os.remove("x.img")
    Path("x.py").write_text("mine")
    write_cube("x.hdr", CUBE)
    assert Path("x.py").read_text() == "mine"
    assert_same(read_cube("x.hdr"), CUBE)


def test_nothing_is_replaced_unasked():
    write_cube("x.hdr", CUBE)
    with pytest.raises(ConvinvError, match="--overwrite"):
        write_cube("x.img", CUBE, overwrite=False)
    os.mkdir("mine.zarr")
    shutil.copy("x.hdr", "mine.zarr")
    with pytest.raises(ConvinvError, match="other contents"):
        write_cube("mine.zarr", CUBE)
    with pytest.raises(ConvinvError, match=r"\.ome\.tif"):
        write_cube("x.jpg", CUBE)


@pytest.mark.parametrize(
    "arguments",
    [(np.ones(3),), (DATA * 1j,), (DATA[:0],), (DATA, [1, 2]), (DATA, [1, 2, -3]), (DATA, None, 0)],
)
def test_bad_cubes(arguments):
    with pytest.raises(ConvinvError):
        Cube(*arguments)
