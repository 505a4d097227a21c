"""Default runs on coded imagers, against 3D TV with its weight picked by the truth.

    python benchmarks/coded.py [quality | speed | cassi | bursts] [--seed 0]

The constants were fitted on Toys, with seeds from 100. The last two parts are of real frames, and
write pictures to the current folder, with ours on the right of the baseline.
"""

import argparse
import time
from functools import partial

import imageio.v3 as iio
import numpy as np
from protocol import VISIBLE_SCENES, reference
from scipy import ndimage

import napari_convinv as ci
from napari_convinv.analysis.colour import colour_view
from napari_convinv.optics import dispersion_psf


def solve(case) -> ci.Result:
    model = case.instrument
    masks = {"scene_mask": model.before, "detector_mask": model.after, "upsample": model.binning}
    return ci.reconstruct(case.measurements, model.psf, boundary="periodic", **masks)


def quality(seed: int) -> None:
    coded = reference("coded")
    names = "cassi", "coded_sieve", "filtered_sieve", "diffuser", "dithered"
    problems = {name: getattr(coded, f"{name}_problem") for name in names}
    problems["bayer"] = partial(coded.rgb_problem, bayer=True)
    print(
        f"| Problem | PSNR: {', '.join(VISIBLE_SCENES)} | Lead over TV | Mean | Noise | Coverage |"
    )
    for name, problem in problems.items():
        rows = []
        for scene in VISIBLE_SCENES:
            truth = reference().load(scene).reshape(16, 128, 2, 128, 2).mean((2, 4))
            case = problem(truth / truth.max(), seed)
            result = solve(case)
            ours, rival = (ci.psnr(case.truth, x) for x in (result.image, coded.best_tv(case)[1]))
            held = np.abs(result.image - case.truth) < 1.96 * ci.uncertainty(result).sigma
            rows.append((ours, ours - rival, result.noise_sigma[0] / case.sigma, 100 * held.mean()))
        psnr, lead, noise, held = (
            ", ".join(f"{x:.2f}" for x in each) for each in zip(*rows, strict=True)
        )
        print(
            f"| {name} | {psnr} | {lead} | {np.mean(rows, 0)[1]:.2f} | {noise} | {held} |",
            flush=True,
        )


def speed(seed: int) -> None:
    """CASSI at 28 x 256 x 256, with the bands interpolated from Flowers' sixteen."""
    coded, flowers = reference("coded"), reference().load("flowers")
    mixing = [np.interp(np.linspace(0, 15, 28), range(16), unit) for unit in np.eye(16)]
    case = coded.cassi_problem(np.tensordot(mixing, flowers, (0, 0)), seed)
    solve(coded.cassi_problem(flowers[:, :32, :32], seed))
    for name, run in (
        ("ours", lambda: solve(case).image),
        ("GAP-TV", partial(coded.gap_tv, case, 0.03)),
    ):
        began = time.perf_counter()
        image = run()
        print(f"{name}: {time.perf_counter() - began:.1f} s, {ci.psnr(case.truth, image):.2f} dB")


def cassi(_seed: int) -> None:
    coded, folder = reference("coded"), reference().DATA / "measured"
    data = np.load(folder / "cassi.npz")
    nm, mask = data["wavelengths_nm"], data["mask"]
    for number, frame in enumerate(data["measurements"]):
        result = ci.reconstruct(frame, dispersion_psf(nm, int(data["step_px"])), scene_mask=mask)
        case = coded.Case(result.image, coded.shear(mask, len(nm)), frame[None], 0.0)
        both = np.concatenate([coded.gap_tv(case, 0.01), result.image], axis=2)
        band = np.clip(both[18] / np.percentile(both[18], 99.5), 0, 1)[..., None].repeat(3, 2)
        iio.imwrite(
            f"cassi_{number}.png", (255 * np.vstack([colour_view(both, nm), band])).astype("u1")
        )
        print(f"CASSI {number}: {result.seconds:.0f} s, {result.choices.noise}. {result.verdict}")


def bursts(_seed: int) -> None:
    """The PSF is a guess. The baseline is shift-and-add, then Richardson-Lucy."""
    folder = reference().DATA / "measured"
    data, psf = (
        np.load(folder / "undersampled.npz"),
        np.exp(-(np.hypot(*np.mgrid[-6:7, -6:7]) ** 2) / 4.5),
    )
    for name in ("text", "disk"):
        frames, shifts = data[name], data[f"{name}_shifts_px"]
        result = ci.reconstruct(frames, psf / psf.sum(), upsample=3)
        moved = [
            ndimage.shift(
                ndimage.zoom(y * 1.0, 3, mode="nearest", grid_mode=True), -3 * s, mode="nearest"
            )
            for y, s in zip(frames, shifts, strict=True)
        ]
        *_, rival = ci.richardson_lucy(
            np.mean(moved, 0), ndimage.uniform_filter(psf / psf.sum(), 3)
        )
        panels = frames[0].repeat(3, 0).repeat(3, 1), rival.image[0], result.image[0]
        iio.imwrite(f"{name}.png", np.hstack(panels).clip(0, 255).astype("u1"))
        error = np.std(result.calibration.shifts_px - shifts, axis=0).max()
        print(f"{name}: shifts within {error:.2f} px of the file's. {result.verdict}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "part", nargs="?", choices=("quality", "speed", "cassi", "bursts"), default="quality"
    )
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    globals()[arguments.part](arguments.seed)
