import numpy as np
import pytest
from scipy.spatial import KDTree

from napari_convinv import ConvinvError, PhotonSieve
from napari_convinv.optics import PRESETS, hole_picture

SMALL = PhotonSieve(diameter_m=0.5e-3, smallest_hole_m=15e-6)


def direct_intensity(sieve, wavelength, plane, x, y):
    """The Fresnel integral, by Gaussian quadrature in polar coordinates inside every hole."""
    nodes, weights = np.polynomial.legendre.leggauss(16)
    radius, turns = (nodes + 1) / 2, np.exp(2j * np.pi * np.arange(40) / 40)
    area = np.repeat(np.pi * radius * weights / 40, 40)
    field = np.zeros((len(y), len(x)), complex)
    for hole_x, hole_y, diameter, _ in zip(*sieve.holes(), strict=True):
        points = hole_x + 1j * hole_y + diameter / 2 * np.outer(radius, turns).ravel()
        down = np.exp(1j * np.pi * (y[:, None] - points.imag) ** 2 / (wavelength * plane))
        across = np.exp(1j * np.pi * (x[:, None] - points.real) ** 2 / (wavelength * plane))
        field += (down * area * diameter**2 / 4) @ across.T
    return np.abs(field / (wavelength * plane)) ** 2


def test_agrees_with_direct_integration():
    bands, pixel, shape = [520, 600], 7.5e-6, (24, 31)
    bank = SMALL.psf_bank(bands, pixel, shape, model="hole-by-hole")
    y, x = ((np.arange(size) - size // 2) * pixel for size in shape)
    planes = SMALL.focal_length_m(bands)
    direct = np.array(
        [[direct_intensity(SMALL, nm * 1e-9, d, x, y) for nm in bands] for d in planes]
    )
    direct *= bank.sum() / direct.sum()  # one factor, so the PSFs' relative weights are tested too
    errors = np.linalg.norm(bank - direct, axis=(2, 3)) / np.linalg.norm(direct, axis=(2, 3))
    assert errors.max() < 1e-3


def test_the_core_converges_to_the_thin_lens_as_zones_are_added():
    errors = []
    for diameter in (1e-3, 3.51e-3, 12e-3):
        sieve = PhotonSieve(diameter, 15e-6)
        lens = sieve.psf_bank(550, 7.5e-6, (255, 255))[..., 120:135, 120:135]
        holes = sieve.psf_bank(550, 7.5e-6, (15, 15), model="hole-by-hole")
        errors.append(np.linalg.norm(holes - lens) / np.linalg.norm(lens))
    assert errors[0] > errors[1] > errors[2]
    assert errors[1] < 0.05
    assert errors[2] < 0.015


def test_pixel_integration_and_band_width_are_means():
    plane, model = [SMALL.focal_length_m(550)], "hole-by-hole"
    fine = SMALL.psf_bank(np.arange(531, 570, 2), 1e-6, (135, 165), plane, model=model)
    expected = fine[0].mean(0).reshape(9, 15, 11, 15).sum((1, 3))
    found = SMALL.psf_bank(
        550, 15e-6, (9, 11), plane, model=model, pixel_integration=True, band_width_nm=40
    )
    np.testing.assert_allclose(found[0, 0], expected, atol=3e-3 * expected.max())


@pytest.mark.parametrize("open_area", [0.05, 0.3, 0.5])
def test_holes_lie_on_their_zones_and_do_not_overlap(open_area):
    sieve = PhotonSieve(open_area=open_area, pattern_seed=4)
    x, y, diameter, zone = sieve.holes()
    assert len(x) == sieve.hole_count
    np.testing.assert_allclose(x**2 + y**2, 2 * zone * 550e-9 * sieve.focal_length_m(550))
    assert diameter.min() == pytest.approx(1.53 * sieve.smallest_hole_m, rel=0.01)
    covered = np.sum(diameter**2) / sieve.diameter_m**2
    assert covered == pytest.approx(open_area, abs=0.01)  # zones hold whole fours of holes
    gaps, neighbours = KDTree(np.c_[x, y]).query(np.c_[x, y], k=5)
    assert np.all(gaps[:, 1:] >= (diameter[:, None] + diameter[neighbours[:, 1:]]) / 2)


def test_the_solar_sieve_has_its_known_figures():
    solar = PRESETS["solar"]
    assert solar.zone_count == 625
    assert solar.hole_count == pytest.approx(1.6e6, rel=0.01)
    np.testing.assert_allclose(solar.plane_distances_m(), [3.754, 3.742, 3.731], atol=6e-4)


@pytest.mark.parametrize("size", [64, 1024])
def test_the_picture_of_the_holes_has_their_area(size):
    sieve = PhotonSieve()
    picture, side = hole_picture(sieve, size)
    area = np.pi / 4 * np.sum(sieve.holes().diameter_m ** 2)
    assert picture.shape == (size, size)
    assert picture.mean() * side**2 == pytest.approx(area, rel=0.02)


def test_a_huge_sieve_is_counted_but_not_laid_out():
    sieve = PhotonSieve(diameter_m=10, smallest_hole_m=1e-8)
    assert sieve.hole_count > 1e15
    with pytest.raises(ConvinvError, match="thin-lens"):
        sieve.holes()
