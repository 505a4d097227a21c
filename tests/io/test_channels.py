"""What a microscope's file states reaches the PSF and the result, and channels keep their names."""

import json
import warnings
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
import zarr
from scipy import ndimage

import napari_convinv as ci
from napari_convinv.cli import main
from napari_convinv.cube import Channel
from napari_convinv.io.band_names import from_labels

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUICK = ["--prior", "tv", "--weight", "0.001", "--max-iterations", "3", "-q"]
STACK = 100 * ndimage.gaussian_filter(np.random.default_rng(0).random((3, 5, 16, 16)), (0, 1, 1, 1))
DAPI = 'Name="DAPI" EmissionWavelength="460" Color="65535" AcquisitionMode="WideField"'
CHERRY = 'Name="mCherry" EmissionWavelength="610" Color="-16776961" AcquisitionMode="WideField"'
BRIGHT = 'Name="Brightfield" AcquisitionMode="BrightField"'


def spot(sigma):
    return ndimage.gaussian_filter(np.pad([[[1.0]]], 2), sigma)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_ome(name, data, *channels, more="", schema="2016-06"):
    """`data` is (channels, planes, rows, cols)."""
    data = np.asarray(data, np.float32)
    sizes = " ".join(f'Size{a}="{n}"' for a, n in zip("CZYXT", (*data.shape, 1), strict=True))
    listed = "".join(f'<Channel ID="Channel:0:{i}" {each}/>' for i, each in enumerate(channels))
    xml = (
        f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/{schema}">'
        '<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="1.2" Immersion="Water"/>'
        f'</Instrument><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" {sizes} '
        'Type="float" PhysicalSizeX="0.1" PhysicalSizeY="0.1" PhysicalSizeZ="0.25">'
        f"{listed}<TiffData/>{more}</Pixels></Image></OME>"
    )
    planes = data.reshape(-1, *data.shape[2:])
    tifffile.imwrite(name, planes, description=xml, metadata=None, photometric="minisblack")


def elements(name, tag):
    root = ElementTree.fromstring(tifffile.TiffFile(name).ome_metadata)
    return [each.attrib for each in root.iter() if each.tag.endswith("}" + tag)]


def test_psfs_in_another_order_go_to_their_own_channels():
    place = 'PositionX="1200" PositionY="-300" PositionZ="4510.5"'
    units = " ".join(f'Position{axis}Unit="&#181;m"' for axis in "XYZ")
    plane = f'<Plane TheZ="0" TheC="0" TheT="0" {place} {units}/>'
    write_ome("y.ome.tif", STACK[:2], DAPI, CHERRY, more=plane)
    write_ome("psf.ome.tif", [spot(1.2), spot(0.7)], CHERRY, DAPI)
    assert (
        main(["reconstruct", "y.ome.tif", "--psf", "psf.ome.tif", "-o", "x.ome.tif", *QUICK]) == 0
    )
    options = {"prior": "tv", "weight": 1e-3, "max_iterations": 3, "axes": "czyx"}
    expected = ci.reconstruct(ci.read_cube("y.ome.tif"), [spot(0.7), spot(1.2)], **options).image
    np.testing.assert_allclose(ci.read_cube("x.ome.tif").data, expected, rtol=1e-4)
    saved = [
        (each["Name"], float(each["EmissionWavelength"]), each["Color"])
        for each in elements("x.ome.tif", "Channel")
    ]
    assert saved == [("DAPI", 460, "65535"), ("mCherry", 610, "-16776961")]
    planes = elements("x.ome.tif", "Plane")
    assert all(float(each["PositionZ"]) == 4510.5 + 0.25 * int(each["TheZ"]) for each in planes)
    assert len(planes) == 10 and float(planes[0]["PositionY"]) == -300
    ci.write_cube("x.ome.zarr", ci.read_cube("x.ome.tif"))
    omero = zarr.open_group("x.ome.zarr").attrs["omero"]["channels"]
    assert [each["color"] for each in omero] == ["0000FF", "FF0000"]


def labelled(data, *channels):
    return ci.Cube(np.array(data), axes="czyx").with_channels([Channel(*c) for c in channels])


