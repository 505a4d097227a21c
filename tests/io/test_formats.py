"""Each format's pitfalls, in small files written by its usual library."""

import json
import os
import pickle
from pathlib import Path

import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile
import zarr
from astropy.io import fits

from napari_convinv.io import read_cube, read_psf, write_cube

DATA = np.arange(1, 91, dtype="i2").reshape(3, 5, 6)
LAST = np.moveaxis(DATA, 0, 2)
HOLED = np.where(DATA == 7, np.nan, DATA * 0.5 + 2)


def check(path, data=DATA, wavelengths=None, **options):
    for lazy in (False, True):
        cube = read_cube(path, lazy=lazy, **options)
        np.testing.assert_array_equal(np.asarray(cube.data), data)
        assert cube.data.shape == data.shape and cube.data.dtype.isnative
    assert cube.wavelengths_nm == (wavelengths and pytest.approx(wavelengths))
    return cube


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ({"CTYPE3": "AWAV", "CUNIT3": "Angstrom", "CRVAL3": 5000, "CD3_3": 10}, [500, 501, 502]),
        ({"CTYPE3": "WAVE", "CRVAL3": 5e-7, "CDELT3": 1e-8, "PC3_3": 2}, [500, 520, 540]),
        ({"CTYPE3": "WAVN", "CUNIT3": "cm-1", "CRVAL3": 1000, "CDELT3": 500}, [1e4, 2e4 / 3, 5e3]),
        ({"CTYPE3": "FREQ", "CRVAL3": 299792458, "CDELT3": 299792458}, [1e9, 5e8, 1e9 / 3]),
        (
            {"CTYPE3": "WAVE-LOG", "CUNIT3": "nm", "CRVAL3": 400, "CDELT3": 400 * np.log(2)},
            [400, 800, 1600],
        ),
        (
            {"CTYPE3": "WAVE-F2W", "CUNIT3": "nm", "CRVAL3": 400, "CDELT3": 100},
            [400, 1600 / 3, 800],
        ),
        ({"CTYPE3": "WAVE", "CUNIT3": "nm", "CRVAL3": 1, "DC-FLAG": 1}, [10, 100, 1000]),
        ({"CTYPE3": "VRAD", "CRVAL3": 7000}, None),
        ({"CTYPE3": "Time", "CUNIT3": "s", "CRVAL3": 8532}, None),
    ],
)
def test_fits_spectral_axes(cards, expected):
    fits.writeto("x.fits", DATA[None], fits.Header(cards | {"CRPIX3": 1}))
    check("x.fits", DATA, expected)


def test_fits_scaling_compression_and_extensions():
    hdu = fits.CompImageHDU(DATA, name="DATA")
    fits.HDUList([fits.PrimaryHDU(), hdu, fits.ImageHDU(DATA * 0, name="STAT")]).writeto("x.fz")
    check("x.fz")
    check("x.fz", DATA * 0, dataset="stat")
    hdu = fits.PrimaryHDU(LAST)
    hdu.header.update(BSCALE=0.5, BZERO=2, BLANK=7, CTYPE1="WAVE", CUNIT1="um", CRVAL1=0)
    hdu.writeto("y.fits.gz")
    check("y.fits.gz", HOLED, [1000, 2000, 3000])


def test_psf_bank_from_fits_extensions():
    planes = [
        fits.ImageHDU(DATA[i % 3], fits.Header({"WAVE0": 1 + i % 3, "WAVEUNIT": "um"}))
        for i in range(6)
    ]
    fits.HDUList([fits.PrimaryHDU(), *planes]).writeto("x.fits")
    bank = read_psf("x.fits", measurements=2)
    assert np.array_equal(bank.data, [DATA, DATA]) and list(bank.wavelengths_nm) == [1e3, 2e3, 3e3]
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(DATA), fits.ImageHDU(-DATA)]).writeto("y.fits")
    assert np.array_equal(read_psf("y.fits").data, [DATA, -DATA])


