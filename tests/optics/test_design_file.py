import json
from pathlib import Path

import numpy as np
import pytest

import napari_convinv as ci
from napari_convinv.cli import main
from napari_convinv.io.design_file import hole_steps, load_design, save_design, write_holes
from napari_convinv.optics import PRESETS, Design

ROOT = Path(__file__).parents[2]
ODD = Design(
    diameter_m=1e-3 / 3,
    wavelengths_nm=(500.25, 600),
    distances_m=(0.01, 0.009),
    model="hole-by-hole",
    rows=9,
    cols=12,
    pixel_integration=True,
)


def test_a_design_survives_saving(tmp_path):
    save_design(tmp_path / "odd.json", ODD)
    assert load_design(tmp_path / "odd.json") == ODD


def test_a_version_1_file_opens():
    assert load_design(ROOT / "tests" / "fixtures" / "design_v1.json") == ODD
    aberrated = load_design(ROOT / "tests" / "fixtures" / "design_v2.json")
    assert aberrated.zernike_waves == (0, 0.05) and aberrated.plane_offsets_m == (1e-5, -2e-5)


@pytest.mark.parametrize("name", PRESETS)
def test_the_examples_are_the_presets(name):
    assert load_design(ROOT / "resources" / f"{name}_design.json") == PRESETS[name]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "Cannot read"),
        (b"{,", "not valid JSON at line 1"),
        (b"[1]", "not a design"),
        ({"design": []}, "not a design"),
        ({"version": 3}, "upgrade"),
        ({"design": {"diamter_m": 1}}, "diamter_m"),
        ({"design": {"diameter_m": -1}}, "bad.json: diameter_m"),
    ],
)
def test_bad_files_are_refused(tmp_path, content, cause):
    if isinstance(content, dict):
        content = json.dumps(
            {"format": "napari-convinv design", "version": 1, "design": {}} | content
        )
        content = content.encode()
    if content is not None:
        (tmp_path / "bad.json").write_bytes(content)
    with pytest.raises(ci.ConvinvError, match=cause):
        load_design(tmp_path / "bad.json")


def test_holes_are_exported_whole_or_not_at_all(tmp_path):
    steps = hole_steps(tmp_path / "holes.csv", ODD)
    next(steps)
    steps.close()
    assert not list(tmp_path.iterdir())
    write_holes(tmp_path / "holes.csv", ODD)
    table = np.genfromtxt(tmp_path / "holes.csv", delimiter=",", names=True)
    for name, column in ODD.holes()._asdict().items():
        np.testing.assert_allclose(table[name], column, rtol=1e-9)


def test_the_command_writes_what_its_saved_design_gives(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    line = "psf --wavelengths-nm 540:20:580 --rows 16 --cols 17 --suggest-planes 2 -o psf.npz"
    assert main([*line.split(), "--save-design", "two.json", "--holes", "holes.csv"]) == 0
    output = capsys.readouterr()
    assert "Expected error" in output.out and "larger than its" in output.err
    with np.load("psf.npz") as written:
        (bank,) = (array for array in written.values() if array.ndim == 4)
    assert bank.shape == (2, 3, 16, 17)
    np.testing.assert_array_equal(bank, load_design("two.json").bank().data)
    assert main(["psf", "--design", "two.json", "--plane-count", "5"]) == 0
    assert "5 x 3 x 16 x 17" in capsys.readouterr().out
    assert main(line.split()) == 1
    assert "--overwrite" in capsys.readouterr().err


def test_a_file_edited_by_hand_opens(tmp_path):
    text = '{"format": "napari-convinv design", "version": "1", // mine\n"design": {"rows": 8,}}'
    (tmp_path / "mine.json").write_text(text, "utf-16")
    assert load_design(tmp_path / "mine.json").rows == 8
