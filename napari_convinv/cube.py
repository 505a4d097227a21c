"""A stack of images with what is known about it."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from napari_convinv.errors import ConvinvError

AXIS_NAMES = {
    "t": "time",
    "c": "bands",
    "k": "measurements",
    "z": "depth",
    "y": "rows",
    "x": "cols",
}
"""What each letter of `Cube.axes` stands for."""


class Channel(NamedTuple):
    """What is known of one channel or band."""

    name: str = ""
    emission_nm: float | None = None
    excitation_nm: float | None = None
    kind: str | None = None
    """That of a `Microscope`, if the channel is known to be fluorescence of one."""
    colour: str | None = None
    """For display, as ``#rrggbb``."""

    def __str__(self) -> str:
        nm = f"{self.emission_nm:g} nm" if self.emission_nm else ""
        return (
            f"{self.name} ({nm})"
            if self.name and nm and nm != self.name
            else self.name or nm or "a channel"
        )


@dataclass(frozen=True, eq=False)
class Cube:
    """Images as ``(bands, rows, cols)``, or a PSF bank as ``(measurements, bands, rows, cols)``.

    With `axes` it may have up to four axes before its rows and columns.

    Examples
    --------
    >>> stack = Cube(np.ones((5, 8, 8, 2)), axes="zyxc", voxel_size_m=(2e-7, 6e-8, 6e-8))
    >>> stack.axes, stack.pixel_size_m, stack.ordered("tczyx").data.shape
    ('zcyx', 6e-08, (1, 2, 5, 8, 8))
    """

    data: Any
    """A NumPy array, or a lazy array for a large file. A single image becomes one band."""
    wavelengths_nm: Any = None
    """One wavelength a band as a float array, or None."""
    pixel_size_m: float | None = None
    """A pixel's width: the last entry of `voxel_size_m`."""
    unit_assumed: bool = False
    """True when the file gave wavelengths with no unit, and one was assumed."""
    notes: tuple[str, ...] = ()
    """Each assumption made in reading the file, as a sentence for the user."""
    metadata: dict[str, Any] = field(default_factory=dict)
    """JSON values that every format keeps: "role", "boundary", "synthetic", "record"."""
    axes: str | None = None
    """A letter of "tckzyx" for each axis of `data`, or None. Rows and columns are moved last."""
    voxel_size_m: Any = None
    """``(z, y, x)``, in which z may be None; None if the size of a pixel is not known."""
    optics: dict[str, Any] = field(default_factory=dict)
    """Those that are known of a microscope's "numerical_aperture", "refractive_index", "kind"
    ("widefield" or "confocal") and, for a single channel, "wavelength_nm"."""
    header: dict[str, Any] = field(default_factory=dict)
    """Coordinates, unit, date and the like, as JSON values that a result inherits."""
    _copied: tuple[Any, Any] = field(default=(None, None), repr=False)
    """The pixel size and axes before `dataclasses.replace`, to tell what it was given anew."""

    def __post_init__(self) -> None:
        old_pixel, old_axes = self._copied
        data, axes = _checked_data(self.data), self.axes
        if axes and axes == old_axes and len(axes) != max(len(data.shape), 3):
            axes = None
        data, axes = _with_axes(data, axes, inherited=axes == old_axes)
        voxel = _checked_voxel(self.voxel_size_m)
        if voxel is None or self.pixel_size_m != old_pixel:
            voxel = _with_pixel(voxel, self.pixel_size_m)
        pixel = voxel and voxel[2]
        settled = {"data": data, "axes": axes, "notes": tuple(self.notes), "_copied": (pixel, axes)}
        vars(self).update(settled, voxel_size_m=voxel, pixel_size_m=pixel)
        for name in ("metadata", "optics", "header"):
            if not isinstance(value := getattr(self, name), dict):
                raise ConvinvError(f"{name} cannot be {value!r}: give a dict of JSON values.")
        if self.wavelengths_nm is not None:
            bands = data.shape[self.band_axis]
            vars(self)["wavelengths_nm"] = _checked_wavelengths(self.wavelengths_nm, bands)

    @property
    def band_axis(self) -> int:
        """The axis that `wavelengths_nm` runs along: c, or else k, or else the one before rows."""
        named = (self.axes.index(letter) for letter in "ck" if self.axes and letter in self.axes)
        return next(named, len(self.data.shape) - 3)

    @property
    def _has_bands(self) -> bool:
        return not self.axes or self.axes[self.band_axis] in "ck"

    @property
    def channels(self) -> list[Channel]:
        """One for each band or channel, from `wavelengths_nm`, `optics` and `header` together."""
        count = self.data.shape[self.band_axis] if self._has_bands else 1
        channels = [
            Channel("", self.optics.get("wavelength_nm"), kind=self.optics.get("kind"))
        ] * count
        lists: tuple[Sequence[dict[str, Any]], ...] = (
            [{"name": name} for name in self.header.get("band_names", ())],
            self.header.get("channels", ()),
            []
            if self.wavelengths_nm is None
            else [{"emission_nm": float(nm)} for nm in self.wavelengths_nm],
        )
        for facts in (each for each in lists if len(each) == count):
            channels = [
                old._replace(**{key: new[key] for key in Channel._fields if key in new})
                for old, new in zip(channels, facts, strict=True)
            ]
        return channels

    def with_channels(self, channels: Sequence[Channel]) -> "Cube":
        """This cube with these `channels` in place of its own."""
        names, emissions, *_ = zip(*channels, strict=True)
        kinds = {each.kind for each in channels}
        shared = {"kind": kinds.pop()} if len(kinds) == 1 and None not in kinds else {}
        if all(emissions) and not self._has_bands:
            shared["wavelength_nm"] = emissions[0]
        said = {"name", *shared, *["emission_nm"] * all(emissions)}
        rest = [
            {k: v for k, v in each._asdict().items() if v and k not in said} for each in channels
        ]
        lists = {"band_names": list(names) * all(names), "channels": rest * any(rest)}
        return replace(
            self,
            wavelengths_nm=emissions if all(emissions) and self._has_bands else None,
            optics={k: v for k, v in self.optics.items() if k not in ("kind", "wavelength_nm")}
            | shared,
            header={k: v for k, v in (self.header | lists).items() if v or k not in lists},
        )

    def ordered(self, axes: str) -> "Cube":
        """This cube with its axes in the given order. Axes of length 1 are added or removed."""
        if self.axes is None:
            raise ConvinvError("The axes of these images are not known: give them with axes=.")
        lengths = dict(zip(self.axes, self.data.shape, strict=True))
        for letter in (each for each in self.axes if each not in axes and lengths[each] > 1):
            raise ConvinvError(
                f"The images are {self.axes}, with {lengths[letter]} along {letter}: add "
                f"{letter} to {axes!r}."
            )
        data = arranged(self.data, self.axes, axes)
        values = self.wavelengths_nm if self.axes[self.band_axis] in axes else None
        return replace(self, data=data, axes=axes, wavelengths_nm=values)