def test_matlab_5(refused):
    scipy.io.savemat("x.mat", {"s": {"hsi": LAST, "wl": [400, 500, 600]}, "labels": DATA[0]})
    assert check("x.mat", DATA, [400, 500, 600]).unit_assumed
    scipy.io.savemat(
        "y.mat", {"Y": DATA.reshape(3, -1, order="F"), "H": 5, "W": 6, "A": LAST[..., :2]}
    )
    refused("y.mat", "'Y'.*'A'.*dataset=")
    check("y.mat", dataset="Y")
    cells = np.empty((2, 3), object)
    for k, s in np.ndindex(2, 3):
        cells[k, s] = DATA[s] * (k + 1)
    scipy.io.savemat("z.mat", {"array": np.stack([LAST, LAST * 2], 3), "cells": cells})
    for name in ("array", "cells"):
        assert np.array_equal(read_psf("z.mat", name).data, [DATA, DATA * 2])
    scipy.io.savemat("c.mat", {"field": LAST * 1j})
    refused("c.mat", "complex")


def test_matlab_73():
    with h5py.File("x.mat", "w", userblock_size=512) as file:
        file["hsi"], file["text"] = LAST.T, np.ones((4, 4), "u2")
        file["hsi"].attrs["MATLAB_class"], file["text"].attrs["MATLAB_class"] = b"int16", b"char"
    with open("x.mat", "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    check("x.mat")


def test_tiff_flavours(monkeypatch):
    items = "".join(
        f'<Item name="{name}" sample="{i}">{value}</Item>'
        for i in range(3)
        for name, value in {"SCALE": 0.5, "OFFSET": 2, "CENTRAL_WAVELENGTH_UM": i + 1}.items()
    )
    tags = [(42112, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>"), (42113, "s", 0, "7")]
    how = {"photometric": "minisblack", "metadata": None, "compression": "lzw"}
    tifffile.imwrite("geo.tif", LAST, planarconfig="contig", extratags=tags, byteorder=">", **how)
    check("geo.tif", HOLED, [1000, 2000, 3000])
    metadata = {"axes": "CYX", "unit": "um", "Labels": ["450 nm", "500 nm", "550 nm"]}
    tifffile.imwrite("ij.tif", DATA, imagej=True, resolution=(4, 4), metadata=metadata)
    assert check("ij.tif", DATA, [450, 500, 550]).pixel_size_m == pytest.approx(2.5e-7)
    for plane in DATA:
        tifffile.imwrite("appended.tif", plane, append=True)
    check("appended.tif")
    monkeypatch.setattr("napari_convinv.io.formats.tiff.LAZY_BYTES", 0)
    tifffile.imwrite("tiled.tif", DATA, tile=(16, 16), **how)
    check("tiled.tif", DATA[:, 1:4, 2:5], crop=(1, 4, 2, 5))


@pytest.mark.parametrize("flavour", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_netcdf(flavour):
    with pytest.importorskip("netCDF4").Dataset("x.nc", "w", format=flavour) as file:
        for name, length in {"y": 5, "x": 6, "wavelength": 3}.items():
            file.createDimension(name, length)
        cube = file.createVariable("radiance", "i2", ("y", "x", "wavelength"), fill_value=7)
        cube[:] = LAST
        cube.scale_factor, cube.add_offset = 0.5, 2.0
        file.createVariable("lat", "f4", ("y", "x"))[1:] = 1
        scale = file.createVariable("wavelength", "f8", ("wavelength",))
        scale[:], scale.units = [1, 2, 3], "micrometres"
    assert not check("x.nc", HOLED, [1000, 2000, 3000]).notes
    assert np.isnan(read_cube("x.nc", "lat").data).sum() == 6


def test_hdf5_prefers_the_stack_with_wavelengths_to_the_largest():
    with h5py.File("x.h5", "w") as file:
        file["photo"], file["run/data"], file["run/lambda"] = (
            np.ones((9, 9, 4)),
            LAST,
            [4e-7, 5e-7, 6e-7],
        )
        file["run/lambda"].attrs["units"] = "m"
    assert "'photo'" in check("x.h5", DATA, [400, 500, 600]).notes[0]


def test_hyperspy_energy_loss_is_no_wavelength():
    with h5py.File("x.hspy", "w") as file:
        file["e/data"] = LAST
        for i, (name, unit) in enumerate([("y", "nm"), ("x", "nm"), ("Energy loss", "eV")]):
            axis = {"name": name, "units": unit, "navigate": i < 2, "scale": 2.0, "offset": 700.0}
            file.create_group(f"e/axis-{i}").attrs.update(axis)
    assert check("x.hspy").pixel_size_m == pytest.approx(2e-9)


def test_ome_zarr_takes_the_full_resolution():
    group = zarr.open_group("x.zarr", mode="w")
    group["s0"], group["s1"] = DATA[None, :, None], DATA[None, :, None, ::2, ::2]
    levels = [{"path": "s0"}, {"path": "s1"}]
    group.attrs["ome"] = {"multiscales": [{"axes": list("tczyx"), "datasets": levels}]}
    assert not check("x.zarr").notes


def test_folders_and_lists(refused):
    os.mkdir("bands")
    for name, plane in zip(("b2", "b10", "b100"), DATA.astype("u2") * 700, strict=True):
        Path(f"bands/{name}.PNG").write_bytes(imagecodecs.png_encode(plane))
    Path("bands/._b2.png").write_text("A resource fork")
    check("bands", DATA.astype("u2") * 700)
    check(["bands/b10.PNG", "bands/b2.PNG"], DATA[:2].astype("u2") * 700)
    Path("bands/wavelengths.txt").write_text("1 um\n2 um\n3 um")
    check("bands", DATA.astype("u2") * 700, [1000, 2000, 3000])
    Path("bands/b5.png").write_bytes(imagecodecs.png_encode(np.ones((4, 4), "u1")))
    refused("bands", "b2.PNG is 5 x 6 and b5.png is 4 x 4")


def test_psf_bank_from_folders():
    for k, s in np.ndindex(2, 3):
        for name in (f"flat/psf_{k}_{(0.45, 0.5, 0.55)[s]}um.tif", f"nested/{k}/{s}.tif"):
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            tifffile.imwrite(name, DATA[s] * (k + 1))
    for folder in ("flat", "nested"):
        assert np.array_equal(read_psf(folder).data, [DATA, DATA * 2])
    assert read_psf("flat").wavelengths_nm == pytest.approx([450, 500, 550])


@pytest.mark.parametrize("ending", [".tif", ".img", ".fits", ".h5", ".mat", ".npy", ".npz"])
def test_truncated_files(refused, ending):
    write_cube(f"x{ending}", np.ones((4, 40, 40)))
    whole = Path(f"x{ending}").read_bytes()
    for kept in (len(whole) * 3 // 4, len(whole) // 3):
        Path(f"x{ending}").write_bytes(whole[:kept])
        refused(f"x{ending}", "truncated" if ending == ".npz" else f"bytes, but there are {kept}")
    Path(f"x{ending}").write_bytes(whole[:20])
    refused(f"x{ending}", "truncated")


def test_headers_that_claim_a_terabyte(refused):
    with open("x.npy", "wb") as stream:
        header = {"descr": "<f8", "fortran_order": False, "shape": (5000,) * 3}
        np.lib.format.write_array_header_1_0(stream, header)
    fits.writeto("x.fits", DATA)
    Path("x.fits").write_bytes(
        Path("x.fits").read_bytes().replace(b"           6 ", b" 90000000000 ")
    )
    tifffile.imwrite("x.tif", DATA[0], metadata=None)
    with tifffile.TiffFile("x.tif", mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength"):
            file.pages[0].tags[tag].overwrite(10**6)
    with h5py.File("x.h5", "w") as file:
        file.create_dataset("cube", (5000,) * 3, "f8", chunks=True)
    zarr.create_array("x.zarr", shape=(5000,) * 3, dtype="f8")
    for ending in (".npy", ".fits", ".tif", ".h5", ".zarr"):
        refused(f"x{ending}", r"\d{13} bytes")


def test_pickles_are_never_loaded(refused):
    np.save("x.npy", np.array([{}]))
    np.savez("x.npz", cube=np.array([{}]))
    Path("y.npy").write_bytes(pickle.dumps(DATA))
    zarr.create_array("x.zarr", data=DATA, zarr_format=2)
    node = Path("x.zarr/.zarray")
    node.write_text(json.dumps(json.loads(node.read_text()) | {"filters": [{"id": "pickle"}]}))
    for name in ("x.npy", "x.npz", "y.npy", "x.zarr"):
        refused(name, "pickle")
    np.savez("y.npz", cube=DATA, extra=np.array([{}]))
    check("y.npz")
