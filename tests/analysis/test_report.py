import base64
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from datetime import datetime
from html import unescape

import imageio.v3 as iio
import numpy as np
import pytest

import napari_convinv as ci
from napari_convinv.analysis.display import Stretch
from napari_convinv.analysis.html_figures import DIVERGING, tick_labels
from napari_convinv.analysis.report import write_report
from napari_convinv.samples import make_sample

QUICK = {"prior": "tv", "weight": 0.01, "max_iterations": 2}
VOXEL_M = (3e-7, 1e-7, 1e-7)


def random(*shape):
    return np.random.default_rng(0).random(shape)


def unchanged(seen, psf=None, **options):
    """A result whose image is its measurements."""
    psf = np.ones((3,) * (3 if "z" in (seen.axes or "") else 2)) if psf is None else psf
    result = ci.reconstruct(seen, psf / psf.sum(), **QUICK, **options)
    return replace(result, image=np.asarray(seen.data, float).reshape(result.image.shape))


@pytest.fixture
def report(tmp_path):
    """``report(...)`` gives the page, and its images by their alternative texts."""

    def write(*arguments, **options):
        write_report(tmp_path / "run.html", *arguments, **options)
        page = (tmp_path / "run.html").read_text(encoding="utf-8")
        found = re.findall(r'alt="(.*?)" src="data:image/png;base64,(.*?)"', page)
        return page, {unescape(alt): iio.imread(base64.b64decode(png)) for alt, png in found}

    return write


def test_a_volume_is_projected_on_one_scale_for_each_channel(report):
    data = random(2, 6, 20, 30) * np.reshape([1, 100], (2, 1, 1, 1))
    data[:, :, :10] *= 0.2
    seen = ci.Cube(data, axes="czyx", voxel_size_m=VOXEL_M)
    page, images = report(unchanged(seen), seen)
    low, high = np.percentile(np.tile(data[1].max(0), 2), (0.1, 99.9))
    for view, axis in (("xy", 0), ("xz", 1)):
        expected = 255 * np.clip((data[1].max(axis) - low) / (high - low), 0, 1)
        for side in ("Measurements", "Result"):
            np.testing.assert_allclose(images[f"{side} {view}"], expected, atol=1)
    assert page.count("one scale before and after") == 2
    assert "aspect-ratio: 1.66667" in page and "300 x 100 x 100 nm" in page
    assert 'width: 16.67%"><span>500 nm' in page
    assert f"{datetime.now():%Y-%m-%d}" in page and "Residual</h2>" not in page


def test_bands_share_one_scale_under_a_colour_composite(report):
    seen = ci.Cube(random(3, 16, 16) * np.reshape([0.1, 0.5, 1], (3, 1, 1)))
    result = unchanged(seen, np.eye(3)[..., None, None] * np.ones((3, 3)))
    page, images = report(result, seen, "cube", np.array([450.0, 550, 650]))
    peaks = [int(images[f"Result, {nm} nm"].max()) for nm in (450, 550, 650)]
    assert peaks == pytest.approx([25, 127, 255], abs=3)
    red, _, blue = images["Result, true colour composite"].mean((0, 1))
    assert red > 2 * blue and 'class="scale-bar"' not in page


def test_a_photograph_keeps_its_colours(report):
    photograph = (200 * random(20, 24, 3)).astype(np.uint8)
    seen = ci.Cube(photograph, axes="yxc")
    _, images = report(unchanged(seen), seen, rgb=True)
    np.testing.assert_array_equal(images["Result"], photograph)
    np.testing.assert_array_equal(images["Measurements"], photograph)
    grey = ci.Cube(photograph[..., 0])
    with pytest.raises(ci.ConvinvError, match="not RGB"):
        report(unchanged(grey), grey, rgb=True)


def test_a_sky_is_stretched_by_asinh(report):
    sky = 10 + random(64, 64)
    sky[::8, ::8] = 500
    page, _ = report(unchanged(ci.Cube(sky)), ci.Cube(sky))
    assert "Intensity, asinh" in page


