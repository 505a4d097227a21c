"""Sparse codes of overlapping patches, under a dictionary D = spectral (x) spatial.

Each factor has its atoms as columns. A dense dictionary is the case of a 1 x 1 spectral factor.
"""

from typing import NamedTuple

import numpy as np

from napari_convinv import tuning
from napari_convinv.compiled import in_parallel, twin
from napari_convinv.kernels import patch_codes
from napari_convinv.kernels.patch_codes import Decomposition, Pair, times, turned
from napari_convinv.learning.atoms import unit_atoms
from napari_convinv.learning.codes import (
    Plan,
    SparseCodes,
    aim_of_codes,
    balanced,
    threshold_codes_and_update_dual,
)
from napari_convinv.learning.patches import Patches
from napari_convinv.model.terms import Prox, ResidualNorms, dual_step, prior_step

Array = np.ndarray
_BLOCK_VALUES = 90_000
_SAMPLED_LINES = 48


@twin(patch_codes.code_step)
def code_step(patches: Array, codes: Array, dictionary: Decomposition, rho: float) -> Array:
    """Line 5 of Algorithm 2: ``z = (rho I + D^T D)^-1 (D^T Px + rho (t - u))`` for each patch.

    `patches` is Px, as ``(lines, pixels, patches a line)``. `codes` holds t - u, and is replaced
    by z. A dense D is ``Decomposition.of((np.ones((1, 1)), D), dtype)``. Returns Dz - Px.
    """
    atoms = np.kron(*dictionary.factors)
    normal = rho * np.eye(atoms.shape[1]) + atoms.T @ atoms
    codes[...] = np.linalg.inv(normal) @ (atoms.T @ patches + rho * codes)
    return atoms @ codes - patches


def dictionary_step(
    atoms: Array, dual: Array, sigma: float, cross: Array, gram: Array, normalise: Prox
) -> tuple[Array, Array, ResidualNorms]:
    """The paper's "Patch-based dictionary update" from G (`atoms`) and E (`dual`), to the next two:

        D = (X Z^T + sigma (G - E)) (Z Z^T + sigma I)^-1
        G = normalise(D + E)
        E = E + D - G

    `cross` is X Z^T and `gram` is Z Z^T, where Z is made of the thresholded codes t. The paper
    normalises all the atoms together, and the default each one. It misprints the last line's signs.
    """
    xp = atoms.__array_namespace__()
    normal = gram + sigma * xp.eye(gram.shape[0], dtype=gram.dtype)
    free = xp.linalg.solve(normal, (cross + sigma * (atoms - dual)).T).T
    after = prior_step(normalise, free, dual)
    dual = dual_step(dual, free, after)
    squares = (float(xp.sum(x * x)) for x in (free - after, after, after - atoms, dual))
    return after, dual, ResidualNorms(0, *squares)


class _Share(NamedTuple):
    """What one thread found."""

    first: int
    strip: Array
    norms: Array
    moments: list[Array]


