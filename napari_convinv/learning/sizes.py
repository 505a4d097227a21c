"""The settings that training and both dictionary priors share, and the shapes that they imply."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.options import Options, option

Shape = tuple[int, int, int, int]
# The paper's sizes. Patches: their side. Filters: count, depth and side, in 2D and in 3D.
_PATCH_SIDE = 6
_FILTER_SIZES = {False: (4, 1, 12), True: (6, 5, 32)}
_MAX_PATCH_DEPTH = 32
# Regularises the whitening: a floor on a component's standard deviation over the largest.
_WHITENING_FLOOR = 0.02

HIGHPASS_HELP = (
    "The Tikhonov weight of the low-pass filter whose output is subtracted before convolutional "
    "sparse coding. 0 codes the whole image, as in the paper. Use the same value to train and to "
    "reconstruct."
)


@dataclass(frozen=True, eq=False)
class AtomOptions(Options):
    """The size of the atoms, and the whitening across the bands."""

    correlated_bands: bool | Literal["auto"] = option(
        "auto",
        "Whether neighbouring bands are correlated, so that atoms are 3D rather than 2D. Auto "
        "decides from the data.",
    )
    atom_size: int | Literal["auto"] = option(
        "auto",
        "The width of an atom (the paper's Q or L). Auto is 6 for patches, 12 for 2D filters and "
        "32 for 3D filters.",
        unit="px",
        minimum=1,
        maximum=256,
    )
    atom_depth: int | Literal["auto"] = option(
        "auto",
        "The number of bands that an atom spans (the paper's T or R). Auto is up to 32 for 3D "
        "patches, and 5 for 3D filters.",
        minimum=1,
        advanced=True,
    )
    atom_count: int | Literal["auto"] = option(
        "auto",
        "The number of atoms. Auto is the number of values in a patch, or 4 filters in 2D and 6 "
        "in 3D.",
        minimum=1,
    )
    whitening: float = option(
        1.0,
        "How strongly the principal components of correlated bands are whitened before sparse "
        "coding. 0 is no whitening, as in the paper.",
        minimum=0,
        maximum=1,
        advanced=True,
    )

    def atom_shape(self, convolutional: bool, image: tuple[int, ...], correlated: bool) -> Shape:
        """``(count, depth, rows, cols)`` for an image ``(bands, rows, cols)``, which must fit."""
        count, depth, side = _FILTER_SIZES[correlated]
        if not convolutional:
            depth, side = _MAX_PATCH_DEPTH if correlated else 1, _PATCH_SIDE
        depth = min(depth, image[0]) if self.atom_depth == "auto" else self.atom_depth
        rows, cols = (
            min(side, n) if self.atom_size == "auto" else self.atom_size for n in image[1:]
        )
        if self.atom_count != "auto":
            count = self.atom_count
        elif not convolutional:
            count = depth * rows * cols
        self.require_fit((count, depth, rows, cols), image)
        return count, depth, rows, cols

    def require_fit(self, atoms: tuple[int, ...], image: tuple[int, ...]) -> None:
        """Refuse atoms that are larger than the image, or 3D when `correlated_bands` is off."""
        atom, whole = (" x ".join(map(str, shape)) for shape in (atoms[1:], image))
        if any(part > size for part, size in zip(atoms[1:], image, strict=True)):
            raise ConvinvError(
                f"Atoms of {atom} do not fit an image of {whole} (bands x rows x cols): use a "
                "dictionary trained on such images, or a smaller atom_size or atom_depth."
            )
        if atoms[1] > 1 and self.correlated_bands is False:
            raise ConvinvError(
                f"Atoms of {atom} span several bands of the {whole} image, but correlated_bands "
                "is off: turn it on, or use atoms of depth 1."
            )

    def whitener(self, covariance: np.ndarray) -> np.ndarray | None:
        """The ZCA whitening matrix ``C^(-whitening / 2)`` of a `band_covariance`, or None."""
        values, axes = np.linalg.eigh(covariance)
        if not (self.whitening and len(values) > 1 and values[-1] > 0):
            return None
        variances = np.maximum(values / values[-1], 0) + _WHITENING_FLOOR**2
        return axes * variances ** (-self.whitening / 2) @ axes.T


def band_covariance(image: np.ndarray) -> np.ndarray:
    """The scatter matrix ``(bands, bands)`` of the spatial differences of a cube."""
    differences = (np.diff(image, axis=axis).reshape(len(image), -1) for axis in (1, 2))
    return np.sum([part @ part.T for part in differences], axis=0, dtype=float)
