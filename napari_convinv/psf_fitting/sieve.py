"""A photon sieve's wavefront and the focus of each of its planes."""

from dataclasses import replace

import numpy as np

from napari_convinv.optics.design import Design
from napari_convinv.optics.wavefront import TERM_NAMES, term_name
from napari_convinv.psf_fitting.parametrisation import Parametrisation

Array = np.ndarray

ZERNIKE_STD_WAVES = 0.07
"""The prior on each term: by itself it gives a Strehl ratio of 0.8."""
OFFSET_STD = 0.7
"""That on each plane's offset, in depths of focus."""


class SieveAberrations(Parametrisation):
    """Noll's terms 5 to 11, then each plane's offset, which stands for the common defocus too."""

    def __init__(self, design: Design) -> None:
        self._design, distances = design, design.plane_distances_m()
        given = np.r_[design.zernike_waves or (), np.zeros(len(TERM_NAMES))]
        self._waves = given[: max(len(design.zernike_waves or ()), len(TERM_NAMES))]
        self._terms = terms = len(TERM_NAMES) - 1
        self.names = (
            *(term_name(i).replace(" ", "_") + "_waves" for i in range(1, terms + 1)),
            *(f"plane_{k}_offset_m" for k in range(len(distances))),
        )
        self.start = np.r_[given[1 : terms + 1], design.plane_offsets_m or 0 * distances]
        depths = 2 * design.smallest_hole_m * distances / design.diameter_m
        self.prior_std = np.r_[np.full(terms, ZERNIKE_STD_WAVES), OFFSET_STD * depths]

    def bank(self, values: Array) -> Array:
        return self.instrument(values).bank().data

    def instrument(self, values: Array) -> Design:
        waves = self._waves.copy()
        waves[1 : self._terms + 1] = values[: self._terms]
        offsets = tuple(values[self._terms :])
        return replace(self._design, zernike_waves=tuple(waves), plane_offsets_m=offsets)
