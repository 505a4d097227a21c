import numpy as np
import pytest
from qtpy.QtWidgets import QAbstractSpinBox, QComboBox, QLineEdit, QTableWidget

import napari_convinv as ci
from napari_convinv.samples import make_sample


def test_load_design_simulate_reconstruct_inspect_save_reload(
    viewer, dock, click, answer, notices, tmp_path
):
    scene = make_sample("solar", 32).truth
    ci.write_cube(tmp_path / "corona.fits", ci.Cube(scene.data, scene.wavelengths_nm))

    load = dock("Load cube")

    def open_file(path):
        answer(path)
        click(load, "browse")
        click(load, "load")
        return viewer.layers[-1]

    open_file(tmp_path / "corona.fits")

    design = dock("Design photon sieve")
    design.findChild(QComboBox, "preset").setCurrentText("solar")
    click(design, "simulate")

    reconstruct = dock("Reconstruct")
    reconstruct.findChild(QComboBox, "prior").setCurrentText("Total variation")
    reconstruct.findChild(QComboBox, "weight_rule").setCurrentText("noise")
    reconstruct.findChild(QAbstractSpinBox, "max_iterations").setValue(40)
    click(reconstruct, "run")
    result = viewer.layers[-1]
    image, psnr = result.data, ci.psnr(scene.data, result.data)
    assert psnr > 3 + ci.psnr(scene.data, viewer.layers["corona measured"].data)

    inspect = dock("Inspect spectra")

    def scores():
        click(inspect, "scores")
        table = inspect.findChild(QTableWidget, "score_table")
        return [table.item(0, column).text() for column in (1, 2, 3)]

    first = scores()
    assert float(first[0]) == pytest.approx(psnr, abs=0.006)

    answer(tmp_path / "result.ome.tif")
    click(reconstruct, "save_result")
    viewer.layers.remove(result)
    reloaded = open_file(tmp_path / "result.ome.tif")
    np.testing.assert_array_equal(reloaded.data, image)
    np.testing.assert_allclose(reloaded.metadata["wavelengths_nm"], scene.wavelengths_nm)
    assert scores() == first

    reconstruct.findChild(QLineEdit, "weight").setText("5")
    click(reconstruct, "load_settings")
    click(reconstruct, "run")
    assert viewer.layers[-1] != reloaded
    np.testing.assert_array_equal(viewer.layers[-1].data, image)
    assert not notices
