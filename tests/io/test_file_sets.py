"""OME-TIFF sets, folders whose names fill a grid, and side files."""

import itertools
import shutil

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

import napari_convinv as ci
from napari_convinv.io.roles import propose
from tests.ome_sets import OME, write_set

pytestmark = pytest.mark.filterwarnings("ignore::napari_convinv.io.reading.AssumptionWarning")
KINDS = ["each", "first", "companion"]
SIDE_FILES = ["._b_0.tif", "Thumbs.db", "b_0.tif:Zone.Identifier", "__MACOSX/b.tif", "@eaDir/b.tif"]


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("metadata", KINDS)
def test_each_position_has_its_own_pixels_and_metadata(tmp_path, metadata, compression):
    data = write_set(tmp_path, (3, 1, 1, 4), "p", metadata, compression)
    for p in range(3):
        own = ci.read_cube(tmp_path / f"run_p{p}.ome.tif")
        chosen = ci.read_cube(tmp_path / "run_p0.ome.tif", dataset=f"Pos{p}")
        for cube in (own, chosen, ci.read_cube(tmp_path, dataset=f"Pos{p}")):
            assert_array_equal(cube.data, data[p, 0, 0])
            assert (cube.axes, cube.notes) == ("zyx", ())
            assert cube.pixel_size_m == pytest.approx((p + 1) * 1e-6)
    with pytest.raises(ci.ConvinvError, match="several arrays"):
        ci.read_cube(tmp_path)
    assert [part.name for part in propose([tmp_path])[0]] == ["run_p0", "run_p1", "run_p2"]


@pytest.mark.parametrize("split", ["t", "c", "z", "tcz"])
@pytest.mark.parametrize("metadata", KINDS)
def test_any_file_or_the_folder_gives_the_image_once(tmp_path, metadata, split):
    data = write_set(tmp_path, (1, 2, 2, 3), split, metadata)
    files = sorted(tmp_path.glob("*.tif"))
    for source in (files[-1], files, tmp_path, *tmp_path.glob("*.ome")):
        cube = ci.read_cube(source)
        assert_array_equal(cube.data, data[0])
        assert (cube.axes, list(cube.wavelengths_nm)) == ("tczyx", [500, 550])
    assert len(propose(files)[0]) == len(propose([tmp_path])[0]) == 1


@pytest.mark.parametrize("metadata", KINDS)
def test_renamed_files_are_known_by_their_uuids(tmp_path, metadata):
    data = write_set(tmp_path, (1, 3, 1, 1), "t", metadata)
    for old, new in (("run_t0", "first"), ("run_t1", "run_t0"), ("run_t2", "run_t1")):
        (tmp_path / f"{old}.ome.tif").rename(tmp_path / f"{new}.ome.tif")
    assert_array_equal(ci.read_cube(tmp_path / "run_t1.ome.tif").data, data.squeeze())


def test_a_position_copied_out_alone(tmp_path):
    data = write_set(tmp_path / "set", (3, 1, 1, 4), "p")
    alone = shutil.copy(tmp_path / "set/run_p2.ome.tif", tmp_path / "cell.ome.tif")
    cube = ci.read_cube(alone)
    assert_array_equal(cube.data, data[2, 0, 0])
    assert cube.pixel_size_m == pytest.approx(3e-6)
    with pytest.raises(ci.ConvinvError, match="4 are missing"):
        ci.read_cube(alone, dataset="Pos0")


def test_a_channel_copied_out_alone_is_not_mixed_with_another_set(tmp_path):
    data = write_set(tmp_path / "a", (1, 1, 2, 3), "c")
    write_set(tmp_path / "b", (1, 1, 2, 3), "c")
    cube = ci.read_cube(shutil.copy(tmp_path / "a/run_c1.ome.tif", tmp_path / "b"))
    assert_array_equal(cube.data, data[0, 0, 1])
    assert (cube.header["band_names"], cube.optics["wavelength_nm"]) == (["dye1"], 550)
    assert "Read only" in cube.notes[0]


@pytest.mark.parametrize(
    ("metadata", "lost", "message"),
    [("each", "run_z1.ome.tif", "run_z1"), ("companion", "run.companion.ome", "pixels only")],
)
def test_a_set_with_a_hole_is_refused(tmp_path, metadata, lost, message):
    write_set(tmp_path, (1, 1, 1, 3), "z", metadata)
    (tmp_path / lost).unlink()
    with pytest.raises(ci.ConvinvError, match=message):
        ci.read_cube(tmp_path / "run_z0.ome.tif")


def test_a_cut_file_spoils_only_its_own_position(tmp_path):
    data = write_set(tmp_path, (2, 1, 1, 3), "p")
    cut = tmp_path / "run_p1.ome.tif"
    cut.write_bytes(cut.read_bytes()[:-700])
    assert_array_equal(ci.read_cube(tmp_path / "run_p0.ome.tif").data, data[0, 0, 0])
    with pytest.raises(ci.ConvinvError, match="truncated"):
        ci.read_cube(tmp_path / "run_p0.ome.tif", dataset="Pos1")


