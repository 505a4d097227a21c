import csv

import numpy as np

import napari_convinv as ci
from napari_convinv.samples import make_sample
from napari_convinv.widgets.inspect import InspectWidget
from napari_convinv.widgets.layers import add_cube


def table(path):
    with path.open(encoding="utf-8-sig") as stream:
        return list(csv.DictReader(stream))


def test_one_button_gives_a_layer_intervals_and_files(viewer, user, click, answer, qtbot, tmp_path):
    sample = make_sample("solar", 48)
    add_cube(viewer, sample.measurements, "y", "measurements")
    add_cube(viewer, sample.psf, "psf", "psf")
    user.press("run")
    user.press("uncertainty")
    expected = ci.uncertainty(user.widget.results.outcome.result)
    assert viewer.layers[-1].name == "y uncertainty" and viewer.layers[-1].visible
    np.testing.assert_array_equal(viewer.layers[-1].data, expected.sigma)
    assert "taken as exact" in user.widget.status.text()
    user.press("save_result", tmp_path / "x.fits")
    np.testing.assert_array_equal(ci.read_sigma(tmp_path / "x.fits").data, expected.sigma)
    user.press("save_report", tmp_path / "x.html")
    assert "<h2>Uncertainty" in (tmp_path / "x.html").read_text()

    inspect = InspectWidget(viewer)
    viewer.window.add_dock_widget(inspect, name="Inspect")
    inspect.spectra.means, result = [], viewer.layers["y reconstruction"]
    inspect.spectra.points.choose(viewer.add_points([[20, 30]], scale=result.scale[-2:]))
    qtbot.waitUntil(lambda: bool(inspect.spectra.marked))
    answer(tmp_path / "x.csv")
    click(inspect, "spectra_csv")
    rows = [r for r in table(tmp_path / "x.csv") if (r["place"], r["layer"]) == ("P0", result.name)]
    found = [float(row["standard_error"]) for row in rows]
    np.testing.assert_allclose(found, expected.sigma[:, 20, 30], rtol=1e-5)
    inspect.profile.line.ends = np.array([[20, 5], [20, 30]]) * result.scale[-2:]
    click(inspect, "profile_csv")
    band = viewer.dims.current_step[0]
    found = [
        float(r["standard_error"]) for r in table(tmp_path / "x.csv") if r["profile"] == "after"
    ]
    np.testing.assert_allclose(found, expected.sigma[band, 20, 5:31], rtol=1e-4)

    user.press("run")
    assert "y uncertainty" not in viewer.layers and "sigma" not in result.metadata
    viewer.open(tmp_path / "x.fits", plugin="napari-convinv")
    np.testing.assert_array_equal(viewer.layers["x uncertainty"].data, expected.sigma)


def test_each_channel_layer_gets_its_own_and_cancel_leaves_none(viewer, user, click, settle):
    sample = make_sample("cells", 32)
    viewer.add_image(sample.measurements.data, channel_axis=0, name=["a", "b"])
    add_cube(viewer, sample.psf, "psf", "psf")
    user.press("run")
    click(user.widget, "uncertainty", wait=False)
    click(user.widget, "cancel")
    assert "a uncertainty" not in viewer.layers and "Stopped" in user.widget.status.text()
    user.press("uncertainty")
    sigma = user.widget.results.outcome.uncertainty.sigma
    for name, own in zip("ab", sigma, strict=True):
        np.testing.assert_array_equal(viewer.layers[f"{name} uncertainty"].data, own)
