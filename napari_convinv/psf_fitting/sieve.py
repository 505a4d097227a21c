"""A photon sieve's wavefront and the focus of each of its planes."""

from dataclasses import replace

import numpy as np

from napari_convinv.compiled import in_parallel
from napari_convinv.optics.design import Design
from napari_convinv.optics.pupil import FrequencyGrid, SampledPupil
from napari_convinv.optics.wavefront import TERM_NAMES, term_name
from napari_convinv.psf_fitting.parametrisation import Parametrisation, scaled_otfs

Array = np.ndarray

ZERNIKE_STD_WAVES = 0.07
"""The prior on each term: by itself it gives a Strehl ratio of 0.8."""
OWN_OFFSET_STD, COMMON_OFFSET_STD = 0.4, 0.9
"""Those on each plane's offset and on one that all share, in depths of focus."""
_WEAKEST_COMPONENT, _WIDEST_BLUR = 0.01, 1.1


class SieveAberrations(Parametrisation):
    """Noll's terms 5 to 11, then each plane's offset, which stands for the common defocus too."""

    def __init__(self, design: Design, start_bank: Array | None = None) -> None:
        self.start_bank = design.bank().data if start_bank is None else start_bank
        self._sampled: tuple[FrequencyGrid, list[SampledPupil], Array] | None = None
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
        offset_std = np.hypot(OWN_OFFSET_STD, COMMON_OFFSET_STD)
        self.prior_std = np.r_[np.full(terms, ZERNIKE_STD_WAVES), offset_std * depths]

    @property
    def frame_of(self) -> Array:
        return np.maximum(np.arange(len(self.start)) - self._terms, -1)

    @property
    def prior_correlation(self) -> Array:
        is_offset = self.frame_of >= 0
        shared = np.outer(is_offset, is_offset) / (1 + (OWN_OFFSET_STD / COMMON_OFFSET_STD) ** 2)
        return np.maximum(shared, np.eye(len(shared)))

    def doubt(self, frames: int, bands: Array) -> str:
        """Phase diversity needs more frames than the scene has spectral components.

        With fewer, the scene's own anisotropy and chance correlations pass for aberrations.
        """
        variances = np.linalg.eigvalsh(bands)
        if frames > np.sum(variances > _WEAKEST_COMPONENT * variances.max()):
            return ""
        return "the scene has as many independent bands as there are frames"

    def bank(self, values: Array) -> Array:
        return self.instrument(values).bank().data

    def instrument(self, values: Array) -> Design:
        waves, offsets = tuple(self._wavefront(values)), tuple(values[self._terms :])
        return replace(self._design, zernike_waves=waves, plane_offsets_m=offsets)

    def otfs(self, values: Array, grid: FrequencyGrid, scales: Array) -> Array:
        if self._sampled is None or self._sampled[0] is not grid:
            design, distances = self._design, self._design.plane_distances_m()
            planes = zip(distances, scales, strict=True)
            pupils = [
                SampledPupil(design, design, at, grid, scale, _WIDEST_BLUR) for at, scale in planes
            ]
            sampled = np.array([pupil.otfs(self._waves) for pupil in pupils])
            self._sampled = grid, pupils, scaled_otfs(self.start_bank, grid.axes, scales) - sampled
        _, pupils, correction = self._sampled
        otfs, waves, moves = correction.copy(), self._wavefront(values), values - self.start

        def add_planes(first: int, last: int) -> None:
            for plane in range(first, last):
                otfs[plane] += pupils[plane].otfs(waves, moves[self._terms + plane])

        in_parallel(add_planes, len(pupils), size=otfs.size)
        return otfs

    def _wavefront(self, values: Array) -> Array:
        return np.r_[self._waves[0], values[: self._terms], self._waves[self._terms + 1 :]]
