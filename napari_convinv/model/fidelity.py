"""The data term f(Ax) of the objective, for a `ForwardModel` A and a `Likelihood`.

The image update can invert only a convolution. So each kind of data term offers it one, with a
residual to fit, and takes care of the rest of A in a split of its own. `data_term` picks the kind.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from napari_convinv import compiled
from napari_convinv.kernels import fit as fast
from napari_convinv.kernels.splits import Split
from napari_convinv.model.convolution import Convolution, Curvature, NormalEquations
from napari_convinv.model.likelihood import Gaussian, Likelihood, Poisson
from napari_convinv.model.operators import ForwardModel, mode_maps
from napari_convinv.model.shifts import Shifts
from napari_convinv.model.terms import ResidualNorms, split_step
from napari_convinv.tuning import Fitted

Array = np.ndarray

GRAPH_PENALTY: Fitted[float] = 0.7
"""The penalty of w = Mx, over that of v = Hw times H's typical power."""


@dataclass(frozen=True, eq=False)
class Observations:
    """``values = model(image) + noise``."""

    values: Array
    """``(K, *pixels)``; finite, but meaningless where not `valid`."""
    valid: Array
    """Booleans of that shape: which pixels were measured."""
    model: ForwardModel
    likelihood: Likelihood
    correlated_noise: Array | None = None
    """The power spectrum of correlated Gaussian noise, if there is any. It adds to the
    likelihood's noise, and is relative to that of a pixel whose precision is 1."""

    @property
    def is_complete(self) -> bool:
        """Whether every pixel of a plain periodic convolution was measured, as in the paper."""
        return self.model.is_convolution and bool(self.valid.all())

    @property
    def is_unweighted(self) -> bool:
        """Whether the cost is ordinary least squares over the measured pixels."""
        noise = self.likelihood
        is_white = type(noise) is Gaussian and self.correlated_noise is None
        return is_white and np.ndim(noise.precision) == 0 and math.isclose(noise.precision, 1)

    @property
    def needs_a_split(self) -> bool:
        return not (self.is_unweighted and self.is_complete)


class DataTerm(ABC):
    """What the image update sees: ``penalty / 2 |residual - convolution(step)|^2``."""

    saved: tuple[str, ...]
    """The attributes, numbers or arrays, that a checkpoint holds."""
    observations: Observations
    convolution: Convolution
    residual: Array
    """As spectra. The image update replaces it by ``keep residual - convolution(step)``."""
    penalty = 1.0
    keep = 1.0

    @abstractmethod
    def update(self, image: Array, relaxation: float) -> ResidualNorms:
        """Take the proximal and the dual step of its split from `image`, and set `residual`."""

    @property
    def variance(self) -> Array | None:
        """What `penalty` is divided by at each frequency, if anything."""
        return None

    def set_penalty(self, penalty: float) -> None:  # noqa: B027
        """After an `update`, go on with another penalty, if it has one that may change."""

    def predict(self, image: Array) -> Array:
        """The predicted measurements of the current `image`."""
        return self.observations.model.apply(image)


class DirectFit(DataTerm):
    """The paper's ``1/2 |y - Hx|^2``. It needs no split, and stays in the Fourier domain."""

    saved = ("residual",)

    def __init__(self, observations: Observations, image: Array) -> None:
        self.observations, self.convolution = observations, observations.model.convolution
        forward = self.convolution.fourier.forward
        self.residual = forward(observations.values) - self.convolution.apply(forward(image))

    def update(self, image: Array, relaxation: float) -> ResidualNorms:
        return ResidualNorms(cost=self.convolution.fourier.energy(self.residual) / 2)

    def predict(self, image: Array) -> Array:
        residual = self.convolution.fourier.inverse(self.residual)
        return np.subtract(self.observations.values, residual, out=residual)


class SplitFit(DataTerm):
    """Any detector and likelihood, through the split v = Hx on the whole grid.

    This is mask decoupling: where nothing was measured, in the margins and at bad pixels, v follows
    Hx freely. Correlated noise n of power C makes the split v = Hx + n, with the cost
    ``n^T C^-1 n / 2``. The image update eliminates n, which divides the penalty at each frequency
    by ``1 + penalty C``.
    """

    saved = ("penalty", "residual", "predicted", "split", "dual")

    def __init__(self, observations: Observations, image: Array, penalty: float) -> None:
        self.observations, self.convolution = observations, observations.model.convolution
        self.penalty, self.keep = penalty, float(observations.correlated_noise is not None)
        self._fourier = fourier = self.convolution.fourier
        self.residual = self.convolution.apply(fourier.forward(image))
        self.predicted = fourier.inverse(self.residual)
        self.residual[:] = 0
        self.split, self.dual = self.predicted.copy(), np.zeros_like(self.predicted)
        self._work = np.empty_like(self.predicted)
        noise, maps = observations.likelihood, mode_maps(observations.model.detector)
        self._fused: tuple[Array, Array, Array] | None = None
        """The kernel's data, if it knows this detector and this likelihood."""
        if compiled.ENABLED and maps is not None and type(noise) in (Gaussian, Poisson):
            precisions = np.multiply(observations.valid, noise.precision, dtype=image.dtype)
            self._fused = observations.values, precisions, np.ascontiguousarray(maps, image.dtype)
        else:
            self._gram = observations.model.detector_gram()

    @property
    def variance(self) -> Array | None:
        power = self.observations.correlated_noise
        return None if power is None else 1 + float(self.penalty) * power

    def update(self, image: Array, relaxation: float) -> ResidualNorms:
        """On exit `residual` holds the spectra of v - u - Hx.

        On entry it holds the same for the new image, or, with nothing to `keep`, -H step alone.
        """
        if (variance := self.variance) is None:
            return self._pixel_step(self.residual, relaxation)
        white = self.residual * (1 / variance)
        self.residual -= white
        cost = self.penalty * self._fourier.energy(white * np.sqrt(variance - 1)) / 2
        np.subtract(self.split, self.dual, out=self.predicted)
        norms = self._pixel_step(white, relaxation)
        self.residual += white
        return norms._replace(cost=norms.cost + cost)

    def set_penalty(self, penalty: float) -> None:
        change = self.dual * float(1 - self.penalty / penalty)
        self.residual += self._fourier.forward(change)
        self.dual -= change
        self.penalty = penalty

    def _pixel_step(self, spectra: Array, relaxation: float) -> ResidualNorms:
        work = self._fourier.inverse(spectra, self._work, spend=True)
        split = Split(self.split, self.dual, self.penalty, relaxation)
        if self._fused:
            noise = self.observations.likelihood
            level = noise.level if isinstance(noise, Poisson) else 0.0
            norms = fast.fit_and_update_dual(work, self.predicted, split, self._fused, level)
        else:
            norms = fit_and_update_dual(work, self.predicted, split, self.observations, self._gram)
        self._fourier.forward(work, spectra)
        return ResidualNorms(*norms)


