"""Wavefront error as Zernike polynomials, in Noll's order and each of unit RMS over the pupil."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial.polynomial import polygrid2d
from scipy.signal import convolve2d

from napari_convinv.errors import ConvinvError
from napari_convinv.options import Options, option

Array = np.ndarray

TERM_NAMES = (
    *("defocus", "oblique astigmatism", "vertical astigmatism", "vertical coma"),
    *("horizontal coma", "vertical trefoil", "oblique trefoil", "spherical"),
)
"""Those of Noll's terms 4 to 11."""
MOST_TERMS = 42
"""Up to Noll's 45th, the last of radial order 8."""
_SAMPLES = 129


@dataclass(frozen=True, eq=False, kw_only=True)
class Wavefront(Options):
    """The aberration of a circular pupil. x runs along the columns, and y down the rows."""

    zernike_waves: tuple[float, ...] | None = option(
        None,
        "The RMS wavefront error of each Zernike term, in Noll's order from Z4: defocus, "
        "astigmatism (two terms), coma (two), trefoil (two), spherical, and so on.",
        label="Zernike terms",
        unit="waves",
        minimum=-10,
        maximum=10,
        advanced=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.zernike_waves or ()) > MOST_TERMS:
            raise ConvinvError(f"zernike_waves has too many terms: give at most {MOST_TERMS}.")

    @property
    def is_aberrated(self) -> bool:
        return any(self.zernike_waves or ())

    def wavefront_map(self, size: int = _SAMPLES) -> Array:
        """The wavefront error in waves, as ``(size, size)`` with NaN outside the pupil."""
        axis = (2 * np.arange(size) + 1) / size - 1
        waves = polygrid2d(axis, axis, zernike_polynomial(self.zernike_waves or ()))
        return np.where(np.hypot(axis[:, None], axis) <= 1, waves, np.nan)

    def strehl_ratio(self) -> float:
        """The intensity on the axis at the nominal focus, over that with a flat wavefront."""
        waves = self.wavefront_map()
        return float(abs(np.exp(2j * np.pi * waves[np.isfinite(waves)]).mean()) ** 2)


def term_name(index: int) -> str:
    """The name of ``zernike_waves[index]``."""
    return TERM_NAMES[index] if index < len(TERM_NAMES) else f"Zernike {index + 4}"


def zernike_polynomial(waves: tuple[float, ...] | Array) -> Array:
    """The coefficients ``c[i, j]`` of ``y^i x^j`` in a sum of Noll's terms from the fourth."""
    size = len(_noll_term(max(len(waves), 1) + 3))
    total = np.zeros((size, size))
    for index, weight in enumerate(waves, 4):
        term = _noll_term(index)
        total[: len(term), : len(term)] += weight * term
    return total


@cache
def _noll_term(index: int) -> Array:
    """One term's coefficients: a part of ``(x + iy)^frequency``, times powers of ``x^2 + y^2``."""
    order = (math.isqrt(8 * index - 7) - 1) // 2
    place = index - order * (order + 1) // 2
    frequency = place - (place + order) % 2
    power = np.ones((1, 1), complex)
    for _ in range(frequency):
        power = convolve2d(power, [[0, 1], [1j, 0]])
    power = power.imag if frequency and index % 2 else power.real
    total = np.zeros((order + 1, order + 1))
    for step in range((order - frequency) // 2, -1, -1):
        factor = math.comb(order - step, step)
        factor *= (-1) ** step * math.comb(order - 2 * step, (order - frequency) // 2 - step)
        total[: len(power), : len(power)] += factor * power
        power = convolve2d(power, [[0, 0, 1], [0, 0, 0], [1, 0, 0]])
    return total * math.sqrt((order + 1) * (2 if frequency else 1))
