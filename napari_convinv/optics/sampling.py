"""The bands and pixels on which PSFs are computed.

Every PSF here is mirror-symmetric, so the models compute one quadrant, origin first.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import roots_legendre

from napari_convinv.errors import ConvinvError
from napari_convinv.memory import require_memory
from napari_convinv.options import Options, option
from napari_convinv.steps import Steps


def averaging_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre offsets in (-1/2, 1/2), and weights that sum to 1."""
    nodes, weights = roots_legendre(count)
    return nodes / 2, weights / 2


@dataclass(frozen=True, eq=False)
class Sampling(Options):
    """The spectral bands, and the window of detector pixels that holds each PSF."""

    wavelengths_nm: tuple[float, ...] = option(
        tuple(float(nm) for nm in range(510, 661, 10)),
        "The centre wavelength of each band.",
        label="Wavelengths",
        unit="nm",
        minimum=1e-3,
        maximum=1e9,
    )
    pixel_size_m: float = option(
        7.5e-6, "The detector's pixel pitch.", label="Pixel size", unit="m", minimum=1e-9, maximum=1
    )
    rows: int = option(
        256, "The height of the PSF window.", label="Window height", unit="px", minimum=1
    )
    cols: int = option(
        256, "The width of the PSF window.", label="Window width", unit="px", minimum=1
    )
    pixel_integration: bool = option(
        False,
        "Integrate the PSF over the area of each pixel, instead of sampling it at the pixel's "
        "centre.",
    )
    band_width_nm: float = option(
        0.0,
        "The full spectral width of each band, taken as a top hat; 0 is monochromatic.",
        label="Bandwidth",
        unit="nm",
        minimum=0,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.band_width_nm > min(self.wavelengths_nm):
            raise ConvinvError(
                f"The bandwidth, {self.band_width_nm:g} nm, is more than the shortest wavelength: "
                "give a narrower band, in nanometres."
            )

    def quadrant_axes(self, nodes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Row and column positions in pixels, with `nodes` in each pixel, and their weights."""
        offsets, weights = averaging_nodes(nodes if self.pixel_integration else 1)
        rows, cols = (np.arange(size // 2 + 1)[:, None] for size in (self.rows, self.cols))
        return (rows + offsets).ravel(), (cols + offsets).ravel(), weights

    def assemble(
        self, planes: int, quadrants: Iterable[np.ndarray | None], unit_sum: bool = True
    ) -> Steps[np.ndarray]:
        """Mirror quadrants, given plane by plane, into a bank. None is a pause with no PSF."""
        shape = (planes, len(self.wavelengths_nm), self.rows, self.cols)
        count = shape[0] * shape[1]
        cure = "use a smaller window, fewer planes or fewer bands"
        require_memory(8 * (count + 8) * self.rows * self.cols, f"A bank of shape {shape}", cure)
        bank = np.empty((count, *shape[2:]))
        rows, cols = (np.abs(np.arange(size) - size // 2) for size in shape[2:])
        done = 0
        for quadrant in quadrants:
            if quadrant is not None:
                np.take(quadrant[:, cols], rows, axis=0, out=bank[done], mode="clip")
                if unit_sum:
                    bank[done] /= bank[done].sum()
                done += 1
            yield done / count
        return bank.reshape(shape)


def average_pixels(fine: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Reduce values at the positions of `Sampling.quadrant_axes` to one a pixel."""
    nodes = len(weights)
    blocks = fine.reshape(len(fine) // nodes, nodes, -1, nodes)
    return np.einsum("iajb,ab->ij", blocks, np.outer(weights, weights))
