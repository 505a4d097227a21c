"""Eight suggested detector planes against eight even ones.

Run: python benchmarks/planes.py [even | suggested]
"""

import sys
from dataclasses import replace

from protocol import VISIBLE_SCENES, reference

import napari_convinv as ci
from napari_convinv.optics import PRESETS, expected_error, suggest_planes

SNR_DB = 30


def main() -> None:
    protocol = reference()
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
