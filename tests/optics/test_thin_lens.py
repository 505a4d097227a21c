import importlib.util
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate

from napari_convinv import ConvinvError, PhotonSieve
from napari_convinv.optics import PRESETS
from napari_convinv.optics.thin_lens import pupil_otf

SIEVE = PhotonSieve(diameter_m=3.51e-3, smallest_hole_m=15e-6)


def distance(first, second):
    return np.linalg.norm(first - second, axis=(-2, -1)) / np.linalg.norm(second, axis=(-2, -1))


def prysm_psf(wavelength_nm, distance_m, pixel_m, size):
    """The share of the light in each pixel, by a matrix Fourier transform of the pupil."""
    propagation = pytest.importorskip("prysm.propagation")
    samples, wavelength = 1024, wavelength_nm * 1e-9
    step = SIEVE.diameter_m / (samples - 8)
    axis = (np.arange(samples) - samples // 2) * step
    radius = np.hypot(axis[:, None], axis)
    focal = SIEVE.diameter_m * SIEVE.smallest_hole_m / wavelength
    pupil = np.clip((SIEVE.diameter_m / 2 - radius) / step + 0.5, 0, 1)
    wave = pupil * np.exp(1j * np.pi * radius**2 / wavelength * (1 / distance_m - 1 / focal))
    field = propagation.focus_fixed_sampling(
        wave, step * 1e3, distance_m * 1e3, wavelength * 1e6, pixel_m * 1e6, size
    )
    return np.abs(field) ** 2 / np.sum(np.abs(field) ** 2)


@pytest.mark.parametrize("defocus", [0, 0.3, -2, 9, 150])
def test_otf_matches_adaptive_quadrature(defocus):
    frequencies = np.r_[0, np.geomspace(1e-3, 0.999, 40)]
    expected = [
        integrate.quad(
            lambda x, v=v: np.sqrt(max(1 - (x + v) ** 2, 0)),
            0,
            1 - v,
            weight="cos",
            wvar=8 * np.pi * defocus * v,
        )[0]
        for v in frequencies
    ]
    found = pupil_otf(frequencies, defocus)
    np.testing.assert_allclose(found, 4 / np.pi * np.array(expected), atol=2e-5)


@pytest.mark.parametrize(("preset", "name"), [("solar", "EUV"), ("visible", "VISIBLE")])
def test_every_psf_of_a_preset_is_within_one_percent_of_the_reference(shared, preset, name):
    spec = importlib.util.spec_from_file_location("protocol", shared / "reference" / "protocol.py")
    protocol = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(protocol)
    bank = PRESETS[preset].bank().data
    assert distance(bank, protocol.sieve_psf(getattr(protocol, name), bank.shape[-1])).max() < 0.01


@pytest.mark.parametrize(
    ("nm", "focused_nm", "pixel"), [(580, 580, 7.5e-6), (560, 580, 7.5e-6), (600, 570, 20e-6)]
)
def test_agrees_with_prysm(nm, focused_nm, pixel):
    plane = SIEVE.focal_length_m(focused_nm)
    found = SIEVE.psf_bank([nm], pixel, (256, 256), [plane])[0, 0]
    assert distance(found, prysm_psf(nm, plane, pixel, 256)) < 0.01


def test_agrees_closely_with_prysm_when_aliases_are_folded_and_nothing_wraps():
    plane = SIEVE.focal_length_m(580)
    found = SIEVE.psf_bank([560], 8e-6, (768, 768), [plane])[0, 0, 320:448, 320:448]
    assert distance(found / found.sum(), prysm_psf(560, plane, 8e-6, 128)) < 5e-4


@pytest.mark.parametrize("seed", range(12))
def test_any_shape_is_symmetric_non_negative_and_of_unit_sum(seed):
    random = np.random.default_rng(seed)
    rows, cols = (1, 2) if seed == 0 else random.integers(1, 40, 2)
    bank = SIEVE.psf_bank(
        random.uniform(400, 700, 3),
        random.uniform(3e-6, 30e-6),
        (rows, cols),
        10 ** random.uniform(-3, 1, 2),
        pixel_integration=bool(seed % 2),
    )
    assert bank.shape == (2, 3, rows, cols)
    assert bank.min() >= 0
    np.testing.assert_allclose(bank.sum((2, 3)), 1)
    paired = bank[..., 1 - rows % 2 :, 1 - cols % 2 :]
    assert np.array_equal(paired, paired[..., ::-1, :])
    assert np.array_equal(paired, paired[..., ::-1])


@pytest.mark.parametrize("shape", [(32, 33), (31, 48)])
def test_a_focused_psf_peaks_at_the_origin(shape):
    psf = SIEVE.psf_bank(550, 7.5e-6, shape)[0, 0]
    assert np.unravel_index(psf.argmax(), shape) == (shape[0] // 2, shape[1] // 2)


@pytest.mark.parametrize("pixel", [7.5e-6, 25e-6])
def test_pixel_integration_is_the_sum_over_finer_pixels(pixel):
    coarse = SIEVE.psf_bank([550, 560], pixel, (33, 33), pixel_integration=True)
    fine = SIEVE.psf_bank([550, 560], pixel / 15, (495, 495))
    assert distance(coarse, fine.reshape(2, 2, 33, 15, 33, 15).sum((3, 5))).max() < 0.003


def test_band_width_is_the_mean_over_the_band():
    plane = [SIEVE.focal_length_m(550)]
    lines = SIEVE.psf_bank(550 + np.arange(-19.75, 20, 0.5), 7.5e-6, (48, 48), plane)
    band = SIEVE.psf_bank(550, 7.5e-6, (48, 48), plane, band_width_nm=40)
    assert distance(band[0, 0], lines[0].mean(0)) < 0.001


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"wavelengths_nm": []}, "wavelengths_nm"),
        ({"wavelengths_nm": [5e-7]}, "wavelengths_nm"),
        ({"wavelengths_nm": [np.nan]}, "wavelengths_nm"),
        ({"pixel_size_m": 0}, "pixel_size_m"),
        ({"pixel_size_m": 0.01}, "check its unit"),
        ({"shape": 64}, "rows, cols"),
        ({"shape": (0, 4)}, "rows"),
        ({"shape": (10**6, 10**6)}, "smaller window"),
        ({"distances_m": [0.1, -1]}, "positive"),
        ({"distances_m": "near"}, "positive"),
        ({"distances_m": []}, "positive"),
        ({"model": "ray"}, "thin-lens"),
        ({"band_width_nm": 900}, "narrower"),
        ({"model": "hole-by-hole", "distances_m": [1e-5]}, "too large"),
    ],
)
def test_bad_input_is_refused(change, cause):
    arguments = {"wavelengths_nm": [550], "pixel_size_m": 7.5e-6, "shape": (16, 16)} | change
    with pytest.raises(ConvinvError, match=cause):
        SIEVE.psf_bank(**arguments)


def test_holes_must_fit_the_sieve():
    with pytest.raises(ConvinvError, match="8 times"):
        replace(SIEVE, smallest_hole_m=1e-3)
