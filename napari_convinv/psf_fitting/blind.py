"""Multi-frame blind deconvolution: a free-form kernel for each frame of one scene.

The cost is that of the Gaussian scene model, with the scene profiled out in the Fourier domain:

    sum over frequencies of  |y - h x|^2 / noise + |x|^2 / P,   x = h^H y / (|h|^2 + noise / P)

The frames fix only the ratios of the kernels, and leave a blur common to all of them free. With no
log determinant, the cost prefers the sharpest kernels, and non-negativity says how sharp they can
be. Margins and missing pixels are imputed between rounds of L-BFGS, and the noise spectrum is that
of the residual, so it takes in whatever no kernel explains.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize
from scipy.sparse.linalg import LinearOperator, cg

from napari_convinv.model.boundary import extend, fill_missing
from napari_convinv.registration.patches import dft_matrix, noise_variances
from napari_convinv.steps import Steps
from napari_convinv.tuning import Fitted

Array = np.ndarray


class KernelPrior(NamedTuple):
    """The weights are for each pixel of a frame."""

    sparsity: float
    """On the square root of the smoothed kernel. More removes a common haze, then true wings."""
    smoothing_px: float
    roughness: float
    """On its squared Laplacian. More gives less speckle, and wider kernels."""


KERNEL_PRIOR: Fitted[KernelPrior] = KernelPrior(2e-3, 1.6, 8e-3)
SCENE_POWER: Fitted[float] = 0.2
"""P over the 1 / f^2 law that fits the lowest frequencies. Less gives sharper kernels."""
_ROUNDS, _ITERATIONS, _IMPUTATION_STEPS = 8, 60, 40
_FAINTEST = 2e-5


class BlindEstimate(NamedTuple):
    """What a burst says of its kernels."""

    kernels: Array
    """``(K, rows, cols)``, each of unit sum."""
    halves: tuple[Array, ...]
    """The same, fitted again to each half of the frame."""
    unexplained: float
    """The fraction of the frames' power that no scene explains through the kernels."""


