import numpy as np
import pytest
from scipy import ndimage

import napari_convinv as ci


@pytest.fixture(scope="session")
def scene():
    """Makes a synthetic scene of overlapping flat shapes and grain, with bands that are alike."""

    def make(size=96, bands=1, seed=0):
        random = np.random.default_rng(seed)
        fields = ndimage.gaussian_filter(
            random.normal(size=(4, size, size)), (0, 4, 4), mode="wrap"
        )
        cube = 0.1 + np.tensordot(random.uniform(0.1, 0.3, (bands, 4)), fields > 0, 1)
        return ndimage.gaussian_filter(cube, (0, 0.8, 0.8), mode="wrap")

    return make


@pytest.fixture(scope="session")
def streaks():
    """Four frames of one band, each with a lopsided streak in its own direction."""
    bank = np.zeros((4, 1, 15, 15))
    for psf, (down, across) in zip(bank, [(0, 1), (1, 0), (1, 1), (1, -1)], strict=True):
        steps = np.arange(-2, 3)
        psf[0, 7 + down * steps, 7 + across * steps] = [1, 1, 2, 3, 1]
    return ndimage.gaussian_filter(bank / 8, (0, 0, 0.7, 0.7))


@pytest.fixture(scope="session")
def planes():
    """Four focal planes of four bands."""
    widths = 0.8 + 0.9 * np.abs(np.subtract.outer(range(4), range(4)))[..., None, None]
    bank = np.exp(-(np.mgrid[-12:13, -12:13] ** 2).sum(0) / (2 * widths**2))
    return bank / bank.sum((2, 3), keepdims=True)


@pytest.fixture(scope="session")
def drift():
    shifts = [(2.3, -1.1), (-3.1, 0.4), (0.5, 2.2), (0.3, -1.5)]
    zooms, turns = (1.012, 0.99, 1.0, 0.998), (0.5, -0.2, -0.7, 0.4)
    return ci.Calibration(shifts, zooms, turns, (1.06, 0.95, 1.01, 0.98))


@pytest.fixture(scope="session")
def measure():
    """The middle of a wider scene, moved by SciPy's splines; and the truth there."""

    def make(scene, bank, motion=None, snr_db=35, margin=16):
        frames = ci.simulate(scene, bank, None, boundary="periodic")
        motion = motion or ci.Calibration.none(len(frames))
        middle = (scene.shape[-1] - 1) / 2
        rows, cols = np.indices(scene.shape[1:]) - middle
        for k, (down, across, zoom, turn, gain) in enumerate(np.array(motion)):
            source = (rows - down + 1j * (cols - across)) / (zoom * np.exp(1j * np.radians(turn)))
            places = np.array([source.real, source.imag]) + middle
            frames[k] = gain * ndimage.map_coordinates(frames[k], places, order=5, mode="grid-wrap")
        noise = np.random.default_rng(1).normal(0, frames.std() / 10 ** (snr_db / 20), frames.shape)
        seen = np.s_[:, margin:-margin, margin:-margin]
        return (frames + noise)[seen], scene[seen]

    return make
