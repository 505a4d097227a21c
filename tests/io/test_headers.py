"""A result keeps its place in the world, as the readers of each field see it."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS

from napari_convinv import Cube, reconstruct
from napari_convinv.cli import main
from napari_convinv.io import SAVE_FORMATS, DroppedWarning, read_cube, result_cube, write_cube
from napari_convinv.io.labels import scene_like

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
DATA = np.random.default_rng(0).random((3, 16, 20), dtype="f4")
PART = {"bands": (1, 3), "crop": (3, 16, 4, 19), "binning": 2}
DATE = "2020-01-02T03:04:05"
SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.1, "CRVAL2": 62.2, "CRPIX1": 9.5}
SKY |= {"CRPIX2": 7.0, "RADESYS": "FK5", "EQUINOX": 1990.0, "BUNIT": "Jy", "DATE-OBS": DATE}
WAVE = {"CTYPE3": "AWAV", "CUNIT3": "Angstrom", "CRPIX3": 1, "CRVAL3": 6500}
STEPS = {"CDELT1": -0.01, "CDELT2": 0.02, "CDELT3": 1.25}
MATRIX = {"CD1_1": -0.01, "CD1_2": 0.004, "CD2_1": 0.003, "CD2_2": 0.02}
QUICK = "--prior tv --weight 0.01 --max-iterations 2"


def old_pixels(col, row):
    """Where the centres of `PART`'s pixels lie in the whole."""
    return 4.5 + 2 * np.asarray(col), 3.5 + 2 * np.asarray(row)


def save_delta():
    np.savez("psf.npz", psf=np.eye(3)[:, :, None, None] * np.pad([[1.0]], 1))


@pytest.mark.parametrize(
    "cards",
    [
        STEPS,
        STEPS | {"CROTA2": 30},
        STEPS | {"PC001001": 0.6, "PC001002": -0.8, "PC002001": 0.8, "PC002002": 0.6},
        MATRIX | {"CD3_3": 1.25},
        STEPS | {"CTYPE3": "VRAD", "CUNIT3": "km/s", "RESTFRQ": 1.4e9},
        STEPS | {"CTYPE3": "FREQ", "CUNIT3": "GHz"},
    ],
)
def test_sky_after_a_crop_and_binning(cards):
    fits.writeto("x.fits", DATA, fits.Header(SKY | WAVE | cards))
    assert write_cube("y.fits", read_cube("x.fits", **PART)) == ()
    old, new = (WCS(fits.getheader(name)) for name in ("x.fits", "y.fits"))
    col, row, band = [0, 6], [5, 1], np.array([0, 1])
    expected = old.all_pix2world(*old_pixels(col, row), band + 1, 0)
    np.testing.assert_allclose(new.all_pix2world(col, row, band, 0), expected, rtol=1e-12)
    assert list(new.wcs.ctype) == list(old.wcs.ctype) and new.wcs.restfrq == old.wcs.restfrq
    assert (new.wcs.radesys, new.wcs.equinox) == ("FK5", 1990)


