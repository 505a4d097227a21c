"""ADMM terms whose proximal step is a filter (plug-and-play): ``t = filter(Tx + u)``."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from napari_convinv.compiled import twin
from napari_convinv.kernels import splits
from napari_convinv.kernels.splits import Split
from napari_convinv.model.convolution import Curvature
from napari_convinv.model.terms import Prox, ResidualNorms, Term, split_step
from napari_convinv.priors.components import Components

Array = np.ndarray


class Filtered(Term):
    """A term on the components ``basis @ x``, or on the bands themselves with no basis.

    Its penalty is part of the model, since the filter's strength is fixed. Its cost is reported
    as ``penalty t . u / 2``, which is exact for a linear filter.
    """

    saved: tuple[str, ...] = (*Term.saved, "basis")
    adaptive = False
    linear = True
    """Only a linear filter is over-relaxed: any other may then oscillate."""
    acts_on = Components

    def __init__(self, image: Array, basis: Array | None, weight: float, penalty: float) -> None:
        self._map = self.acts_on(image, basis)
        self.basis, self.weight, self.penalty = self._map.basis, weight, max(penalty, 1e-10)
        self.split = self.analyse(image).copy()
        self.dual, self._removed = np.zeros_like(self.split), np.empty_like(self.split)

    @abstractmethod
    def remove(self, values: Array, out: Array) -> None:
        """Set `out` to the filter's residual, ``values - filter(values)``."""

    def analyse(self, image: Array) -> Array:
        """Tx, in an array that the caller may overwrite."""
        return self._linear_map().apply(image)

    def add_adjoint(self, values: Array, rhs: Array) -> None:
        """rhs += T^T values."""
        self._linear_map().add_adjoint(values, rhs)

    def observe(self, image: Array, values: Array) -> None:
        """Adapt the filter to the current image and its Tx."""

    def rescale(self, factor: float) -> None:
        """Do nothing: changing the penalty would change the regulariser."""

    def _linear_map(self) -> Components:
        """T, with the current `basis`: a checkpoint or a subclass may have replaced it."""
        self._map.basis = self.basis
        return self._map

    def curvature(self) -> Curvature:
        return self._linear_map().curvature() * self.penalty

    def update(self, image: Array, rhs: Array, relaxation: float) -> ResidualNorms:
        values = self.analyse(image)
        self.observe(image, values)
        split = self.as_split(relaxation if self.linear else min(relaxation, 1.0))
        norms = filter_and_update_dual(values, split, self.remove, self._removed)
        self.add_adjoint(values, rhs)
        return ResidualNorms(*norms)


@twin(splits.filter_and_update_dual)
def filter_and_update_dual(
    values: Array, split: Split, remove: Callable[[Array, Array], None], removed: Array
) -> Array:
    """`split_step` with ``prox(v) = v - residual(v)``. `remove` writes that to `removed`."""

    def prox(v: Array) -> Array:
        remove(v, removed)
        return v - removed

    return filter_step(values, split, prox)


def filter_step(values: Array, split: Split, prox: Prox) -> Array:
    """`split_step`, with the cost ``rho t . u / 2`` that a linear filter implies."""
    xp, norms = values.__array_namespace__(), split_step(values, split, prox)
    norms[0] = split.penalty * float(xp.sum(split.auxiliary * split.dual)) / 2
    return norms