def fit_kernels(frames: Array, shape: tuple[int, ...], periodic: bool) -> Steps[BlindEstimate]:
    """Fit two or more ``(K, rows, cols)`` frames, which are NaN where left out."""
    radius = np.hypot(*(np.indices(shape).T - np.array(shape) // 2).T) / (min(shape) / 12)
    kernels = np.tile(np.exp(-(radius**2) / 2) + 1e-3, (len(frames), 1, 1))
    kernels, burst = kernels / kernels[0].sum(), _Burst(frames, shape, periodic)
    for count in range(_ROUNDS):
        yield count / (_ROUNDS + 2)
        if count:
            burst.impute(kernels)
        yield (count + 0.3) / (_ROUNDS + 2)
        kernels = burst.refine(kernels)
        if count < _ROUNDS - 1:
            offset = np.array(shape) // 2 - np.array(ndimage.center_of_mass(kernels.sum(0)))
            kernels = ndimage.shift(kernels, (0, *np.round(offset)), order=0)
    halves = []
    for count, half in enumerate(np.array_split(frames, 2, 1 + int(np.argmax(frames.shape[1:])))):
        yield (_ROUNDS + count) / (_ROUNDS + 2)
        part = _Burst(half, shape, False)
        for _ in range(2):
            part.impute(kernels)
        halves.append(_unit_sums(part.refine(kernels)))
    return BlindEstimate(_unit_sums(kernels), tuple(halves), burst.unexplained)


def _unit_sums(kernels: Array) -> Array:
    return kernels / kernels.sum((1, 2), keepdims=True)


class _Burst:
    """The frames on a periodic grid. The kernels' sums are their gains, with a mean of 1."""

    def __init__(self, frames: Array, shape: tuple[int, ...], periodic: bool) -> None:
        valid, frame = np.isfinite(frames), frames.shape[1:]
        filled = fill_missing(frames, valid)
        filled = filled - filled.mean((1, 2), keepdims=True)
        filled = (filled / (filled.std() or 1)).astype(np.float32)
        sizes = (fft.next_fast_len(n + m, True) for n, m in zip(frame, shape, strict=True))
        self._grid = frame if periodic else tuple(sizes)
        self._values, self._pixels = extend(filled, self._grid).copy(), valid[0].size
        margins = [(0, whole - part) for whole, part in zip(self._grid, frame, strict=True)]
        self._missing = np.pad(~valid, [(0, 0), *margins], constant_values=True)
        axes = fft.fftfreq(self._grid[0]), fft.rfftfreq(self._grid[1])
        self._dfts = [
            dft_matrix(f, np.arange(n) - n // 2) for f, n in zip(axes, shape, strict=True)
        ]
        self._radius = radius = np.hypot(axes[0][:, None], axes[1]).astype(np.float32)
        self._multiplicity = ((radius > 0) * np.where(axes[1], 1, 0.5)).astype(np.float32)
        self._rings = np.unique(np.floor(5 * np.log(radius + 0.01)), return_inverse=True)[1]
        self._least_noise = float(noise_variances(filled).mean()) / 2 + 1e-8
        law, lowest = 1 / (radius**2 + 1e-4), (radius > 0.01) & (radius < max(0.04, 2 / min(frame)))
        power = np.mean(np.abs(self._forward(self._values)) ** 2, 0)
        self._power = law * np.float32(SCENE_POWER * np.mean((power / law)[lowest]) + 1e-12)
        self.unexplained = 1.0

    def impute(self, kernels: Array) -> None:
        """Give the unmeasured pixels their conditional mean, by conjugate gradients."""
        if not (missing := self._missing).any():
            return
        otfs = self._otfs(kernels)
        noise = self._noise(otfs, self._forward(self._values))
        gains = otfs.conj() / (np.sum(np.abs(otfs) ** 2, 0) + noise / self._power)

        def precision_times(values: Array) -> Array:
            spectra = self._forward(values)
            residual = (spectra - otfs * np.sum(gains * spectra, 0)) / noise
            return fft.irfft2(residual, self._grid, norm="ortho")[missing]

        def on_missing(unknowns: Array) -> Array:
            values = np.zeros_like(self._values)
            values[missing] = unknowns
            return precision_times(values)

        operator = LinearOperator([int(missing.sum())] * 2, on_missing, dtype=np.float32)
        step, _ = cg(operator, precision_times(self._values), maxiter=_IMPUTATION_STEPS)
        self._values[missing] -= step

    def refine(self, kernels: Array) -> Array:
        """L-BFGS on the kernels' square roots, which keeps them non-negative."""
        spectra, count, prior = self._forward(self._values), len(kernels), KERNEL_PRIOR
        noise = self._noise(self._otfs(kernels), spectra)
        # By Parseval's theorem this is a sum over the kernel's pixels, for a window of 25 x 25.
        roughness = prior.roughness * self._pixels * 625 / noise.size * (2 * self._radius) ** 4
        down, across = (
            ndimage.gaussian_filter1d(np.eye(size), prior.smoothing_px)
            for size in kernels.shape[1:]
        )

        def cost_and_gradient(roots: Array) -> tuple[float, Array]:
            roots = roots.reshape(kernels.shape)
            unit = count / np.vdot(roots, roots)
            otfs = self._otfs(values := unit * roots**2)
            power = np.sum(otfs.real**2 + otfs.imag**2, 0)
            scene = np.sum(otfs.conj() * spectra, 0) / (power + noise / self._power)
            residual = spectra - otfs * scene
            costs = np.sum(residual.real**2 + residual.imag**2, 0) / noise + roughness * power
            costs += np.abs(scene) ** 2 / self._power
            slopes = (otfs * roughness - residual * (scene.conj() / noise)) * self._multiplicity
            gradient = 2 * (self._dfts[0].conj().T @ slopes @ self._dfts[1].conj()).real
            # Sparsity is of each kernel at unit sum, or it would favour one frame over the rest.
            gains, weight = values.sum((1, 2), keepdims=True), prior.sparsity * self._pixels
            sparse = np.sqrt(down @ (values / gains) @ across + _FAINTEST)
            shrinkage = down @ (weight / 2 / sparse) @ across / gains
            gradient = (
                gradient + shrinkage - np.sum(shrinkage * values, (1, 2), keepdims=True) / gains
            )
            gradient -= np.vdot(gradient, values) / count
            cost = np.sum(costs * self._multiplicity, dtype=float) + weight * sparse.sum()
            return cost, (2 * unit * roots * gradient).ravel()

        options = {"maxiter": _ITERATIONS, "ftol": 0, "maxcor": 8}
        start = np.sqrt(kernels + _FAINTEST / 10).ravel()
        roots = optimize.minimize(
            cost_and_gradient, start, jac=True, method="L-BFGS-B", options=options
        ).x
        return (count * roots**2 / np.vdot(roots, roots)).reshape(kernels.shape)

    def _noise(self, otfs: Array, spectra: Array) -> Array:
        """The mean power, in each ring, of what is orthogonal to the OTFs."""
        total = np.sum(np.abs(spectra) ** 2, 0)
        explained = np.abs(np.sum(otfs.conj() * spectra, 0)) ** 2
        rest = total - explained / (np.sum(np.abs(otfs) ** 2, 0) + 1e-12)
        rest *= self._missing.size / np.sum(~self._missing) / (len(otfs) - 1)
        self.unexplained = float(rest.sum() * len(otfs) / (total.sum() + 1e-30))
        rings = self._rings.ravel()
        means = np.bincount(rings, rest.ravel()) / np.bincount(rings)
        return np.maximum(means, self._least_noise).astype(np.float32)[self._rings]

    def _otfs(self, kernels: Array) -> Array:
        return self._dfts[0] @ (kernels.astype(np.complex64) @ self._dfts[1].T)

    @staticmethod
    def _forward(values: Array) -> Array:
        return fft.rfft2(values, norm="ortho")
