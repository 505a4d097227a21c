import csv
from pathlib import Path

import numpy as np
import pytest

from napari_convinv import ConvinvError
from napari_convinv.io import parse_wavelengths, read_cube, read_wavelengths, write_csv

TYPED = {
    "510:10:530": [510, 520, 530],
    "33.3 : 0.1 : 33.5": [33.3, 33.4, 33.5],
    "660:-10:640 nm": [660, 650, 640],
    "33.3, 33.4": [33.3, 33.4],
    "33,3; 33,4": [33.3, 33.4],
    "400,500,600": [400, 500, 600],
    "94,131,171": [94, 131, 171],
    "30,31": [30, 31],
    "400:10:410,500:20:520": [400, 410, 500, 520],
    "0,5:0,25:1 um": [500, 750, 1000],
    "33,3, 33,4": [33.3, 33.4],
    "0,532; 1,064 um": [532, 1064],
    "[400, 500]": [400, 500],
    "0.4 0.5 µm": [400, 500],
    "400nm, 0.5 microns": [400, 500],
    "335 Å": [33.5],
    "2000 cm-1": [5000],
    "2000 1/cm": [5000],
    "299792.458 GHz": [1000],
    "5e-7 m": [500],
}
TABLES = [
    "450.5\n500\n",
    "450.5 500",
    "450.5,500",
    "Taken at 3 m\nwavelength\n450.5\n500\n",
    'name,wavelength\n"two\nlines",450.5\nb,500\n',
    "1 450.5\n2 500\n",
    "450,5\r\n500\r\n",
    "Camera 2, run 7\n\nBand;Wavelength (µm);FWHM\n1;0,4505;0,01\n;;\n2;0,5;0,01\n",
    "sep=;\nband;λ [Å]\n1;4.505,0\n2;5.000,0\n",
    '"band","wavelength_nm"\n"1","450,5"\n"2","500"\n',
    "wavelength,fwhm\nµm,µm\n0.4505,0.01\n0.5,0.01\n",
    "# centres\n0\t450.5\n1\t500\n",
    "name,centre\nblue,450.5 nm\ngreen,0.5 um\n",
    "wavelength (nm),450.5,500\nfwhm,3,3\n",
    "Filter,Centre (nm),Wavelength tolerance (nm)\n1,450.5,2\n2,500,3\n",
    "Excitation wavelength (nm);Emission (nm)\n405;450,5\n488;500\n",
    "Exported;2024\nwavelength;gain\n450,5;2\n500;3\n",
]


@pytest.mark.parametrize("text", TYPED)
def test_typed(text):
    assert parse_wavelengths(text) == pytest.approx(TYPED[text], rel=1e-12)


@pytest.mark.parametrize(
    "text", ["", "red", "400-700", "400:700", "1:0:5", "1:1e-9:5", "0", "5 kg"]
)
def test_typed_nonsense(text):
    with pytest.raises(ConvinvError, match="start:step:stop"):
        parse_wavelengths(text)


@pytest.mark.parametrize(
    "text",
    ["1,050", "1,250 nm", "950, 1,050", "950,1,050", "950; 1,250", "1 050", "34,5", "0,55 um"],
)
def test_a_typed_comma_that_could_be_read_in_two_ways(text):
    with pytest.raises(ConvinvError, match="one number or two"):
        parse_wavelengths(text)


@pytest.mark.parametrize("text", TABLES)
def test_tables(text):
    Path("w.csv").write_bytes(text.encode())
    assert read_wavelengths("w.csv") == pytest.approx([450.5, 500])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("wavelength\n400\nn/a\n600\n", "line 3"),
        ("band,wavelength\n1,400\n2,\n3,600\n", "line 3"),
        ("950\n1,050\n", "decimals, thousands"),
        ("400.5,3.2\n500.5,3.3\n", "2 columns"),
        ("wavelength\n950\n1 050\n", "thousands"),
        ("Centre wavelength FWHM\n400 3\n500 3\n", "2 columns"),
        ("name;wavelength\na;950\nb;1.050\n", "decimals, thousands"),
        ("wavelength\n#DIV/0!\n500\n600\n", "line 2"),
        ("name,wavelength\na,400\nb,500\nTotal,900\n", "line 4 is a summary"),
        ("wavelength (?m)\n0.4\n0.5\n", "garbled"),
        ("title\n", "no numbers"),
        ("band,depth (um)\n1,0.5\n2,1.5\n", "not the bands' wavelengths"),
    ],
)
def test_unclear_tables(text, cause):
    Path("w.csv").write_text(text)
    with pytest.raises(ConvinvError, match=cause):
        read_wavelengths("w.csv")


def test_any_values_in_any_dialect():
    rng = np.random.default_rng(0)
    for _ in range(200):
        values = np.round(rng.uniform(100, 3000, rng.integers(2, 9)), 2)
        delimiter, point = rng.choice([",.", ";,", ";.", "\t,", "\t."])
        texts = [f"{value:.2f}".replace(".", point) for value in values]
        lines = ["Calibration", ""] * rng.integers(2) + [f"band{delimiter}Wavelength (µm)"]
        lines += [f"{i}{delimiter}{text}" for i, text in enumerate(texts)]
        encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
        Path("w.csv").write_bytes(
            str(rng.choice(["\n", "\r\n", "\r"])).join(lines).encode(encoding)
        )
        assert read_wavelengths("w.csv") == pytest.approx(values * 1000)
        assert parse_wavelengths("; ".join(texts)) == pytest.approx(values)


def test_csv_cells_stay_text():
    write_csv("t.csv", ["=A1", "é {x}"], [["a,\nb", -1.5], ["@x", "-2"]])
    with open("t.csv", encoding="utf-8-sig", newline="") as stream:
        assert list(csv.reader(stream)) == [["'=A1", "é {x}"], ["a,\nb", "-1.5"], ["'@x", "-2"]]


def test_bare_values_that_suit_several_units_are_left_out_until_one_is_given():
    np.savez("x.npz", cube=np.ones((2, 3, 3)), wavelengths=[2000, 2500])
    bare = read_cube("x.npz")
    assert bare.wavelengths_nm is None and "wavelength_unit" in bare.notes[0]
    assert list(read_cube("x.npz", wavelength_unit="cm-1").wavelengths_nm) == [5000, 4000]
