"""Phase retrieval from a point source: a sieve's pinhole frames, and a real widefield bead."""

import time
from dataclasses import replace

import numpy as np
from protocol import reference
from real import measured
from scipy import ndimage

import napari_convinv as ci
from napari_convinv.optics import PRESETS
from napari_convinv.psf_fitting.microscope import MicroscopeAberrations
from napari_convinv.psf_fitting.point_source import fit_point_source
from napari_convinv.psf_fitting.sieve import SieveAberrations
from napari_convinv.steps import finish

PHOTONS_A_LINE = 1e6


def pinhole(preset: str, scene: str, seed: int, rms_waves: float = 0.1) -> float:
    """The loss in dB to the actual PSFs. Odd seeds move the pinhole and add a background."""
    reference("gauntlet")  # wrong_psf imports it by name.
    protocol, wrong = reference(), reference("wrong_psf")
    truth, is_solar = protocol.load(scene), preset == "solar"
    if not is_solar:
        truth = truth.reshape(16, 128, 2, 128, 2).mean((2, 4))
    optics = protocol.EUV if is_solar else protocol.VISIBLE
    case, random = (
        wrong.aberrated_sieve(truth, seed, optics, rms_waves),
        np.random.default_rng(seed),
    )
    light = PHOTONS_A_LINE * case.actual.sum(1)
    if seed % 2:
        moved = ndimage.fourier_shift(np.fft.fft2(light), (0, *random.uniform(-20, 20, 2)))
        light = np.fft.ifft2(moved).real + 50
    model, began = SieveAberrations(replace(PRESETS[preset], rows=128, cols=128)), time.time()
    fit = finish(fit_point_source(random.poisson(np.maximum(light, 0)), model))
    seconds, means = time.time() - began, {"band_means": truth.mean((1, 2))} if is_solar else {}
    believed, fitted, actual = (
        wrong.score(
            truth, ci.reconstruct(case.measurements, psf, boundary="periodic", **means).image
        )
        for psf in (case.psf, model.bank(fit.values), case.actual)
    )
    print(
        f"{scene}, seed {seed}: loss {actual - fitted:.2f} dB, unfitted {actual - believed:.1f}; "
        f"{seconds:.1f} s {fit.doubt}"
    )
    return actual - fitted


def peaks(image: np.ndarray) -> list[float]:
    """The local maxima above 0.1% of the highest, as parts of it."""
    heights = image[image == ndimage.maximum_filter(image, 3)] / image.max()
    return sorted(heights[heights > 0.001].astype(float).round(4).tolist(), reverse=True)


def bead(shape: tuple[int, ...] | None) -> None:
    data = measured("widefield_bead")
    stack, microscope = data["measurements"], ci.Microscope(0.85, 520, 1)
    model = MicroscopeAberrations(microscope, data["voxel_size_m"], shape, stack.shape, True)
    began = time.time()
    fit = finish(fit_point_source(stack[None], model))
    strehl = model.instrument(fit.values).strehl_ratio()
    print(
        f"Bead, {model.shape}: Strehl ratio {strehl:.2f}; {time.time() - began:.0f} s {fit.doubt}"
    )
    for name, values in (("Unaberrated", model.start), ("Fitted", fit.values)):
        for settings in ({}, {"dark": 244}):
            image = ci.reconstruct(stack, model.bank(values)[0, 0], axes="zyx", **settings).image
            print(name, settings, "peaks", peaks(np.squeeze(image)))


if __name__ == "__main__":
    for seed in range(200, 208):
        pinhole("solar", f"solar_{1 + seed // 2 % 4}", seed)
    pinhole("visible", "flowers", 200)
    bead(None)
    bead((25, 96, 96))
