import gzip
from pathlib import Path

import numpy as np
import pytest

from napari_convinv.io import read_cube, write_cube

DATA = np.arange(24, dtype="<u2").reshape(2, 3, 4)
HEADER = (
    "ENVI\nsamples = 4\nlines = 3\nbands = 2\ndata type = 12\ninterleave = bsq\nbyte order = 0\n"
)


def pair(header=HEADER, data=None):
    Path("x.hdr").write_text(header)
    Path("x.img").write_bytes(DATA.tobytes() if data is None else data)
    return "x.hdr"


def test_any_layout_in_any_spelling():
    rng = np.random.default_rng(0)
    types = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
    orders = {"bsq": (0, 1, 2), "Bil": (1, 0, 2), "BIP": (1, 2, 0)}
    for _ in range(100):
        data = rng.integers(0, 100, rng.integers(1, 6, 3))
        code, interleave = rng.choice(list(types)), rng.choice(list(orders))
        big, offset, values = rng.integers(2), rng.integers(9), rng.uniform(0.4, 2, len(data))
        fields = dict(zip(("bands", "lines", "samples"), data.shape, strict=True))
        fields |= {"data type": code, "interleave": interleave, "byte order": big}
        fields |= {"header offset": offset, "wavelength units": "Micrometers"}
        fields["wavelength"] = "{" + ",\n".join(map(str, values)) + rng.choice(["}", ",\n}"])
        fields["description"] = "{5 µm\nbands = 99}"
        case = [str.lower, str.upper, str.title][rng.integers(3)]
        lines = rng.permutation([f"{case(k)}  = {v}" for k, v in fields.items()] + ["; a = {"])
        text = "\n".join(["ENVI", *lines]).replace("\n", rng.choice(["\n", "\r\n"]))
        Path("x.hdr").write_bytes(text.encode(rng.choice(["utf-8-sig", "latin-1", "utf-16"])))
        stored = data.transpose(orders[interleave]).astype("<>"[big] + types[code])
        Path("x.img").write_bytes(bytes(int(offset)) + stored.tobytes())
        cube = read_cube(str(rng.choice(["x.hdr", "x.img"])))
        assert np.array_equal(cube.data, data) and cube.data.dtype.isnative and not cube.notes
        assert cube.wavelengths_nm == pytest.approx(values * 1000)


def test_calibration_and_compression():
    more = "data gain values = {2, 3}\ndata offset values = {1, 0}\ndata ignore value = 5\n"
    more += "reflectance scale factor = 10\nfile compression = 1\n"
    expected = np.where(DATA == 5, np.nan, [DATA[0] * 2 + 1, DATA[1] * 3]) / 10
    cube = read_cube(pair(HEADER + more, gzip.compress(DATA.tobytes())))
    np.testing.assert_allclose(cube.data, expected)


def test_a_missing_unit_is_shown_as_assumed():
    path = pair(HEADER + "wavelength = {1000, 1250}")
    assert read_cube(path).unit_assumed and "Assumed nm" in read_cube(path).notes[0]
    told = read_cube(path, wavelength_unit="cm-1")
    assert list(told.wavelengths_nm) == [10000, 8000] and not told.unit_assumed
    assert (
        read_cube(pair(HEADER + "wavelength = {1, 2}\nwavelength units = Index")).wavelengths_nm
        is None
    )


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("bands = 2", "bands = 3", "needs 72 bytes, but there are 48"),
        ("bands = 2", "bands = 1", "needs 24 bytes, but there are 48"),
        ("bands = 2", "bands = 50000000000", "needs 1200000000000 bytes"),
        ("bands = 2", "bands = 2\nbands = 1", "both 2 and 1"),
        ("lines = 3", "lines = -3", "lines"),
        ("bsq", "bsx", "bsq, bil or bip"),
        ("= 12", "= 7", "data type 7"),
        ("ENVI\n", "NROWS 3\nNCOLS 4\n", "ESRI"),
        ("order = 0", "order = 0\nwavelength = {1,", "never closes"),
    ],
)
def test_bad_headers(refused, old, new, cause):
    refused(pair(HEADER.replace(old, new)), cause)


def test_saving_leaves_another_pair_alone():
    pair()
    write_cube("x.dat", np.ones((1, 2, 2)))
    assert np.array_equal(read_cube("x.hdr").data, DATA)
    assert read_cube("x.dat").data.shape == (1, 2, 2)
