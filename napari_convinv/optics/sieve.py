"""A photon sieve and its PSFs."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from napari_convinv.errors import ConvinvError
from napari_convinv.optics.aperture import Aperture
from napari_convinv.optics.sampling import Sampling
from napari_convinv.optics.thin_lens import thin_lens_quadrants
from napari_convinv.steps import Steps, finish


@dataclass(frozen=True, eq=False)
class PhotonSieve(Aperture):
    """A diffractive lens whose focal length falls as the wavelength grows.

    Notes
    -----
    With diameter D and smallest hole w, zone n has radius sqrt(2 n D w). Its holes are 1.53 zone
    widths across, so the smallest to be drilled is 1.53 w. Each lies at random within an equal
    share of its zone, and none overlap. The pattern is mirrored about both axes, which makes the
    PSFs symmetric and the solver faster.

    Examples
    --------
    >>> sieve = PhotonSieve(diameter_m=3.51e-3, smallest_hole_m=15e-6)
    >>> sieve.psf_bank([510, 520, 530], pixel_size_m=7.5e-6, shape=(64, 64)).shape
    (3, 3, 64, 64)
    """

    def psf_bank(
        self,
        wavelengths_nm: ArrayLike,
        pixel_size_m: float,
        shape: tuple[int, int],
        distances_m: ArrayLike | None = None,
        *,
        model: Literal["thin-lens", "hole-by-hole"] = "thin-lens",
        pixel_integration: bool = False,
        band_width_nm: float = 0.0,
    ) -> np.ndarray:
        """The PSF of each band on each detector plane, as ``(planes, bands, rows, cols)``.

        The planes are at `distances_m`, or else at each band's focus. Every PSF is exactly
        mirror-symmetric about ``(rows // 2, cols // 2)``. A thin-lens PSF sums to 1; a
        hole-by-hole one has unit light in its first order, and the other orders on top of that.
        See `Sampling` for the other settings.
        """
        if not isinstance(shape, tuple | list | np.ndarray) or len(shape) != 2:
            raise ConvinvError(f"shape cannot be {shape!r}: give (rows, cols).")
        bands: Any = wavelengths_nm
        sampling = Sampling(bands, pixel_size_m, *shape, pixel_integration, band_width_nm)
        if distances_m is None:
            distances_m = self.focal_length_m(sampling.wavelengths_nm)
        return finish(self._psf_steps(sampling, distances_m, model))

    def _psf_steps(self, sampling: Sampling, distances_m: Any, model: str) -> Steps[np.ndarray]:
        distances = _checked_distances(distances_m)
        if model == "thin-lens":
            return sampling.assemble(len(distances), thin_lens_quadrants(self, sampling, distances))
        if model != "hole-by-hole":
            raise ConvinvError(f"model cannot be {model!r}: give 'thin-lens' or 'hole-by-hole'.")
        from napari_convinv.optics.fresnel import fresnel_quadrants

        quadrants = fresnel_quadrants(self, sampling, distances)
        return sampling.assemble(len(distances), quadrants, unit_sum=False)


def _checked_distances(distances_m: Any) -> np.ndarray:
    try:
        distances = np.array(distances_m, float, ndmin=1)
    except (TypeError, ValueError):
        distances = np.empty(0)
    if (
        distances.ndim != 1
        or not distances.size
        or not np.all((distances > 0) & (distances < 1e15))
    ):
        raise ConvinvError(
            "The distances are not a list of positive numbers: give one for each plane, in metres."
        )
    return distances
