from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import napari_convinv as ci
from napari_convinv.optics import psf_width
from napari_convinv.optics.microscope import Microscope

KINDS = ["widefield", "confocal", "two-photon", "light-sheet"]
WAVES = (0.05, 0, 0.08, 0, -0.1, 0, 0, 0.06)


def plane_waves(aperture, n, m, wavelength_m, voxel, shape, depth=0.0, focus=0.0, error_m=0.0):
    """Refracted s and p plane waves, summed directly. The path error is `WAVES` x `error_m`."""
    v, u = np.meshgrid(*[(np.arange(400) + 0.5) / 200 - 1] * 2, indexing="ij")
    rho, turn = np.minimum(np.hypot(u, v), 1), np.arctan2(v, u)
    error = 0.05 * 3**0.5 * (2 * rho**2 - 1) + 0.08 * 6**0.5 * (u**2 - v**2)
    error += -0.1 * 8**0.5 * (3 * rho**2 - 2) * u + 0.06 * 5**0.5 * (6 * rho**4 - 6 * rho**2 + 1)
    k, height = 2 * np.pi / wavelength_m, aperture * rho
    cos_n, cos_m = (np.sqrt(1 - (height / index) ** 2 + 0j) for index in (n, m))
    s = cos_n / (n * cos_n + m * cos_m) * np.array([-np.sin(turn), np.cos(turn), 0 * u])
    p = np.array([cos_m * np.cos(turn), cos_m * np.sin(turn), -height / m])
    p *= cos_n / (m * cos_n + n * cos_m)
    pupil = (rho < 1) / np.sqrt(cos_n) * np.exp(1j * k * (depth * m * cos_m + error_m * error))
    z, y, x = ((np.arange(a) - a // 2) * step for a, step in zip(shape, voxel, strict=True))
    down, across = (np.exp(1j * k * aperture * np.outer(each, u[0])) for each in (y, x))
    fields = np.concatenate([s, p]) * pupil
    polarised = [
        np.cos(turn - angle) * fields[3:] - np.sin(turn - angle) * fields[:3]
        for angle in (0, np.pi / 2)
    ]
    waves = (np.concatenate(polarised) * np.exp(-1j * k * n * cos_n * (focus + at)) for at in z)
    total = np.array([np.sum(abs(down @ each @ across.T) ** 2, 0) for each in waves])
    return total / total.sum()


def assert_alike(found, wanted, share):
    assert np.abs(found - wanted / wanted.sum()).max() < share * found.max()


def sampled(*arguments, **settings):
    return Microscope(*arguments, pixel_integration=False, **settings)


@pytest.mark.parametrize(("m", "depth"), [(1.518, 0), (1.333, 1e-7), (1.333, 5e-6), (1.6, 8e-6)])
def test_an_aberrated_psf_is_a_sum_of_refracted_plane_waves(m, depth):
    voxel, shape = (2.5e-7, 5e-8, 7e-8), (6, 25, 20)
    microscope = sampled(sample_index=m if depth else None, depth_m=depth, zernike_waves=WAVES)
    focus = microscope._objective.best_focus_m([520e-9])
    wanted = plane_waves(1.4, 1.518, m, 520e-9, voxel, shape, depth, focus, 520e-9)
    assert_alike(microscope.psf(voxel, shape), wanted, 0.015)


def test_five_micrometres_of_water_double_the_axial_width_and_shift_nothing():
    deep = Microscope(1.4, 520, 1.518, sample_index=1.333, depth_m=5e-6)
    psf = deep.psf((4e-8,) * 3, (81, 9, 9))
    assert 40 * psf_width(psf)[0] == pytest.approx(1020, rel=0.03)
    assert psf.argmax() == psf.size // 2
    assert_alike(replace(deep, deepest_first=True).psf((4e-8,) * 3, psf.shape), psf[::-1], 1e-5)


def test_the_laser_has_the_same_path_error():
    voxel, shape = (1.5e-7, 2e-8, 2e-8), (3, 61, 61)
    laser, light, infrared = (
        plane_waves(1.2, 1.333, 1.333, each, voxel, shape, error_m=560e-9)
        for each in (488e-9, 560e-9, 900e-9)
    )
    pinhole = np.hypot(*np.mgrid[-15:16, -15:16]) * 2e-8 <= 0.8 * 0.61 * 560e-9 / 1.2
    wanted = laser[:, 15:-15, 15:-15] * signal.fftconvolve(light, pinhole[None], "valid")
    confocal = sampled(1.2, 560, 1.333, "confocal", 488, 0.8, zernike_waves=WAVES)
    assert_alike(confocal.psf(voxel, wanted.shape), wanted, 0.01)
    two_photon = sampled(1.2, 560, 1.333, "two-photon", 900, zernike_waves=WAVES)
    assert_alike(two_photon.psf(voxel, shape), infrared**2, 0.01)


def test_a_light_sheet_is_as_thick_as_a_gaussian_beam():
    voxel, shape = (2e-7, 3e-7, 3e-7), (41, 9, 9)
    plain = Microscope(0.3, 520, 1.333).psf(voxel, shape)
    z, waist = 2e-7 * np.arange(-20, 21)[:, None, None], 488e-9 / (np.pi * 0.08)
    for sheet in ({"sheet_na": 0.08}, {"sheet_thickness_m": 1.1774 * waist}):
        found = Microscope(0.3, 520, 1.333, "light-sheet", 488, **sheet).psf(voxel, shape)
        assert_alike(found, plain * np.exp(-2 * (z / waist) ** 2), 0.01)


def test_a_bead_is_the_psf_convolved_with_a_ball():
    voxel, ball = (2.5e-8,) * 3, np.linalg.norm(np.mgrid[-8:9, -8:9, -8:9], axis=0) <= 8.05
    wanted = signal.fftconvolve(sampled().psf(voxel, (57, 47, 47)), ball, "valid")
    assert_alike(sampled(bead_diameter_m=4e-7).psf(voxel, wanted.shape), wanted, 0.01)


def test_apodisation_dims_the_rim():
    psf = sampled(0.1, 500, 1, apodisation=8).psf((2e-7, 2e-7), (81, 81))
    waist = 500e-9 / (np.pi * 0.1 / 8**0.5)
    assert 2e-7 * psf_width(psf)[0] == pytest.approx(1.1774 * waist, rel=0.01)


@pytest.mark.filterwarnings("ignore:The image is undersampled")
@pytest.mark.parametrize("kind", KINDS[:2])
def test_the_pupil_agrees_with_the_radial_table_in_coarse_pixels(kind):
    microscope, voxel, shape = Microscope(kind=kind), (4e-7, 2e-7, 1.5e-7), (7, 20, 21)
    found = microscope.point_image(*microscope.grid(voxel, shape))
    assert_alike(found, microscope.psf(voxel, shape), 0.005)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_is_aberrated_in_2d_and_3d(kind):
    ideal = Microscope(0.8, 520, 1, kind)
    for voxel in (ideal.nyquist_m(), ideal.nyquist_m()[1:]):
        psf = replace(ideal, zernike_waves=WAVES).psf(voxel, (5, 15, 15)[-len(voxel) :])
        assert (
            psf.sum() == pytest.approx(1) and psf.max() < 0.95 * ideal.psf(voxel, psf.shape).max()
        )


@pytest.mark.parametrize("kind", KINDS[2:])
def test_nyquist_steps_hold_the_band_and_windows_the_light(kind):
    microscope = sampled(0.8, 520, 1.333, kind)
    steps = np.array(microscope.nyquist_m())
    fine = microscope.psf(steps / 2, (65, 65, 65))
    for line in (fine[32, 32], fine[:, 32, 32]):
        spectrum = np.abs(np.fft.rfft(line * np.hanning(65)))
        assert spectrum[17:].max() < 0.01 * spectrum[0] < spectrum[8]
    sums = microscope.psf(steps).sum((1, 2))
    assert sums[0] < 0.02 * sums.max()


def test_a_depth_needs_an_index():
    with pytest.raises(ci.ConvinvError, match="give sample_index"):
        Microscope(depth_m=5e-6)
    with pytest.raises(ci.ConvinvError, match="at most"):
        Microscope(sample_index=1.333, depth_m=5)