def test_ticks_give_the_intensity_at_each_grey_level():
    assert tick_labels(Stretch((1000, 1002))) == ["1000", "1000.5", "1001", "1001.5", "1002"]
    stretch = Stretch((0, 1000), True)
    levels = stretch(np.array(tick_labels(stretch), float))
    np.testing.assert_allclose(levels, np.linspace(0, 1, 5), atol=0.01)


def test_the_residual_is_in_noise_levels_and_the_psf_has_its_fwhm(report):
    seen = ci.Cube(random(12, 12), pixel_size_m=1e-7)
    result = unchanged(seen, np.outer([0, 1, 0], [0, 1, 2, 1, 0]), noise_sigma=0.5)
    residual = np.zeros((1, 12, 12))
    residual[0, 0, :4] = -2, -1, 2, np.nan
    page, images = report(result, seen, residual=residual)
    expected = [DIVERGING[0], DIVERGING[1], DIVERGING[4], (128, 128, 128), DIVERGING[2]]
    np.testing.assert_array_equal(images["RMS 0.50"][0, :5], expected)
    assert "FWHM 100 x 200 nm (y, x)" in page
    assert "FWHM 100 x 100 nm" in report(result, seen, psf=np.pad([[1.0]], 2))[0]
    with pytest.raises(ci.ConvinvError, match="residual of this run"):
        report(result, seen, residual=residual[:, 1:])


@pytest.mark.parametrize(
    ("shape", "axes", "psf", "options"),
    [
        ((12, 14), "yx", (3, 3), {}),
        ((12, 14, 2), "yxc", (2, 3, 3), {"dark": np.full((12, 14), 0.1)}),
        ((5, 2, 4, 12, 14), "tczyx", (3, 3, 3), {}),
        ((2, 12, 14), None, (2, 5, 3, 3), {}),
        ((5, 12, 14), None, (5, 1, 3, 3), {}),
        ((1, 24, 24), None, (2, 2, 1, 1, 3, 3), {}),
    ],
)
def test_every_layout_has_all_its_sections(report, shape, axes, psf, options):
    data, settings = random(*shape), ci.make_settings(axes=axes, **QUICK, **options)
    run = ci.Reconstruction(data, random(*psf), settings)
    list(run.states())
    page, _ = report(run.result(), ci.Cube(data, axes=axes), residual=run.residual())
    assert all(f"<h2>{title}</h2>" in page for title in ("Before and after", "PSF", "Residual"))


MEASURE = """<script>addEventListener("load", () => {
  const root = document.documentElement, box = each => each.getBoundingClientRect();
  const outside = [...document.querySelectorAll("body *")].filter(each => {
    const frame = box(each.closest(".view") || root), own = box(each);
    return own.width && (own.left < frame.left - 1 || own.right > frame.right + 1);
  });
  document.title = JSON.stringify({
    overflow: root.scrollWidth - root.clientWidth + outside.length,
    images: [...document.images].map(i => [i.alt, i.naturalWidth, box(i).width / box(i).height]),
  });
});</script>"""


def in_chromium(page, folder, width):
    (folder / "measured.html").write_text(page + MEASURE, encoding="utf-8")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update", "--dump-dom"]
    flags += [f"--user-data-dir={folder / 'profile'}", f"--window-size={width},800"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    command = [shutil.which("chromium"), *flags, (folder / "measured.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    return json.loads(unescape(re.search("<title>(.*?)</title>", dom)[1]))


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on PATH")
@pytest.mark.parametrize(("name", "width"), [("cells", 1366), ("visible", 500)])
def test_a_browser_decodes_every_image_and_nothing_overflows(report, tmp_path, name, width):
    sample = make_sample(name, 32)
    run = ci.Reconstruction(sample.measurements, sample.psf, ci.make_settings(**QUICK))
    list(run.states())
    page, _ = report(run.result(), sample.measurements, "long_name" * 20, residual=run.residual())
    found = in_chromium(page, tmp_path, width)
    assert found["overflow"] == 0
    assert len(found["images"]) == page.count("<img") > 10
    assert all(decoded_width > 0 for _, decoded_width, _ in found["images"])
    for alt, _, ratio in found["images"]:
        if alt.startswith("Result"):
            assert ratio == pytest.approx(32 * 90 / (8 * 200) if "xz" in alt else 1, rel=0.01)
