"""K-SVD dictionary learning, with batch orthogonal matching pursuit (OMP) for the codes.

Patches are ``(N, size)`` and atoms ``(M, size)``.
"""

from collections.abc import Iterator

import numpy as np

from napari_convinv.compiled import in_parallel, kernel
from napari_convinv.learning.atoms import unit_atoms

_BLOCK = 512
# An atom that is more coherent with an earlier one, or has fewer uses, is replaced by the
# residual of a badly coded patch.
_MAX_COHERENCE = 0.98
_MIN_USES = 3


def omp(patches: np.ndarray, atoms: np.ndarray, sparsity: int) -> tuple[np.ndarray, np.ndarray]:
    """Batch OMP with unit-norm `atoms`.

    Returns the indices of the chosen atoms, padded with -1, and their coefficients, each
    ``(N, sparsity)``.
    """
    gram = atoms @ atoms.T
    chosen = np.full((len(patches), sparsity), -1, np.int32)
    values = np.zeros(chosen.shape, atoms.dtype)

    def code_range(start: int, stop: int) -> None:
        for first in range(start, stop, _BLOCK):
            block = slice(first, min(first + _BLOCK, stop))
            _omp(patches[block] @ atoms.T, gram, chosen[block], values[block])

    in_parallel(code_range, len(patches), size=patches.size)
    return chosen, values


def ksvd(
    patches: np.ndarray, atoms: np.ndarray, sparsity: int, fixed: int = 0
) -> Iterator[tuple[float, np.ndarray]]:
    """Yield the squared error and the atoms of each iteration. The first `fixed` atoms stay."""
    atoms = unit_atoms(atoms.astype(patches.dtype))
    while True:
        chosen, values = omp(patches, atoms, sparsity)
        order = np.argsort(chosen, axis=None, kind="stable")
        edges = np.searchsorted(chosen.ravel()[order], np.arange(len(atoms) + 1))
        errors = patches.copy()
        _update_atoms(errors, atoms, values, order, edges, fixed)
        squares = np.einsum("ij,ij->i", errors, errors)
        yield float(squares.sum(dtype=float)), atoms.copy()
        duplicates = np.abs(np.tril(atoms @ atoms.T, -1)).max(axis=1) > _MAX_COHERENCE
        replaced = fixed + np.flatnonzero((duplicates | (np.diff(edges) < _MIN_USES))[fixed:])
        worst = np.argsort(-squares)[: min(len(replaced), np.count_nonzero(squares))]
        atoms[replaced[: len(worst)]] = unit_atoms(errors[worst])


@kernel
def _omp(
    correlations: np.ndarray, gram: np.ndarray, chosen: np.ndarray, values: np.ndarray
) -> None:
    """OMP from the correlations ``patches @ atoms.T``, by a progressive Cholesky factorisation.

    Row k of `basis` holds every atom's component along the k-th Gram-Schmidt direction. The
    coefficients follow by back substitution.
    """
    count, sparsity, real = len(gram), chosen.shape[1], gram.dtype.type
    basis, projections = np.empty((sparsity, count), gram.dtype), np.empty(sparsity, gram.dtype)
    for n in range(len(correlations)):
        residual, used, negligible = correlations[n], 0, real(0)
        for k in range(sparsity):
            best, peak = 0, real(0)
            for m in range(count):
                if abs(residual[m]) > peak:
                    best, peak = m, abs(residual[m])
            row, source = basis[k], gram[best]
            for m in range(count):
                row[m] = source[m]
            for i in range(k):
                earlier, factor = basis[i], basis[i, best]
                for m in range(count):
                    row[m] -= factor * earlier[m]
            if peak <= negligible or row[best] < 1e-5:
                break
            negligible = max(negligible, real(1e-6) * peak)
            scale = real(1) / np.sqrt(row[best])
            step = projections[k] = residual[best] * scale
            for m in range(count):
                row[m] *= scale
                residual[m] -= step * row[m]
            chosen[n, k], used = best, k + 1
        for k in range(used - 1, -1, -1):
            rest = projections[k]
            for i in range(k + 1, used):
                rest -= basis[k, chosen[n, i]] * values[n, i]
            values[n, k] = rest / basis[k, chosen[n, k]]


@kernel
def _update_atoms(
    errors: np.ndarray,
    atoms: np.ndarray,
    values: np.ndarray,
    order: np.ndarray,
    edges: np.ndarray,
    fixed: int,
) -> None:
    """Approximate K-SVD: one power iteration of the rank-one fit to each atom's residuals.

    `errors` holds the patches on entry, and their residuals on return.
    ``order[edges[m] : edges[m + 1]]`` are the flat indices into `values` of the uses of atom m.
    """
    sparsity, size, real = values.shape[1], atoms.shape[1], atoms.dtype.type
    for m in range(len(atoms)):
        old = atoms[m]
        for use in order[edges[m] : edges[m + 1]]:
            error, value = errors[use // sparsity], values[use // sparsity, use % sparsity]
            for j in range(size):
                error[j] -= value * old[j]
    new = np.empty(size, atoms.dtype)
    for m in range(fixed, len(atoms)):
        old, uses = atoms[m], order[edges[m] : edges[m + 1]]
        new[:] = 0
        for use in uses:
            error, value = errors[use // sparsity], values[use // sparsity, use % sparsity]
            for j in range(size):
                new[j] += value * (error[j] + value * old[j])
        length = real(np.sqrt(np.sum(new * new)))
        if length == 0:
            continue
        new /= length
        for use in uses:
            error, value = errors[use // sparsity], values[use // sparsity, use % sparsity]
            fitted = real(0)
            for j in range(size):
                error[j] += value * old[j]
                fitted += error[j] * new[j]
            for j in range(size):
                error[j] -= fitted * new[j]
        for j in range(size):
            old[j] = new[j]
