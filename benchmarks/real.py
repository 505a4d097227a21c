"""Default runs on real microscope and telescope images, beside Richardson-Lucy.

There is no truth, so a result is scored by a second exposure, a sharper instrument, or its stars.
"""

import numpy as np
from protocol import data_folder, reference

import napari_convinv as ci


def measured(name: str) -> dict[str, np.ndarray]:
    return dict(np.load(data_folder() / "data" / "measured" / f"{name}.npz"))


def default(image: np.ndarray, psf: np.ndarray) -> np.ndarray:
    return ci.reconstruct(image, psf).image[0]


def rival(image: np.ndarray, psf: np.ndarray, iterations: int = 10) -> np.ndarray:
    *_, last = reference("gauntlet").richardson_lucy(image[None] * 1.0, psf[None, None], iterations)
    return last[0]


def confocal() -> None:
    scores, twins, sted = reference("real"), measured("confocal_twins"), measured("confocal_sted")
    for pair, psf in zip(twins["exposures"], twins["psf"], strict=True):
        for source, twin in (pair, pair[::-1]):
            result = ci.reconstruct(source, psf)
            images = result.image[0], rival(source, psf, 30)
            ours, theirs = (scores.twin_error(x, psf, source, twin * 1.0) for x in images)
            noise = result.noise_sigma[0] / (np.std(source * 1.0 - twin) / np.sqrt(2))
            print(f"Twin error {ours:.3f}, RL30 {theirs:.3f}; noise over the twins' {noise:.2f}")
    problem = sted["confocal"], sted["psf"]
    images = default(*problem), *(rival(*problem, count) for count in (3, 5, 10, 30))
    ours, *theirs = (scores.agreement(x, sted["sharper"]) for x in images)
    print(f"Agreement with STED {ours:.3f}, RL at its best {max(theirs):.3f}")


def skies() -> None:
    ccd, spitzer = measured("ccd_twins")["exposures"], measured("spitzer_stars")
    fields = [("CCD", sky, np.squeeze(ci.psf_from_points(sky).data)) for sky in ccd]
    for name, sky, psf in fields + [("Spitzer", sky, spitzer["psf"]) for sky in spitzer["fields"]]:
        for restore in (default, rival):
            print(name, restore.__name__, end=": ")
            if name == "CCD":
                found = reference("real").stars(restore(sky, psf), sky * 1.0)
                bright, faint = found["height"] > 25, found["height"] < 8
                print(f"holes {found['hole'][bright].max():.0f} sigma", end="; ")
                for label, which in (("bright", bright), ("faint", faint)):
                    flux, peak = (np.median(found[key][which]) for key in ("flux", "peak"))
                    print(f"{label} flux {flux:.2f}, peak {peak:.2f}", end="; ")
            planted = reference("gauntlet").planted_stars(
                sky * 1.0, psf, lambda image, psf=psf, restore=restore: restore(image, psf)
            )
            print("planted", {key: round(value, 2) for key, value in planted.items()})


def oversampled() -> None:
    """Synthetic, and scored against the truth."""
    trials = (each for seed in (0, 1, 2) for each in reference("gauntlet").oversampled(seed))
    leads = [
        trial.score(ci.reconstruct(trial.measurements, trial.psf).image)
        - trial.best_richardson_lucy()
        for trial in trials
    ]
    print(f"Oversampled: lead {np.mean(leads):+.1f} dB, at worst {min(leads):+.1f}")


if __name__ == "__main__":
    confocal()
    skies()
    oversampled()
