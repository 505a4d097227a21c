"""What frames that move cost, against the same frames unmoved; and what calibrating costs in time.

python benchmarks/calibration.py [moved drifting magnified camera-shake aligned time]
"""

import argparse
import sys
from typing import Any

import numpy as np
from protocol import SNRS_DB, SOLAR_SCENES, VISIBLE_SCENES, data_folder, problem, reference
from scipy import fft, ndimage

import napari_convinv as ci

SEEDS = (0, 1, 2)


def bench() -> Any:
    """The reference's moving instruments. They import its protocol, which has this one's name."""
    own, sys.modules["protocol"] = sys.modules["protocol"], reference()
    try:
        return reference("bench")
    finally:
        sys.modules["protocol"] = own


def loss(name: str, case: Any, window: Any, known: Any = None, **options: Any) -> float:
    unmoved = ci.reconstruct(case.ideal, case.psf, calibrate=False, **options)
    result = ci.reconstruct(case.measurements, case.psf, magnification=known, **options)
    best, score = (reference().psnr(case.truth[window], r.image[window]) for r in (unmoved, result))
    print(f"{name}: {score:.2f} dB, unmoved {best:.2f}. {result.calibration}", flush=True)
    return best - score


def moved() -> None:
    scene = reference().load("pompoms_512")
    losses = [loss(f"seed {s}", bench().moved_problem(scene, s), bench().INNER) for s in SEEDS]
    print("moved: losses", np.round(losses, 2))


def drifting_case(name: str, seed: int) -> tuple[Any, dict[str, Any]]:
    case = bench().drifting_problem(reference().load(name), seed)
    return case, {"boundary": "periodic", "band_means": case.truth.mean((1, 2))}


def drifting() -> None:
    losses = []
    for name in SOLAR_SCENES:
        for seed in SEEDS:
            case, options = drifting_case(name, seed)
            losses.append(loss(f"{name}, seed {seed}", case, ..., **options))
    print(f"drifting: mean loss {np.mean(losses):.2f}, largest {max(losses):.2f}")


def magnified() -> None:
    case = bench().magnified_problem(reference().load("pompoms_512"), 0)
    lost = loss("pompoms", case, bench().INNER, case.errors["magnification"])
    print(f"magnified: loss {lost:.2f}")


def shaken(number: int, seed: int) -> tuple[np.ndarray, ...]:
    """Real photographs, their truth and their PSFs; and the PSFs each moved by up to 6 px."""
    data = np.load(data_folder() / "data" / "measured" / f"camera_shake_{number}.npz")
    psf = data["psf"].reshape(8, *data["psf"].shape[-2:])
    moves = np.random.default_rng(seed).integers(-6, 7, (8, 2))
    wrong = [np.roll(np.pad(each, 6), move, (0, 1)) for each, move in zip(psf, moves, strict=True)]
    return data["measurements"], data["truth"].astype(float), psf, np.array(wrong)


def after_best_shift(truth: np.ndarray, image: np.ndarray) -> float:
    inner, spectrum, best = np.s_[:, 20:-20, 20:-20], fft.fft2(image), np.zeros(2)

    def score(shift: np.ndarray) -> float:
        shifted = fft.ifft2(ndimage.fourier_shift(spectrum, (0, *shift))).real
        return float(reference().psnr(truth[inner], shifted[inner]))

    for step in (1, 1 / 8, 1 / 64):
        best = max((best + step * (np.array(at) - 4) for at in np.ndindex(9, 9)), key=score)
    return score(best)


def camera_shake() -> None:
    for number in (1, 2):
        frames, truth, psf, wrong = shaken(number, seed=number)
        runs = {"as fitted to the truth": (psf, False), "moved": (wrong, False)}
        for name, (bank, calibrate) in (runs | {"moved and calibrated": (wrong, "auto")}).items():
            image = ci.reconstruct(frames, bank, calibrate=calibrate).image
            print(f"camera shake {number}, PSFs {name}: {after_best_shift(truth, image):.2f} dB")


def aligned() -> None:
    """Frames that are not corrected give the very same image, so it is enough to count those."""
    cases = [
        (*problem(s, snr)[1:], "periodic") for s in VISIBLE_SCENES + SOLAR_SCENES for snr in SNRS_DB
    ]
    scene = reference().load("pompoms_512")
    cases += [(*reference().open_problem(scene, snr)[1:], "open") for snr in SNRS_DB]
    changed = 0
    for psf, frames, boundary in cases:
        run = ci.Reconstruction(frames, psf, ci.make_settings(boundary=boundary))
        next(state for state in run.states() if state.image is not None)
        if (found := run.result().calibration) != ci.Calibration.none(len(frames)):
            changed += 1
            print(frames.shape, boundary, found)
    print(f"aligned: {changed} of {len(cases)} were changed or doubted")


def times() -> None:
    big = bench().moved_problem(reference().load("pompoms_512"), 0)
    small, options = drifting_case("solar_1", 0)
    frames, _, psf, wrong = shaken(1, seed=1)
    for name, still, drifted, more, repeats in (
        ("solar", (small.ideal, small.psf), (small.measurements, small.psf), options, 5),
        ("camera shake", (frames, psf), (frames, wrong), {}, 3),
        ("pompoms", (big.ideal, big.psf), (big.measurements, big.psf), {}, 1),
    ):
        ci.reconstruct(*drifted, max_iterations=1, **more)
        plain, checked, fitted = (
            min(ci.reconstruct(*given, calibrate=asked, **more).seconds for _ in range(repeats))
            for given, asked in ((still, False), (still, "auto"), (drifted, "auto"))
        )
        ratios = f"unmoved x {checked / plain:.2f}, moved x {fitted / plain:.2f}"
        print(f"{name}: {plain:.2f} s with no calibration; {ratios}", flush=True)


PARTS: dict[str, Any] = {
    "moved": moved,
    "drifting": drifting,
    "magnified": magnified,
    "camera-shake": camera_shake,
    "aligned": aligned,
    "time": times,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    for part in parser.parse_args().parts or PARTS:
        PARTS[part]()
