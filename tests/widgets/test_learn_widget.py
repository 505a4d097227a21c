import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog

import napari_convinv as ci

QUICK = {"atom_size": 4, "atom_count": 6, "iterations": 3}


@pytest.fixture
def image():
    return np.random.default_rng(0).random((24, 24))


@pytest.fixture
def widget(dock):
    made = dock("Learn dictionary")
    made.form.set_values(QUICK)
    return made


@pytest.mark.parametrize("kind", ["patch", "convolutional"])
def test_train_save_and_open(viewer, widget, image, kind, click, answer, tmp_path, monkeypatch):
    viewer.add_image(image)
    np.save(tmp_path / "more.npy", image.T)
    monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_: ([tmp_path / "more.npy"], ""))
    click(widget, "add_files")
    widget.form.set_values({"kind": kind})
    click(widget, "run")
    expected = ci.learn_dictionary([image.T, image], kind=kind, **QUICK)
    assert np.allclose(widget.atoms, expected, atol=1e-5)
    assert list(widget.curve.getData()[0]) == [1, 2, 3]

    answer(tmp_path / "atoms")
    click(widget, "save_dictionary")
    assert np.array_equal(ci.load_dictionary(tmp_path / "atoms.npz"), widget.atoms)
    ci.save_dictionary(tmp_path / "other.npz", np.ones((1, 2, 3, 3)))
    answer(tmp_path / "other.npz")
    click(widget, "load_dictionary")
    assert widget.status.text() == "other.npz holds 1 atom of 2 x 3 x 3."
    click(widget, "show_atoms")
    assert viewer.layers["Atoms"].data.shape[-2:] == (5, 8)


def test_the_list_follows_the_layers_and_ticks_only_sharp_ones(viewer, widget, image):
    viewer.add_image(image, name="blurred", metadata={"role": "measurements"})
    viewer.add_image(image, name="psf")
    first, second = viewer.add_image(image, name="a"), viewer.add_image(image, name="b")
    assert [layer.name for layer in widget.sources.ticked()] == ["b", "a"]
    widget.sources.item(0).setCheckState(Qt.CheckState.Unchecked)
    second.name = "c"
    viewer.layers.remove(first)
    assert [widget.sources.item(i).text() for i in range(widget.sources.count())] == [
        "c",
        "blurred",
    ]
    assert widget.sources.ticked() == []


def test_cancel_keeps_the_atoms_though_the_layer_is_gone(viewer, widget, image, click, qtbot):
    viewer.add_image(image)
    widget.form.set_values({"iterations": 10**6})
    click(widget, "run", wait=False)
    viewer.layers.clear()
    qtbot.waitUntil(lambda: widget.atoms is not None, timeout=120_000)
    click(widget, "cancel")
    assert widget.atoms.shape == (6, 1, 4, 4)
    assert widget.status.text().startswith("Cancelled")


def test_refusals_are_shown_and_lose_nothing(viewer, widget, image, click, answer, notices):
    click(widget, "run")
    viewer.add_image(image)
    click(widget, "run")
    trained = widget.atoms
    widget.form.set_values({"atom_size": 30})
    click(widget, "run")
    answer(__file__)
    click(widget, "load_dictionary")
    for notice, words in zip(notices, ("nothing", "1 x 24 x 24", "not a dictionary"), strict=True):
        assert words in notice
    assert widget.atoms is trained
