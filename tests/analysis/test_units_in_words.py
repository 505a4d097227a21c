"""Lengths and fitted parameters reach users in the units and words that they use."""

import math

import numpy as np
import pytest

import napari_convinv as ci
from napari_convinv.analysis.wording import settings_words
from napari_convinv.io.summary import summarise
from napari_convinv.numerals import format_length
from napari_convinv.psf_fitting.parametrisation import Parameter, parameter_line


@pytest.mark.parametrize(
    ("metres", "text"),
    [
        (1.25e-7, "125 nm"),
        (6.5e-6, "6.5 µm"),
        (0.025, "25 mm"),
        (3.743, "3.743 m"),
        (9.99999e-7, "1 µm"),
        (-3e-6, "-3 µm"),
        (0.0, "0 µm"),
    ],
)
def test_a_length_takes_the_unit_that_suits_it(metres, text):
    assert format_length(metres) == text


def test_a_voxel_size_is_not_shown_in_metres():
    voxel = (3e-7, 1.25e-7, 1.25e-7)
    assert settings_words(ci.Settings(voxel_size_m=voxel))["Voxel size"] == "300, 125, 125 nm"
    facts = summarise(ci.Cube(np.ones((4, 8, 8)), axes="zyx", voxel_size_m=voxel))
    assert (facts["Pixel size"], facts["Z step"]) == ("125 nm", "300 nm")


@pytest.mark.parametrize(
    ("name", "value", "error", "line"),
    [
        ("spherical_waves", -1e-5, 0.02, "Spherical aberration: 0.000 ± 0.020 waves"),
        ("depth_m", 5.04e-6, 3e-7, "Depth: 5.04 ± 0.30 µm"),
        ("plane_0_offset_m", 0.0, math.inf, "Plane 0 offset: 0.000 ± inf µm"),
        ("channel_1_x_scale", 1.25, 0.0, "Channel 1, width factor in x: 1.250 ± 0.000"),
        ("axial_fwhm_px", 4.2, 0.31, "Axial FWHM: 4.20 ± 0.31 px"),
        ("angle_rad", math.pi / 4, 0.05, "Angle: 45.0 ± 2.9 degrees"),
        ("frame_3_rms_radius_px", 2.0, math.nan, "Frame 3 RMS radius: 2.000 ± nan px"),
    ],
)
def test_a_fitted_parameter_has_a_title_and_a_unit(name, value, error, line):
    assert parameter_line(name, Parameter(value, error)) == line
