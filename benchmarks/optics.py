"""The time and the accuracy of the PSF models. Run: python benchmarks/optics.py"""

from dataclasses import replace

import numpy as np
from protocol import fft_pair_seconds, median_seconds, reference

from napari_convinv.optics import PRESETS, suggest_planes


def relative_error(found: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return np.linalg.norm(found - expected, axis=(-2, -1)) / np.linalg.norm(expected, axis=(-2, -1))


def main() -> None:
    protocol, unit = reference(), fft_pair_seconds()
    print(f"One FFT pair: {unit * 1e3:.1f} ms")

    def report(name: str, seconds: float, remark: str = "") -> None:
        print(f"{name:32} {seconds:6.2f} s {seconds / unit:6.0f} FFT pairs  {remark}")

    for name, instrument in (("visible", protocol.VISIBLE), ("solar", protocol.EUV)):
        lens = PRESETS[name]
        holes = replace(lens, model="hole-by-hole")
        bank = lens.bank().data
        worst = relative_error(bank, protocol.sieve_psf(instrument, lens.rows)).max()
        remark = f"worst PSF {worst:.3%} from the reference"
        report(f"{name}, thin lens", median_seconds(lens.bank, 3), remark)

        core = slice(lens.rows // 2 - 7, lens.rows // 2 + 8)
        focused = (range(len(bank)), range(len(bank)), core, core)
        worst = relative_error(holes.bank().data[focused], bank[focused]).max()
        remark = f"worst focused core {worst:.2%} from the thin lens"
        report(f"{name}, hole by hole", median_seconds(holes.bank, 1), remark)
    report(
        "visible, suggest 8 planes", median_seconds(lambda: suggest_planes(PRESETS["visible"]), 1)
    )


if __name__ == "__main__":
    main()
