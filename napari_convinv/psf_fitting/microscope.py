"""A microscope's wavefront, and its depth in a sample of another refractive index."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_convinv.optics.microscope import Microscope
from napari_convinv.optics.wavefront import TERM_NAMES, term_name
from napari_convinv.psf_fitting.parametrisation import Parametrisation

Array = np.ndarray

ZERNIKE_STD_WAVES, HIGHER_STD_WAVES = 0.1, 0.03
"""The priors on Noll's terms up to the 11th, and on those beyond."""
APODISATION_STD = 0.5
DEPTH_STD_M, DEPTH_STD_FRACTION = 3e-6, 0.5
"""That on the depth is the larger of these: in metres, and of the depth that was given."""
_POINT_TERMS = (*range(len(TERM_NAMES), 19), 33)
"""The rest of the fifth radial order, and secondary and tertiary spherical aberration."""
_EVEN_TERMS, _NUDGE = (0, 1, 2, 7), 0.2
_DEFOCUS_SCAN = np.arange(0, 0.45, 0.025)


class MicroscopeAberrations(Parametrisation):
    """Noll's terms 4 to 11, and `depth_m` if the sample's index differs from the immersion's.

    In 3D defocus only shifts the PSF, and is left out. A stack of a `point_source` also determines
    the pupil's apodisation and higher terms. Only `point_image` shows the bead's diameter.
    """

    def __init__(
        self,
        microscope: Microscope,
        voxel_size_m: Any,
        shape: Any = None,
        stack_shape: Any = None,
        point_source: bool = False,
    ) -> None:
        self._microscope = microscope
        self.voxel_size_m, self.shape = microscope.grid(voxel_size_m, shape, stack_shape)
        is_stack = len(self.shape) == 3
        # Each parameter is a field's name, or an index into `zernike_waves`.
        priors: dict[int | str, float] = dict.fromkeys(
            range(is_stack, len(TERM_NAMES)), ZERNIKE_STD_WAVES
        )
        if microscope.has_index_mismatch:
            priors["depth_m"] = max(DEPTH_STD_M, DEPTH_STD_FRACTION * microscope.depth_m)
        if point_source and is_stack:
            priors["apodisation"] = APODISATION_STD
            priors |= dict.fromkeys(_POINT_TERMS, HIGHER_STD_WAVES)
            self.refinements = len(_POINT_TERMS)
        self._keys, self._waves = tuple(priors), dict(enumerate(microscope.zernike_waves or ()))
        self.names = tuple(
            key if isinstance(key, str) else term_name(key).lower().replace(" ", "_") + "_waves"
            for key in priors
        )
        self.start = np.array(
            [
                getattr(microscope, key) if isinstance(key, str) else self._waves.get(key, 0.0)
                for key in priors
            ]
        )
        self.prior_std = np.array(list(priors.values()))

    def candidates(self) -> list[Array]:
        """At a flat wavefront an image does not change with the even terms, to first order."""
        even = np.array([key in _EVEN_TERMS for key in self._keys])
        nudged = self.start + _NUDGE * self.prior_std * even
        defocus = np.array([key == 0 for key in self._keys])
        return [nudged + waves * defocus for waves in _DEFOCUS_SCAN[: None if defocus.any() else 1]]

    def bank(self, values: Array) -> Array:
        return self.instrument(values).point_image(self.voxel_size_m, self.shape)[None, None]

    def point_image(self, values: Array, offsets: Array) -> Array:
        bead = replace(self.instrument(values), bead_diameter_m=self._microscope.bead_diameter_m)
        return bead.point_image(self.voxel_size_m, self.shape, offsets[0])[None, None]

    def instrument(self, values: Array) -> Microscope:
        """The microscope with these values, and no bead. A negative depth is taken as 0."""
        given = dict(zip(self._keys, values.tolist(), strict=True))
        fields: dict[str, Any] = {key: given[key] for key in given if isinstance(key, str)}
        if "depth_m" in fields:
            fields["depth_m"] = max(fields["depth_m"], 0.0)
        terms = self._waves | {key: given[key] for key in given if isinstance(key, int)}
        waves = tuple(terms.get(index, 0.0) for index in range(max(terms) + 1))
        return replace(self._microscope, zernike_waves=waves, bead_diameter_m=0.0, **fields)