@pytest.mark.parametrize(
    ("psfs", "order", "code"),
    [
        ([("a", 470), ("b", 600)], [0, 1], None),
        ([("red",), ("BLUE",)], [1, 0], "psf-channel-order"),
        ([("", 610), ("", 520), ("", 460)], [2, 0], "psf-channel-order"),
        ([("", 520), ("", 700)], [0, 1], "psf-channel-mismatch"),
        ([("red", 460), ("blue", 610)], [0, 1], "psf-channel-mismatch"),
        ([("first",), ("second",)], [0, 1], "psf-channel-mismatch"),
        ([(), ()], [0, 1], None),
    ],
)
def test_psfs_are_matched_or_doubted_and_never_relabel_the_data(psfs, order, code):
    from napari_convinv.io.labels import scene_like

    spots = np.array([spot(0.6 + 0.3 * index) for index in range(len(psfs))])
    data, psf = labelled(STACK[:2], ("blue", 460), ("red", 610)), labelled(spots, *psfs)
    results = [
        ci.reconstruct(data, each, prior="tv", weight=0.01, max_iterations=2)
        for each in (psf, spots[order])
    ]
    np.testing.assert_array_equal(*(result.image for result in results))
    codes = [each.code for each in results[0].diagnostics if each.code.startswith("psf-channel")]
    assert codes == [code] * bool(code)
    assert ci.result_cube(results[0], scene_like(data, psf)).channels == data.channels


def test_2d_channels_with_their_own_psfs_stay_apart():
    write_ome("y.ome.tif", STACK[:2, :1], DAPI, CHERRY)
    assert main(["psf", "--microscope", "y.ome.tif", "-o", "p.ome.tif"]) == 0
    assert main(["reconstruct", "y.ome.tif", "--psf", "p.ome.tif", "-o", "x.ome.tif", *QUICK]) == 0
    result = ci.read_cube("x.ome.tif")
    assert (
        result.data.shape == (2, 16, 16) and result.channels == ci.read_cube("y.ome.tif").channels
    )


def test_a_channel_with_no_wavelength_costs_the_others_nothing(capsys):
    write_ome("y.ome.tif", STACK, DAPI, CHERRY, BRIGHT)
    assert list(ci.read_cube("y.ome.tif", bands=(0, 2)).wavelengths_nm) == [460, 610]
    assert main(["psf", "--microscope", "y.ome.tif", "--bands", "0,2", "-o", "two.ome.tif"]) == 0
    assert "Assumed" not in capsys.readouterr().err
    assert main(["psf", "--microscope", "y.ome.tif", "-o", "all.ome.tif"]) == 0
    two, every = ci.read_psf("two.ome.tif"), ci.read_psf("all.ome.tif")
    blue = ci.Microscope(1.2, 460, 1.333).psf((2.5e-7, 1e-7, 1e-7), two.data.shape[1:])
    np.testing.assert_allclose(two.data[0], blue, atol=1e-8)
    np.testing.assert_array_equal(every.data[:2], two.data)
    assert every.data[2].max() == 1
    assert (
        main(["reconstruct", "y.ome.tif", "--psf", "all.ome.tif", "-o", "x.ome.tif", *QUICK]) == 0
    )
    saved = [each.get("EmissionWavelength") for each in elements("x.ome.tif", "Channel")]
    assert saved == ["460.0", "610.0", None]


@pytest.mark.parametrize(("laser", "kind"), [(440, "confocal"), (920, "two-photon")])
def test_the_excitation_is_read(laser, kind):
    mode = 'AcquisitionMode="LaserScanningConfocalMicroscopy"'
    write_ome(
        "y.ome.tif", STACK[:1], f'EmissionWavelength="610" ExcitationWavelength="{laser}" {mode}'
    )
    ci.write_cube("again.ome.tif", ci.read_cube("y.ome.tif"))
    assert float(elements("again.ome.tif", "Channel")[0]["ExcitationWavelength"]) == laser
    for name in ("y.ome.tif", "again.ome.tif"):
        expected = ci.Microscope(1.2, 610, 1.333, kind, excitation_nm=laser)
        assert ci.Microscope.from_cube(ci.read_cube(name)) == expected


def test_a_stage_position_with_no_unit_is_named_as_lost():
    write_ome(
        "y.ome.tif", STACK[:1], DAPI, more='<Plane TheZ="0" TheC="0" TheT="0" PositionX="3"/>'
    )
    assert "stage position" in " ".join(ci.write_cube("x.ome.tif", ci.read_cube("y.ome.tif")))


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["z:1/2 - drug_10uM.nd2", "z:2/2 - drug_10uM.nd2"], None),
        (["500 nM", "600 nM"], None),
        (["5 µM 520 nm", "5 µM 610 nm"], [520, 610]),
        (["z:1 section_10um", "z:2 section_10um"], None),
        (["520NM", "610NM"], [520, 610]),
        (["8 um", "10 um"], [8000, 10000]),
    ],
)
def test_a_concentration_is_no_wavelength(labels, expected):
    spectrum = from_labels(labels)
    assert (spectrum and list(spectrum.values)) == expected


