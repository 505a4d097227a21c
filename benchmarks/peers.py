"""Seconds to solve the same problems as SCICO, SPORCO, PyProximal and scikit-image.

    python benchmarks/peers.py [solar flowers richardson-lucy] [--limit SECONDS]

TV is solved to within 1e-3 of its optimal cost. Our time includes all set-up; a peer's leaves
out its set-up and compilation, and is its best over methods and penalties. A trial stops once it
is slower than that peer's best so far, or than the limit.
"""

import argparse
import itertools
import time
from typing import Any

import numpy as np
from protocol import data_folder, median_seconds, problem, reference

import napari_convinv as ci
from napari_convinv.model.packed import forget_convolution

GAP = 1e-3
# The scene, the weight, and the optimal cost.
PROBLEMS = {"solar": ("solar_1", 5e-4, 0.4853368), "flowers": ("flowers", 1.2e-2, 1329.968)}
# Each peer's methods, and its penalties as multiples of the weight.
TRIALS: dict[str, dict[str, tuple[list[dict[str, Any]], list[float]]]] = {
    "solar": {
        "scico": (
            [{"inner": 3}, {"inner": 10}, {"method": "padmm"}, {"method": "pdhg"}],
            [20, 50, 120],
        ),
        "sporco": ([{}], [15, 30, 60, 120]),
        "pyproximal": ([{}, {"method": "adaptive-pd"}, {"method": "admm-l2"}], [20, 50, 120]),
    },
    "flowers": {
        "scico": ([{"inner": 10}, {"inner": 3}], [20, 40]),
        "sporco": ([{}], [15, 40]),
        "pyproximal": ([{}, {"method": "adaptive-pd"}], [20]),
    },
}


def total_variation(name: str, limit: float) -> None:
    scene, weight, optimum = PROBLEMS[name]
    _, psf, y = problem(scene, 30)
    peers = reference("peers")

    def ours() -> ci.Result:
        forget_convolution()
        options = {"prior": "tv", "weight": weight, "boundary": "periodic", "nonnegative": False}
        return ci.reconstruct(y, psf, callback=lambda s: s.cost <= optimum * (1 + GAP), **options)

    seconds, result = median_seconds(ours, 9), ours()
    gap = peers.objective(result.image.astype(float), y, psf, weight) / optimum - 1
    print(
        f"{name}: ours {seconds:.4f} s, {result.iterations} iterations, gap {gap:.1e}", flush=True
    )
    for peer, (methods, penalties) in TRIALS[name].items():
        best, how = limit, "not reached"
        for method, penalty in itertools.product(methods, penalties):
            solver = getattr(peers, f"{peer}_tv")(y, psf, weight, rho=penalty * weight, **method)
            every = 10 if "pd" in method.get("method", "pd" * (peer == "pyproximal")) else 2
            trial = peers.time_to_gap(solver, y, psf, weight, optimum, GAP, every, best)
            if trial["reached"] and trial["seconds"] < best:
                best, how = trial["seconds"], f"{method}, rho {penalty} x weight"
        print(f"  {peer}: {best:.2f} s, {best / seconds:.0f} x ours ({how})", flush=True)


def richardson_lucy() -> None:
    """One real shaken photograph at a time: our time to reach Richardson-Lucy's best PSNR.

    It is given its best number of iterations by looking at the truth, and a reflected margin.
    """
    from skimage.restoration import richardson_lucy as peer

    data = np.load(data_folder() / "data" / "measured" / "camera_shake_1.npz")
    truth = data["truth"][0].astype(float)

    def psnr(image: np.ndarray) -> float:
        return ci.psnr(truth[20:-20, 20:-20], image[20:-20, 20:-20])

    for frame in range(len(data["psf"])):
        y, psf = data["measurements"][frame].astype(np.float32), data["psf"][frame, 0]

        def theirs(count: int, y: np.ndarray = y, psf: np.ndarray = psf) -> np.ndarray:
            return peer(np.pad(y, 32, "reflect"), psf, count, clip=False)[32:-32, 32:-32]

        target, count = max((psnr(theirs(n)), n) for n in (5, 10, 15, 20, 30, 45, 70))
        their_seconds = median_seconds(lambda count=count: theirs(count), 3)  # type: ignore[misc]
        for prior in ("auto", "tv"):
            ci.reconstruct(y, psf, prior=prior, max_iterations=1)
            forget_convolution()
            run, reached = ci.Reconstruction(y, psf, ci.make_settings(prior=prior)), "never"
            spent, began = 0.0, time.perf_counter()
            for state in run.states():
                spent += time.perf_counter() - began
                if (
                    reached == "never"
                    and state.image is not None
                    and psnr(state.image[0]) >= target
                ):
                    reached = f"{spent:.3f} s ({their_seconds / spent:.1f} x)"
                began = time.perf_counter()
            print(
                f"frame {frame}: Richardson-Lucy {target:.2f} dB in {their_seconds:.3f} s; {prior} "
                f"passes it in {reached}, ends at {psnr(state.image[0]):.2f} dB in {spent:.2f} s"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--limit", type=float, default=60, help="seconds allowed for each trial")
    arguments = parser.parse_args()
    for part in arguments.parts or (*PROBLEMS, "richardson-lucy"):
        richardson_lucy() if part == "richardson-lucy" else total_variation(part, arguments.limit)
