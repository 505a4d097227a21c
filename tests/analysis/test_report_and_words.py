import base64
import re

import imageio.v3 as iio
import numpy as np
import pytest

import napari_convinv as ci
from napari_convinv.analysis.report import write_report
from napari_convinv.analysis.wording import plain


@pytest.mark.parametrize(
    ("message", "words"),
    [
        ("Set psf_pixel_ratio to 1.25.", "Set PSF pixel ratio to 1.25."),
        ("If not, set psf_recentre.", "If not, set Recentre PSF."),
        ("Or turn nonnegative off.", "Or turn Non-negative off."),
        ('Give noise="poisson".', "Give Noise model (poisson)."),
        ("So set saturation higher.", "So set Saturation level higher."),
        ("No /a/noise_sigma or dead_pixels.tif", "No /a/noise_sigma or dead_pixels.tif"),
    ],
)
def test_settings_become_labels(message, words):
    assert plain(message) == words


def test_a_report_stands_alone(tmp_path):
    scene = np.kron(np.random.default_rng(0).random((4, 5)), np.ones((6, 6)))
    psf = np.ones((3, 3)) * 100
    seen = ci.Cube(ci.simulate(scene, psf, snr_db=40))
    result = ci.reconstruct(seen.data, psf, prior="tv", max_iterations=20)
    write_report(tmp_path / "run.html", result, seen, "a <b> & c")
    page = (tmp_path / "run.html").read_text(encoding="utf-8")
    before, after, _psf = (
        iio.imread(base64.b64decode(source.removeprefix("data:image/png;base64,")))
        for source in re.findall(r'src="(.*?)"', page)
    )
    assert np.corrcoef(after.ravel(), result.image.ravel())[0, 1] > 0.999
    assert before.mean() == pytest.approx(after.mean(), abs=3)
    for wanted in (
        "a &lt;b&gt; &amp; c",
        "Total variation",
        "set Normalise PSF",
        "Oktem",
        plain(result.verdict),
    ):
        assert wanted in page
    assert "psf_normalise" not in page
