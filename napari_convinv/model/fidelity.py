"""The data term: how far Hx is from the measurements."""

from dataclasses import dataclass

import numpy as np

from napari_convinv.compiled import in_parallel, kernel
from napari_convinv.model.terms import Sums, total
from napari_convinv.model.transfer import Transfer


@dataclass(frozen=True, eq=False)
class Observations:
    """Measurements on the frame, the top left corner of the solver's grid."""

    values: np.ndarray
    """``(K, rows, cols)``; finite, but meaningless where not `valid`."""
    valid: np.ndarray
    """Booleans of the same shape."""
    maps: np.ndarray | None = None
    """For blur that varies, the weight of each mode at each pixel."""
    poisson_level: float = 0.0
    """For Poisson noise, a typical measurement; 0 for Gaussian noise."""

    def predict(self, transfer: Transfer, image: np.ndarray) -> np.ndarray:
        """Hx on the frame."""
        fourier, (frames, rows, cols) = transfer.fourier, self.values.shape
        blurred = fourier.inverse(transfer.apply(fourier.forward(image)))[:, :rows, :cols]
        if self.maps is None:
            return blurred
        return np.einsum("mkij,mij->kij", blurred.reshape(-1, frames, rows, cols), self.maps)


class DirectFit:
    """``1/2 |y - Hx|^2`` with every pixel of the grid measured: it stays in the Fourier domain."""

    saved = ("misfit",)
    penalty = 1.0
    keep = 1.0

    def __init__(self, observations: Observations, transfer: Transfer, image: np.ndarray) -> None:
        self._fourier = fourier = transfer.fourier
        self.misfit = fourier.forward(observations.values)
        self.misfit -= transfer.apply(fourier.forward(image))

    def update(self, relaxation: float) -> Sums:
        return Sums(cost=self._fourier.energy(self.misfit) / 2)


class SplitFit:
    """Any cost that is a sum over measured pixels, through the split v = Hx on the whole grid.

    Where nothing was measured, in the margins and at bad pixels, v follows Hx freely. The
    Poisson cost is ``level (v - y + y log(y / v))``: at that level it curves as the Gaussian
    cost does, so that a weight means the same under both.
    """

    saved = ("penalty", "misfit", "predicted", "split", "dual")
    keep = 0.0

    def __init__(
        self, observations: Observations, transfer: Transfer, image: np.ndarray, penalty: float
    ) -> None:
        self.observations, self.penalty = observations, penalty
        self._fourier = fourier = transfer.fourier
        self.misfit = transfer.apply(fourier.forward(image))
        self.predicted = fourier.inverse(self.misfit)
        self.misfit[:] = 0
        self.split, self.dual = self.predicted.copy(), np.zeros_like(self.predicted)
        self._work = np.empty_like(self.predicted)
        maps = observations.maps
        if maps is None:
            maps = np.ones((1, *observations.values.shape[1:]))
        self._maps = np.ascontiguousarray(maps, image.dtype)

    def update(self, relaxation: float) -> Sums:
        """On entry `misfit` holds the spectra of -H step; on exit, those of v - u - Hx."""
        seen, work = self.observations, self._work
        self._fourier.inverse(self.misfit, work)
        shape = (len(self._maps), len(seen.values), *work.shape[1:])
        state = [part.reshape(shape) for part in (work, self.predicted, self.split, self.dual)]
        numbers = np.array([relaxation, self.penalty, seen.poisson_level], work.dtype)
        data = (seen.values, seen.valid, self._maps, numbers)
        sums = total(in_parallel(_fit, shape[1], *state, *data, size=work.size))
        self._fourier.forward(work, self.misfit)
        return sums


@kernel
def _fit(
    start: int,
    stop: int,
    work: np.ndarray,
    predicted: np.ndarray,
    split: np.ndarray,
    dual: np.ndarray,
    values: np.ndarray,
    valid: np.ndarray,
    maps: np.ndarray,
    numbers: np.ndarray,
) -> np.ndarray:
    """A pixel measures c . v over the modes, so its step is a scalar problem along c."""
    relaxation, penalty, level = numbers
    real = work.dtype.type
    zero, half, tiny = real(0), real(0.5), real(1e-6) * level
    modes, rows, cols = maps.shape
    width = work.shape[3]
    fitted, aimed = np.zeros(cols, work.dtype), np.zeros(cols, work.dtype)
    norm, push = np.zeros(cols, work.dtype), np.zeros(width, work.dtype)
    sums = np.zeros(5)
    for k in range(start, stop):
        for i in range(work.shape[2]):
            for j in range(cols):
                fitted[j] = aimed[j] = norm[j] = zero
            for m in range(modes):
                w, h, v, u = work[m, k, i], predicted[m, k, i], split[m, k, i], dual[m, k, i]
                for j in range(width):
                    h[j] -= w[j]
                    w[j] = v[j] + relaxation * (h[j] - v[j]) + u[j]
                if i < rows:
                    c = maps[m, i]
                    for j in range(cols):
                        fitted[j] += c[j] * h[j]
                        aimed[j] += c[j] * w[j]
                        norm[j] += c[j] * c[j]
            cost = gap = size = motion = force = zero
            y, seen = values[k, min(i, rows - 1)], valid[k, min(i, rows - 1)]
            if i < rows and level == 0:
                for j in range(cols):
                    error = (y[j] - fitted[j]) * real(seen[j])
                    cost += half * error * error
                    aimed[j] = (y[j] - aimed[j]) * real(seen[j]) / (norm[j] + penalty)
            elif i < rows:
                for j in range(cols):
                    count, mean = max(y[j], zero), max(fitted[j], tiny)
                    deviance = mean - count + count * np.log(max(count, tiny) / mean)
                    cost += level * deviance * real(seen[j])
                    reach = level * norm[j] / penalty
                    middle = half * (aimed[j] - reach)
                    spread = np.sqrt(middle * middle + reach * count)
                    best = middle + spread if middle >= 0 else reach * count / (spread - middle)
                    aimed[j] = (best - aimed[j]) * real(seen[j]) / norm[j]
            for m in range(modes):
                w, h, v, u = work[m, k, i], predicted[m, k, i], split[m, k, i], dual[m, k, i]
                c = maps[m, min(i, rows - 1)]
                for j in range(cols):
                    push[j] = c[j] * aimed[j]
                for j in range(width):
                    after = w[j] + push[j]
                    gap += (h[j] - after) * (h[j] - after)
                    size += h[j] * h[j]
                    motion += (after - v[j]) * (after - v[j])
                    force += push[j] * push[j]
                    v[j], u[j], w[j] = after, -push[j], after + push[j] - h[j]
            for index, value in enumerate((cost, gap, size, motion, force)):
                sums[index] += value
    return sums
