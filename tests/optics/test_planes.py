from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from napari_convinv import ConvinvError
from napari_convinv.optics import PRESETS, Design, SceneModel, expected_error, suggest_planes


def test_eight_suggested_planes_beat_eight_even_ones():
    even = replace(PRESETS["visible"], distances_m="even", plane_count=8)
    suggested = suggest_planes(even)
    assert len(suggested.distances_m) == 8
    assert expected_error(suggested) < expected_error(even)


def test_two_suggested_planes_are_as_good_as_a_search_over_all_pairs():
    design = Design(wavelengths_nm=(540, 560, 580), plane_count=2, rows=64, cols=64)
    pairs = combinations(np.linspace(0.089, 0.099, 16), 2)
    least = min(expected_error(replace(design, distances_m=pair)) for pair in pairs)
    assert expected_error(suggest_planes(design)) <= least * 1.001


@pytest.mark.parametrize(("bands", "count"), [((550,), 1), ((550,), 3), ((400, 700), 5)])
def test_any_count_of_planes_is_no_worse_than_even(bands, count):
    even = Design(wavelengths_nm=bands, distances_m="even", plane_count=count)
    assert len(suggest_planes(even).distances_m) == count
    assert expected_error(suggest_planes(even)) <= expected_error(even)


def test_expected_error_is_what_a_wiener_filter_leaves():
    size, random = 128, np.random.default_rng(0)
    design = Design(
        wavelengths_nm=(540, 560, 580), distances_m="even", plane_count=2, rows=size, cols=size
    )
    radius = np.hypot(np.fft.fftfreq(size)[:, None], np.fft.fftfreq(size))
    kept = (radius > 0) & (radius < 0.5)
    blocks = np.fft.fft2(np.fft.ifftshift(design.bank().data, (2, 3))).real[..., kept]
    blocks = np.moveaxis(blocks, -1, 0)
    bands = 0.5 ** np.abs(np.subtract.outer(range(3), range(3)))
    power = (radius[kept] ** -2 / np.mean(radius[kept] ** -2) * kept.size / kept.sum())[
        :, None, None
    ]
    noise = bands.sum() / 100
    scene = (
        np.sqrt(power) * np.linalg.cholesky(bands) @ random.standard_normal((len(power), 3, 200))
    )
    seen = blocks @ scene + np.sqrt(noise) * random.standard_normal((len(power), 2, 200))
    normal = blocks.mT @ blocks + noise * np.linalg.inv(bands) / power
    error = np.linalg.solve(normal, blocks.mT @ seen) - scene
    expected = expected_error(design, SceneModel(expected_snr_db=20, band_correlation=0.5))
    assert error.std() / scene.std() == pytest.approx(expected, rel=0.05)


def test_plain_blurs_have_no_planes_to_suggest():
    with pytest.raises(ConvinvError, match="sieve model"):
        suggest_planes(Design(model="gaussian"))