def arranged(array: Any, letters: str, wanted: str) -> Any:
    """A view of `array` with the `wanted` axes, for which axes of length 1 come and go."""
    array = array[tuple(slice(None) if letter in wanted else 0 for letter in letters)]
    kept = [letter for letter in letters if letter in wanted]
    ordered = array.transpose([kept.index(letter) for letter in wanted if letter in kept])
    return ordered[tuple(slice(None) if letter in kept else None for letter in wanted)]


def checked_letters(axes: str) -> str:
    """`axes` in lower case, or a refusal."""
    letters = axes.lower()
    if not set("yx") <= set(letters) <= set(AXIS_NAMES) or len(set(letters)) < len(letters):
        raise ConvinvError(
            f"axes cannot be {axes!r}: give each axis its own letter, with y and x among them. z, "
            "y and x are spatial, k indexes multiplexed frames, c channels and t time points."
        )
    return letters


def _checked_data(data: Any) -> Any:
    if isinstance(data, np.ma.MaskedArray) and data.dtype.kind in "biuf":
        data = np.ma.filled(data.astype(np.result_type(data.dtype, np.float32)), np.nan)
    if not isinstance(getattr(data, "dtype", None), np.dtype):
        try:
            data = np.asarray(data)
        except ValueError:
            raise ConvinvError("The bands differ in size: give images of one size.") from None
    if data.dtype.kind not in "biuf":
        raise ConvinvError(f"A cube cannot hold {data.dtype} values: give real numbers.")
    return data


def _with_axes(data: Any, axes: Any, inherited: bool) -> tuple[Any, str | None]:
    """`data` with rows and columns last and at least one axis before them, and its letters."""
    shape = tuple(data.shape)
    if 0 in shape or (axes is None and len(shape) not in (2, 3, 4, 6)):
        raise ConvinvError(
            f"A cube cannot have the shape {shape}: give (bands, rows, cols), or (measurements, "
            "bands, rows, cols) for a PSF bank, or name the axes with axes=. None may be empty."
        )
    if axes is None or (inherited and len(shape) == 2):
        return (data[:, :][None] if len(shape) == 2 else data), axes
    letters = checked_letters(str(axes))
    if len(letters) != len(shape):
        raise ConvinvError(
            f"axes cannot be {axes!r} for the shape {shape}: give one letter for each axis."
        )
    wanted = letters.replace("y", "").replace("x", "") + "yx"
    if wanted != letters:
        data = data.transpose([letters.index(letter) for letter in wanted])
    return (data[:, :][None], "cyx") if wanted == "yx" else (data, wanted)


def _is_size(value: Any) -> bool:
    return isinstance(value, numbers.Real) and 0 < float(value) < math.inf


def _checked_voxel(sizes: Any) -> Any:
    if sizes is None:
        return None
    given = tuple(sizes) if isinstance(sizes, tuple | list | np.ndarray) else ()
    if len(given) != 3 or not all(map(_is_size, given[given[0] is None :])):
        raise ConvinvError(f"voxel_size_m cannot be {sizes!r}: give (z, y, x) in metres, above 0.")
    return tuple(size and float(size) for size in given)


def _with_pixel(voxel: Any, pixel: Any) -> Any:
    """`voxel` widened or narrowed to `pixel`, in the same proportion along rows and columns."""
    if pixel is None:
        return None
    if not _is_size(pixel):
        raise ConvinvError(f"pixel_size_m cannot be {pixel!r}: give metres, above 0.")
    depth, height, width = voxel or (None, 1.0, 1.0)
    return depth, height if width == pixel else height / width * float(pixel), float(pixel)


def _checked_wavelengths(values: Any, bands: int) -> np.ndarray:
    try:
        wavelengths = np.array(values, dtype=float).ravel()
    except (TypeError, ValueError):
        raise ConvinvError(
            "The wavelengths are not numbers: give one for each band, in nm."
        ) from None
    if wavelengths.size != bands:
        raise ConvinvError(
            f"There are {wavelengths.size} wavelengths for {bands} bands: give one for each band."
        )
    if not np.all(np.isfinite(wavelengths) & (wavelengths > 0)):
        raise ConvinvError("A wavelength is zero, negative or missing: give values above 0.")
    return wavelengths
