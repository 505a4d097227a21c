"""Ordinary pictures, grids of numbers, folders of them, and the names of bands."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image

from napari_convinv.io import read_cube, read_psf
from napari_convinv.io.band_names import from_labels

GREY = np.arange(48, dtype="u1").reshape(6, 8) * 5
PSF = np.array([[0.0, 0.25, 1e-5], [1250.5, 3.0, -0.5], [0.125, 0.5, 0.75]])


@pytest.mark.parametrize("ending", [".bmp", ".pgm", ".gif", ".png", ".jp2"])
def test_grey_pictures(ending):
    Image.fromarray(GREY).save(f"x{ending}")
    assert np.array_equal(read_cube(f"x{ending}").data, [GREY])


def test_jpeg_and_colour():
    Image.new("L", (16, 8), 115).save("x.jpg", quality=100)
    cube = read_cube("x.jpg")
    assert np.array_equal(cube.data, np.full((1, 8, 16), 115)) and "JPEG" in cube.notes[0]
    for name in ("x.bmp", "x.ppm"):
        Image.fromarray(np.dstack([GREY, GREY // 2, GREY // 3])).save(name)
        assert np.array_equal(read_cube(name).data, [GREY, GREY // 2, GREY // 3])


def test_a_twelve_bit_pgm_keeps_its_counts(refused):
    counts = GREY.astype(">u2") * 16
    Path("x.pgm").write_bytes(b"P5\n# camera\n8 6\n4095\n" + counts.astype(">u2").tobytes())
    Path("y.pgm").write_text("P2 8 6 4095 " + " ".join(map(str, counts.flat)))
    assert all(np.array_equal(read_cube(name).data, [counts]) for name in ("x.pgm", "y.pgm"))
    Path("x.pgm").write_bytes(Path("x.pgm").read_bytes()[:-9])
    refused("x.pgm", "truncated")


def test_alpha_is_never_lost_in_silence():
    def read(alpha):
        Image.fromarray(np.dstack([GREY, GREY // 2, GREY // 3, alpha])).save("x.png")
        return read_cube("x.png")

    opaque, varying = read(GREY * 0 + 255), read(GREY[::-1])
    assert len(opaque.data) == 3 and not opaque.notes
    assert np.array_equal(varying.data[3], GREY[::-1]) and "alpha" in varying.notes[0]
    masked = read((GREY > 9).astype("u1") * 255)
    assert np.array_equal(np.isnan(masked.data), [GREY <= 9] * 3) and "alpha" in masked.notes[0]


@pytest.mark.parametrize("ending", [".png", ".bmp"])
def test_palettes(ending):
    ramp = np.arange(256, dtype="u1")
    colour_map = np.column_stack([ramp, ramp // 2, ramp[::-1]])
    shuffled = np.random.default_rng(0).permutation(colour_map)
    for palette, expected in ((colour_map, [GREY]), (shuffled, np.moveaxis(shuffled[GREY], 2, 0))):
        image = Image.fromarray(GREY)
        image.putpalette(palette.tobytes())
        image.save(f"x{ending}")
        cube = read_cube(f"x{ending}")
        assert np.array_equal(cube.data, expected) and "palette" in cube.notes[0]


def rows(between, point=".", form="{:g}", start="", end=""):
    lines = (between.join(form.format(v).replace(".", point) for v in row) for row in PSF)
    return "".join(f"{start}{line}{end}\n" for line in lines)


GRIDS = [
    rows(","),
    rows(", "),
    f"```csv\n{rows(',')}```",
    rows(" ", form="{:14.6E}"),
    rows(" ", ","),
    rows("\t", ",", end="\t"),
    rows(",", ",", '"{:g}"'),
    rows(";", form="{:,.5f}", start=";"),
    "Measured PSF;;\nExposure 20 ms;;\n" + rows(";", ","),
    "# 3 x 3\nsize 3\n\n" + rows(" ") + "\nEnd of listing\n",
    rows(",", end="\n"),
    "a,b,c\n" + rows(","),
    "0,1,2\n" + rows(","),
    ",0,1,2\n" + "".join(f"{i},{line}\n" for i, line in enumerate(rows(",").split())),
    "y/x;-1;0;1\n" + "".join(f"{i - 1};{line}\n" for i, line in enumerate(rows(";").split())),
    "x,y,value\n" + "".join(f"{x / 2},{y / 2},{v}\n" for (y, x), v in np.ndenumerate(PSF)),
]


@pytest.mark.parametrize("text", GRIDS)
def test_grids_of_numbers(text):
    for name, encoding in (("x.csv", "utf-8-sig"), ("x.txt", "utf-16"), ("x.dat", "ascii")):
        Path(name).write_bytes(text.replace("\n", "\r\n").encode(encoding))
        np.testing.assert_array_equal(read_psf(name).data, [PSF])


def test_a_lens_designers_listing_and_planes():
    titles = "Huygens PSF\n0.5500 µm at 0.0000 (deg).\nData spacing is 0.250 µm.\n"
    titles += "Image grid size: 3 by 3\nCenter point is: row 2, column 2\n\n"
    Path("x.txt").write_bytes((titles + rows("\t")).encode("utf-16"))
    psf = read_psf("x.txt")
    assert np.array_equal(psf.data, [PSF])
    assert (list(psf.wavelengths_nm), psf.pixel_size_m) == ([550], 2.5e-7)
    Path("x.txt").write_text(rows(" ") + "\n" + rows(" "))
    assert np.array_equal(read_psf("x.txt").data, [PSF, PSF])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (rows(",") + "1,2\n", "line 4"),
        (rows(",").replace("1250.5", "#DIV/0!"), "line 2 has '#DIV/0!'"),
        (rows(",").replace("0.25", ""), "line 1"),
        (rows(",", start="a,") + "Total,1,2,3\n", "summary"),
        ("1,050;2\n3;4\n", "decimals, thousands"),
        (",9,1,4\n" + "1,2,7,3\n" * 3, "line 1 has '' for a pixel"),
        ("1\n2\n3\n", "no grid"),
    ],
)
def test_broken_grids(refused, text, cause):
    Path("x.csv").write_text(text)
    refused("x.csv", cause)


def folder_of(names):
    os.mkdir("f")
    for i, name in enumerate(names.split()):
        if name.endswith(".csv"):
            np.savetxt(f"f/{name}", GREY + i, delimiter=",")
        else:
            Image.fromarray(GREY + i).save(f"f/{name}")
    return read_cube("f")


@pytest.mark.parametrize(
    "names",
    [
        "z_-2.png z_-1.png z_0.png z_1.png z_10.png",
        "z-10.png z-2.png z0.png z+2.png",
        "z_-1.5um.png z_-0.25um.png z_0.0um.png z_0.5um.png",
        "z_-3.png z_-2.png z_-1.png",
        "band-1.png band-2.png band-10.png",
        "b1.png b2.bmp b3.tif b4.pgm",
        "psf1.csv psf2.csv",
    ],
)
def test_the_order_of_a_folder(names):
    cube = folder_of(names)
    assert list(cube.data[:, 0, 0]) == list(range(len(names.split())))
    assert cube.wavelengths_nm is None and not cube.notes


@pytest.mark.parametrize(
    ("names", "word"),
    [
        ("b1.png b2.tga b3.png", "b2.tga"),
        ("b1.png b3.png preview.jpg", "preview.jpg"),
        ("b1.png b2.png b4.png", "no number 3"),
    ],
)
def test_what_a_folder_leaves_out_is_named(names, word):
    assert word in folder_of(names).notes[0]


@pytest.mark.parametrize(
    ("form", "expected"),
    [
        ("Band 1 ({}.5 nm)", 450.5),
        ("{},25 nm", 450.25),
        ("0,{} µm", 450),
        ("Ex 405 nm / Em {} nm", 450),
        ("em{}nm_ex405nm", 450),
        ("405nm ex, {}nm em", 450),
        ("405/{} nm", 450),
        ("{}/50 nm", 450),
        ("{} ± 10 nm", 450),
        ("{} nm (FWHM 10 nm)", 450),
        ("beads100nm_{}nm", 450),
        ("z=2um {}nm", 450),
        ("01-{}nm", 450),
        ("{}-600 nm", 525),
        ("{} nm to 600 nm", 525),
        ("z={}um", None),
        ("Depth: {} nm", None),
        ("{} um deep", None),
        ("focus_-{}nm", None),
        ("Ex {} nm", "excitation"),
        ("{} nm laser", "excitation"),
        ("1,{} nm", "thousands"),
    ],
)
def test_wavelengths_in_names(form, expected):
    spectrum = from_labels(form.format(value) for value in (450, 500))
    if isinstance(expected, str):
        values, _, notes = spectrum.resolve()
        assert values is None and expected in notes[0]
    else:
        assert (spectrum and spectrum.resolve()[0][0]) == expected


@pytest.mark.parametrize("name", ["excitation_wavelength", "wavelength_step", "depth"])
def test_other_lengths_are_no_wavelengths(name):
    with h5py.File("x.h5", "w") as file:
        file["data"], file[name] = np.ones((2, 4, 4)), [1.0, 2.0]
        file[name].attrs["units"] = "um"
        file["data"].dims[0].attach_scale(file[name])
    assert read_cube("x.h5").wavelengths_nm is None
