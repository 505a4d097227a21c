"""The forward model of coded imagers, against a direct one and the reference set's."""

import importlib
import os
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import napari_convinv as ci
from napari_convinv.model.convolution import Convolution, Curvature, NormalEquations
from napari_convinv.model.fourier import Fourier
from napari_convinv.model.masks import Masks
from napari_convinv.model.operators import pad
from napari_convinv.model.shifts import Shifts
from napari_convinv.optics import dispersion_psf

RANDOM = np.random.default_rng(0)
PSFS, SHEAR = RANDOM.random((2, 3, 3, 5)), dispersion_psf([500, 510, 520], 2).data.astype(float)
FRAME = (8, 12)
CASES = {
    "aperture": (PSFS, (8, 12), None, 1),
    "small apertures for each frame and band": (PSFS, (2, 3, 6, 7), None, 1),
    "filters": (PSFS, None, (3, 8, 12), 1),
    "a detector mask for each frame": (PSFS, None, (2, 1, 8, 12), 1),
    "broad channels": (PSFS, (3, 1, 1), (2, 3, 1, 1), 2),
    "everything": (PSFS, (2, 1, 8, 1), (2, 3, 8, 12), 2),
    "coarse pixels": (PSFS[:, :1], None, None, 4),
    "cassi": (SHEAR, (8, 8), None, 1),
    "cassi that spills": (SHEAR[..., ::-1], (3, 7, 12), (8, 12), 2),
}


def direct(x, psfs, before, after, step, mode):
    before, after = (np.array(1.0 if mask is None else mask, ndmin=4) for mask in (before, after))
    masked = np.broadcast_to(pad(before * x, FRAME), (*psfs.shape[:2], *FRAME))
    blurred = np.empty(masked.shape)
    for index in np.ndindex(psfs.shape[:2]):
        blurred[index] = ndimage.convolve(masked[index], psfs[index], mode=mode)
    return (after * blurred).sum(1).reshape(len(psfs), -1, step, 12 // step, step).mean((2, 4))


def build(name, boundary):
    psfs, *shapes, step = CASES[name]
    random = np.random.default_rng(1)
    before, after = (shape and random.random(shape) for shape in shapes)
    masks = Masks(scene_mask=before, detector_mask=after, upsample=step)
    blur = masks.blur(psfs, FRAME, len(psfs))
    fourier = Fourier(blur.grid(FRAME, boundary), float)
    x = random.random((psfs.shape[1], *blur.coding.image_frame))
    return blur.coding.model(blur.psfs, fourier, 1.0, boundary), x, (psfs, before, after, step)


@pytest.mark.parametrize("boundary", ["periodic", "open"])
@pytest.mark.parametrize("name", CASES)
def test_the_model_and_its_adjoint(name, boundary):
    model, x, parts = build(name, boundary)
    y = model.apply(pad(x, model.grid))
    expected = direct(x, *parts, "wrap" if boundary == "periodic" else "constant")
    np.testing.assert_allclose(y, expected, atol=1e-9)
    u, v = RANDOM.standard_normal((len(x), *model.grid)), RANDOM.standard_normal(y.shape)
    assert np.vdot(model.apply(u), v) == pytest.approx(np.vdot(u, model.adjoint(v)))
    # The closed-form step needs the detector's Gram matrix to be the diagonal that it reports.
    gram = model.detector.apply(model.detector.adjoint(v))
    np.testing.assert_allclose(gram, model.detector_gram() * v, atol=1e-9)


@pytest.mark.parametrize("name", ["aperture", "filters", "everything", "cassi"])
def test_admm_fits_a_dense_model_at_less_cost_than_the_truth(name):
    _, x, (psfs, before, after, step) = build(name, "periodic")
    y = direct(x, psfs, before, after, step, "wrap")
    units = np.eye(x.size).reshape(-1, *x.shape)
    matrix = np.array([direct(unit, psfs, before, after, step, "wrap").ravel() for unit in units]).T
    masks = {"scene_mask": before, "detector_mask": after, "upsample": step}
    options = {"prior": "tv", "weight": 1e-3, "boundary": "periodic", "precision": "float64"}
    image = ci.reconstruct(y, psfs, max_iterations=1500, tolerance=0, **masks, **options).image

    def cost(image):
        steps = [np.roll(image, -1, axis) - image for axis in (1, 2)]
        return np.sum((matrix @ image.ravel() - y.ravel()) ** 2) / 2 + 1e-3 * np.hypot(*steps).sum()

    assert cost(image) < cost(x)
    assert np.linalg.norm(matrix @ image.ravel() - y.ravel()) < 0.01 * np.linalg.norm(y)


def test_shifts_solve_as_any_convolution_does():
    fourier, shifts = Fourier((6, 10), float), np.array([[0, 0], [0, 2], [0, 4]])
    gains, root = np.array([1, 2, 0.5]), RANDOM.standard_normal((3, 3))
    bank = np.eye(3)[..., None, None] * SHEAR * gains[:, None, None]
    found = []
    for operator in (Shifts(shifts, fourier, gains), Convolution(bank, fourier)):
        rhs, residual = fourier.forward(np.random.default_rng(0).random((2, 3, 6, 10)))
        NormalEquations(operator, Curvature(0.1, root @ root.T), 0.3).solve(rhs, residual, 0.5)
        found.append([rhs, residual])
    np.testing.assert_allclose(*found, atol=1e-9)


@pytest.mark.parametrize(
    "name", ["cassi", "coded_sieve", "filtered_sieve", "diffuser", "rgb", "dithered"]
)
def test_simulate_agrees_with_the_reference_instrument(name, monkeypatch):
    folder = Path(os.environ.get("CONVINV_DATA", ""), "reference")
    if not (folder / "coded.py").exists():
        pytest.skip("CONVINV_DATA lacks the file")
    monkeypatch.syspath_prepend(folder)
    case = getattr(importlib.import_module("coded"), f"{name}_problem")(
        RANDOM.random((16, 32, 32)), 0
    )
    model = case.instrument
    masks = {"scene_mask": model.before, "detector_mask": model.after, "upsample": model.binning}
    ours = ci.simulate(case.truth, model.psf, None, boundary="periodic", **masks)
    np.testing.assert_allclose(ours, model.forward(case.truth), atol=2e-5)
