"""Sparse coding of overlapping patches, and dictionary learning, by ADMM.

The dictionary is the Kronecker product ``D = kron(spectral, spatial)``, with atoms as columns. A
dense dictionary is the case of a 1 x 1 spectral factor.
"""

from typing import NamedTuple

import numpy as np

from napari_convinv.compiled import in_parallel, twin
from napari_convinv.kernels import sparse_coding as fast
from napari_convinv.kernels.sparse_coding import (
    KroneckerFactors,
    KroneckerSVD,
    kron_multiply,
    kron_transpose,
)
from napari_convinv.learning.atoms import unit_atoms
from napari_convinv.learning.codes import (
    CodingParameters,
    SparseCodes,
    balance_sigma,
    code_target,
    threshold_codes_and_update_dual,
)
from napari_convinv.learning.patches import Patches
from napari_convinv.model.terms import Prox, ResidualNorms, dual_step, prior_step
from napari_convinv.tuning import Fitted

INITIAL_CODE_DAMPING: Fitted[float] = 0.1
"""Floor on D's squared singular values in the initial pseudo-inverse, over their mean. Higher gives
smaller, less exact initial codes.
"""
ATOM_RESPONSE_FLOOR: Fitted[float] = 0.02
"""Added to each atom's relative mean response. Higher shrinks rarely used atoms less."""

Array = np.ndarray
_BLOCK_VALUES = 90_000
_SAMPLED_LINES = 48


@twin(fast.code_step)
def code_step(patches: Array, codes: Array, dictionary: KroneckerSVD, rho: float) -> Array:
    """Line 5 of Algorithm 2: ``z = (rho I + D^T D)^-1 (D^T Px + rho (t - u))`` for each patch.

    `patches` is Px, as ``(lines, pixels, patches per line)``. `codes` holds t - u, and is replaced
    by z. A dense D is ``KroneckerSVD.of((np.ones((1, 1)), D), dtype)``. Returns Dz - Px.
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
    unconstrained = xp.linalg.solve(normal, (cross + sigma * (atoms - dual)).T).T
    projected = prior_step(normalise, unconstrained, dual)
    dual = dual_step(dual, unconstrained, projected)
    squares = (
        float(xp.sum(x * x))
        for x in (unconstrained - projected, projected, projected - atoms, dual)
    )
    return projected, dual, ResidualNorms(0, *squares)


class _PartialStep(NamedTuple):
    """One thread's part of a step: its first line, P^T (Dz - Px), residual norms and moments."""

    first: int
    strip: Array
    norms: Array
    moments: list[Array]


