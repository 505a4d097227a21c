"""How much PSNR each rule's weight loses against the best weight of a sweep.

    python benchmarks/weights.py [--scenes ...] [--snr ...] [--priors ...] [--rules ...]
                                 [--means] [--open]

The sweep goes out in factors of sqrt(2) from the first rule's weight until PSNR falls on both
sides. Every run has the default settings and a periodic boundary. --means gives it the band
means too, and --open measures only the middle of the scene and solves with an open boundary.
"""

import argparse

from protocol import problem

import napari_convinv as ci

RULES = ("reference", "noise", "sure", "cross-validation", "discrepancy")


def losses(
    scene: str, snr_db: float, prior: str, rules: list[str], means: bool, opened: bool
) -> tuple[float, list[float]]:
    """The best PSNR, and how far below it each rule ends."""
    truth, psf, y = problem(scene, snr_db)
    if opened:
        border = len(y[0]) // 8
        truth, y = (part[:, border:-border, border:-border] for part in (truth, y))

    def run(**options: object) -> ci.Result:
        options["band_means"] = truth.mean((1, 2)) if means else None
        return ci.reconstruct(
            y, psf, prior=prior, boundary="open" if opened else "periodic", **options
        )

    results = [run(weight_rule=rule) for rule in rules]
    reached = [ci.psnr(truth, result.image) for result in results]
    sweep = {0: reached[0]}
    while True:
        top = max(sweep, key=sweep.__getitem__)
        untried = [step for step in (top - 1, top + 1) if step not in sweep and abs(step) <= 12]
        if not untried:
            break
        weight = results[0].weight * 2 ** (untried[0] / 2)
        sweep[untried[0]] = ci.psnr(truth, run(weight=weight).image)
    best = max(*sweep.values(), *reached)
    return best, [best - value for value in reached]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", nargs="+", default=["solar_1", "flowers"])
    parser.add_argument("--snr", nargs="+", type=float, default=[10, 20, 30, 40, 50])
    parser.add_argument("--priors", nargs="+", default=["tv", "wavelet"])
    parser.add_argument("--rules", nargs="+", choices=RULES, default=list(RULES))
    parser.add_argument("--means", action="store_true")
    parser.add_argument("--open", action="store_true")
    arguments = parser.parse_args()
    print("| Scene | Prior | SNR | Best PSNR |", " | ".join(arguments.rules), "|")
    for scene in arguments.scenes:
        for prior in arguments.priors:
            for snr_db in arguments.snr:
                best, lost = losses(
                    scene, snr_db, prior, arguments.rules, arguments.means, arguments.open
                )
                cells = " | ".join(f"{value:.2f}" for value in (best, *lost))
                print(f"| {scene} | {prior} | {snr_db:g} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