class PatchCodes(SparseCodes):
    """The patch term. `balance` makes lambda ~ (an atom's mean response)^-balance."""

    saved = (*SparseCodes.saved, "spectral", "spatial", "sigmas")

    def __init__(
        self,
        image: Array,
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
        self._d = Decomposition.of((self.spectral[0], self.spatial[0]), self.state.dtype)
        self.atoms = np.kron(*turned(self._d.factors)).reshape(-1, *self.patches.shape)

    def step(self, image: Array, pull: Array | None, relaxation: float) -> ResidualNorms:
        lines, size = len(self.state), self.state.size
        shares = in_parallel(self._step_blocks, lines, image, relaxation, size=size)
        if pull is not None:
            for share in shares:
                strip = np.multiply(share.strip, self.coupling, out=share.strip)
                self.patches.add_strip(strip, share.first, pull)
        if self.due:
            moments = zip(*(share.moments for share in shares), strict=True)
            self._learn(*(np.sum(parts, axis=0) for parts in moments))
        return ResidualNorms(*np.sum([share.norms for share in shares], axis=0))

    def _responses(self, image: Array) -> Array:
        """Each atom's mean |d . patch|, over that of a typical active atom."""
        chosen = range(0, len(self.state), -(-len(self.state) // _SAMPLED_LINES))
        blocks = (self.patches.gather(image, line, line + 1) for line in chosen)
        responses = (times(turned(self._d.factors), block) for block in blocks)
        means = np.sum([np.abs(part).mean((0, 2), float) for part in responses], 0)
        typical = float(np.exp(np.log(means + 1e-3 * means.mean() + 1e-30).mean()))
        return means / typical + tuning.WEAKEST_RESPONSE

    def _begin(self, start: int, stop: int, image: Array) -> None:
        """Start from damped least-squares codes; those of an orthogonal dictionary are exact."""
        values = self._d.values
        gains = values / np.maximum(values**2, tuning.CODE_DAMPING * np.mean(values**2))
        for first in range(start, stop, self._block):
            last = min(first + self._block, stop)
            along = times(turned(self._d.lefts), self.patches.gather(image, first, last))
            along *= gains[:, None]
            self.state[first:last] = times(self._d.rights, along)

    def _step_blocks(self, start: int, stop: int, image: Array, relaxation: float) -> _Share:
        """Lines 5 to 7, on one block of patches at a time so that its codes stay in the cache."""
        limits, norms, moments = self.limits(), np.zeros(5), [np.zeros(())] * 4
        strip = self.patches.strip(start, stop, image.dtype)
        for first in range(start, stop, self._block):
            last = min(first + self._block, stop)
            block, state = self.patches.gather(image, first, last), self.state[first:last]
            aim_of_codes(state, limits, codes := np.empty_like(state))
            misfit = code_step(block, codes, self._d, self.rho)
            self.patches.scatter(misfit, first, strip, start)
            norms[0] += np.vdot(misfit, misfit) / 2
            norms += threshold_codes_and_update_dual(codes, state, limits, self.rho, relaxation)
            if self.due:
                moments = [a + b for a, b in zip(moments, self._moments(block, codes), strict=True)]
        return _Share(start, strip, norms, moments)

    def _moments(self, block: Array, codes: Array) -> list[Array]:
        """For the spectral factor X Z^T and Z Z^T; for the spatial one, the same per band pair."""
        spectral, spatial = self._d.factors
        lines, depth, width = len(block), len(spectral), block.shape[-1]
        block, codes = (part.reshape(lines, depth, -1, width) for part in (block, codes))
        if depth == 1:
            return [np.zeros(()), np.zeros(()), _inner(block, codes), _inner(codes, codes)]
        drawn = (spatial @ codes).reshape(lines, depth, -1)
        mixed = (spectral @ codes.reshape(lines, depth, -1)).reshape(codes.shape)
        across = _inner(block.reshape(drawn.shape), drawn), _inner(drawn, drawn)
        return [*across, _inner(block, mixed), _inner(mixed, mixed)]

    def _learn(self, *moments: Array) -> None:
        """One `dictionary_step` of each factor, with the other held fixed."""
        pairs = zip((self.spectral, self.spatial), moments[::2], moments[1::2], strict=True)
        for sigmas, (factor, cross, gram) in zip(self.sigmas, pairs, strict=True):
            if not gram.any():
                continue
            if not sigmas[0]:
                energies = np.diag(gram)
                sigmas[:] = np.median(energies[energies > 0])
            atoms, dual = factor
            atoms, dual, norms = dictionary_step(atoms, dual, sigmas[0], cross, gram, self._project)
            sigma = balanced(sigmas[0], sigmas[1], norms)
            factor[:], sigmas[0] = (atoms, dual * (sigmas[0] / sigma)), sigma
        self.restored()

    def _project(self, factor: Array) -> Array:
        return factor / np.linalg.norm(factor) if self._frobenius else unit_atoms(factor.T).T


def _inner(first: Array, second: Array) -> Array:
    """The sum of the matrix products ``first second^T`` over the leading axes."""
    return (first @ second.swapaxes(-1, -2)).sum(tuple(range(first.ndim - 2)), float)