def fit_and_update_dual(
    work: Array, predicted: Array, split: Split, observations: Observations, gram: Array | float
) -> Array:
    """`split_step` for v = Hx. `work` holds -H step, and is replaced by ``v - u - Hx``.

    For a detector D with the diagonal `gram` ``D D^T``, the proximal operator of f(Dv) is
    ``v + D^T (prox(Dv, gram / penalty) - Dv) / gram``.
    """
    detector, noise = observations.model.detector, observations.likelihood
    values, valid = observations.values, observations.valid & (np.asarray(gram) > 0)
    gram = np.where(np.asarray(gram) > 0, gram, 1.0)

    def prox(blurred: Array) -> Array:
        v = detector.apply(blurred)
        best = noise.prox(values, v, gram / split.penalty)
        return blurred + detector.adjoint((best - v) / gram * valid)

    predicted -= work
    work[...] = predicted
    cost = np.sum(noise.cost(values, detector.apply(predicted)), where=valid)
    return split_step(work, split._replace(penalty=1.0), prox, cost)


class MaskedFit(DataTerm):
    """A mask M before the blur, through the split w = Mx.

    The image x and the masked scene w are each updated in the Fourier domain, w by a data term of
    its own. The pair is then projected onto the graph of M, pixel by pixel. The image update sees
    only that projection, through an identity convolution.
    """

    def __init__(self, observations: Observations, image: Array, penalty: float) -> None:
        model, bands = observations.model, len(image)
        assert model.mask is not None
        self.observations, self._mask, self.keep = observations, model.mask, 0.0
        self._fourier = fourier = model.convolution.fourier
        # `penalty` is that of v = Hw, and the projection's has the like effect.
        self.penalty = GRAPH_PENALTY * penalty * model.convolution.typical_power()
        self.convolution = Shifts(np.zeros((bands, len(fourier.grid))), fourier)
        self.residual = fourier.forward(np.zeros_like(image))
        self.masked = np.array(model.mask.apply(image), image.dtype)
        self.split = np.concatenate([image, self.masked])
        self.dual, self.rhs = np.zeros_like(self.split), np.zeros_like(self.masked)
        self._gram = 1 + model.mask.squared().adjoint(np.ones_like(self.masked))
        unmasked = replace(observations, model=replace(model, mask=None))
        self.inner = inner = data_term(unmasked, self.masked, penalty)
        self._equations: tuple[tuple[float, float], NormalEquations] | None = None
        """With the penalties that they are for, which a checkpoint may replace."""
        own = ("penalty", "residual", "masked", "split", "dual", "rhs")
        self.saved = (*own, *(f"inner.{name}" for name in inner.saved))

    def update(self, image: Array, relaxation: float) -> ResidualNorms:
        step, inner = self._fourier.forward(self.rhs), self.inner
        if self._equations is None or self._equations[0] != (self.penalty, inner.penalty):
            psi = NormalEquations(
                inner.convolution, Curvature(self.penalty), inner.penalty, variance=inner.variance
            )
            self._equations = (self.penalty, inner.penalty), psi
        self._equations[1].solve(step, inner.residual, inner.keep)
        self.masked += self._fourier.inverse(step, spend=True)
        fit, bands = self.inner.update(self.masked, relaxation), len(image)

        def project(pair: Array) -> Array:
            nearest = (pair[:bands] + self._mask.adjoint(pair[bands:])) / self._gram
            return np.concatenate([nearest, self._mask.apply(nearest)])

        pair = np.concatenate([image, self.masked])
        norms = split_step(pair, Split(self.split, self.dual, 1.0, relaxation), project)
        self._fourier.forward(pair[:bands], self.residual)
        np.multiply(pair[bands:], self.penalty, out=self.rhs)
        return ResidualNorms(*(norms + fit))


def data_term(observations: Observations, image: Array, penalty: float) -> DataTerm:
    """The cheapest data term for `observations`, started at `image`."""
    if not observations.needs_a_split:
        return DirectFit(observations, image)
    kind = SplitFit if observations.model.mask is None else MaskedFit
    return kind(observations, image, penalty)
