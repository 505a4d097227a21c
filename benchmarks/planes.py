"""Eight suggested detector planes against eight even ones; and each band's expected error.

Run: python benchmarks/planes.py [even | suggested | bands]
"""

import sys
from dataclasses import replace
from itertools import product

import numpy as np
from protocol import SOLAR_SCENES, VISIBLE_SCENES, reference

import napari_convinv as ci
from napari_convinv.optics import (
    PRESETS,
    SceneModel,
    expected_band_errors,
    expected_error,
    suggest_planes,
)

SNR_DB = 30
SIDE = 128


def band_errors() -> None:
    """Default runs under shot noise, at 128 x 128, against the expected errors.

    The errors are those of each band less its mean. "Matched" is the prediction for the scene's own
    contrast and band correlation, in place of the defaults.
    """
    print(
        "| Preset | Planes | Photons | Expected, % | Measured, % | Measured over expected "
        "| The same, matched | Correlation over the bands |"
    )
    for preset, names, counts in (
        ("visible", VISIBLE_SCENES, (4, 16)),
        ("solar", SOLAR_SCENES, (2, 3)),
    ):
        truths = [_binned(reference().load(name)) for name in names]
        for count, photons in product(counts, (100, 10_000)):
            design = replace(
                PRESETS[preset], distances_m="even", plane_count=count, rows=SIDE, cols=SIDE
            )
            psf, rows = design.bank(), []
            expected = expected_band_errors(design, SceneModel(exposure_photons=photons))
            for truth in truths:
                y = ci.simulate(truth, psf, noise="poisson", photons=photons, boundary="periodic")
                error = ci.reconstruct(y, psf, boundary="periodic").image - truth
                found = error.std((1, 2)) / truth.std((1, 2))
                matched = expected_error(design, _matched(truth, photons))
                rms, correlation = _rms(found), np.corrcoef(found, expected)[0, 1]
                rows.append((100 * rms, rms / _rms(expected), rms / matched, correlation))
            cells = [
                ", ".join(f"{value:.{digits}f}" for value in column)
                for column, digits in zip(np.transpose(rows), (0, 2, 2, 2), strict=True)
            ]
            setting = f"{preset} | {count} | {photons} | {100 * _rms(expected):.0f}"
            print(f"| {setting} | {' | '.join(cells)} |", flush=True)


def _binned(cube: np.ndarray) -> np.ndarray:
    factor = cube.shape[-1] // SIDE
    return cube.reshape(-1, SIDE, factor, SIDE, factor).mean((2, 4))


def _matched(truth: np.ndarray, photons: float) -> SceneModel:
    correlation = np.corrcoef(truth.reshape(len(truth), -1)).diagonal(1).mean()
    return SceneModel(
        band_correlation=float(np.clip(correlation, 0, 0.999)),
        exposure_photons=photons,
        scene_contrast=float(truth.std((1, 2)).mean() / truth.mean()),
    )


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def main() -> None:
    protocol = reference()
    if sys.argv[1:] == ["bands"]:
        return band_errors()
    even = replace(PRESETS["visible"], distances_m="even", plane_count=8)
    print(f"PSNR in dB with the wavelet prior, periodic, at {SNR_DB} dB SNR")
    print(f"| Planes | Expected error | {' | '.join(VISIBLE_SCENES)} | Distances (mm) |")
    for name, design in (("even", even), ("suggested", suggest_planes(even))):
        if sys.argv[1:] and name not in sys.argv[1:]:
            continue
        psf, cells = design.bank().data, [name, f"{expected_error(design):.4f}"]
        for scene in VISIBLE_SCENES:
            truth = protocol.load(scene)
            measurements = protocol.add_noise(protocol.blur(truth, psf), SNR_DB, seed=0)
            result = ci.reconstruct(measurements, psf, prior="wavelet", boundary="periodic")
            cells.append(f"{protocol.psnr(truth, result.image):.2f}")
        cells.append(", ".join(f"{1e3 * distance:.1f}" for distance in design.plane_distances_m()))
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
