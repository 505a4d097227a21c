"""Sparse codes of overlapping patches, under a dictionary D = spectral (x) spatial.

Each factor has its atoms as columns. A dense dictionary is the case of a 1 x 1 spectral factor.
With the singular values D = U S V^T, which are products of those of the factors, the code step is

    z = a + V S / (S^2 + rho) (U^T Px - S V^T a),    a = t - u

so one decomposition serves every rho.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from napari_convinv.compiled import in_parallel, kernel
from napari_convinv.learning.atoms import unit_atoms
from napari_convinv.learning.codes import (
    Plan,
    SparseCodes,
    balanced,
    reflect,
    rows,
    threshold_and_update_dual,
)
from napari_convinv.learning.patches import Patches
from napari_convinv.model.terms import ResidualNorms

Pair = tuple[np.ndarray, np.ndarray]
_BLOCK_VALUES = 60_000
_SAMPLED_LINES = 48
_WEAKEST_RESPONSE = 0.02


class _Share(NamedTuple):
    """What one thread found."""

    first: int
    strip: np.ndarray
    norms: np.ndarray
    moments: list[np.ndarray]


class PatchCodes(SparseCodes):
    """The patch term. `balance` makes lambda ~ (an atom's mean response)^-balance."""

    saved = (*SparseCodes.saved, "spectral", "spatial", "sigmas")

    def __init__(
        self,
        image: np.ndarray,
        patches: Patches,
        factors: Pair,
        plan: Plan,
        balance: float = 0.0,
        frobenius: bool = False,
    ) -> None:
        super().__init__(plan)
        self.patches, self.overlap, self._frobenius = patches, patches.most_overlap, frobenius
        self.spectral, self.spatial = (
            np.stack([self._project(factor), np.zeros_like(factor)]).astype(float)
            for factor in factors
        )
        """Each factor's G, and its scaled dual E."""
        self.sigmas = np.full((2, 2), plan.atom_penalty)
        """Each factor's sigma: now, and at first."""
        count = factors[0].shape[1] * factors[1].shape[1]
        self.state = np.empty((len(patches.lines), count, patches.width), image.dtype)
        self._block = max(1, _BLOCK_VALUES // self.state[0].size)
        self.restored()
        image = self.mixed(image)
        self.thresholds = plan.threshold * self._responses(image) ** -balance
        in_parallel(self._begin, len(self.state), image, size=self.state.size)

    def restored(self) -> None:
        factors = (self.spectral[0], self.spatial[0])
        lefts, values, rights = zip(*(_decomposed(factor) for factor in factors), strict=True)
        self._values = np.kron(*values)
        self._d, self._u, self._v = (
            (pair[0].astype(self.state.dtype), pair[1].astype(self.state.dtype))
            for pair in (factors, lefts, rights)
        )
        self.atoms = np.kron(*_turned(self._d)).reshape(-1, *self.patches.shape)

    def step(self, image: np.ndarray, pull: np.ndarray | None, relaxation: float) -> ResidualNorms:
        shares = in_parallel(self._lines, len(self.state), image, relaxation, size=self.state.size)
        if pull is not None:
            for share in shares:
                strip = np.multiply(share.strip, self.coupling, out=share.strip)
                self.patches.add_strip(strip, share.first, pull)
        if self.due:
            moments = zip(*(share.moments for share in shares), strict=True)
            self.dictionary_step(*(np.sum(parts, axis=0) for parts in moments))
        return ResidualNorms(*np.sum([share.norms for share in shares], axis=0))

    def _responses(self, image: np.ndarray) -> np.ndarray:
        """Each atom's mean |d . patch|, over that of a typical active atom."""
        chosen = range(0, len(self.state), -(-len(self.state) // _SAMPLED_LINES))
        blocks = (self.patches.gather(image, line, line + 1) for line in chosen)
        means = np.sum([np.abs(_apply(_turned(self._d), b)).mean((0, 2), float) for b in blocks], 0)
        typical = float(np.exp(np.log(means + 1e-3 * means.mean() + 1e-30).mean()))
        return means / typical + _WEAKEST_RESPONSE

    def _begin(self, start: int, stop: int, image: np.ndarray) -> None:
        """Start from damped least-squares codes; those of an orthogonal dictionary are exact."""
        values = self._values
        gains = values / np.maximum(values**2, 0.1 * np.mean(values**2))
        for first in range(start, stop, self._block):
            last = min(first + self._block, stop)
            along = _apply(_turned(self._u), self.patches.gather(image, first, last))
            along *= gains[:, None].astype(along.dtype)
            self.state[first:last] = _apply(self._v, along)

    def _lines(self, start: int, stop: int, image: np.ndarray, relaxation: float) -> _Share:
        limits, norms, moments = self.limits(), np.zeros(5), [np.zeros(())] * 4
        strip = self.patches.strip(start, stop, image.dtype)
        for first in range(start, stop, self._block):
            last = min(first + self._block, stop)
            block, state = self.patches.gather(image, first, last), self.state[first:last]
            codes, misfit = self.code_step(block, state, limits)
            self.patches.scatter(misfit, first, strip, start)
            split = (rows(codes), rows(state), limits, (float(relaxation), float(self.rho)))
            norms += threshold_and_update_dual(0, len(rows(state)), *split)
            norms[0] += np.vdot(misfit, misfit) / 2
            if self.due:
                moments = [a + b for a, b in zip(moments, self._moments(block, codes), strict=True)]
        return _Share(start, strip, norms, moments)

    def code_step(self, patches: np.ndarray, state: np.ndarray, limits: np.ndarray) -> Pair:
        """Line 5 of Algorithm 2: ``(rho I + D^T D) z = D^T Px + rho (t - u)``; z and Dz - Px."""
        codes, values = np.empty_like(state), self._values.astype(state.dtype)
        reflect(0, len(rows(state)), rows(state), limits, rows(codes))
        change, fit = _apply(_turned(self._u), patches), _apply(_turned(self._v), codes)
        _solve_along_axes(rows(change), rows(fit), values, values / (values**2 + float(self.rho)))
        codes += _apply(self._v, change)
        return codes, np.subtract(misfit := _apply(self._u, fit), patches, out=misfit)

    def _moments(self, block: np.ndarray, codes: np.ndarray) -> list[np.ndarray]:
        """For the spectral factor X Z^T and Z Z^T; for the spatial one, the same per band pair."""
        spectral, spatial = self._d
        lines, depth, width = len(block), len(spectral), block.shape[-1]
        block, codes = (part.reshape(lines, depth, -1, width) for part in (block, codes))
        if depth == 1:
            return [np.zeros(()), np.zeros(()), _inner(block, codes), _inner(codes, codes)]
        drawn = (spatial @ codes).reshape(lines, depth, -1)
        mixed = (spectral @ codes.reshape(lines, depth, -1)).reshape(codes.shape)
        across = _inner(block.reshape(drawn.shape), drawn), _inner(drawn, drawn)
        return [*across, _inner(block, mixed), _inner(mixed, mixed)]

    def dictionary_step(self, *moments: np.ndarray) -> None:
        """The paper's "Patch-based dictionary update" of each factor, with E's sign corrected.

        ``D = (X Z^T + sigma (G - E)) (Z Z^T + sigma I)^-1``; G is D + E, normalised;
        ``E = E + D - G``.
        """
        pairs = zip((self.spectral, self.spatial), moments[::2], moments[1::2], strict=True)
        for sigmas, (factor, cross, gram) in zip(self.sigmas, pairs, strict=True):
            if not gram.any():
                continue
            if not sigmas[0]:
                energies = np.diag(gram)
                sigmas[:] = np.median(energies[energies > 0])
            before, dual = factor
            aim = cross + sigmas[0] * (before - dual)
            free = np.linalg.solve(gram + sigmas[0] * np.eye(len(gram)), aim.T).T
            after = self._project(free + dual)
            dual += free - after
            parts = (free - after, after, after - before, dual)
            norms = ResidualNorms(0, *(np.sum(part**2) for part in parts))
            sigma = balanced(sigmas[0], sigmas[1], norms)
            dual *= sigmas[0] / sigma
            factor[0], sigmas[0] = after, sigma
        self.restored()

    def _project(self, factor: np.ndarray) -> np.ndarray:
        return factor / np.linalg.norm(factor) if self._frobenius else unit_atoms(factor.T).T


def _decomposed(factor: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    left, values, right = scipy.linalg.svd(factor, full_matrices=False)
    return left, values, right.T


def _turned(pair: Pair) -> Pair:
    return pair[0].T, pair[1].T


def _apply(pair: Pair, block: np.ndarray) -> np.ndarray:
    """The Kronecker product of `pair`, times each line of `block`."""
    (spectral, spatial), (lines, _, width) = pair, block.shape
    if spectral.size == 1:
        return (spatial if spectral[0, 0] == 1 else spatial * spectral) @ block
    drawn = spatial @ block.reshape(lines, spectral.shape[1], -1, width)
    return (spectral @ drawn.reshape(lines, spectral.shape[1], -1)).reshape(lines, -1, width)


def _inner(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The sum of the matrix products ``first second^T`` over the leading axes."""
    return (first @ second.swapaxes(-1, -2)).sum(tuple(range(first.ndim - 2)), float)


@kernel
def _solve_along_axes(
    seen: np.ndarray, held: np.ndarray, values: np.ndarray, gains: np.ndarray
) -> None:
    """U^T Px and V^T a become V^T (z - a) and U^T Dz."""
    for i in range(len(seen)):
        x, a, value, gain = seen[i], held[i], values[i % len(values)], gains[i % len(values)]
        for j in range(len(x)):
            change = gain * (x[j] - value * a[j])
            x[j], a[j] = change, value * (a[j] + change)