def test_an_image_without_pixels_does_not_lend_its_metadata(tmp_path):
    image = (
        '<Image><Pixels DimensionOrder="XYZCT" Type="uint8" SizeX="8" SizeY="8" SizeZ="1" '
        'SizeC="1" SizeT="1" PhysicalSizeX="{}">{}</Pixels></Image>'
    )
    xml = OME.format("urn:a", image.format(1, "<MetadataOnly/>") + image.format(2, "<TiffData/>"))
    tifffile.imwrite(tmp_path / "a.ome.tif", np.ones((8, 8), "u1"), description=xml, metadata=None)
    assert ci.read_cube(tmp_path / "a.ome.tif").pixel_size_m == pytest.approx(2e-6)


def write_grid(folder, pattern, shape, inner=(8, 8)):
    data = np.random.default_rng(0).integers(0, 999, (*shape, *inner)).astype("u2")
    for index in itertools.product(*map(range, shape)):
        name = pattern.format(*index, serial=np.ravel_multi_index(index, shape))
        tifffile.imwrite(folder / name, data[index], photometric="minisblack")
    return data


@pytest.mark.parametrize(
    ("pattern", "shape", "axes", "inner"),
    [
        ("img_channel{:03}_z{:03}.tif", (2, 6), "czyx", (8, 8)),
        ("a_z{}_ch{}.tif", (11, 2), "zcyx", (8, 8)),
        ("a_t{}_c{}_z{}.tif", (2, 3, 4), "tczyx", (8, 8)),
        ("{serial}_t{}_c{}.tif", (3, 2), "tcyx", (8, 8)),
        ("a_t{:02}_c{}.tif", (3, 2), "tczyx", (5, 8, 8)),
    ],
)
def test_names_that_say_their_axes(tmp_path, pattern, shape, axes, inner):
    data = write_grid(tmp_path, pattern, shape, inner)
    for cube in (ci.read_cube(tmp_path), ci.read_cube(list(tmp_path.iterdir()), axes=axes)):
        assert sorted(cube.axes) == sorted(axes)
        assert_array_equal(cube.ordered(axes).data, data)


def test_bare_numbers_stay_flat_until_axes_are_given(tmp_path):
    data = write_grid(tmp_path, "a_{}_{}_{}.tif", (2, 3, 4))
    assert ci.read_cube(tmp_path).data.shape == (24, 8, 8)
    assert_array_equal(ci.read_cube(tmp_path, axes="zctyx").ordered("zctyx").data, data)


@pytest.mark.parametrize("pattern", ["psf_{}_{}.tif", "psf_c{}_t{}.tif"])
def test_a_grid_of_psfs_is_a_bank(tmp_path, pattern):
    data = write_grid(tmp_path, pattern, (2, 3))
    assert_array_equal(ci.read_psf(tmp_path).data, data)


def test_positions_in_names_are_datasets(tmp_path):
    data = write_grid(tmp_path, "a_c{}_pos{}_z{}.tif", (2, 3, 4))
    assert_array_equal(ci.read_cube(tmp_path, dataset="pos2").data, data[:, 2])
    assert "3 stage positions" in ci.read_cube(tmp_path).notes[0]
    assert_array_equal(ci.read_cube(tmp_path, axes="ctzyx").ordered("ctzyx").data, data)


def test_an_incomplete_grid_is_noted_or_refused(tmp_path):
    write_grid(tmp_path, "a_c{}_z{}.tif", (2, 3))
    (tmp_path / "a_c1_z1.tif").unlink()
    assert "(c 1, z 1)" in ci.read_cube(tmp_path).notes[0]
    with pytest.raises(ci.ConvinvError, match="add the missing files"):
        ci.read_cube(tmp_path, axes="czyx")


def test_stacked_channels_keep_their_names_and_colours(tmp_path):
    for number, (name, colour) in enumerate([("DAPI", 0x0000FFFF), ("GFP", 0x00FF00FF)]):
        metadata = {"axes": "YX", "Channel": {"Name": [name], "Color": [colour]}}
        tifffile.imwrite(tmp_path / f"a{number}.ome.tif", np.ones((8, 8), "u1"), metadata=metadata)
    header = ci.read_cube(tmp_path).header
    assert header["band_names"] == ["DAPI", "GFP"]
    assert [each["colour"] for each in header["channels"]] == ["#0000ff", "#00ff00"]


def test_side_files_are_ignored(tmp_path):
    data = write_grid(tmp_path, "b_{}.tif", (3,))
    for name in SIDE_FILES:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(b"\0\5\26\7")
    for source in (tmp_path, list(tmp_path.iterdir()), list(tmp_path.rglob("*.tif"))):
        assert_array_equal(ci.read_cube(source).data, data)
        parts, unread = propose(source if isinstance(source, list) else [source])
        assert (len(parts), unread) == (1, [])
