from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

import napari_convinv as ci
from napari_convinv.batch import BatchOptions, run_batch


def spot(width, dimensions=2):
    psf = ndimage.gaussian_filter(np.pad(np.ones((1,) * dimensions), 4), width, mode="constant")
    return psf / psf.sum()


@pytest.fixture(scope="session")
def synthetic():
    """Makes blobs on a grey ground with the given axes, and measures a crop of them."""

    def make(axes, frame=(72, 80), bands=1, seed=0, snr_db=35):
        random = np.random.default_rng(seed)
        lengths = {"t": 3, "c": 2, "k": bands, "z": 5, "y": frame[0] + 16, "x": frame[1] + 16}
        widths = [3 * (letter in "zyx") for letter in axes]
        field = ndimage.gaussian_filter(random.normal(size=[lengths[a] for a in axes]), widths)
        truth = 100 * (0.2 + np.clip(2 * field / field.std(), 0, 1))
        psf = spot(1.2, 3 if "z" in axes else 2)
        if "k" in axes:
            # Unequal sums, so that the band means are measured.
            gains = np.array([[1, 0.3], [0.3, 1]])[:, :bands, None, None]
            psf = np.array([[spot(0.8), spot(1.6)], [spot(1.6), spot(0.8)]])[:, :bands] * gains
        inner = tuple(slice(8, -8) if letter in "yx" else slice(None) for letter in axes)
        y = ci.simulate(truth, psf, snr_db, seed, axes=axes)
        return SimpleNamespace(truth=truth[inner], psf=psf, y=y[inner])

    return make


@pytest.fixture
def batch(tmp_path):
    """Runs one item through a batch, in tiles unless told otherwise."""

    def run(y, psf, settings, **options):
        options = BatchOptions(**{"tile": 40, "overlap": 16, "format": "npz"} | options)
        *_, event = run_batch(y, psf, tmp_path / "out", settings, options)
        assert event.status == "done", event.message
        cube = ci.read_cube(event.path)
        codes = [each.code for each in event.diagnostics]
        return SimpleNamespace(
            image=cube.data, record=cube.metadata["record"], codes=codes, event=event
        )

    return run


@pytest.fixture(scope="session")
def codes():
    return lambda result: [each.code for each in result.diagnostics]
