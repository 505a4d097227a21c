"""Synthetic skies with what real ones have: a background, cosmic rays, few photons, mosaics."""

import numpy as np
import pytest
from scipy import ndimage

import napari_convinv as ci
from napari_convinv.batch import Checkpoint
from napari_convinv.cli import main

ROWS, COLS = np.indices((96, 96))


def seeing(width):
    psf = (1 + np.hypot(*np.mgrid[-9:10, -9:10]) ** 2 / width**2) ** -2.5
    return psf / psf.sum()


def stars(seed=0, width=2.6):
    """Stars from 5 to 500 times a noise of 10, which is included."""
    random, points = np.random.default_rng(seed), np.zeros(ROWS.shape)
    points[12::24, 12::24] = np.geomspace(50, 5000, 16).reshape(4, 4) / seeing(width).max()
    return ndimage.convolve(points, seeing(width)) + random.normal(0, 10, points.shape)


def codes(result):
    return [each.code for each in result.diagnostics]


@pytest.mark.parametrize("sky", [8000 + 0 * ROWS, 500 + ROWS + COLS**2 / 200, -40 + 0 * ROWS])
def test_the_sky_is_found_and_stars_dig_no_holes_in_it(sky):
    result = ci.reconstruct(stars() + sky, seeing(3.0))
    assert result.background == pytest.approx(sky.mean(), abs=15)
    assert (result.image[0] - sky).min() > -30
    warned = [each.severity for each in result.diagnostics if each.code == "negative-values"]
    assert warned == ["warning"] * int(sky.mean() < 0)
    assert result.image.mean() == pytest.approx((stars() + sky).mean(), abs=5)


def test_a_picture_with_dark_detail_has_no_background():
    scene = np.where((ROWS % 9 == 0) | (COLS % 13 == 0), 10.0, 200.0)
    y = ndimage.convolve(scene, seeing(2.6)) + np.random.default_rng(0).normal(0, 2, scene.shape)
    assert ci.reconstruct(y, seeing(2.6)).background == 0


@pytest.mark.parametrize("background", [290.0, 280.0 + ROWS / 5])
@pytest.mark.parametrize("chunking", [None, ci.Chunking(tile=50, overlap=12)])
def test_a_given_background_is_the_floor(either_form, background, chunking):
    options = {"prior": "tv", "weight": 1, "max_iterations": 20, "background": background}
    result = ci.reconstruct(stars() + 300, seeing(3.0), chunking=chunking, **options)
    assert (result.image[0] - background).min() == pytest.approx(0, abs=0.01)
    assert result.background == pytest.approx(np.mean(background), abs=0.5)


