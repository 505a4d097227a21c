import dask.array as da
import numpy as np
import pytest

from napari_convinv.analysis.profiles import (
    Profile,
    compact_feature,
    line_profile,
    line_through,
    main_peak,
)

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))


def spot(sigma, row=40, col=50):
    rows, cols = np.mgrid[:90, :120]
    return np.exp(-((rows - row) ** 2 + (cols - col) ** 2) / (2 * sigma**2))


@pytest.mark.parametrize("degrees", [0, 30, 45, 90, 200])
@pytest.mark.parametrize("background", [0, 100, -5])
def test_the_fwhm_of_a_gaussian_in_any_direction_on_any_background(degrees, background):
    step = 20 * np.array([np.sin(np.radians(degrees)), np.cos(np.radians(degrees))])
    ends = np.add([40, 50], [-step, step])
    peak = main_peak(line_profile(background + 8 * spot(4), ends, length=40 * 0.065))
    assert peak.fwhm == pytest.approx(4 * FWHM_PER_SIGMA * 0.065, rel=0.02)
    assert peak.position == pytest.approx(20 * 0.065, abs=0.04)
    assert peak.half_maximum == pytest.approx(background + 4, abs=0.1)


def test_a_line_is_nan_outside_the_image_and_exact_inside():
    image = np.arange(20, dtype=np.uint8).reshape(4, 5)
    distance, intensity = line_profile(da.from_array(image), [(3, -2), (3, 6)])
    np.testing.assert_array_equal(distance, np.arange(9))
    np.testing.assert_array_equal(intensity, [np.nan, np.nan, *image[3], np.nan, np.nan])
    assert main_peak(line_profile(image, [(50, 50), (60, 70)])) is None


def test_width_averages_across_the_line_and_colours_are_averaged():
    image = np.random.default_rng(0).random((9, 9, 4))
    intensity = line_profile(image, [(4, 1), (4, 7)], width=3).intensity
    np.testing.assert_allclose(intensity, image[3:6, 1:8, :3].mean((0, 2)))


@pytest.mark.parametrize("image", [np.full((9, 9), 0.7), np.arange(81.0).reshape(9, 9)])
def test_a_flat_or_sloping_profile_has_no_peak(image):
    assert main_peak(line_profile(image, [(0.3, 1), (7, 7.7)])) is None
    assert main_peak(line_profile(image, [(3, 3), (3, 3)])) is None


def test_a_peak_can_be_asked_for_by_its_place():
    profile = Profile(np.arange(120.0), (spot(2, col=30) + 3 * spot(5, col=80))[40])
    assert main_peak(profile).position == 80
    assert main_peak(profile, covering=31).fwhm == pytest.approx(2 * FWHM_PER_SIGMA, rel=0.01)
    assert main_peak(profile, covering=50) is None


def test_the_default_line_crosses_a_compact_feature_not_a_glow_or_a_hot_pixel():
    image = spot(2.5) + 3 * spot(25, 50, 85)
    image[20, 20], image[60, 30] = 4, np.nan
    assert compact_feature(image) == (40, 50)
    np.testing.assert_array_equal(line_through(spot(2.5), 40, 50), [[40, 35], [40, 65]])
    assert compact_feature(np.full((8, 10), np.nan)) == (4, 5)