@pytest.mark.parametrize(
    ("microscope", "stack"),
    [
        (ci.Microscope(1.4, 10_000, 1.515), None),
        (ci.Microscope(0.05, 5000, 1.0), (12, 32, 32)),
        (ci.Microscope(1.4, 520, 1.515, sample_index=1.33, depth_m=5e-3), None),
    ],
)
def test_an_implausible_psf_is_refused(microscope, stack):
    with pytest.raises(ci.ConvinvError):
        microscope.psf((2.5e-7, 1e-7, 1e-7), stack_shape=stack)


def test_imagejs_implied_steps_origin_and_colours():
    ramps = [np.outer(colour, np.arange(256)).astype(np.uint8) for colour in ([0, 1, 0], [1, 1, 1])]
    fields = {"axes": "ZCYX", "unit": "micron", "xorigin": -10, "LUTs": ramps}
    data = STACK[:2].swapaxes(0, 1).astype(np.float32)
    tifffile.imwrite("y.tif", data, imagej=True, resolution=(4, 4), metadata=fields)
    cube = ci.read_cube("y.tif")
    assert cube.voxel_size_m == pytest.approx((1e-6, 2.5e-7, 2.5e-7)) and "z step" in cube.notes[0]
    assert cube.header["origin_m"] == pytest.approx([0, 0, 2.5e-6])
    assert [each.colour for each in cube.channels] == ["#00ff00", None]


def test_zeros_from_deskewing_are_missing_data():
    beads = np.zeros((17, 40, 72))
    beads[8, 20, [26, 48]] = 1e5
    seen = np.random.default_rng(0).poisson(ndimage.gaussian_filter(beads, (2, 1.4, 1.4)) + 100)
    planes, _, cols = np.indices(seen.shape)
    outside = (cols < planes) | (cols > 55 + planes)
    measured = [
        ci.psf_from_points(np.where(outside, fill, seen), shape=(13, 15, 15))
        for fill in (0, np.nan)
    ]
    assert measured[0].max() == pytest.approx(measured[1].max(), rel=0.01)
    dark = ndimage.gaussian_filter(beads, (2, 1.4, 1.4)).round()
    assert len(ci.optics.find_points(dark).kept) == 2


def write_zarr(version, transforms, **more):
    group = zarr.open_group("y.ome.zarr", mode="w", zarr_format=3)
    group.create_array("0", data=STACK[:, 0])
    axes = [{"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    step = {"input": {"path": "0"}, "output": {"name": "own"}} | transforms
    image = {
        "coordinateSystems": [{"name": "other", "axes": axes[::-1]}, {"name": "own", "axes": axes}],
        "datasets": [{"path": "0", "coordinateTransformations": [step]}],
    }
    group.attrs["ome"] = json.loads(json.dumps({"version": version, "multiscales": [image | more]}))


def test_ome_zarr_0_6_is_read_and_unknown_versions_are_refused():
    steps = [
        {"type": "scale", "scale": [1, 0.1, 0.1]},
        {"type": "translation", "translation": [0, 5, 7]},
    ]
    write_zarr("0.6", {"type": "sequence", "transformations": steps})
    with warnings.catch_warnings(action="error"):
        cube = ci.read_cube("y.ome.zarr")
    assert (cube.axes, cube.pixel_size_m) == ("cyx", pytest.approx(1e-7))
    assert cube.header["origin_m"] == pytest.approx([0, 5e-6, 7e-6])
    write_zarr("0.6", steps[0], coordinateTransformations=[{"type": "affine"}])
    assert "transformations" in " ".join(ci.write_cube("x.h5", ci.read_cube("y.ome.zarr")))
    for version in ("0.7", "0.10", "1.0"):
        write_zarr(version, steps[0])
        with pytest.raises(ci.ConvinvError, match=f"version {version}"):
            ci.read_cube("y.ome.zarr")
    write_ome("y.ome.tif", STACK[:1], DAPI, schema="2031-01")
    with pytest.raises(ci.ConvinvError, match="2031-01"):
        ci.read_cube("y.ome.tif")
