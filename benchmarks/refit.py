"""Fit one `Fitted` constant again, on scenes that no figure is reported on.

    python benchmarks/refit.py NAME [VALUE ...] [--on SET ...] [--prior NAME]

Each VALUE is Python, such as 0.4 or "PowerLaw(0.3, 1.5)". With none, a plain number is halved and
doubled. It prints the mean score, the worst loss against today's value, and the mean number of
steps. A good value is at the top of the first, or where more steps stop buying any of it.
"""

import argparse
import sys

import numpy as np
from training_sets import SETS, Problem

import napari_convinv as ci
from napari_convinv.tuning import PowerLaw


def outcome(problem: Problem, prior: str) -> tuple[float, int]:
    settings = ci.make_settings(prior=prior, **problem.options)
    run = ci.Reconstruction(problem.measurements, problem.psf, settings)
    steps = sum(1 for _ in run.states())
    return problem.score(run.result()), steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    ci.reconstruct  # noqa: B018  (imports the whole engine)
    modules = [module for name, module in sys.modules.items() if name.startswith("napari_convinv.")]
    hints = (item for module in modules for item in vars(module).get("__annotations__", {}).items())
    names = [name for name, hint in hints if "fitted" in getattr(hint, "__metadata__", ())]
    parser.add_argument("name", choices=names, metavar="NAME")
    parser.add_argument("values", nargs="*")
    parser.add_argument("--on", nargs="+", choices=SETS, default=["images"])
    parser.add_argument("--prior", default="auto")
    arguments = parser.parse_args()
    readers = [module for module in modules if arguments.name in vars(module)]
    now = getattr(readers[0], arguments.name)
    others = [eval(text, {"PowerLaw": PowerLaw}) for text in arguments.values]
    if not others and not isinstance(now, int | float):
        parser.error(f"{arguments.name} is {now}: give the values to try.")
    print(f"| Set | {arguments.name} | Score | Worst loss | Steps |")
    for name in arguments.on:
        problems, today = list(SETS[name]()), None
        for value in [now, *(others or [type(now)(now / 2), now * 2])]:
            for module in readers:
                setattr(module, arguments.name, value)
            scores, steps = np.transpose([outcome(each, arguments.prior) for each in problems])
            today = scores if today is None else today
            figures = f"{scores.mean():.2f} | {np.max(today - scores):.2f} | {steps.mean():.0f}"
            print(f"| {name} | {value} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