def test_the_command_reports_and_records_its_background(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("y", stars() + 300), np.save("psf", seeing(2.6))
    assert main(["reconstruct", "y.npy", "--psf", "psf.npy", "-o", "x.npz"]) == 0
    recorded = ci.read_cube("x.npz").metadata["record"]["background"]
    assert recorded == pytest.approx(300, abs=15)
    assert f"background {recorded:.4g}" in capsys.readouterr().out


def test_a_background_with_nan_is_refused():
    with pytest.raises(ci.ConvinvError, match="background has NaN"):
        ci.iterate(stars(), seeing(3.0), background=np.where(ROWS, 1, np.nan))


def test_a_checkpoint_keeps_its_background(tmp_path):
    problem = stars() + 700, seeing(2.6), ci.make_settings(max_iterations=8, tolerance=0)
    states = Checkpoint(tmp_path / "run", *problem).states()
    next(state for state in states if state.iteration == 3)
    states.close()
    list((resumed := Checkpoint(tmp_path / "run", *problem)).states())
    np.testing.assert_allclose(
        resumed.run.result().image, ci.reconstruct(*problem).image, rtol=1e-3
    )


def test_hot_pixels_tracks_and_a_bleeding_column_are_left_out():
    clean, hits = stars() + 300, np.zeros(ROWS.shape)
    hits[5, 50] = hits[70, 24] = 3000
    hits[np.arange(20, 29), np.arange(44, 53)] = hits[47:49, 20:27] = 1500
    hits[65:90, 72] = 4000
    result, expected = (ci.reconstruct(y, seeing(2.6)) for y in (clean + hits, clean))
    assert "outlier-pixels" in codes(result) and "outlier-pixels" not in codes(expected)
    assert np.abs(result.image - expected.image)[0][hits > 0].max() < 30


@pytest.mark.parametrize(("actual", "given"), [(1.0, 1.0), (1.0, 1.2), (2.0, 2.6)])
def test_stars_are_kept_though_undersampled_or_sharper_than_the_psf(actual, given):
    assert "outlier-pixels" not in codes(ci.reconstruct(stars(1, actual) + 300, seeing(given)))


def test_few_counts_are_recognised_and_their_flux_is_kept():
    radius = np.hypot(ROWS - 45, COLS - 50)
    galaxy = 0.05 + 2 * np.exp(-radius / 15) + 60 * np.exp(-radius / 1.5)
    y = np.random.default_rng(0).poisson(ndimage.convolve(galaxy, seeing(2)))
    default, poisson = (
        ci.reconstruct(y, seeing(2), noise=n).image for n in ("gaussian", "poisson")
    )
    np.testing.assert_array_equal(default, poisson)
    assert default.sum() == pytest.approx(y.sum(), rel=0.02)
    assert np.std((default[0] - galaxy)[radius > 10]) < 0.2 * np.std((y - galaxy)[radius > 10])


def test_the_noise_of_one_colour_of_a_mosaic():
    random = np.random.default_rng(0)
    psf = ndimage.gaussian_filter(np.pad([[1.0]], 8), 2)
    y = ndimage.convolve(3000 * random.random(ROWS.shape), psf) + random.normal(0, 20, ROWS.shape)
    y[(ROWS % 2 == 1) | (COLS % 2 == 1)] = np.nan
    assert ci.reconstruct(y, psf, max_iterations=1).noise_sigma == pytest.approx(20, rel=0.3)


@pytest.mark.parametrize("shape", [(1, 600), (3, 300), (400, 13), (17, 16)])
@pytest.mark.parametrize("prior", ["auto", "smooth"])
def test_narrow_frames_keep_their_level(shape, prior):
    y = np.random.default_rng(0).normal(100, 3, shape)
    image = ci.reconstruct(y, np.ones((1, 3)) / 3, prior=prior).image
    assert image.mean() == pytest.approx(100, abs=1) and image.std() < 3


def test_an_overscan_strip_lowers_the_background_only_near_itself():
    y = np.tile(stars(), 4) + 3000
    y[:, :2] -= 1500
    assert (ci.reconstruct(y, seeing(3.0)).image[0, :, 44:] - 3000).min() > -60


def test_a_support_keeps_the_background():
    support = (ROWS > 0) | (COLS > 0)
    result = ci.reconstruct(stars() + 3000, seeing(3.0), support=support)
    assert result.background == pytest.approx(3000, abs=30) and result.image[0, 0, 0] == 0


def test_several_bright_columns_are_left_out():
    y = stars() + 300
    y[:, 22:72:24] += 2000
    assert ci.reconstruct(y, seeing(2.6)).image[0, :6, 22:72:24].max() < 350


@pytest.mark.parametrize("unit", [16, 1e-3, 1 / (1 + COLS / 500)])
def test_counts_are_recognised_in_any_unit(unit):
    y = unit * np.random.default_rng(0).poisson(0.2 * np.exp(-np.hypot(ROWS - 45, COLS - 50) / 20))
    assert ci.reconstruct(y, seeing(2)).image.sum() == pytest.approx(y.sum(), rel=0.02)


def test_crowded_skies_under_a_wide_psf_get_one_noise_level():
    psf, levels = ndimage.gaussian_filter(np.pad([[1.0]], 8), 1.55), []
    for seed in range(4):
        random, points = np.random.default_rng(seed), np.zeros((128, 128))
        points[tuple(random.integers(0, 128, (2, 80)))] = 10 ** random.uniform(2, 5.3, 80)
        y = random.poisson(ndimage.gaussian_filter(points, 1.3) + 200)
        levels += [*ci.reconstruct(y, psf, max_iterations=1).noise_sigma]
    assert max(levels) < 1.5 * min(levels)
