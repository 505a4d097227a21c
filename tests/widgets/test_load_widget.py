import imageio.v3 as iio
import numpy as np
import pytest
import scipy.io
from napari.layers import Labels
from qtpy.QtWidgets import QLineEdit

from napari_convinv import Cube
from napari_convinv.io import read_cube, write_cube
from napari_convinv.widgets.layers import layer_cube
from napari_convinv.widgets.reader import get_reader

DATA = np.arange(4 * 8 * 12, dtype="f4").reshape(4, 8, 12)


def test_choose_from_the_preview_then_load_and_save(viewer, dock, click, answer, qtbot, tmp_path):
    scipy.io.savemat(tmp_path / "two.mat", {"mask": np.ones((8, 12, 4)), "meas": DATA})
    (tmp_path / "bands.csv").write_text("Wavelength (µm);x\n0,5;a\n0,6;b\n", encoding="utf-16")
    widget = dock("Load cube")
    answer(tmp_path / "two.mat")
    click(widget, "browse")
    assert "'mask'" in widget.notes.text() and "with Dataset" in widget.notes.text()

    widget.choices.dataset.setCurrentIndex(2)
    widget.choices.band_axis.setCurrentIndex(1)
    widget.choices.role.setCurrentText("measurements")
    typed = {"bands": "1, 3", "crop": "2, 8, 0, 4", "wavelengths": str(tmp_path / "bands.csv")}
    for name, text in typed.items():
        widget.findChild(QLineEdit, name).setText(text)
    widget.choices.form.set_values({"binning": 2})
    qtbot.waitUntil(lambda: "2 x 3 x 2" in widget.preview.facts.text(), timeout=20_000)
    click(widget, "load")
    assert not widget.preview.picture.pixmap().isNull()
    expected = DATA[1:3, 2:8, :4].reshape(2, 3, 2, 2, 2).mean(axis=(2, 4))
    assert np.array_equal(viewer.layers["two meas"].data, expected)

    answer(tmp_path / "out.fits")
    click(widget, "save")
    saved = read_cube(tmp_path / "out.fits")
    assert np.array_equal(saved.data, expected) and saved.metadata["role"] == "measurements"
    assert saved.wavelengths_nm == pytest.approx([500, 600])


def test_several_files_are_the_bands_of_one_cube(viewer, dock, click, answer, tmp_path):
    paths = [tmp_path / f"band{number}.npy" for number in (1, 2, 9, 10)]
    for path, band in zip(paths, DATA, strict=True):
        np.save(path, band)
    widget = dock("Load cube")
    answer(*sorted(paths))
    click(widget, "browse")
    click(widget, "load")
    assert np.array_equal(viewer.layers[-1].data, DATA)


def test_refusals_and_a_psf_bank(viewer, dock, click, answer, notices, tmp_path):
    widget = dock("Load cube")
    click(widget, "load")
    click(widget, "save")
    (tmp_path / "bad.fits").write_bytes(b"")
    answer(tmp_path / "bad.fits")
    click(widget, "browse")
    assert [text.split(":")[0] for text in notices] == [
        "No file is open",
        "No layer is chosen",
        "bad.fits is empty (0 bytes)",
    ]
    np.save(tmp_path / "bank.npy", DATA.reshape(2, 2, 8, 12))
    answer(tmp_path / "bank.npy")
    click(widget, "browse")
    assert "set Role to PSF bank" in widget.notes.text()
    widget.choices.role.setCurrentText("PSF bank")
    click(widget, "load")
    assert layer_cube(viewer.layers["bank"]).data.shape == (2, 2, 8, 12)


def test_drop_and_save_through_napari(viewer, dock, settle, tmp_path):
    widget = dock("Load cube")
    write_cube(tmp_path / "rgb.hdr", Cube(DATA[..., :3], [400, 500, 600, 700]))
    (layer,) = viewer.open(tmp_path / "rgb.img", plugin="napari-convinv")
    assert layer.name == "rgb" and not layer.rgb and np.array_equal(layer.data, DATA[..., :3])
    layer.save(str(tmp_path / "copy.h5"), plugin="napari-convinv")
    assert list(read_cube(tmp_path / "copy.h5").wavelengths_nm) == [400, 500, 600, 700]

    np.save(tmp_path / "unclear.npy", np.ones((8, 8, 3)))
    viewer.open(tmp_path / "unclear.npy", plugin="napari-convinv")
    settle(widget)
    assert len(viewer.layers) == 1 and "with Band axis" in widget.notes.text()


def test_the_reader_declines_what_is_not_its_own(tmp_path):
    for name, content in {"a.png": b"x", "b.dat": b"x", "sky.hdr": b"#?RADIANCE"}.items():
        (tmp_path / name).write_bytes(content)
    (tmp_path / "empty").mkdir()
    for name in ("a.png", "b.dat", "sky.hdr", "empty", "missing.fits", "nul\0.tif"):
        assert get_reader(str(tmp_path / name)) is None
    assert get_reader([]) is None
    assert get_reader(str(tmp_path)) and get_reader([str(tmp_path / "a.png")] * 2)


def test_pictures_and_labels_open_as_napari_opens_them(viewer, dock, tmp_path):
    dock("Load cube")
    colours = np.random.default_rng(0).integers(0, 255, (40, 50, 3), np.uint8)
    for name in ("photo.png", "photo.tif"):
        iio.imwrite(tmp_path / name, colours)
    viewer.add_labels(np.arange(12, dtype=np.int32).reshape(3, 4)).save(str(tmp_path / "cells.tif"))
    # With no plugin named, napari refuses a file that two plugins claim.
    assert viewer.open(tmp_path / "photo.png", plugin=None)[0].rgb
    assert viewer.open(tmp_path / "photo.tif", plugin="napari-convinv")[0].rgb
    assert isinstance(viewer.open(tmp_path / "cells.tif", plugin="napari-convinv")[0], Labels)


def test_a_dropped_folder_with_a_psf_opens_as_a_problem(viewer, dock, settle, tmp_path):
    widget = dock("Reconstruct")
    np.save(tmp_path / "cells.npy", DATA[0])
    np.save(tmp_path / "psf.npy", DATA[1])
    viewer.open(tmp_path, plugin="napari-convinv")
    settle(widget)
    np.testing.assert_array_equal(widget.inputs.given().psf.data[0], DATA[1])
