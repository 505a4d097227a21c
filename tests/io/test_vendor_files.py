"""LIF through its real reader, on a synthetic file; and what ND2's reader is documented to give."""

import struct
from datetime import timedelta
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest

import napari_convinv as ci

DATA = np.random.default_rng(0).integers(0, 4000, (2, 3, 2, 6, 8), np.uint16)
"""Series, planes, channels, rows and columns."""


def write_lif(path):
    def text(string):
        return b"*" + struct.pack("<I", len(string)) + string.encode("utf-16-le")

    def block(body):
        return struct.pack("<II", 0x70, len(body)) + body

    planes, channels, rows, cols = DATA.shape[1:]
    described = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="65535" '
        f'Unit="" NameOfMeasuredQuantity="" LUTName="{colour}" IsLUTInverted="0" '
        f'BytesInc="{2 * rows * cols * index}" BitInc="0"/>'
        for index, colour in enumerate(("Green", "Red"))
    )
    # A dimension's length runs from the centre of its first pixel to that of its last.
    axes = (cols, 1e-7, 2), (rows, 1e-7, 2 * cols), (planes, -3e-7, 2 * channels * rows * cols)
    dimensions = "".join(
        f'<DimensionDescription DimID="{number}" NumberOfElements="{count}" Origin="0" '
        f'Length="{(count - 1) * step}" Unit="m" BitInc="0" BytesInc="{stride}"/>'
        for number, (count, step, stride) in enumerate(axes, 1)
    )
    series = "".join(
        f'<Element Name="Series{index}" UniqueID="{index}"><Data><Image><ImageDescription>'
        f"<Channels>{described}</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription>"
        f'</Image></Data><Memory Size="{each.nbytes}" MemoryBlockID="MemBlock_{index}"/>'
        "<Children/></Element>"
        for index, each in enumerate(DATA)
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Data><Experiment/></Data>'
        f"<Children>{series}</Children></Element></LMSDataContainerHeader>"
    )
    memory = (
        block(b"*" + struct.pack("<Q", each.nbytes) + text(f"MemBlock_{index}")) + each.tobytes()
        for index, each in enumerate(DATA)
    )
    path.write_bytes(block(text(xml)) + b"".join(memory))


def test_each_series_of_a_lif_file(tmp_path):
    pytest.importorskip("bioio_lif")
    write_lif(path := tmp_path / "project.lif")
    with pytest.raises(ci.ConvinvError, match="Series1"):
        ci.read_cube(path)
    for index, expected in enumerate(DATA):
        cube = ci.read_cube(path, f"Series{index}").ordered("zcyx")
        np.testing.assert_array_equal(cube.data, expected)
        assert cube.voxel_size_m == pytest.approx((3e-7, 1e-7, 1e-7))


class StandIn:
    """A `BioImage` of an uncalibrated colour movie, as bioio-nd2 describes one."""

    scenes, current_scene, channel_names = ("XYPos:0",), "XYPos:0", ("Camera",)
    dask_data = da.from_array(DATA[:, :, 0].transpose(0, 2, 3, 1)[:, None, None])
    dims, shape, dtype = SimpleNamespace(order="TCZYXS"), dask_data.shape, DATA.dtype
    physical_pixel_sizes, time_interval = (1.0, 1.0, 1.0), timedelta(milliseconds=250)

    def __init__(self, path):
        pass

    def set_scene(self, index):
        assert index == 0

    @property
    def ome_metadata(self):
        raise NotImplementedError


def test_an_uncalibrated_colour_nd2(tmp_path, monkeypatch):
    bioio = pytest.importorskip("bioio")
    monkeypatch.setattr(bioio, "BioImage", StandIn)
    monkeypatch.setattr(bioio.plugins, "get_plugins", lambda use_cache: {".nd2": []})
    (path := tmp_path / "movie.nd2").write_bytes(b"\xda\xce\xbe\x0a")
    cube = ci.read_cube(path).ordered("tcyx")
    np.testing.assert_array_equal(cube.data, DATA[:, :, 0])
    assert (cube.voxel_size_m, cube.header["time_step_s"]) == (None, 0.25)
