"""Eight suggested detector planes against eight even ones; and each band's expected error.

Run: python benchmarks/planes.py [even | suggested | bands]
"""

import sys
from dataclasses import replace
from itertools import product

import numpy as np
from protocol import VISIBLE_SCENES, reference

import napari_convinv as ci
from napari_convinv.optics import (
    PRESETS,
    SceneModel,
    expected_band_errors,
    expected_error,
    suggest_planes,
)

SNR_DB = 30


def band_errors() -> None:
    """Default runs on binned scenes under shot noise, with each band's mean error taken out."""
    print(
        "| Planes | Photons | Expected, % | Measured over expected | Correlation over the bands |"
    )
    for count, photons in product((4, 16), (100, 10_000)):
        design = replace(
            PRESETS["visible"], distances_m="even", plane_count=count, rows=128, cols=128
        )
        expected, found = expected_band_errors(design, SceneModel(exposure_photons=photons)), []
        for scene in VISIBLE_SCENES:
            truth, psf = (
                reference().load(scene).reshape(16, 128, 2, 128, 2).mean((2, 4)),
                design.bank(),
            )
            y = ci.simulate(truth, psf, noise="poisson", photons=photons, boundary="periodic")
            error = ci.reconstruct(y, psf, boundary="periodic").image - truth
            found.append(error.std((1, 2)) / truth.std((1, 2)))
        ratios = ", ".join(f"{np.sqrt(np.mean(x**2) / np.mean(expected**2)):.2f}" for x in found)
        alike = ", ".join(f"{np.corrcoef(x, expected)[0, 1]:.2f}" for x in found)
        print(
            f"| {count} | {photons} | {100 * expected.mean():.0f} | {ratios} | {alike} |",
            flush=True,
        )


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
