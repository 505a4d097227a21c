"""Files that name their axes: volumes, channels and time."""

from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr

from napari_convinv import ConvinvError, Cube
from napari_convinv.io import SAVE_FORMATS, read_cube, read_psf, read_series, write_cube
from napari_convinv.io.labels import scene_like
from napari_convinv.io.record import labelled

ENDINGS = [endings[0] for endings in SAVE_FORMATS.values() if endings[0] != ".npy"]
DATA = np.arange(2 * 3 * 4 * 5 * 6, dtype="u2").reshape(2, 3, 4, 5, 6)
VOXEL = (3e-7, 2e-7, 1e-7)
OPTICS = {"numerical_aperture": 1.4, "refractive_index": 1.518, "kind": "confocal"}


def same(lazy, array):
    return np.array_equal(np.asarray(lazy), array)


def write_ome(path, data, axes, **more):
    sizes = {"PhysicalSizeZ": 300, "PhysicalSizeZUnit": "nm", "PhysicalSizeY": 0.2}
    metadata = {"axes": axes, "PhysicalSizeX": 0.1} | sizes | more
    tifffile.imwrite(path, data, photometric="minisblack", ome=True, metadata=metadata)


@pytest.mark.parametrize("axes", ["TCZYX", "TZCYX", "CZTYX", "CZYX", "TZYX", "ZYX", "TYX"])
def test_ome_tiff_opens_whole_in_its_own_order(axes):
    data = DATA[(0,) * (5 - len(axes))]
    write_ome("x.ome.tif", data, axes)
    for lazy in (False, True):
        cube = read_cube("x.ome.tif", lazy=lazy)
        assert cube.axes == axes.lower() and same(cube.data, data)
        assert cube.voxel_size_m == pytest.approx(VOXEL) and not cube.notes


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_imagej_hyperstack(compression):
    info = "Objective Numerical Aperture = 1.2\nRefractive Index #1 = 1.33\nName = x"
    metadata = {"axes": "TZCYX", "unit": "micron", "spacing": 0.3, "finterval": 2, "Info": info}
    how = {"resolution": (10, 5), "compression": compression}
    tifffile.imwrite("x.tif", DATA, imagej=True, metadata=metadata, **how)
    cube = read_cube("x.tif", bands=(1, 3), crop=(1, 5, 0, 6), binning=2, lazy=True)
    expected = DATA[:, :, 1:3, 1:].reshape(2, 3, 2, 2, 2, 3, 2).mean(axis=(4, 6))
    assert cube.axes == "tzcyx" and same(cube.data, expected)
    assert cube.voxel_size_m == pytest.approx((3e-7, 4e-7, 2e-7))
    assert cube.optics == {"numerical_aperture": 1.2, "refractive_index": 1.33}
    assert cube.header == {"time_step_s": 2}


