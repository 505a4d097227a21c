"""Fit one number of `napari_convinv.tuning` again, on scenes that no figure is reported on.

    python benchmarks/refit.py NAME [VALUE ...] [--prior NAME] [--cubes]

Each VALUE is Python, such as 0.4 or "Formula(0.3, 1.5)". With none, a plain number is halved and
doubled. It prints the mean score and the mean number of steps; a good value is at the top of the
first, or where the second stops buying any of it. --cubes takes correlated bands, from Toys.
"""

import argparse
from functools import partial

import numpy as np
from protocol import reference
from trials import trials

import napari_convinv as ci
from napari_convinv import tuning

TRAINING_SEED = 100


def training_set(cubes: bool) -> list[tuple]:
    """Measurements, PSFs, and what scores an image."""
    if not cubes:
        return [(t.measurements, t.psf, t.score) for t in trials(TRAINING_SEED)]
    protocol = reference()
    toys = protocol.load("toys_512")[:, ::2, ::2]
    made = (protocol.open_problem(toys, snr, TRAINING_SEED, 128, 81) for snr in (20, 30, 40))
    return [(y, psf, partial(protocol.psnr, truth)) for truth, psf, y in made]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=[name for name in vars(tuning) if name.isupper()])
    parser.add_argument("values", nargs="*")
    parser.add_argument("--prior", default="auto")
    parser.add_argument("--cubes", action="store_true")
    arguments = parser.parse_args()
    now, problems = getattr(tuning, arguments.name), training_set(arguments.cubes)
    others = [eval(text, vars(tuning)) for text in arguments.values]
    if not others and not isinstance(now, int | float):
        parser.error(f"{arguments.name} is {now}: give the values to try.")
    for value in [now, *(others or [type(now)(now / 2), now * 2])]:
        setattr(tuning, arguments.name, value)
        found = []
        for y, psf, score in problems:
            run = ci.Reconstruction(y, psf, ci.make_settings(prior=arguments.prior))
            steps = sum(1 for _ in run.states())
            found.append((score(run.result().image), steps))
        print("{}: {:.2f} dB in {:.0f} steps".format(value, *np.mean(found, 0)), flush=True)


if __name__ == "__main__":
    main()