def test_a_distorted_image_in_an_extension():
    cards = SKY | MATRIX | {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP"}
    cards |= {"A_ORDER": 3, "B_ORDER": 2, "A_2_1": 1e-3, "B_0_2": 1e-2}
    primary = fits.PrimaryHDU(header=fits.Header({"DATE-OBS": cards.pop("DATE-OBS")}))
    fits.HDUList([primary, fits.ImageHDU(DATA[0], fits.Header(cards))]).writeto("x.fits")
    write_cube("y.fits", read_cube("x.fits", **PART | {"bands": None}))
    old, new = WCS(fits.getheader("x.fits", 1)), WCS(fits.getheader("y.fits"))
    expected = old.all_pix2world(*old_pixels([0, 6], [5, 1]), 0)
    np.testing.assert_allclose(new.all_pix2world([0, 6], [5, 1], 0), expected, rtol=1e-12)
    assert new.wcs.dateobs == DATE


@pytest.mark.parametrize("way", ["command", "batch", "python"])
def test_a_result_keeps_its_inputs_header(way):
    fits.writeto("x.fits", DATA, fits.Header(SKY | WAVE | STEPS))
    save_delta()
    if way == "python":
        cube = read_cube("x.fits")
        psf = np.load("psf.npz")["psf"]
        result = reconstruct(cube.data, psf, prior="tv", weight=0.01, max_iterations=2)
        write_cube("out/x.fits", result_cube(result, cube))
    else:
        words = "reconstruct -o out/x.fits" if way == "command" else "batch -o out --format fits"
        assert main(f"{words} x.fits --psf psf.npz {QUICK}".split()) == 0
    header = fits.getheader("out/x.fits")
    assert all(header[key] == value for key, value in (SKY | WAVE | STEPS).items())


def test_each_item_of_a_batch_has_its_own_date_and_says_what_it_lacks(capsys):
    header = {"date": DATE, "time_step_s": 60, "unit": "Jy"}
    write_cube("x.h5", Cube([DATA, DATA], axes="tcyx", header=header))
    save_delta()
    assert main(f"batch x.h5 --psf psf.npz -o out {QUICK}".split()) == 0
    dates = [read_cube(path).header["date"] for path in sorted(Path("out").glob("*.tif"))]
    assert dates == [DATE, "2020-01-02T03:05:05"]
    assert capsys.readouterr().err.count("no field for the unit") == 2


def test_other_bands_keep_the_place_but_not_the_names():
    header = {"sky": SKY, "band_names": list("abc"), "air": True, "unit": "Jy"}
    like = scene_like(Cube(DATA, header=header), Cube(np.ones((3, 2, 3, 3)), [400, 500]))
    assert like.header == {"sky": SKY, "unit": "Jy"} and list(like.wavelengths_nm) == [400, 500]


@pytest.fixture
def rasterio():
    return pytest.importorskip("rasterio")


LOCAL = "+proj=laea +lat_0=51 +lon_0=9 +ellps=GRS80 +units=m"
UPRIGHT, TURNED = (30, 0, 5e5, 0, -20, 42e5), (24, 18, 5e5, 18, -24, 42e5)


@pytest.mark.parametrize(
    ("source", "target", "crs", "transform"),
    [
        ("x.tif", "y.tif", "EPSG:32633", UPRIGHT),
        ("x.tif", "y.tif", LOCAL, TURNED),
        ("x.tif", "y.ome.tif", "EPSG:32633", UPRIGHT),
        ("x.tif", "y.img", "EPSG:32733", TURNED),
        ("x.tif", "y.img", "EPSG:27700", UPRIGHT),
        ("x.tif", "y.nc", "EPSG:32633", UPRIGHT),
        ("x.tif", "y.nc", "EPSG:4326", (0.1, 0, 10, 0, -0.1, 50)),
        ("x.img", "y.img", LOCAL, TURNED),
        ("x.img", "y.tif", "EPSG:4326", (0.1, 0, 10, 0, -0.1, 50)),
        ("x.img", "y.tif", LOCAL, UPRIGHT),
    ],
)
def test_maps_after_a_crop_and_binning(rasterio, source, target, crs, transform):
    driver = "ENVI" if source == "x.img" else "GTiff"
    place = {"crs": crs, "transform": rasterio.Affine(*transform)}
    with rasterio.open(source, "w", driver, 20, 16, 3, dtype="float32", **place) as file:
        file.write(DATA)
        file.update_tags(AREA_OR_POINT="Point" if crs == LOCAL else "Area")
    cube = read_cube(source, **PART)
    assert write_cube(target, cube) == ()
    with (
        rasterio.open(source) as old,
        rasterio.open(f"netcdf:{target}:cube" if ".nc" in target else target) as new,
    ):
        expected = old.transform * tuple(np.add(old_pixels([0, 6], [5, 1]), 0.5))
        np.testing.assert_allclose(
            new.transform * (np.array([0.5, 6.5]), np.array([5.5, 1.5])), expected, 1e-12
        )
        assert new.crs.to_dict() == old.crs.to_dict()
        assert "ome" in target or np.array_equal(new.read(), cube.data)
    again = read_cube(target)
    assert np.array_equal(again.data, cube.data)
    assert again.header["map"]["transform"] == pytest.approx(cube.header["map"]["transform"])


def test_envi_fields(rasterio):
    DATA.tofile("x.img")
    Path("x.hdr").write_text(
        "ENVI\nsamples=20\nlines=16\nbands=3\ndata type=4\ninterleave=bsq\nbyte order=0\n"
        "map info={UTM, 2.5, 3, 500000, 4200000, 30, 30, 33, North, WGS-84, units=Meters}\n"
        "wavelength={0.4, 0.5, 0.6}\nwavelength units=um\nfwhm={0.01, 0.02, 0.03}\n"
        f"bbl={{1, 0, 1}}\nband names={{a, b, c}}\nacquisition time={DATE}Z\n"
    )
    for name in ("y.img", "y.tif"):
        assert write_cube(name, read_cube("x.hdr", bands=(1, 3))) == ()
        with rasterio.open("x.img") as old, rasterio.open(name) as new:
            assert new.transform == old.transform and new.crs.to_epsg() == 32633
            assert new.descriptions[0][0] == "b" and float(new.tags(1)["wavelength"]) == 500
    image = pytest.importorskip("spectral").open_image("y.hdr")
    assert image.bands.bandwidths == [20, 30] and image.metadata["bbl"] == [0, 1]
    assert image.metadata["acquisition time"] == f"{DATE}Z"


def test_a_world_file(rasterio):
    tifffile.imwrite("x.tif", DATA[0], metadata=None)
    Path("x.tfw").write_text("30\n1\n2\n-20\n500000\n4200000\n")
    write_cube("y.tif", read_cube("x.tif"))
    with rasterio.open("x.tif") as old, rasterio.open("y.tif") as new:
        assert new.transform == old.transform


@pytest.mark.parametrize("ending", [".h5", ".nc"])
def test_xarray_finds_its_coordinates(rasterio, ending):
    xarray = pytest.importorskip("xarray")
    times = np.array(["2020-01-01", "2020-01-05"], "M8[ns]")
    axes = {"time": times, "wavelength": ("wavelength", [0.4, 0.5, 0.6], {"units": "um"})}
    axes["lat"] = ("lat", np.linspace(50, 47, 16), {"units": "degrees_north"})
    axes["lon"] = ("lon", np.linspace(8, 9.9, 20), {"units": "degrees_east"})
    old = xarray.DataArray([DATA, DATA], axes, list(axes), "light", {"units": "W m-2"})
    old.to_netcdf("x.nc", engine="netcdf4")
    cube = read_cube("x.nc", **PART)
    assert write_cube(f"y{ending}", cube) == ()
    expected = old[:, 1:3, 3:15, 4:18].coarsen(lat=2, lon=2).mean()
    with xarray.open_dataset(f"y{ending}", engine="netcdf4") as file:
        new = file["cube"]
        assert new.dims == old.dims and new.units == "W m-2" and list(new.wavelength) == [500, 600]
        xarray.testing.assert_allclose(*(a.drop_vars("wavelength") for a in (new, expected)))
    write_cube("y.tif", read_cube("x.nc", index=1))
    with rasterio.open("y.tif") as file:
        assert file.xy(0, 19) == pytest.approx((9.9, 50)) and file.units[0] == "W m-2"
        assert file.tags()["ACQUISITIONDATETIME"] == "2020-01-05T00:00:00"


@pytest.mark.parametrize("shape", [(3, 4, 5), (2, 3, 4, 5), (2, 2, 2, 3, 4, 5)])
def test_any_hdf5_result_is_netcdf(shape):
    write_cube("x.h5", Cube(np.ones(shape), [400, 500, 600], voxel_size_m=(1, 2, 3)))
    with pytest.importorskip("netCDF4").Dataset("x.h5") as file:
        assert file["cube"].dimensions[-3:] == ("wavelength", "y", "x")
        assert file["cube"][:].sum() == np.prod(shape)


def test_oblong_pixels_and_the_date_of_an_ome_tiff():
    given = {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.25}
    metadata = given | {"axes": "CYX", "AcquisitionDate": DATE, "Channel": {"Name": list("abc")}}
    tifffile.imwrite("x.ome.tif", DATA, photometric="minisblack", metadata=metadata)
    save_delta()
    assert main(f"reconstruct x.ome.tif --psf psf.npz -o y.ome.tif {QUICK}".split()) == 0
    image = tifffile.xml2dict(tifffile.tiffcomment("y.ome.tif"))["OME"]["Image"]
    assert given.items() <= image["Pixels"].items() and image["AcquisitionDate"] == DATE
    assert [channel["Name"] for channel in image["Pixels"]["Channel"]] == list("abc")


@pytest.mark.parametrize("ending", [endings[0] for endings in SAVE_FORMATS.values()])
def test_what_a_format_cannot_hold_is_named_and_comes_back(ending, recwarn):
    fits.writeto("x.fits", DATA, fits.Header(SKY | WAVE | STEPS))
    notes = " ".join(write_cube(f"y{ending}", read_cube("x.fits")))
    warned = any(each.category is DroppedWarning for each in recwarn)
    assert ("sky coordinates" in notes) == warned == (ending != ".fits")
    if ending != ".npy":
        write_cube("z.fits", read_cube(f"y{ending}"))
        header = fits.getheader("z.fits")
        assert all(header[key] == value for key, value in (SKY | WAVE | STEPS).items())


def test_what_cannot_be_carried_over_is_named(rasterio):
    points = [rasterio.control.GroundControlPoint(r, c, c, -r) for r, c in ((0, 0), (9, 0), (0, 9))]
    with rasterio.open(
        "x.tif", "w", "GTiff", 20, 16, 3, "EPSG:4326", dtype="float32", gcps=points
    ) as file:
        file.write(DATA)
    with pytest.warns(DroppedWarning, match="ground control points"):
        write_cube("y.tif", read_cube("x.tif"))
    turned = Cube(DATA, header={"map": {"transform": [0, 1, 0.5, 0, 0, -1]}})
    for name in ("y.hdr", "y.h5"):
        with pytest.warns(DroppedWarning, match="map coordinates"):
            write_cube(name, turned)
