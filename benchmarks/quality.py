"""Quality with default settings and no sight of the truth.

python benchmarks/quality.py [PART ...]
"""

import argparse
from typing import Any

import numpy as np
from protocol import SNRS_DB, SOLAR_SCENES, VISIBLE_SCENES, data_folder, problem, reference

import napari_convinv as ci

# The best of the paper's four priors in each cell: PSNR in dB, and spectral angle in degrees.
PAPER_PSNR = ((28.82, 31.57, 35.16), (28.66, 30.44, 32.33), (29.51, 32.52, 34.87))
PAPER_SAM = ((19.76, 16.05, 13.26), (9.40, 9.01, 8.15), (11.78, 10.29, 9.17))


def report(name: str, truth: np.ndarray, result: ci.Result, window: Any = ...) -> list[float]:
    scores = reference().scores(truth[window], result.image[window])
    figures = ", ".join(f"{key} {value:.3f}" for key, value in scores.items())
    print(f"{name}: {figures}, {result.iterations} iterations, {result.seconds:.1f} s", flush=True)
    return [scores["psnr"], scores["sam"]]


def visible(prior: str = "auto") -> None:
    cells = []
    for scene in VISIBLE_SCENES:
        for snr_db in SNRS_DB:
            truth, psf, y = problem(scene, snr_db)
            result = ci.reconstruct(y, psf, prior=prior, boundary="periodic")
            cells.append(report(f"{prior}, {scene}, SNR {snr_db}", truth, result))
    psnr, sam = np.transpose(cells)
    gains, angles = psnr - np.ravel(PAPER_PSNR), sam - np.ravel(PAPER_SAM)
    print(f"Mean {psnr.mean():.2f} dB, {sam.mean():.1f} degrees. Against the paper's best:")
    print(f"  PSNR {gains.round(2)}, mean {gains.mean():+.2f}")
    print(f"  SAM {angles.round(1)}, mean {angles.mean():+.1f}")


def open_boundary() -> None:
    truth, psf, y = reference().open_problem(reference().load("pompoms_512"), 30)
    report("open", truth, ci.reconstruct(y, psf))
    y[np.random.default_rng(1).random(y.shape) < 0.05] = np.nan
    report("open, 5% NaN", truth, ci.reconstruct(y, psf))


def field_stop() -> None:
    for snr_db in SNRS_DB:
        psnr = []
        for scene in SOLAR_SCENES:
            truth, psf, y, stop = reference().field_stop_problem(reference().load(scene), snr_db)
            inside = np.s_[:, 32:-32, 32:-32]
            image = ci.reconstruct(y, psf, support=stop, boundary="periodic").image
            psnr.append(reference().psnr(truth[inside], image[inside]))
        print(f"field stop, SNR {snr_db}: mean PSNR inside it {np.mean(psnr):.2f}", flush=True)


def camera_shake() -> None:
    for name in ("camera_shake_1", "camera_shake_2"):
        data = np.load(data_folder() / "data" / "measured" / f"{name}.npz")
        result = ci.reconstruct(data["measurements"], data["psf"])
        report(name, data["truth"].astype(float), result, np.s_[:, 20:-20, 20:-20])


def poisson() -> None:
    for scene in (*SOLAR_SCENES, "flowers"):
        truth, psf, _ = problem(scene, 30)
        y = ci.simulate(truth, psf, boundary="periodic", noise="poisson", photons=5)
        for noise in ("poisson", "gaussian"):
            result = ci.reconstruct(y, psf, boundary="periodic", noise=noise)
            report(f"5 photons, {scene}, {noise} model", truth, result)


def faint() -> None:
    for scene in SOLAR_SCENES:
        truth, psf, _ = problem(scene, 30)
        y = ci.simulate(truth, psf, boundary="periodic", noise="poisson", photons=0.05)
        image = ci.reconstruct(y, psf, boundary="periodic", noise="poisson").image
        print(f"0.05 photons, {scene}: {image.sum() / truth.sum():.1%} of the light", flush=True)


def stars() -> None:
    sky = np.load(data_folder() / "data" / "measured" / "spitzer_stars.npz")

    def restore(image: np.ndarray) -> np.ndarray:
        return ci.reconstruct(image, sky["psf"]).image[0]

    for field in sky["fields"].astype(float):
        print("planted stars:", reference("gauntlet").planted_stars(field, sky["psf"], restore))


def lines() -> None:
    protocol = reference()
    truth = protocol.load("solar_lines")
    psf = protocol.sieve_psf((*protocol.EUV[:3], (33.2, 33.3, 33.4, 33.5, 33.6)), len(truth[0]))
    y, scores = protocol.add_noise(protocol.blur(truth, psf), 40, 0), {}
    for smoothing in (1, 0.25, 0.5, 2, 4):
        options = {"boundary": "periodic", "band_means": truth.mean((1, 2)), "smoothing": smoothing}
        image = ci.reconstruct(y, psf, **options).image
        scores[smoothing] = list(map(protocol.psnr, truth, image))
    print(
        f"five lines: {np.round(scores[1], 1)}, at best {np.max(list(scores.values()), 0).round(1)}"
    )


PARTS: dict[str, Any] = {
    "visible": visible,
    "wavelet": lambda: visible("wavelet"),
    "open": open_boundary,
    "field-stop": field_stop,
    "camera-shake": camera_shake,
    "poisson": poisson,
    "faint": faint,
    "stars": stars,
    "lines": lines,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    for part in parser.parse_args().parts or PARTS:
        PARTS[part]()