class PatchCodes(SparseCodes):
    """Basis pursuit denoising of every patch, with optional online learning of the dictionary.

    An atom's lambda is proportional to its mean response to the power ``-balance``. `frobenius`
    normalises each factor as a whole, instead of each atom.
    """

    saved = (*SparseCodes.saved, "spectral", "spatial", "sigmas")

    def __init__(
        self,
        image: Array,
        patches: Patches,
        factors: KroneckerFactors,
        plan: CodingParameters,
        balance: float = 0.0,
        frobenius: bool = False,
    ) -> None:
        super().__init__(plan)
        self.patches, self.overlap, self._frobenius = patches, patches.max_overlap, frobenius
        self.spectral, self.spatial = (
            np.stack([self._project(factor), np.zeros_like(factor)]).astype(float)
            for factor in factors
        )
        """Each factor's G, and its scaled dual E."""
        self.sigmas = np.full((2, 2), plan.atom_penalty)
        """Each factor's current and initial sigma."""
        count = factors[0].shape[1] * factors[1].shape[1]
        self.state = np.empty((len(patches.lines), count, patches.width), image.dtype)
        self._block = max(1, _BLOCK_VALUES // self.state[0].size)
        self.restored()
        image = self.mixed(image)
        self.thresholds = plan.threshold * self._responses(image) ** -balance
        in_parallel(self._initialise_codes, len(self.state), image, size=self.state.size)

    def restored(self) -> None:
        self._svd = KroneckerSVD.of((self.spectral[0], self.spatial[0]), self.state.dtype)
        self.atoms = np.kron(*kron_transpose(self._svd.factors)).reshape(-1, *self.patches.shape)

    def step(self, image: Array, rhs: Array | None, relaxation: float) -> ResidualNorms:
        lines, size = len(self.state), self.state.size
        partials = in_parallel(self._step_blocks, lines, image, relaxation, size=size)
        if rhs is not None:
            for partial in partials:
                strip = np.multiply(partial.strip, self.coupling, out=partial.strip)
                self.patches.add_strip(strip, partial.first, rhs)
        if self.due:
            moments = zip(*(partial.moments for partial in partials), strict=True)
            self._update_dictionary(*(np.sum(parts, axis=0) for parts in moments))
        return ResidualNorms(*np.sum([partial.norms for partial in partials], axis=0))

    def _responses(self, image: Array) -> Array:
        """Each atom's mean ``|d . patch|``, relative to the geometric mean over the atoms."""
        chosen = range(0, len(self.state), -(-len(self.state) // _SAMPLED_LINES))
        blocks = (self.patches.gather(image, line, line + 1) for line in chosen)
        responses = (kron_multiply(kron_transpose(self._svd.factors), block) for block in blocks)
        means = np.sum([np.abs(part).mean((0, 2), float) for part in responses], 0)
        typical = float(np.exp(np.log(means + 1e-3 * means.mean() + 1e-30).mean()))
        return means / typical + ATOM_RESPONSE_FLOOR

    def _initialise_codes(self, start: int, stop: int, image: Array) -> None:
        """Initialise the codes by a damped pseudo-inverse, which is exact for an orthogonal D."""
        values = self._svd.singular_values
        gains = values / np.maximum(values**2, INITIAL_CODE_DAMPING * np.mean(values**2))
        for first in range(start, stop, self._block):
            last = min(first + self._block, stop)
            block = self.patches.gather(image, first, last)
            projections = kron_multiply(kron_transpose(self._svd.left), block)
            projections *= gains[:, None]
            self.state[first:last] = kron_multiply(self._svd.right, projections)

    def _step_blocks(self, start: int, stop: int, image: Array, relaxation: float) -> _PartialStep:
        """Lines 5 to 7, on one block of patches at a time so that its codes stay in the cache."""
        limits, norms, moments = self.limits(), np.zeros(5), [np.zeros(())] * 4
        strip = self.patches.strip(start, stop, image.dtype)
        for first in range(start, stop, self._block):
            last = min(first + self._block, stop)
            block, state = self.patches.gather(image, first, last), self.state[first:last]
            code_target(state, limits, codes := np.empty_like(state))
            residual = code_step(block, codes, self._svd, self.rho)
            self.patches.scatter(residual, first, strip, start)
            norms[0] += np.vdot(residual, residual) / 2
            norms += threshold_codes_and_update_dual(codes, state, limits, self.rho, relaxation)
            if self.due:
                moments = [a + b for a, b in zip(moments, self._moments(block, codes), strict=True)]
        return _PartialStep(start, strip, norms, moments)

    def _moments(self, block: Array, codes: Array) -> list[Array]:
        """X Z^T and Z Z^T for the spectral, then the spatial factor; Z includes the other one."""
        spectral, spatial = self._svd.factors
        lines, depth, width = len(block), len(spectral), block.shape[-1]
        block, codes = (part.reshape(lines, depth, -1, width) for part in (block, codes))
        if depth == 1:
            return [np.zeros(()), np.zeros(()), _inner(block, codes), _inner(codes, codes)]
        spatial_part = (spatial @ codes).reshape(lines, depth, -1)
        spectral_part = (spectral @ codes.reshape(lines, depth, -1)).reshape(codes.shape)
        spectral_moments = (
            _inner(block.reshape(spatial_part.shape), spatial_part),
            _inner(spatial_part, spatial_part),
        )
        return [
            *spectral_moments,
            _inner(block, spectral_part),
            _inner(spectral_part, spectral_part),
        ]

    def _update_dictionary(self, *moments: Array) -> None:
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
            sigma = balance_sigma(sigmas[0], sigmas[1], norms)
            factor[:], sigmas[0] = (atoms, dual * (sigmas[0] / sigma)), sigma
        self.restored()

    def _project(self, factor: Array) -> Array:
        return factor / np.linalg.norm(factor) if self._frobenius else unit_atoms(factor.T).T


def _inner(first: Array, second: Array) -> Array:
    """The sum of the matrix products ``first second^T`` over the leading axes."""
    return (first @ second.swapaxes(-1, -2)).sum(tuple(range(first.ndim - 2)), float)