def test_ngff():
    group = zarr.open_group("x.zarr", mode="w")
    group["0"] = DATA[0]
    axes = [{"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "nanometer"} for name in "zyx"]
    steps = [{"type": "scale", "scale": [1, 300, 200, 100]}]
    steps += [{"type": "translation", "translation": [0, 0, 1000, 2000]}]
    level = {"path": "0", "coordinateTransformations": steps}
    group.attrs["ome"] = {"multiscales": [{"axes": axes, "datasets": [level]}]}
    cube = read_cube("x.zarr")
    assert cube.axes == "czyx" and same(cube.data, DATA[0])
    assert cube.voxel_size_m == pytest.approx(VOXEL)
    write_cube("y.zarr", read_cube("x.zarr", crop=(1, 5, 2, 6), binning=2))
    (image,) = zarr.open_group("y.zarr").attrs["multiscales"]
    scale, shift = image["datasets"][0]["coordinateTransformations"]
    assert scale["scale"] == pytest.approx([1, 0.3, 0.4, 0.2])
    assert shift["translation"] == pytest.approx([0, 0, 1.3, 2.25])


def test_the_microscope_is_the_one_that_the_image_names():
    channel = {"EmissionWavelength": 520, "AcquisitionMode": "SpinningDiskConfocal"}
    write_ome("x.ome.tif", DATA[0, 0], "ZYX", Channel=channel)
    lenses = (
        '<Objective ID="O:0" LensNA="0.3"/><Objective ID="O:1" LensNA="1.2" Immersion="Water"/>'
    )
    xml = tifffile.tiffcomment("x.ome.tif")
    xml = xml.replace("<Image ", f'<Instrument ID="I:0">{lenses}</Instrument><Image ')
    tifffile.tiffcomment(
        "x.ome.tif", xml.replace("<Pixels", '<ObjectiveSettings ID="O:1"/><Pixels')
    )
    expected = {"numerical_aperture": 1.2, "refractive_index": 1.333, "kind": "confocal"}
    cube = read_cube("x.ome.tif")
    assert cube.optics == expected | {"wavelength_nm": 520}
    assert (cube.axes, cube.wavelengths_nm, cube.notes) == ("zyx", None, ())
    write_cube("y.ome.tif", cube)
    root = tifffile.xml2dict(tifffile.tiffcomment("y.ome.tif"))["OME"]
    assert root["Instrument"]["Objective"]["LensNA"] == 1.2
    assert root["Image"]["Pixels"]["Channel"]["EmissionWavelength"] == 520


def test_slices_with_wavelengths_are_bands():
    metadata = {"axes": "ZYX", "Labels": ["450 nm", "500 nm", "550 nm", "600 nm"]}
    tifffile.imwrite("x.tif", DATA[0, 0], imagej=True, metadata=metadata)
    cube = read_cube("x.tif")
    assert cube.axes == "cyx" and list(cube.wavelengths_nm) == [450, 500, 550, 600]


@pytest.mark.parametrize("ending", ENDINGS)
def test_every_format_keeps_the_axes(ending):
    rng = np.random.default_rng(0)
    for i, axes in enumerate(["tczyx", "tzcyx", "czyx", "kzyx", "ckzyx", "zyx", "tyx", "cyx"] * 2):
        data = rng.random([*rng.integers(1, 4, len(axes) - 2), 5, 6])
        cube = Cube(data, axes=axes, voxel_size_m=VOXEL, optics=OPTICS)
        if "c" in axes:
            cube = replace(cube, wavelengths_nm=[450, 520, 700][: data.shape[cube.band_axis]])
        write_cube(f"x{ending}", cube)
        found = read_cube(f"x{ending}", lazy=i % 3 == 0)
        assert found.axes == axes or (ending == ".ome.zarr" and sorted(found.axes) == sorted(axes))
        assert same(found.ordered(axes).data, data)
        assert found.voxel_size_m == pytest.approx(VOXEL) and OPTICS.items() <= found.optics.items()
        assert found.wavelengths_nm == (pytest.approx(cube.wavelengths_nm) if "c" in axes else None)


def test_other_readers_see_the_axes():
    cube = Cube(da.from_array(DATA, (2, 1, 2, 5, 3)), axes="tzcyx", voxel_size_m=VOXEL)
    write_cube("x.ome.tif", cube)
    with tifffile.TiffFile("x.ome.tif") as file:
        assert file.series[0].axes == "TZCYX" and np.array_equal(file.asarray(), DATA)
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    assert [pixels[f"PhysicalSize{axis}"] for axis in "ZYX"] == [0.3, 0.2, 0.1]
    write_cube("x.ome.zarr", cube)
    group = zarr.open_group("x.ome.zarr", mode="r")
    pytest.importorskip("ome_zarr_models.v04").Image.from_zarr(group)
    assert np.array_equal(group["0"], DATA.swapaxes(1, 2))


def test_a_long_series_reads_only_what_is_asked_for(monkeypatch):
    monkeypatch.setattr("napari_convinv.io.loading._SMALL_PLANE", 0)
    tifffile.imwrite("x.tif", DATA, imagej=True, compression="zlib", metadata={"axes": "TZCYX"})
    with tifffile.TiffFile("x.tif") as file:
        start = file.pages[-1].dataoffsets[0]
    raw = Path("x.tif").read_bytes()
    Path("x.tif").write_bytes(raw[:start] + b"lost" + raw[start + 4 :])
    series = read_series("x.tif")
    assert series.axes == "tzcyx" and same(series.data[0], DATA[0])
    with pytest.raises(ConvinvError, match="damaged"):
        series.data[1].compute()


def test_banks_and_series_end_with_their_bands():
    write_ome("x.ome.tif", DATA[0], "CZYX")
    for read in (read_psf, read_series):
        cube = read("x.ome.tif")
        assert cube.axes == "zcyx" and same(cube.data, DATA[0].swapaxes(0, 1))
    assert np.array_equal(read_cube("x.ome.tif", index=2).data, DATA[0, :, 2])
    write_cube("bank.ome.tif", DATA[0])
    assert read_cube("bank.ome.tif").axes is None


def test_replacing_one_field_keeps_the_others_true():
    cube = Cube(DATA, axes="tczyx", voxel_size_m=VOXEL)
    assert replace(cube, pixel_size_m=2e-7).voxel_size_m == pytest.approx((3e-7, 4e-7, 2e-7))
    assert replace(cube, voxel_size_m=(1, 2, 3)).pixel_size_m == 3
    assert replace(cube, pixel_size_m=None).voxel_size_m is None
    assert replace(cube, data=DATA[0]).axes is None
    for bad in ({"axes": "zyx"}, {"axes": "tczyy"}, {"axes": "tqzyx"}, {"voxel_size_m": (1, 2)}):
        with pytest.raises(ConvinvError, match=next(iter(bad))):
            replace(cube, **bad)
    with pytest.raises(ConvinvError, match="add t"):
        cube.ordered("czyx")


def test_a_result_takes_the_labels_that_fit():
    measured = Cube(DATA[0], [450, 520, 600], axes="czyx", voxel_size_m=VOXEL, optics=OPTICS)
    like = scene_like(measured, Cube(DATA[0, 0], axes="zyx"))
    result = labelled(np.moveaxis(DATA[0], 0, -1), like, "zyxc")
    assert (result.axes, result.voxel_size_m, result.optics) == ("zcyx", VOXEL, OPTICS)
    assert list(result.wavelengths_nm) == [450, 520, 600]
