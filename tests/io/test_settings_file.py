import re
from pathlib import Path

import numpy as np
import pytest

from napari_convinv import ConvinvError, Cube, __version__, reconstruct
from napari_convinv.io import (
    Selection,
    load_settings,
    read_cube,
    result_cube,
    save_settings,
    write_cube,
)
from napari_convinv.io.design_file import load_design
from napari_convinv.options import describe
from napari_convinv.priors import PRIORS
from napari_convinv.solver.settings import Settings, make_settings

FIXTURE = Path(__file__).parents[1] / "fixtures" / "settings_v1.json"
OPTIONS = {"weight": 0.1, "support": np.eye(3, dtype=bool), "band_means": (1, 2.5)}


@pytest.mark.parametrize("prior", PRIORS)
def test_round_trip(prior):
    dark = np.random.default_rng(0).random((2, 3, 3)).astype(">f4")
    settings = make_settings(prior=prior, dark=dark, **OPTIONS)
    save_settings("s.json", settings)
    assert load_settings("s.json") == settings


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_version_1_after_an_editor(encoding):
    text = FIXTURE.read_text().replace('"weight": 0.1,', '"weight": "0.1", // für Probe 2')
    Path("s.json").write_bytes(text.replace("\n}", ",\n}").replace("\n", "\r\n").encode(encoding))
    settings = load_settings("s.json")
    assert (settings.prior.name, settings.weight, settings.band_means) == ("tv", 0.1, (1, 2.5))
    assert np.array_equal(settings.support, OPTIONS["support"])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 1', '"version": 2', "update napari-convinv"),
        ('"weight": 0.1', '"weight": 0,1', "line"),
        ('"weight": 0.1', '"weight": "0,1"', "decimal point"),
        ('"weight": 0.1', '"weight": -1', "at least 0"),
        ('"weight": 0.1', '"wieght": 1', "did you mean weight"),
        ('"weight": 0.1', '"weight": 1, "weight": 2', "twice"),
        ('"bool"', '"object"', "support is damaged"),
        ("napari-convinv settings", "other", "format"),
    ],
)
def test_bad_files(old, new, cause):
    Path("s.json").write_text(FIXTURE.read_text().replace(old, new))
    with pytest.raises(ConvinvError, match=cause):
        load_settings("s.json")


def test_a_saved_result_replays():
    rng = np.random.default_rng(0)
    y, psf = rng.random((2, 16, 16)), rng.random((2, 2, 3, 3))
    result = reconstruct(y, psf, prior="tv", weight=0.01, max_iterations=3, dark=y[0] / 9)
    write_cube("r.fits", result_cube(result, Cube(psf, [400, 500], 1e-6)))
    saved = read_cube("r.fits")
    record = saved.metadata["record"]
    assert (record["weight"], record["product_version"]) == (result.weight, __version__)
    assert record["checksums"] == result.checksums() and list(saved.wavelengths_nm) == [400, 500]
    assert np.array_equal(reconstruct(y, psf, load_settings("r.fits")).image, saved.data)


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("dark", "34,5", 34.5),
        ("weight", "2,5e-3", 0.0025),
        ("noise_sigma", "0,5; 1,5", (0.5, 1.5)),
        ("noise_sigma", "34, 5", (34, 5)),
        ("noise_sigma", "1,2,3", (1, 2, 3)),
        ("noise_sigma", "34,5", None),
        ("band_means", "34,5", None),
        ("max_iterations", "1,000", None),
        ("index", "34,5", (34, 5)),
        ("crop", "0,100,5,200", (0, 100, 5, 200)),
    ],
)
def test_a_typed_comma(name, text, expected):
    (spec,) = (each for each in describe(Settings) + describe(Selection) if each.name == name)
    if expected is None:
        with pytest.raises(ConvinvError, match=f"{name}.*one number or two"):
            spec.parse(text)
    else:
        assert spec.parse(text) == expected


def test_a_design_with_everything_in_quotes_and_capitals():
    path = FIXTURE.with_name("design_v1.json")
    text = re.sub(r"(?<= )-?\d[\d.e-]*", r'"\g<0>"', path.read_text())
    Path("d.json").write_text(text.upper())
    assert load_design("d.json") == load_design(path)
