"""The dictionary priors' speed and memory on 16 x 256 x 256, and both against SPORCO."""

import argparse
import time
import tracemalloc

import numpy as np
from protocol import fft_pair_seconds, median_seconds, problem, reference

import napari_convinv as ci
from napari_convinv.compiled import serial_blas, thread_count
from napari_convinv.learning.atoms import random_atoms, unit_atoms
from napari_convinv.learning.codes import CodingParameters
from napari_convinv.learning.conv_coding import ConvolutionalCodes
from napari_convinv.model.fourier import Fourier

PATCH, CONV = {"prior": "patch-dictionary"}, {"prior": "conv-dictionary"}
STEPS = {
    "filters, fixed": CONV | {"online": False},
    "filters, updated every iteration": CONV | {"update_every": 1},
    "2D filters, fixed": CONV | {"online": False, "correlated_bands": False},
    "2D filters, updated every iteration": CONV | {"update_every": 1, "correlated_bands": False},
    "patches, separable, stride 2": PATCH,
    "patches, dense, stride 1": PATCH | {"separable": False, "stride": 1},
}
THRESHOLD, RHO, RELAXATION = 0.05, 4.0, 1.7


def steps() -> None:
    """A whole iteration of the solver, in FFT pairs."""
    _, psf, y = problem("flowers", 30)
    for name, options in STEPS.items():
        states = ci.iterate(y, psf, boundary="periodic", **options)
        seconds, pair = median_seconds(states.__next__, 9), fft_pair_seconds()
        print(
            f"{name}: {seconds * 1e3:.0f} ms, {seconds / pair:.1f} FFT pairs of {pair * 1e3:.1f} ms"
        )


def runs() -> None:
    """Whole default runs, with the peak of what NumPy allocates beside the estimate."""
    _, psf, y = problem("flowers", 30)
    for options in (CONV, PATCH):
        settings = ci.make_settings(boundary="periodic", **options)
        ci.reconstruct(y[:, :32, :32], psf[..., 120:137, 120:137], settings, stop_after=3)
        tracemalloc.start()
        seconds = ci.reconstruct(y, psf, settings).seconds
        peak, expected = tracemalloc.get_traced_memory()[1], ci.estimate(y.shape, psf, settings)
        tracemalloc.stop()
        print(
            f"{options['prior']}: {seconds:.1f} s and {peak / 1e6:.0f} MB; "
            f"estimated {expected.seconds:.1f} s and {expected.memory_bytes / 1e6:.0f} MB"
        )


def ours(image: np.ndarray, atoms: np.ndarray, learn: bool) -> ConvolutionalCodes:
    plan = CodingParameters(THRESHOLD, THRESHOLD, RHO, update_every=int(learn))
    span = len(image) if atoms.shape[1] > 1 else 1
    return ConvolutionalCodes(Fourier(image.shape[1:], image.dtype), len(image), span, atoms, plan)


def coding() -> None:
    """One step of sparse coding in float32, against SPORCO on its quicker number of threads."""
    import sporco.fft
    from sporco.admm import cbpdn

    image = reference().load("flowers").astype(np.float32)
    for shape in ((6, 5, 32, 32), (4, 1, 12, 12)):
        atoms = unit_atoms(random_atoms(shape).astype(np.float32))
        term, theirs = ours(image, atoms, False), []
        with serial_blas():
            seconds = median_seconds(lambda term=term: term.update(image, None, RELAXATION))
        for threads in {1, thread_count()}:
            sporco.fft.pyfftw_threads = threads
            options = {"MaxMainIter": 1, "rho": RHO, "AutoRho": {"Enabled": False}}
            options = cbpdn.ConvBPDN.Options(options | {"FastSolve": True})
            filters, signals = atoms.transpose(2, 3, 1, 0).squeeze(), image.transpose(1, 2, 0)
            layout = {"dimK": 4 - filters.ndim, "dimN": filters.ndim - 1}
            peer = cbpdn.ConvBPDN(filters, signals.copy(), THRESHOLD, options, **layout)
            theirs.append(median_seconds(peer.solve, 3))
        print(
            f"{shape}: {seconds * 1e3:.0f} ms against SPORCO's {min(theirs) * 1e3:.0f} ms, "
            f"{min(theirs) / seconds:.1f} times"
        )


def learning(iterations: int = 50) -> None:
    """Learn 4 filters of 12 x 12 from one start; score each result by the same sparse coding."""
    import sporco.fft
    from sporco.dictlrn import cbpdndl
    from sporco.signal import tikhonov_filter

    sporco.fft.pyfftw_threads = 1
    signals = tikhonov_filter(reference().load("solar_training")[:8].transpose(1, 2, 0), 5)[1]
    signals = signals.astype(np.float32)
    image = signals.transpose(2, 0, 1).copy()
    first = unit_atoms(random_atoms((4, 1, 12, 12)).astype(np.float32))

    def report(name: str, seconds: float, atoms: np.ndarray) -> None:
        judge = ours(image, atoms, False)
        costs = [judge.update(image, None, RELAXATION).cost for _ in range(100)]
        print(f"{name}: {seconds:.2f} s for {iterations} iterations, objective {costs[-1]:.2f}")

    def learn(count: int) -> ConvolutionalCodes:
        term = ours(image, first, True)
        for _ in range(count):
            term.update(image, None, RELAXATION)
        return term

    with serial_blas():
        learn(2)
        began, atoms = time.perf_counter(), learn(iterations).atoms
        report("ours", time.perf_counter() - began, atoms)
    for method in ("ism", "cns", "pgm"):
        options = {"MaxMainIter": iterations, "CBPDN": {"rho": RHO}}
        options = cbpdndl.ConvBPDNDictLearn.Options(options, dmethod=method)
        filters = first[:, 0].transpose(1, 2, 0).copy()
        peer = cbpdndl.ConvBPDNDictLearn(filters, signals, THRESHOLD, options, dmethod=method)
        atoms = peer.solve().squeeze().transpose(2, 0, 1)[:, None]
        report(f"SPORCO, {method}", peer.timer.elapsed("solve"), atoms)


def main() -> None:
    parts = {part.__name__: part for part in (steps, runs, coding, learning)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    for name in parser.parse_args().parts:
        print(f"\n{parts[name].__doc__}")
        parts[name]()


if __name__ == "__main__":
    main()
