"""Every patch is a sum of few atoms."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from napari_convinv import tuning
from napari_convinv.errors import ConvinvError
from napari_convinv.kernels.patch_codes import Pair
from napari_convinv.learning import starts
from napari_convinv.learning.patch_coding import PatchCodes
from napari_convinv.learning.patches import Patches
from napari_convinv.learning.sizes import Shape, band_covariance
from napari_convinv.model.terms import Term
from napari_convinv.options import option
from napari_convinv.priors.base import Scene
from napari_convinv.priors.dictionary import ONLINE_HELP, Dictionary


@dataclass(frozen=True, eq=False, kw_only=True)
class PatchDictionary(Dictionary):
    """A dictionary of Q x Q x T patches, or of Q x Q patches that all slices share."""

    name = "patch-dictionary"
    title = "Patch dictionary"
    convolutional = False

    online: bool = option(False, ONLINE_HELP)
    stride: int | Literal["auto"] = option(
        "auto",
        "The step between patches. Auto: 1 in 2D, 2 in 3D. The paper's is 1.",
        unit="px",
        minimum=1,
        advanced=True,
    )
    separable: bool = option(
        True,
        "Make each 3D atom a spectrum times a picture, which is several times faster. The count "
        "is rounded up to a multiple of the depth. A file that is not separable is used as it is.",
        advanced=True,
    )
    balance: float = option(
        0.5,
        "Each atom's lambda goes as its mean response to the power -balance. 0 in the paper.",
        minimum=0,
        maximum=2,
        advanced=True,
    )
    normalise: Literal["atoms", "frobenius"] = option(
        "atoms", "Give unit length to each atom, or, as the paper does, to all.", advanced=True
    )

    def check(self, bands: int, frame: tuple[int, ...]) -> None:
        side = max(self.shape_for((bands, *frame), False)[2:])
        if self.stride != "auto" and self.stride > side:
            raise ConvinvError(
                f"A stride of {self.stride} leaves gaps between patches of {side} pixels: "
                f"give at most {side}."
            )

    def shares(self, scene: Scene) -> tuple[float, float, float]:
        shape, (weight, threshold) = self._shape(scene), tuning.PATCH_SHARES[self.correlated(scene)]
        length = shape[0] ** -0.5 if self.normalise == "frobenius" else 1.0
        return weight * length / self._patches(scene).mean_overlap, threshold * length, length**2

    def terms(self, scene: Scene, weight: float) -> list[Term]:
        arguments = (self._patches(scene), self._factors(scene), self.plan(scene, weight))
        return [PatchCodes(scene.image, *arguments, self.balance, self.normalise == "frobenius")]

    def footprint(self, bands: int) -> tuple[float, float]:
        count, depth, rows, cols = shape = self.likely_shape(bands)
        stride, given = self._stride(shape), self.given_atoms()
        offsets = 1 + math.ceil((bands - depth) / min(stride, depth))
        codes = count * offsets / (bands * stride**2)
        separable = self.separable and (given is None or _separated(given) is not None)
        products = depth + rows * cols if separable else depth * rows * cols
        return codes + 3, codes * (0.7 + products / 80) * (1 + self.online / self.update_every / 2)

    def _shape(self, scene: Scene) -> Shape:
        return self.shape_for(scene.seen.shape, self.correlated(scene))

    def _stride(self, shape: Shape) -> int:
        return (2 if min(shape[1:]) > 1 else 1) if self.stride == "auto" else self.stride

    def _patches(self, scene: Scene) -> Patches:
        shape = self._shape(scene)
        return Patches(scene.image.shape, shape[1:], self._stride(shape))

    def _factors(self, scene: Scene) -> Pair:
        """The spectral and the spatial factor of the first dictionary, with atoms as columns."""
        atoms = self.given_atoms()
        if atoms is not None:
            factors = _separated(atoms) if self.separable else None
            return factors or (np.ones((1, 1)), atoms.reshape(len(atoms), -1).T)
        count, depth, *sides = self._shape(scene)
        pictures = -(-count // depth)
        if self.start == "random":
            if not self.separable or depth == 1:
                return np.ones((1, 1)), starts.random_frame(depth * math.prod(sides), count)
            return starts.random_frame(depth, depth), starts.random_frame(
                math.prod(sides), pictures
            )
        spatial = starts.cosines(tuple(sides), pictures).reshape(pictures, -1).T
        spectral = starts.cosines((depth,), depth).T
        if self.start == "auto" and depth > 1:
            covariance = band_covariance(scene.seen)
            windows = (slice(band, band + depth) for band in range(len(covariance) - depth + 1))
            spectral = np.linalg.eigh(sum(covariance[part, part] for part in windows))[1][:, ::-1]
            spectral = spectral * np.copysign(1, spectral[0])
        if self.separable:
            return spectral, spatial
        return np.ones((1, 1)), np.kron(spectral, spatial)[:, :count]


def _separated(atoms: np.ndarray) -> Pair | None:
    """The two factors, if `atoms` are a Kronecker product, as those saved from a run may be."""
    count, depth, rows, cols = atoms.shape
    if depth == 1 or count % depth:
        return None
    blocks = atoms.reshape(depth, -1, depth, rows * cols).transpose(2, 0, 3, 1)
    table = blocks.reshape(depth**2, -1).astype(float)
    strongest = table[np.argmax(np.square(table).sum(axis=1))]
    gains = table @ strongest / (strongest @ strongest)
    if np.abs(table - np.outer(gains, strongest)).max() > 1e-5 * np.abs(strongest).max():
        return None
    return gains.reshape(depth, depth), strongest.reshape(rows * cols, -1)
