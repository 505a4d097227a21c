"""The user's choices about what to take from a file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from napari_convinv.cube import checked_letters
from napari_convinv.errors import ConvinvError
from napari_convinv.options import Options, option


@dataclass(frozen=True, eq=False, kw_only=True)
class Selection(Options):
    """The options of `read_cube`, `read_psf` and `read_series`. Positions count from 0."""

    dataset: str | int | None = option(
        None, "The name of the array to read, in a file that holds several."
    )
    band_axis: int | None = option(
        None, "The index of the spectral axis, in the order in which the file stores its axes."
    )
    axes: str | None = option(
        None,
        "One letter of tckzyx for each axis, in the order in which the file stores them.",
        advanced=True,
    )
    index: tuple[int, ...] | None = option(
        None,
        "The position to read on each extra axis, such as time or depth, counted from 0.",
        minimum=0,
        advanced=True,
    )
    bands: tuple[int, ...] | None = option(
        None,
        "The bands to read, as start, stop: 2, 10 reads bands 2 to 9, counted from 0.",
        label="Band range",
        minimum=0,
    )
    crop: tuple[int, ...] | None = option(
        None,
        "The region to read, as top, bottom, left, right. Bottom and right are exclusive.",
        unit="px",
        minimum=0,
    )
    binning: int = option(
        1,
        "Bin the image by this factor along rows and columns. Images are averaged, unless their "
        "unit or a zero point says that they are per pixel. Those, and PSFs, are summed.",
        minimum=1,
    )
    wavelengths: str | Path | tuple[float, ...] | None = option(
        None,
        "Replace the file's wavelengths: a range such as 510:10:660, a list such as 33.3, 33.4 "
        "nm, or a text or CSV file.",
    )
    wavelength_unit: str | None = option(
        None, "The unit of the wavelengths, such as nm, um, Angstrom, cm-1 or GHz.", advanced=True
    )
    role: Literal["scene", "measurements", "psf"] | None = option(
        None, "What the file is read as. An array that is named after this role is preferred."
    )
    measurements: int | None = option(
        None,
        "Split a stack of PSFs into this many measurements, each with one PSF for every band.",
        advanced=True,
        minimum=1,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.axes is not None:
            object.__setattr__(self, "axes", checked_letters(self.axes))
        for name, length in (("index", None), ("bands", 2), ("crop", 4)):
            values = getattr(self, name) or ()
            if any(value % 1 for value in values) or (values and length not in (None, len(values))):
                shown = ", ".join(f"{value:g}" for value in values)
                raise ConvinvError(
                    f"{name} cannot be {shown}: give {length or 'only'} whole numbers."
                )

    def spans(self, bands: int, rows: int, cols: int) -> tuple[slice, slice, slice]:
        """The bands, rows and columns to keep, of so many."""
        crop = self.crop or (0, rows, 0, cols)
        return (
            _span("band range", self.bands or (0, bands), bands, "bands"),
            _span("crop", crop[:2], rows, "rows"),
            _span("crop", crop[2:], cols, "columns"),
        )


def _span(option_name: str, limits: tuple[float, ...], length: int, what: str) -> slice:
    start, stop = map(int, limits)
    if not start < stop <= length:
        raise ConvinvError(
            f"The {option_name} asks for {what} {start} to {stop}, and there are {length}: give a "
            f"start below the stop, within 0 to {length}."
        )
    return slice(start, stop)
