"""Files in which the wrong array, or a fill value, could pass for the light."""

import os
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from astropy.io import fits

from napari_convinv.io import read_cube

DATA = np.arange(1, 91, dtype="i2").reshape(3, 5, 6)
HOLED = np.where(DATA == 7, np.nan, DATA)


def check(path, data=DATA, **options):
    for lazy in (False, True):
        cube = read_cube(path, lazy=lazy, **options)
        np.testing.assert_array_equal(np.asarray(cube.data), data, strict=False)
        assert cube.data.shape == data.shape
    return cube


def test_a_virtual_dataset_needs_all_its_sources(refused):
    layout = h5py.VirtualLayout(DATA.shape, DATA.dtype)
    for i, plane in enumerate(DATA):
        with h5py.File(f"frame_{i}.h5", "w") as file:
            file["data"] = plane
        layout[i] = h5py.VirtualSource(f"frame_{i}.h5", "data", plane.shape)
    with h5py.File("x.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    check("x.h5")
    h5py.File("frame_2.h5", "w").close()
    refused("x.h5", "frame_2.h5, which is damaged or lacks")
    os.rename("frame_2.h5", "other.h5")
    refused("x.h5", "frame_2.h5, which is missing")


@pytest.mark.parametrize("signal", [True, False])
@pytest.mark.parametrize("inner", ["/group/data", "/group"])
def test_linked_data_is_not_passed_over_for_the_flat_field(refused, signal, inner):
    os.mkdir("run")
    with h5py.File("run/scan.h5", "w") as file:
        file["group/data"] = DATA
    with h5py.File("run/x.nxs", "w") as file:
        file["detector/flatfield"] = DATA[0]
        file["entry/data"] = h5py.ExternalLink("scan.h5", inner)
        file["entry"].attrs["signal"] = "data" if signal else ""
    check("run/x.nxs")
    os.rename("run/scan.h5", "scan.h5")
    refused("run/x.nxs", "scan.h5, which is missing")
    check("run/x.nxs", DATA[:1], dataset="detector/flatfield")
    with h5py.File("run/x.nxs", "a") as file:
        del file["entry/data"]
        file["entry/data"] = h5py.ExternalLink("../scan.h5", inner)
    refused("run/x.nxs", "outside this file's folder")


@pytest.mark.parametrize("soft", [False, True])
def test_nexus_signal_by_another_name(soft):
    with h5py.File("x.nxs", "w") as file:
        file["entry/detector/frames"], file["entry/detector/sum"] = DATA, DATA * 2
        for group, name in (("scan", "frames"), ("total", "sum")):
            target = f"/entry/detector/{name}"
            file[f"entry/{group}/data"] = h5py.SoftLink(target) if soft else file[target]
            file[f"entry/{group}"].attrs.update(signal="data", axes=["wavelength", ".", "."])
        file["entry/scan/wavelength"], file["entry/start_time"] = (
            [400, 500, 600],
            "2021-02-03T04:05",
        )
        file["entry/scan/up"] = file["entry"]
        file.attrs["default"], file["entry"].attrs["default"] = "entry", "scan"
    cube = check("x.nxs")
    assert list(cube.wavelengths_nm) == [400, 500, 600] and cube.header["date"][:4] == "2021"
    check("x.nxs", dataset="entry/detector/frames")


def test_a_cube_beside_its_statistics_and_a_permuted_copy():
    cards = {"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CTYPE3": "FREQ", "CTYPE4": "STOKES"}
    cards |= {"CRVAL3": 299792458.0, "CDELT3": 299792458.0, "CRPIX3": 1.0, "BUNIT": "Jy/beam"}
    with h5py.File("x.hdf5", "w") as file:
        file["0/DATA"], file["0/SwizzledData/ZYXW"] = DATA[None], DATA[None].T
        file["0/Statistics/XY/HISTOGRAM"] = np.ones((1, 3, 40))
        file["0/Statistics/Z/MAX"] = DATA.max(axis=0)[None]
        file["0/MipMaps/DATA/DATA_XY_2"] = DATA[None, :, ::2, ::2]
        file["0"].attrs.update(cards)
    cube = check("x.hdf5")
    assert cube.wavelengths_nm == pytest.approx([1e9, 5e8, 1e9 / 3]) and not cube.notes
    assert cube.header["unit"] == "Jy/beam" and cube.header["sky"]["CTYPE1"] == "RA---SIN"


def test_hdf5_filters(refused):
    import hdf5plugin

    hdf5plugin.register()
    data = np.tile(DATA, (1, 8, 8))
    for codec in (hdf5plugin.Blosc(), hdf5plugin.Bitshuffle(), hdf5plugin.Zstd()):
        with h5py.File("x.h5", "w") as file:
            file.create_dataset("data", data=data, **codec)
        check("x.h5", data)
    with h5py.File("x.h5", "w") as file:
        file.create_dataset("data", data.shape, "f4", compression=511, allow_unknown_filter=True)
    refused("x.h5", "filter 511")


def test_arrays_that_cannot_be_read_still_count(refused):
    with h5py.File("x.h5", "w") as file:
        file["field"], file["gain"] = (
            np.zeros(DATA.shape, [("real", "f4"), ("imag", "f4")]),
            DATA[0],
        )
    refused("x.h5", "'field' holds complex")
    scipy.io.savemat("x.mat", {"image": scipy.sparse.eye(9).tocsc(), "dark": DATA[0]})
    refused("x.mat", "'image' is a sparse")


def test_unwritten_parts_of_hdf5():
    for fill in (-1, 0):
        with h5py.File("x.h5", "w") as file:
            file.create_dataset("a", DATA.shape, "i2", chunks=(1, 5, 6), fillvalue=fill)[:2] = DATA[
                :2
            ]
        cube = check("x.h5", np.where(DATA > 60, np.nan if fill else 0, DATA))
        assert ("never written" in cube.notes[0]) == (fill == 0)


@pytest.mark.parametrize(
    ("flavour", "kind"),
    [("NETCDF4", kind) for kind in ("i2", "u2", "i4", "u4", "f8")] + [("NETCDF3_CLASSIC", "i2")],
)
def test_netcdf_default_fill(flavour, kind):
    with pytest.importorskip("netCDF4").Dataset("x.nc", "w", format=flavour) as file:
        for name, length in zip(("band", "y", "x"), DATA.shape, strict=True):
            file.createDimension(name, length)
        cube = file.createVariable("radiance", kind, ("band", "y", "x"))
        cube[:2] = DATA[:2]
        cube.scale_factor = 0.5
    check("x.nc", np.where(DATA > 60, np.nan, DATA / 2))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("kind", ["f4", "i2"])
def test_xarray_fill_in_zarr(version, kind):
    data = pytest.importorskip("xarray").Dataset({"a": (("band", "y", "x"), HOLED)})
    encoding = {"a": {"_FillValue": -9999, "dtype": kind}}
    data.to_zarr("x.zarr", zarr_format=version, encoding=encoding, consolidated=False)
    check("x.zarr", HOLED)


@pytest.mark.parametrize("name", ["FillValue", "no_data", "MissingValue", "data ignore value"])
def test_other_names_for_missing_values(name):
    with h5py.File("x.h5", "w") as file:
        file["a"] = DATA
        file["a"].attrs[name] = "7" if " " in name else 7
    check("x.h5", HOLED)


def test_matlab_cells_and_struct_arrays(refused):
    with h5py.File("x.mat", "w", userblock_size=512) as file:
        links = [[file.create_dataset(f"#refs#/{i}", data=p.T).ref] for i, p in enumerate(DATA)]
        file.create_dataset("frames", data=links, dtype=h5py.ref_dtype)
        file["frames"].attrs["MATLAB_class"], file["gain"] = b"cell", DATA[0].T
    with open("x.mat", "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    check("x.mat")
    shots = np.array([(plane, 2.0) for plane in DATA], [("image", object), ("exposure", object)])
    scipy.io.savemat("y.mat", {"shots": shots, "dark": DATA[0]})
    check("y.mat")
    scipy.io.savemat("z.mat", {"c": np.array([DATA[0], DATA[1, :4], 0], object), "gain": DATA[0]})
    refused("z.mat", r"'c\{1\}'.*'c\{2\}'")


@pytest.mark.parametrize("interleave", ["bil", "bip"])
def test_envi_frame_offsets(refused, interleave):
    lines = DATA.transpose((1, 0, 2) if interleave == "bil" else (1, 2, 0))
    Path("x.img").write_bytes(b"".join(b"abc" + line.tobytes() + b"defg" for line in lines))
    fields = (
        f"ENVI\nsamples=6\nlines=5\nbands=3\ndata type=2\nbyte order=0\ninterleave={interleave}"
    )
    Path("x.hdr").write_text(fields + "\nmajor frame offsets = {3, 4}")
    check("x.hdr")
    Path("x.hdr").write_text(fields + "\nminor frame offsets = {3, 4}")
    refused("x.hdr", "frame offsets")


@pytest.mark.parametrize("header", ["x.hdr", "x.tif.hdr"])
def test_an_envi_header_about_a_tiff(header):
    tifffile.imwrite("x.tif", DATA, photometric="minisblack", planarconfig="separate")
    fields = (
        "file type = TIFF\nwavelength = {1, 2, 3}\nwavelength units = um\ndata ignore value = 7"
    )
    Path(header).write_text(f"ENVI\n{fields}")
    for name in (header, "x.tif"):
        assert list(check(name, HOLED).wavelengths_nm) == [1000, 2000, 3000]


def test_tiff_with_its_bands_last(refused):
    data = np.arange(6 * 6 * 9).reshape(6, 6, 9)
    tifffile.imwrite("x.tif", data.astype("u2"))
    refused("x.tif", "band_axis")
    check("x.tif", np.moveaxis(data, 2, 0), band_axis=2)
    tifffile.imwrite("y.tif", data[:5].astype("u2"))
    assert "band_axis" in read_cube("y.tif").notes[0]


def test_imagej_calibration():
    def written(**metadata):
        tifffile.imwrite("x.tif", DATA.astype("u2"), imagej=True, metadata=metadata)
        return "x.tif"

    check(written(cf=0, c0=-32768.0, c1=1.0), DATA - 32768.0)
    check(written(cf=1, c0=1.0, c1=2.0, c2=3.0), 1 + 2.0 * DATA + 3.0 * DATA**2)
    assert "raw values" in check(written(cf=7, c0=1.0)).notes[0]


@pytest.mark.filterwarnings("ignore:Dataset has no geotransform")
def test_gdal_masks_and_sidecars():
    rasterio = pytest.importorskip("rasterio")
    size = {"count": 3, "height": 5, "width": 6, "dtype": "int16"}
    for inside in (True, False):
        choice = rasterio.Env(GDAL_TIFF_INTERNAL_MASK=inside)
        with choice, rasterio.open(f"{inside}.tif", "w", **size) as file:
            file.write(DATA)
            file.write_mask(DATA[0] != 7)
        check(f"{inside}.tif", np.where(DATA[0] == 7, np.nan, DATA))
    with rasterio.open("x.tif", "w", profile="BASELINE", nodata=7, **size) as file:
        file.write(DATA)
        file.scales, file.descriptions = (1, 2, 3), ("450 nm", "500 nm", "550 nm")
    assert Path("x.tif.aux.xml").exists()
    cube = check("x.tif", HOLED * np.reshape([1, 2, 3], (3, 1, 1)))
    assert list(cube.wavelengths_nm) == [450, 500, 550]


def fits_cube(*more, **cards):
    fits.HDUList([fits.PrimaryHDU(DATA, fits.Header(cards)), *more]).writeto(
        "x.fits", overwrite=True
    )
    return check("x.fits")


def test_fits_wavelengths_that_are_easily_misread():
    wave = {"CTYPE3": "WAVE", "CRPIX3": 1, "CUNIT3": "nm", "CRVAL3": 500}
    for key in ("PC003003", "CD003003", "PC03_03"):
        assert list(fits_cube(**wave, **{key: 20}).wavelengths_nm) == [500, 520, 540]
    assert "across the image" in fits_cube(**wave, PC3_1=0.1).notes[0]
    bare = fits_cube(CTYPE3="WAVE", CRPIX3=1, CRVAL3=0.5, CDELT3=0.25)
    assert list(bare.wavelengths_nm) == [500, 750, 1000] and bare.unit_assumed
    gigahertz = fits_cube(CTYPE3="FREQ", CRPIX3=1, CRVAL3=230)
    assert gigahertz.wavelengths_nm is None and "wavelength_unit" in gigahertz.notes[0]
    assert "depth" in fits_cube(CUNIT3="um", CRVAL3=1).notes[0]
    depths = fits_cube(CTYPE3="Z", CUNIT3="um", CRVAL3=1)
    assert (depths.axes, depths.wavelengths_nm) == ("zyx", None)


@pytest.mark.parametrize("tilt", [0, 1])
def test_fits_axes_that_share_a_table(tilt):
    wave, y, x = np.meshgrid([500.0, 520, 565], [1, 2], [3, 4], indexing="ij")
    array = np.stack([x, y, wave + tilt * x], -1)[None]
    column = fits.Column("C", "36D", dim="(3,2,2,3)", array=array)
    cards = {"CTYPE3": "WAVE-TAB", "CUNIT3": "nm", "PS3_0": "T", "PS3_1": "C", "PV3_3": 3}
    cube = fits_cube(fits.BinTableHDU.from_columns([column], name="T"), **cards)
    assert "-TAB" in cube.notes[0] if tilt else list(cube.wavelengths_nm) == [500, 520, 565]


@pytest.mark.parametrize(
    ("unit", "cards", "expected"),
    [
        ("Mm", {"CDELT1": 0.7, "CDELT2": 0.8}, (8e5, 7e5)),
        ("MM", {"CDELT1": 0.7, "CDELT2": 0.8}, (8e-4, 7e-4)),
        ("m", {"CD1_1": 3, "CD1_2": -8, "CD2_1": 4, "CD2_2": 6}, (10, 5)),
        ("m", {"CD1_2": -2, "CD2_1": 2}, (2, 2)),
        (
            "m",
            {"CDELT1": 2, "CDELT2": 2, "PC1_1": 0.6, "PC1_2": -0.8, "PC2_1": 0.8, "PC2_2": 0.6},
            (2, 2),
        ),
    ],
)
def test_fits_pixel_sizes(unit, cards, expected):
    assert fits_cube(CUNIT1=unit, CUNIT2=unit, **cards).voxel_size_m[1:] == pytest.approx(expected)


def test_a_vendors_file_through_bioio(refused, monkeypatch):
    mrc = pytest.importorskip("mrc")
    pytest.importorskip("bioio_dv")
    mrc.save(DATA, "x.dv", zAxisOrder="z", metadata={"wave0": 520, "dx": 0.1, "dy": 0.2, "dz": 0.3})
    cube = check("x.dv")
    assert cube.axes == "zyx" and cube.voxel_size_m == pytest.approx((3e-7, 2e-7, 1e-7))
    os.rename("x.dv", "x.oir")
    refused("x.oir", "No bioio plugin")
    monkeypatch.setitem(sys.modules, "bioio", None)
    refused("x.oir", r"napari-convinv\[microscopes\]")
