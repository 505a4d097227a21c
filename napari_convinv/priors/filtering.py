"""The step shared by priors that are given as a filter: z is what the filter keeps of Ax + u."""

from abc import abstractmethod

import numpy as np

from napari_convinv.compiled import in_parallel, kernel
from napari_convinv.model.band_mixing import mix_bands
from napari_convinv.model.terms import Sums, Term, total
from napari_convinv.model.transfer import Curvature

_BATCH = 2048


class Filtered(Term):
    """A term on the components ``basis @ x``, or on the bands themselves with no basis.

    Its penalty is part of the model, since the filter's strength is fixed. Its cost is reported
    as ``penalty z . u / 2``, which is exact for a linear filter.
    """

    saved: tuple[str, ...] = (*Term.saved, "basis")
    adaptive = False
    linear = True
    """Only a linear filter is over-relaxed: any other may then oscillate."""

    def __init__(
        self, image: np.ndarray, basis: np.ndarray | None, weight: float, penalty: float
    ) -> None:
        self.basis = np.empty((0, 0)) if basis is None else basis
        self.weight, self.penalty = weight, max(penalty, 1e-10)
        self._components = np.empty_like(image[: len(self.basis) or None])
        self.split = self.analyse(image).copy()
        self.dual, self._removed = np.zeros_like(self.split), np.empty_like(self.split)

    @abstractmethod
    def remove(self, values: np.ndarray, out: np.ndarray) -> None:
        """Set `out` to what the filter takes away from `values`."""

    def analyse(self, image: np.ndarray) -> np.ndarray:
        """Ax, in an array that the caller may overwrite."""
        if self.basis.size:
            mix_bands(self.basis, image, self._components)
        else:
            self._components[...] = image
        return self._components

    def add_adjoint(self, values: np.ndarray, pull: np.ndarray) -> None:
        """pull += A^T values."""
        if self.basis.size:
            mix_bands(self.basis.T, values, pull, add=True)
        else:
            pull += values

    def observe(self, image: np.ndarray, values: np.ndarray) -> None:
        """Adapt the filter to the current image and its Ax."""

    def rescale(self, factor: float) -> None:
        """Do nothing: another penalty would be another prior."""

    def curvature(self) -> Curvature:
        return Curvature(self.basis.T @ self.basis if self.basis.size else 1.0) * self.penalty

    def update(self, image: np.ndarray, pull: np.ndarray, relaxation: float) -> Sums:
        values = self.analyse(image)
        self.observe(image, values)
        flat = [part.reshape(-1) for part in (values, self.split, self.dual, self._removed)]
        real, relaxation = values.dtype.type, relaxation if self.linear else min(relaxation, 1.0)
        in_parallel(_aim, values.size, *flat[:3], real(relaxation), size=values.size)
        self.remove(self.dual, self._removed)
        sums = total(in_parallel(_settle, values.size, *flat, real(self.penalty), size=values.size))
        self.add_adjoint(values, pull)
        return sums


@kernel
def _aim(
    start: int,
    stop: int,
    values: np.ndarray,
    split: np.ndarray,
    dual: np.ndarray,
    relaxation: float,
) -> None:
    a, z, u = values[start:stop], split[start:stop], dual[start:stop]
    for j in range(stop - start):
        u[j] += z[j] + relaxation * (a[j] - z[j])


@kernel
def _settle(
    start: int,
    stop: int,
    values: np.ndarray,
    split: np.ndarray,
    dual: np.ndarray,
    removed: np.ndarray,
    penalty: float,
) -> np.ndarray:
    sums = np.zeros(5)
    for first in range(start, stop, _BATCH):
        last = min(first + _BATCH, stop)
        a, z, u, e = values[first:last], split[first:last], dual[first:last], removed[first:last]
        cost = gap = size = motion = force = penalty - penalty
        for j in range(last - first):
            value, excess = a[j], e[j]
            after = u[j] - excess
            cost += after * excess
            gap += (value - after) * (value - after)
            size += value * value
            motion += (after - z[j]) * (after - z[j])
            force += excess * excess
            a[j], z[j], u[j] = penalty * (after - excess - value), after, excess
        sums[0] += penalty * cost / 2
        for index, part in enumerate((gap, size, motion, force)):
            sums[index + 1] += part
    return sums
