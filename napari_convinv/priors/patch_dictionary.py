"""Patch-based sparse coding as a synthesis prior: each patch is a sum of few atoms."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.kernels.sparse_coding import KroneckerFactors
from napari_convinv.learning.atoms import dct_atoms, random_frame
from napari_convinv.learning.patch_coding import PatchCodes
from napari_convinv.learning.patches import Patches
from napari_convinv.learning.sizes import Shape, band_covariance
from napari_convinv.model.terms import Term
from napari_convinv.options import option
from napari_convinv.priors.base import PriorContext
from napari_convinv.priors.dictionary import ONLINE_HELP, Dictionary
from napari_convinv.tuning import Fitted

PATCH_DICTIONARY_FACTORS: Fitted[dict[bool, tuple[float, float]]] = {
    False: (1.7, 0.12),
    True: (4.0, 0.33),
}
"""The weight and lambda of `Dictionary.shares`, before correcting for overlap and atom norm, keyed
by whether the bands are correlated. Higher is smoother; sparser.
"""


@dataclass(frozen=True, eq=False, kw_only=True)
class PatchDictionary(Dictionary):
    """Sparse coding of overlapping patches, in a 3D dictionary or a 2D one that all bands share."""

    name = "patch-dictionary"
    title = "Patch dictionary"
    convolutional = False

    online: bool = option(False, ONLINE_HELP)
    stride: int | Literal["auto"] = option(
        "auto",
        "The step between overlapping patches. Auto is 1 in 2D and 2 in 3D; the paper uses 1.",
        unit="px",
        minimum=1,
        advanced=True,
    )
    separable: bool = option(
        True,
        "Make each 3D atom the product of a spectrum and a 2D pattern, which is several times "
        "faster. The atom count is rounded up to a multiple of the depth. A dictionary file that "
        "is not separable is used as it is.",
        advanced=True,
    )
    balance: float = option(
        0.5,
        "Scale each atom's sparsity weight by its mean response to the power -balance; 0 in the "
        "paper.",
        minimum=0,
        maximum=2,
        advanced=True,
    )
    normalise: Literal["atoms", "frobenius"] = option(
        "atoms",
        "Normalise each atom to unit length, or the whole dictionary to unit Frobenius norm as in "
        "the paper.",
        advanced=True,
    )

    def check(self, bands: int, frame: tuple[int, ...]) -> None:
        side = max(self.shape_for((bands, *frame), False)[2:])
        if self.stride != "auto" and self.stride > side:
            raise ConvinvError(
                f"A stride of {self.stride} leaves gaps between patches of {side} pixels: "
                f"give at most {side}."
            )

    def shares(self, context: PriorContext) -> tuple[float, float, float]:
        shape = self._shape(context)
        weight, threshold = PATCH_DICTIONARY_FACTORS[self.correlated(context)]
        norm = shape[0] ** -0.5 if self.normalise == "frobenius" else 1.0
        return weight * norm / self._patches(context).mean_overlap, threshold * norm, norm**2

    def terms(self, context: PriorContext, weight: float) -> list[Term]:
        arguments = (self._patches(context), self._factors(context), self.plan(context, weight))
        return [PatchCodes(context.image, *arguments, self.balance, self.normalise == "frobenius")]

    def footprint(self, bands: int) -> tuple[float, float]:
        count, depth, rows, cols = shape = self.likely_shape(bands)
        stride, given = self._stride(shape), self.given_atoms()
        offsets = 1 + math.ceil((bands - depth) / min(stride, depth))
        codes = count * offsets / (bands * stride**2)
        separable = self.separable and (given is None or _kronecker_factors(given) is not None)
        products = depth + rows * cols if separable else depth * rows * cols
        return codes + 3, codes * (0.7 + products / 80) * (1 + self.online / self.update_every / 2)

    def _shape(self, context: PriorContext) -> Shape:
        return self.shape_for(context.cropped.shape, self.correlated(context))

    def _stride(self, shape: Shape) -> int:
        return (2 if min(shape[1:]) > 1 else 1) if self.stride == "auto" else self.stride

    def _patches(self, context: PriorContext) -> Patches:
        shape = self._shape(context)
        return Patches(context.image.shape, shape[1:], self._stride(shape))

    def _factors(self, context: PriorContext) -> KroneckerFactors:
        """The spectral and spatial Kronecker factors of the initial dictionary; atoms are columns.

        By default they are the principal axes across the bands and the 2D DCT.
        """
        atoms = self.given_atoms()
        if atoms is not None:
            factors = _kronecker_factors(atoms) if self.separable else None
            return factors or (np.ones((1, 1)), atoms.reshape(len(atoms), -1).T)
        count, depth, *sides = self._shape(context)
        spatial_count = -(-count // depth)
        if self.start == "random":
            if not self.separable or depth == 1:
                return np.ones((1, 1)), random_frame(depth * math.prod(sides), count)
            return random_frame(depth, depth), random_frame(math.prod(sides), spatial_count)
        spatial = dct_atoms(tuple(sides), spatial_count).reshape(spatial_count, -1).T
        spectral = dct_atoms((depth,), depth).T
        if self.start == "auto" and depth > 1:
            covariance = band_covariance(context.cropped)
            windows = (slice(band, band + depth) for band in range(len(covariance) - depth + 1))
            spectral = np.linalg.eigh(sum(covariance[part, part] for part in windows))[1][:, ::-1]
            spectral = spectral * np.copysign(1, spectral[0])
        if self.separable:
            return spectral, spatial
        return np.ones((1, 1)), np.kron(spectral, spatial)[:, :count]


def _kronecker_factors(atoms: np.ndarray) -> KroneckerFactors | None:
    """The two Kronecker factors of `atoms`, or None if they are not separable.

    A Kronecker product has rank one after Van Loan's rearrangement.
    """
    count, depth, rows, cols = atoms.shape
    if depth == 1 or count % depth:
        return None
    blocks = atoms.reshape(depth, -1, depth, rows * cols).transpose(2, 0, 3, 1)
    rearranged = blocks.reshape(depth**2, -1).astype(float)
    spatial = rearranged[np.argmax(np.square(rearranged).sum(axis=1))]
    spectral = rearranged @ spatial / (spatial @ spatial)
    if np.abs(rearranged - np.outer(spectral, spatial)).max() > 1e-5 * np.abs(spatial).max():
        return None
    return spectral.reshape(depth, depth), spatial.reshape(rows * cols, -1)
