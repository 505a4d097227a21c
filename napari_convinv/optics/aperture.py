"""The geometry of a photon sieve: its zones, its holes and its first-order focus."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from napari_convinv.errors import ConvinvError
from napari_convinv.numerals import format_length
from napari_convinv.options import Options, option

HOLE_OVER_ZONE = 1.53
"""A hole this many zone widths across sends the most light to the first-order focus."""
_MOST_HOLES = 20_000_000


class Holes(NamedTuple):
    """One entry a hole, measured from the centre of the sieve. Zones count from 1."""

    x_m: np.ndarray
    y_m: np.ndarray
    diameter_m: np.ndarray
    zone: np.ndarray


@dataclass(frozen=True, eq=False)
class Aperture(Options):
    """Rings of holes at the open zones of a Fresnel zone plate."""

    diameter_m: float = option(
        3.51e-3,
        "The outer diameter of the photon sieve.",
        label="Diameter",
        unit="m",
        above=0,
        maximum=100,
    )
    smallest_hole_m: float = option(
        15e-6,
        "The size of the smallest hole, taken as the width of the outermost zone. It sets the "
        "resolution.",
        label="Smallest hole",
        unit="m",
        minimum=1e-9,
    )
    open_area: float = option(
        0.3,
        "The fraction of the sieve's area that the holes cover.",
        minimum=0.05,
        maximum=0.5,
        advanced=True,
    )
    pattern_seed: int = option(
        0,
        "The random seed for the positions of the holes along their zones.",
        minimum=0,
        advanced=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.zone_count < 1:
            raise ConvinvError(
                f"A sieve {format_length(self.diameter_m)} across has no room for holes of "
                f"{format_length(self.smallest_hole_m)}: make the diameter at least 8 times the "
                "smallest hole."
            )

    def focal_length_m(self, wavelength_nm: ArrayLike) -> Any:
        """The first-order focal length, ``D w / wavelength``."""
        return self.diameter_m * self.smallest_hole_m / (np.asarray(wavelength_nm) * 1e-9)

    def depth_of_focus_m(self, wavelength_nm: ArrayLike) -> Any:
        """How far the detector may be from focus, either way: ``2 w^2 / wavelength``."""
        return 2 * self.smallest_hole_m**2 / (np.asarray(wavelength_nm) * 1e-9)

    @property
    def resolution_m(self) -> float:
        """The Rayleigh distance in the focal plane, the same for every wavelength."""
        return 1.22 * self.smallest_hole_m

    @property
    def nyquist_pixel_m(self) -> float:
        """The largest pixel that samples a focused PSF without aliasing."""
        return self.smallest_hole_m / 2

    def undersampled_by(self, pixel_size_m: float) -> bool:
        """Whether such a pixel is larger than the Nyquist pixel, by more than rounding."""
        return pixel_size_m > self.nyquist_pixel_m * (1 + 1e-9)

    @property
    def zone_count(self) -> int:
        """The number of rings of holes."""
        return math.floor(self.diameter_m / (8 * self.smallest_hole_m) + 1e-9)

    @property
    def hole_count(self) -> int:
        """The number of holes; to within rounding for a sieve too large to lay out."""
        zones = self.zone_count
        if zones > 100_000:
            return round(2 * self._quarter_density * zones * (zones + 1))
        return 4 * int(self._quarter_counts().sum())

    def holes(self) -> Holes:
        """Every hole. None overlap, and the pattern is mirror-symmetric about both axes."""
        x, y, diameter, zone = self.quarter_holes()
        return Holes(
            np.r_[x, -x, -x, x], np.r_[y, y, -y, -y], *(np.tile(a, 4) for a in (diameter, zone))
        )

    def quarter_holes(self) -> Holes:
        """The holes with positive x and y: each at random within an equal share of its zone."""
        if self.hole_count > _MOST_HOLES:
            raise ConvinvError(
                f"This sieve has {self.hole_count:,} holes, too many to lay out: use the thin-lens "
                "model, a smaller diameter or larger holes."
            )
        counts = self._quarter_counts()
        zone = np.repeat(np.arange(1, len(counts) + 1), counts)
        place = np.arange(len(zone)) - (np.cumsum(counts) - counts)[zone - 1]
        product = self.diameter_m * self.smallest_hole_m
        radius = np.sqrt(2 * zone * product)
        diameter = HOLE_OVER_ZONE * product / (2 * radius)
        share = np.pi / 2 / counts[zone - 1]
        play = share - 2 * np.arcsin(diameter / (2 * radius))
        jitter = np.random.default_rng(self.pattern_seed).uniform(-0.5, 0.5, len(zone))
        angle = (place + 0.5) * share + jitter * play
        return Holes(radius * np.cos(angle), radius * np.sin(angle), diameter, zone)

    @property
    def _quarter_density(self) -> float:
        """Holes in a quarter of zone n, over n. A zone's radius is 4n times its width."""
        return 16 * self.open_area / HOLE_OVER_ZONE**2

    def _quarter_counts(self) -> np.ndarray:
        exact = self._quarter_density * np.arange(1, self.zone_count + 1)
        return np.maximum(np.rint(exact), 1).astype(int)
