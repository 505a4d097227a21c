import numpy as np
import pytest
from scipy import fft, ndimage

import napari_convinv as ci
from napari_convinv.model.resampling import move_psfs
from napari_convinv.registration.transform import apply_calibration, resample

SCALES = np.array([1.12, 1.04, 0.96, 0.88])
INNER = np.s_[:, 20:-20, 20:-20]


def test_a_shift_of_the_psfs_is_a_phase_ramp(planes):
    shifts = np.array([(3, -2), (0.4, 1.7), (0, 0), (-5.5, 0.1)])
    moved = move_psfs(planes, shifts, np.ones(4), None)
    padded = np.pad(planes, [(more // 2,) * 2 for more in np.subtract(moved.shape, planes.shape)])
    for psfs, shift, found in zip(padded, shifts, moved, strict=True):
        ramped = fft.ifft2(ndimage.fourier_shift(fft.fft2(psfs), (0, *shift))).real
        np.testing.assert_allclose(found, ramped, atol=1e-12)


@pytest.mark.parametrize("factor", [0.85, 1.15, np.exp(0.01j)])
def test_white_noise_stays_white(factor):
    noise = np.random.default_rng(1).normal(size=(1, 256, 256))
    moved = resample(noise, np.array([(0.5, 0.3)]), np.array([factor]))[0, 32:-32, 32:-32]
    power = np.abs(fft.dctn(moved * abs(factor), norm="ortho")) ** 2
    np.testing.assert_allclose(power.reshape(6, 32, 6, 32).mean((1, 3)), 1, atol=0.2)


def test_what_was_not_seen_stays_unmeasured():
    frames = np.ones((1, 20, 20))
    frames[0, 10, 10] = np.nan
    moved = resample(frames, np.array([(3.0, 0)]), np.ones(1))[0]
    assert np.isnan(moved[17:]).all()
    assert np.argwhere(np.isnan(moved[:17])).tolist() == [[7, 10]]


def test_simulate_moves_frames_as_scipy_does(scene, planes, drift, measure):
    cube = scene(96, 4)
    frames = ci.simulate(cube, planes, None, boundary="periodic", calibration=drift)
    expected = measure(cube, planes, drift, snr_db=200)[0]
    np.testing.assert_allclose(frames[:, 16:-16, 16:-16], expected, atol=2e-3)


def test_simulate_magnifies_the_scene_and_not_the_psfs(scene, planes):
    cube, middle = scene(96, 4), 47.5
    frames = ci.simulate(cube, planes, None, magnification=100 * SCALES)
    for frame, psfs, scale in zip(frames, planes, SCALES, strict=True):
        places = (np.indices((96, 96)) - middle) / scale + middle
        grown = [ndimage.map_coordinates(band, places, order=5) for band in cube]
        expected = ci.simulate(grown, psfs[None], None)
        np.testing.assert_allclose(frame[None][INNER], expected[INNER], atol=3e-3)


def test_applying_restores_the_model(scene, planes, drift):
    cube = scene(96, 4)
    frames = ci.simulate(cube, planes, None, magnification=SCALES, calibration=drift)
    frames, bank = apply_calibration(frames, planes, drift, SCALES, False)
    np.testing.assert_allclose(frames[INNER], ci.simulate(cube, bank, None)[INNER], atol=3e-3)
