"""Small inputs that claim too much, and parsers given anything at all."""

import base64
import gzip
import json
import random
import re
import zlib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits

from napari_convinv import ConvinvError
from napari_convinv.io import load_settings, parse_wavelengths, read_cube, read_wavelengths
from napari_convinv.io.band_names import from_labels
from napari_convinv.io.design_file import load_design
from napari_convinv.options import describe
from napari_convinv.solver.settings import Settings

FIXTURES = Path(__file__).parents[1] / "fixtures"
SETTINGS = (FIXTURES / "settings_v1.json").read_text()


def gzipped_fits(*headers):
    """Headers, and then 8 GiB of zeros as a run of gzip members."""
    start = gzip.compress("".join(header.tostring() for header in headers).encode())
    Path("x.fits.gz").write_bytes(start + gzip.compress(bytes(2**24)) * 512)
    return "x.fits.gz"


def test_a_small_gzipped_fits_that_unpacks_to_8_gb(refused):
    size = {"NAXIS1": 2**15, "NAXIS2": 2**15}
    empty, image = fits.PrimaryHDU().header, fits.PrimaryHDU(np.ones((2, 2))).header
    extension = fits.ImageHDU(np.ones((2, 2))).header
    refused(gzipped_fits(image), "unpacks to far more")
    for header in (image, extension):
        header.update(size)
    refused(gzipped_fits(image), r"unpacks to 8\.6 GB.*gunzip")
    refused(gzipped_fits(empty, extension), r"unpacks to 8\.6 GB.*gunzip")


def test_a_gzipped_fits_beyond_the_free_memory(refused, monkeypatch):
    fits.writeto("x.fits.gz", np.ones((99, 99)))
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=9e4, available=9e4))
    refused("x.fits.gz", "unpacks to.*memory")


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        pytest.param(f'"weight": {"9" * 5000}', "5000 digits", id="whole"),
        pytest.param(f'"weight": {"9" * 5000}.5', "weight cannot be inf", id="decimal"),
        pytest.param(f'"weight": "{"9" * 5000}"', "weight cannot be inf", id="quoted"),
        pytest.param(",".join(f'"key{i}": 1' for i in range(60_000)), "no setting", id="keys"),
    ],
)
def test_oversized_settings(entry, cause):
    Path("s.json").write_text(SETTINGS.replace('"weight": 0.1', entry))
    with pytest.raises(ConvinvError, match=cause):
        load_settings("s.json")


def test_a_packed_mask_of_3_gb():
    document = json.loads(SETTINGS)
    packer = zlib.compressobj()
    first, later = (packer.compress(bytes(2**24)) + packer.flush(zlib.Z_FULL_FLUSH) for _ in "12")
    packed = base64.b64encode(first + later * 191).decode()
    document["settings"]["support"] |= {"shape": [48, 8192, 8192], "zlib_base64": packed}
    Path("s.json").write_text(json.dumps(document))
    with pytest.raises(ConvinvError, match=r"48 x 8192 x 8192.*3\.2 GB"):
        load_settings("s.json")


@pytest.mark.parametrize("between", [",", ", ", ";", " "])
def test_too_many_wavelengths(between):
    with pytest.raises(ConvinvError, match="over 1,000,000 wavelengths"):
        parse_wavelengths(between.join(["1:1:1000000"] * 300))


ODD = ["", " ", "\n", "-1", "0", "1e999", "nan", "9" * 400, "1,050", "{", "}", "[", "]", '"', ";"]
ODD += [",", ":", "=", "\0", "µ", "²", "٣", "null", "true", "[]", "{}", '""', "[[1], 2]", "nm", "-"]


def mutations(text, count):
    """`text` with a few of its words replaced, doubled or swapped."""
    rng = random.Random(0)
    words = re.findall(r'"[^"]*"|[\w.]+|\W', text)
    for _ in range(count):
        changed = list(words)
        for _ in range(rng.randint(1, 3)):
            at = rng.choice([i for i, word in enumerate(words) if word.strip(" ")])
            changed[at] = rng.choice([rng.choice(ODD), rng.choice(words), changed[at] * 2])
        yield "".join(changed)


def in_file(name, read):
    def parse(text):
        Path(name).write_text(text, encoding="utf-8")
        return read(name)

    return parse


ENVI = """ENVI
samples = 2
lines = 2
bands = 2
data type = 1
interleave = bil
major frame offsets = {0, 0}
wavelength = {400, 500}
fwhm = {3, 4}
data gain values = {1, 2}
map info = {UTM, 1, 1, 5, 4, 3, 3, 33, North, WGS-84, rotation=2}
"""
PARSERS = {
    "envi": (ENVI, in_file("x.hdr", read_cube)),
    "settings": (SETTINGS, in_file("x.json", load_settings)),
    "design": ((FIXTURES / "design_v1.json").read_text(), in_file("x.json", load_design)),
    "table": ("band;wavelength (nm)\n1;450,5\n2;500\n", in_file("x.csv", read_wavelengths)),
    "grid": ("PSF\n,0,1,2\n0,1.5,2,3\n1,4,5,6\n2,7,8,9\n", in_file("x.csv", read_cube)),
    "typed": ("400:10:450, 0.5 um; 2000 cm-1", parse_wavelengths),
    "label": ("Ex 488 nm / Em 500-520,5 nm", lambda text: from_labels([text, "1 nm"])),
    "field": ("1.5, 2; 3", next(s for s in describe(Settings) if s.name == "noise_sigma").parse),
}


@pytest.mark.parametrize("name", PARSERS)
def test_any_text_gives_a_value_or_a_refusal(name):
    text, parse = PARSERS[name]
    Path("x.img").write_bytes(bytes(8))
    assert parse(text) is not None
    for changed in mutations(text, 300):
        try:
            parse(changed)
        except ConvinvError as error:
            # A file's refusal is the parser's own, and not a crash that was caught.
            assert "\n" not in str(error) and "damaged or truncated" not in str(error), changed
