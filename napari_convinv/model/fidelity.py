"""The data term: how far ``detector(H x)`` is from the measurements, by the likelihood's cost."""

import math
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
    shared_noise: Array | None = None
    """The power at each frequency of Gaussian noise that neighbours share, if there is any. It adds
    to the likelihood's, and is relative to that of a pixel whose precision is 1."""

    @property
    def are_even(self) -> bool:
        """Whether the cost is the plain sum of squares over the measured pixels."""
        noise = self.likelihood
        is_white = type(noise) is Gaussian and self.shared_noise is None
        return is_white and np.ndim(noise.precision) == 0 and math.isclose(noise.precision, 1)

    def predict(self, image: Array) -> Array:
        """The light that `image` puts on every pixel of the frame."""
        fourier = self.operator.fourier
        spectra = self.operator.apply(fourier.forward(image))
        return self.detector.read(fourier.inverse(spectra, spend=True))


class DirectFit:
    """The paper's ``1/2 |y - Hx|^2``: it needs no split, and stays in the Fourier domain."""

    saved = ("misfit",)
    penalty = 1.0
    keep = 1.0
    slack = None

    def __init__(self, seen: Observations, image: Array) -> None:
        self.seen = seen
        self._fourier = fourier = seen.operator.fourier
        self.misfit = fourier.forward(seen.values) - seen.operator.apply(fourier.forward(image))

    def update(self, relaxation: float) -> ResidualNorms:
        return ResidualNorms(cost=self._fourier.energy(self.misfit) / 2)

    def light(self, image: Array) -> Array:
        """`Observations.predict` of the current `image`, at a third of its cost."""
        residual = self._fourier.inverse(self.misfit)
        return np.subtract(self.seen.values, residual, out=residual)


class SplitFit:
    """Any detector and likelihood, through the split v = Hx on the whole grid.

    Where nothing was measured, in the margins and at bad pixels, v follows Hx freely.

    Shared noise n of power C makes the split v = Hx + n, with the cost ``n^T C^-1 n / 2``.
    The image step solves for n too: that divides its weight at each frequency by ``1 + penalty C``.
    """

    saved = ("penalty", "misfit", "predicted", "split", "dual")

    def __init__(self, seen: Observations, image: Array, penalty: float) -> None:
        self.seen, self.penalty, self.keep = seen, penalty, float(seen.shared_noise is not None)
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

    @property
    def slack(self) -> Array | None:
        """What the image step's weight is divided by at each frequency."""
        shared = self.seen.shared_noise
        return None if shared is None else 1 + float(self.penalty) * shared

    def update(self, relaxation: float) -> ResidualNorms:
        """On exit `misfit` holds the spectra of v - u - Hx.

        On entry it holds the same for the new image, or, with nothing to `keep`, -H step alone.
        """
        if (slack := self.slack) is None:
            return self._pixel_step(self.misfit, relaxation)
        unexplained = self.misfit * (1 / slack)
        self.misfit -= unexplained
        cost = self.penalty * self._fourier.energy(unexplained * np.sqrt(slack - 1)) / 2
        np.subtract(self.split, self.dual, out=self.predicted)
        norms = self._pixel_step(unexplained, relaxation)
        self.misfit += unexplained
        return norms._replace(cost=norms.cost + cost)

    def light(self, image: Array) -> Array:
        return self.seen.predict(image)

    def set_penalty(self, penalty: float) -> None:
        """After an `update`, go on with another penalty and the same unscaled dual variable."""
        change = self.dual * float(1 - self.penalty / penalty)
        self.misfit += self._fourier.forward(change)
        self.dual -= change
        self.penalty = penalty

    def _pixel_step(self, spectra: Array, relaxation: float) -> ResidualNorms:
        work, noise = self._fourier.inverse(spectra, self._work, spend=True), self.seen.likelihood
        split = Split(self.split, self.dual, self.penalty, relaxation)
        if compiled.ENABLED and type(noise) in (Gaussian, Poisson):
            level = noise.level if isinstance(noise, Poisson) else 0.0
            norms = fast.fit_and_update_dual(work, self.predicted, split, self._data, level)
        else:
            norms = fit_and_update_dual(work, self.predicted, split, self.seen)
        self._fourier.forward(work, spectra)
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
