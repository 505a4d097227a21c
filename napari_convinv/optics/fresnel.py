"""Fresnel diffraction by the actual holes of a sieve.

A mask sampled at points aliases badly. Here each hole is drawn blurred by a Gaussian, which a
coarse grid holds almost exactly, and the blur is undone inside the Fresnel kernel, which stays a
complex Gaussian. That kernel separates, so a PSF costs two matrix products however many holes
there are.
"""

import math
from collections.abc import Generator, Iterator
from itertools import pairwise

import numpy as np
from scipy import special

from napari_convinv.compiled import kernel, serial_blas
from napari_convinv.errors import ConvinvError
from napari_convinv.optics.aperture import HOLE_OVER_ZONE, Aperture, Holes
from napari_convinv.optics.sampling import Sampling, average_pixels
from napari_convinv.optics.thin_lens import band_wavelengths

# Three cells to the kernel's shortest period and a blur of 1.2 cells alias less than 1e-4.
_CELLS_A_PERIOD = 3
_BLUR_CELLS = 1.2
_EDGE_CELLS = 6 * _BLUR_CELLS
_EDGE_KNOTS = 1024
_LARGEST_GRID = 8000


def fresnel_quadrants(
    sieve: Aperture, sampling: Sampling, distances_m: np.ndarray
) -> Iterator[np.ndarray | None]:
    """One quadrant of each PSF, plane by plane, scaled so that the first order has unit light."""
    holes, pixel = sieve.quarter_holes(), sampling.pixel_size_m
    rim = float(np.max(np.hypot(holes.x_m, holes.y_m) + holes.diameter_m / 2))
    shortest_m = (min(sampling.wavelengths_nm) - sampling.band_width_nm / 2) * 1e-9
    least_spread = shortest_m * distances_m.min()
    farthest = rim + (max(sampling.rows, sampling.cols) + 1) / 2 * pixel
    cell = min(least_spread / farthest / _CELLS_A_PERIOD, sieve.smallest_hole_m)
    size = math.ceil(rim / cell + _EDGE_CELLS)
    nodes = 2 + math.ceil(3.2 * rim * pixel / least_spread) if sampling.pixel_integration else 1
    if max(size, nodes * max(sampling.rows, sampling.cols) // 2) > _LARGEST_GRID:
        raise ConvinvError(
            "This design is too large for the hole-by-hole model: use the thin-lens model, a "
            "smaller window or pixel, or detector planes nearer to focus."
        )
    mask = yield from _blurred_mask(holes, cell, size)
    down, across, weights = sampling.quadrant_axes(nodes)
    positions = max(down, across, key=len) * pixel
    scale = pixel**2 / _first_order_area(sieve, holes)
    for distance in distances_m:
        for centre in sampling.wavelengths_nm:
            light = np.zeros((len(down), len(across)))
            for wavelength, weight in band_wavelengths(sieve, centre, sampling.band_width_nm):
                yield None
                matrix = _propagator(positions, cell, size, wavelength * distance)
                with serial_blas():
                    half = (mask @ matrix.view(np.float32)).view(np.complex64)
                    field = matrix[:, : len(down)].T @ half[:, : len(across)]
                light += weight * (field.real**2 + field.imag**2)
            yield scale * average_pixels(light, weights)


def _first_order_area(sieve: Aperture, holes: Holes) -> float:
    """The clear area that passes as much light as the sieve sends into its first order."""
    tilt = np.pi * HOLE_OVER_ZONE / 2  # the phase from a hole's centre to its rim, at focus
    in_phase = np.pi * np.sum(holes.diameter_m**2) * 2 * special.j1(tilt) / tilt
    return float(in_phase**2 / (np.pi * sieve.diameter_m**2 / 4))


def _propagator(positions: np.ndarray, cell: float, size: int, spread: float) -> np.ndarray:
    """The 1D kernel from each cell and its mirror image to each position; `spread` is lambda d."""
    width = 1j * spread - 2 * np.pi * (_BLUR_CELLS * cell) ** 2
    centres = (np.arange(size)[:, None] + 0.5) * cell
    matrix = np.zeros((size, len(positions)), np.complex64)
    rate = -np.pi / width
    for squares in ((positions - centres) ** 2, (positions + centres) ** 2):
        turns = rate.imag / (2 * np.pi) * squares
        # Whole turns go in double precision; the rest is safe in the much quicker single.
        phase = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
        gain = np.exp((rate.real * squares).astype(np.float32))
        matrix.real += gain * np.cos(phase)
        matrix.imag += gain * np.sin(phase)
    return matrix * np.float32(cell / abs(width) ** 0.5)


def _blurred_mask(holes: Holes, cell: float, size: int) -> Generator[None, None, np.ndarray]:
    """One quadrant of the blurred aperture, at the centres of `size` x `size` cells."""
    mask = np.zeros((size, size), np.float32)
    from_rim = np.linspace(-_EDGE_CELLS, _EDGE_CELLS, _EDGE_KNOTS)
    starts = np.flatnonzero(np.diff(holes.zone, prepend=0, append=0))
    for start, stop in pairwise(starts):
        radius = holes.diameter_m[start] / (2 * cell)
        # A Gaussian's weight inside an off-centre disc is a non-central chi-squared probability.
        edge = special.chndtr(
            (radius / _BLUR_CELLS) ** 2, 2, ((radius + from_rim) / _BLUR_CELLS) ** 2
        )
        _draw_holes(mask, holes.y_m[start:stop] / cell, holes.x_m[start:stop] / cell, radius, edge)
        yield None
    return mask


@kernel
def _draw_holes(
    mask: np.ndarray, rows: np.ndarray, cols: np.ndarray, radius: float, edge: np.ndarray
) -> None:
    """Add holes with the profile `edge`; what crosses an axis comes back as its mirror image."""
    reach = radius + _EDGE_CELLS
    knots_a_cell = (len(edge) - 1) / (2 * _EDGE_CELLS)
    for n in range(len(rows)):
        for i in range(math.floor(rows[n] - reach), min(math.ceil(rows[n] + reach), len(mask))):
            for j in range(math.floor(cols[n] - reach), min(math.ceil(cols[n] + reach), len(mask))):
                distance = math.sqrt((i + 0.5 - rows[n]) ** 2 + (j + 0.5 - cols[n]) ** 2)
                at = max(distance - radius + _EDGE_CELLS, 0.0) * knots_a_cell
                knot = int(at)
                if knot < len(edge) - 1:
                    value = edge[knot] + (at - knot) * (edge[knot + 1] - edge[knot])
                    mask[max(i, -1 - i), max(j, -1 - j)] += value
