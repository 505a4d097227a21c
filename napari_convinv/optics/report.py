"""A design's optical figures, and warnings about its sampling."""

import math

import numpy as np
from numpy.typing import ArrayLike

from napari_convinv.numerals import format_lengths
from napari_convinv.optics.design import Design

_FEWEST_ZONES = 10


def readouts(design: Design) -> dict[str, str]:
    """The design's figures by name, as text with units. They take no time to compute.

    Parameters
    ----------
    design
        With diameter D, smallest hole w, wavelength λ and detector distance d.

    Returns
    -------
    dict
        The focal length is D w / λ, the depth of focus ± 2 w² / λ, the zones floor(D / 8w), the
        resolution 1.22 w and the Nyquist pixel w / 2. The widest PSF is the defocus disc,
        D (d / f - 1), and the Airy disc in quadrature, for the worst plane and band.

    Examples
    --------
    >>> "Zones" in readouts(PRESETS["solar"])
    True
    """
    if design.model == "dispersion":
        return {
            "Total shift": f"{abs(design.dispersion_px) * (len(design.wavelengths_nm) - 1):g} px"
        }
    widths = design.blur_widths_px()
    common = {
        "Widest blur": f"{widths.max():,.0f} px",
        "Bank": " x ".join(map(str, (*widths.shape, design.rows, design.cols))),
    }
    if not design.has_sieve:
        return common
    aberration = {"Strehl ratio": f"{design.strehl_ratio():.2f}"} if design.is_aberrated else {}
    return (
        {
            "Focal length": _lengths(design.focal_length_m(design.wavelengths_nm)),
            "Depth of focus": "±"
            + _lengths(design.depth_of_focus_m(design.wavelengths_nm), digits=3),
            "Zones": f"{design.zone_count:,}",
            "Holes": f"{design.hole_count:,}",
            "Resolution": _lengths(design.resolution_m),
            "Nyquist pixel": _lengths(design.nyquist_pixel_m),
        }
        | aberration
        | common
    )


def magnification_readout(design: Design) -> str:
    """Each plane's magnification, and by how much the image grows over them."""
    factors = design.magnifications()
    if not np.ptp(factors):
        return "the same on every plane"
    listed = ", ".join(f"{factor:.5g}" for factor in factors)
    return f"grows by {100 * (factors.max() / factors.min() - 1):.2g}% ({listed})"


def design_warnings(design: Design) -> list[str]:
    """One sentence for each fault, with its fix.

    Parameters
    ----------
    design
        Its faults may be a pixel above the Nyquist size, a blur wider than the window, or a thin
        lens that stands in for fewer than 10 zones.

    Returns
    -------
    list of str

    Examples
    --------
    >>> bool(design_warnings(Design(pixel_size_m=2e-5)))
    True
    """
    found: list[str] = []
    if design.model == "dispersion":
        return found
    widths = design.blur_widths_px()
    if design.has_sieve and design.undersampled_by(design.pixel_size_m):
        found.append(
            f"Undersampled: the {_lengths(design.pixel_size_m)} pixel is larger than the Nyquist "
            f"pixel, {_lengths(design.nyquist_pixel_m)}. Use smaller pixels or larger holes."
        )
    if not design.has_sieve and widths.min() < 2:
        found.append(
            f"Undersampled: the narrowest PSF has a FWHM of {widths.min():.2g} px. Make it 2 px "
            "or more."
        )
    # A disc ends at its rim, but a Gaussian or an Airy pattern reaches far past half maximum.
    extent = widths.max() * (2.5 if design.model in ("gaussian", "airy") else 1)
    if extent > min(design.rows, design.cols):
        fate = "wraps around" if design.model == "thin-lens" else "is cut off"
        found.append(
            f"The widest PSF is larger than its {design.rows} x {design.cols} window, so it "
            f"{fate}. Make the window at least {math.ceil(extent):,} px, or bring the planes "
            "nearer focus."
        )
    if design.model == "thin-lens" and design.zone_count < _FEWEST_ZONES:
        found.append(
            f"With fewer than {_FEWEST_ZONES} zones the thin-lens model of a sieve is inaccurate. "
            "Use the hole-by-hole model."
        )
    return found


def _lengths(metres: ArrayLike, digits: int = 4) -> str:
    """A length, or the range of several, in the unit that suits it."""
    ends = dict.fromkeys(float(f"{end(metres):.{digits}g}") for end in (np.min, np.max))
    return format_lengths(list(ends), " to ", digits)
