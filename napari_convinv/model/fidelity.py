"""The data term: how far ``detector(H x)`` is from the measurements, by the likelihood's cost."""

from dataclasses import dataclass

import numpy as np

from napari_convinv import compiled
from napari_convinv.kernels import fit as fast
from napari_convinv.kernels.splits import Split
from napari_convinv.model.convolution import Convolution
from napari_convinv.model.detector import Detector
from napari_convinv.model.likelihood import Gaussian, Likelihood, Poisson
from napari_convinv.model.terms import ResidualNorms, split_step

Array = np.ndarray


@dataclass(frozen=True, eq=False)
class Observations:
    """``values = noise(detector(operator(scene)))``."""

    values: Array
    """``(K, *frame)``; finite, but meaningless where the detector is not valid."""
    operator: Convolution
    detector: Detector
    likelihood: Likelihood

    @property
    def are_the_papers(self) -> bool:
        """Whether the cost is ``1/2 |y - Hx|^2`` over the whole grid."""
        even = type(self.likelihood) is Gaussian and np.ndim(self.likelihood.precision) == 0
        return even and self.detector.sees_everything

    def predict(self, image: Array) -> Array:
        """The light that `image` puts on every pixel of the frame."""
        fourier = self.operator.fourier
        return self.detector.read(fourier.inverse(self.operator.apply(fourier.forward(image))))


class DirectFit:
    """The paper's ``1/2 |y - Hx|^2``: it needs no split, and stays in the Fourier domain."""

    saved = ("misfit",)
    penalty = 1.0
    keep = 1.0

    def __init__(self, seen: Observations, image: Array) -> None:
        self._fourier = fourier = seen.operator.fourier
        self.misfit = fourier.forward(seen.values) - seen.operator.apply(fourier.forward(image))

    def update(self, relaxation: float) -> ResidualNorms:
        return ResidualNorms(cost=self._fourier.energy(self.misfit) / 2)


class SplitFit:
    """Any detector and likelihood, through the split v = Hx on the whole grid.

    Where nothing was measured, in the margins and at bad pixels, v follows Hx freely.
    """

    saved = ("penalty", "misfit", "predicted", "split", "dual")
    keep = 0.0

    def __init__(self, seen: Observations, image: Array, penalty: float) -> None:
        self.seen, self.penalty = seen, penalty
        self._fourier = fourier = seen.operator.fourier
        self.misfit = seen.operator.apply(fourier.forward(image))
        self.predicted = fourier.inverse(self.misfit)
        self.misfit[:] = 0
        self.split, self.dual = self.predicted.copy(), np.zeros_like(self.predicted)
        self._work = np.empty_like(self.predicted)
        detector, dtype = seen.detector, image.dtype
        maps = np.ones((1, *detector.frame), dtype) if detector.maps is None else detector.maps
        precisions = np.multiply(detector.valid, seen.likelihood.precision, dtype=dtype)
        self._data = seen.values, precisions, np.ascontiguousarray(maps, dtype)

    def update(self, relaxation: float) -> ResidualNorms:
        """On entry `misfit` holds the spectra of -H step; on exit, those of v - u - Hx."""
        work, noise = self._fourier.inverse(self.misfit, self._work), self.seen.likelihood
        split = Split(self.split, self.dual, self.penalty, relaxation)
        if compiled.ENABLED and type(noise) in (Gaussian, Poisson):
            level = noise.level if isinstance(noise, Poisson) else 0.0
            norms = fast.fit_and_update_dual(work, self.predicted, split, self._data, level)
        else:
            norms = fit_and_update_dual(work, self.predicted, split, self.seen)
        self._fourier.forward(work, self.misfit)
        return ResidualNorms(*norms)


def fit_and_update_dual(work: Array, predicted: Array, split: Split, seen: Observations) -> Array:
    """`split_step` for v = Hx. `work` holds -H step, and is replaced by ``v - u - Hx``."""
    detector, noise = seen.detector, seen.likelihood

    def prox(fields: Array) -> Array:
        aim = detector.read(fields)
        best = noise.prox(seen.values, aim, detector.norms / split.penalty)
        return fields + detector.adjoint((best - aim) / detector.norms)

    predicted -= work
    work[...] = predicted
    cost = np.sum(noise.cost(seen.values, detector.read(predicted)), where=detector.valid)
    return split_step(work, split._replace(penalty=1.0), prox, cost)
