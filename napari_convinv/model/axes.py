"""Named axes: which are blurred, which are multiplexed, and which count separate stacks."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from napari_convinv.cube import Cube, arranged
from napari_convinv.errors import ConvinvError
from napari_convinv.model.arrays import as_real

# The axes that a mask or a dark frame may have, the likeliest first.
_PARTS = ("tckzyx", "ckzyx", "kzyx", "zyx", "yx", "ckyx", "k", "c", "t")


class StackIndex(NamedTuple):
    """The time and the channel of a *stack*: the K frames or volumes that are solved together."""

    t: int
    c: int

    def __str__(self) -> str:
        return f"t{self.t}-c{self.c}"


@dataclass(frozen=True)
class Axes:
    """The `letters` of an array's axes, and its `shape`."""

    letters: str
    shape: tuple[int, ...]

    def __post_init__(self) -> None:
        if len(self.letters) != len(self.shape):
            raise ConvinvError(
                f"axes is {self.letters!r}, with {len(self.letters)} letters, and the images have "
                f"shape {self.shape}: give one letter for each of their {len(self.shape)} axes."
            )
        if 0 in self.shape:
            raise ConvinvError(f"The images are empty, with shape {self.shape}: check the crop.")

    @property
    def blurred(self) -> str:
        return "zyx" if "z" in self.letters else "yx"

    @property
    def stack_shape(self) -> tuple[int, ...]:
        """``(K, rows, cols)`` or ``(K, planes, rows, cols)``."""
        return tuple(map(self.length, "k" + self.blurred))

    @property
    def stacks(self) -> list[StackIndex]:
        """All the channels of one time, then those of the next."""
        times, channels = range(self.length("t")), range(self.length("c"))
        return [StackIndex(t, c) for t in times for c in channels]

    def length(self, letter: str) -> int:
        """1 for an axis that is not there."""
        return self.shape[self.letters.index(letter)] if letter in self.letters else 1

    def only(self, letters: str) -> "Axes":
        """Those of these axes that are among `letters`, in the order that they have here."""
        kept = "".join(letter for letter in self.letters if letter in letters)
        return Axes(kept, tuple(map(self.length, kept)))

    def align(self, array: np.ndarray, name: str) -> np.ndarray:
        """A view of a mask or a dark frame with these axes, of length 1 where it is constant.

        Its shape tells which axes it has: some of these in this order, or those of one stack.
        """
        stack = Axes("k" + self.blurred, self.stack_shape)
        parts = [axes.only(part) for axes in (self, stack) for part in _PARTS]
        for form in (each for part in parts for each in (part, part.resized(k=1))):
            if array.shape in (form.shape, (1, *form.shape)) and form.shape:
                return arranged(array.reshape(form.shape), form.letters, self.letters)
        for axes in (self, stack):
            pairs = zip(array.shape, axes.shape, strict=False)
            if array.ndim == len(axes.shape) and all(own in (1, size) for own, size in pairs):
                return arranged(array, axes.letters, self.letters)
        either = " or ".join(map(str, dict.fromkeys([self.only("zyx").shape, self.shape])))
        raise ConvinvError(
            f"The {name} has shape {array.shape}: give one of shape {either}, as the measurements."
        )

    def resized(self, **lengths: int) -> "Axes":
        return Axes(self.letters, tuple(lengths.get(a, self.length(a)) for a in self.letters))

    def label(self, stack: StackIndex) -> str:
        """Such as ``t=3, c=1``; blank if there is only one stack."""
        return ", ".join(f"{a}={getattr(stack, a)}" for a in "tc" if self.length(a) > 1)

    def index(self, **parts: int | slice) -> tuple[int | slice, ...]:
        """An index that cuts the named axes, and keeps the others whole."""
        return tuple(parts.get(letter, slice(None)) for letter in self.letters)

    def view(self, array: Any, stack: StackIndex) -> Any:
        """One stack of `array`, as ``(K, *frame)``. A Dask array stays lazy.

        An axis of length 1 serves every time or channel, as in broadcasting.
        """
        lengths = dict(zip(self.letters, array.shape, strict=True))
        t, c = (at if lengths.get(a, 1) > 1 else 0 for a, at in zip("tc", stack, strict=True))
        index = self.index(t=slice(t, t + 1), c=slice(c, c + 1))
        return arranged(array[index], self.letters, "k" + self.blurred)

    def banks(self, psf: Any, of_scene: bool = False) -> list[np.ndarray]:
        """The bank ``(K, S, *blurred)`` of each channel, from any of the forms that PSFs may have.

        A plain array has its blurred axes in the same order as the images. If these are the axes
        `of_scene`, their k counts its bands.
        """
        psfs, channels, size = self._in_order(psf), self.length("c"), len(self.blurred)
        lead, frames = psfs.shape[:-size], self.length("k")
        if psfs.ndim < size:
            raise ConvinvError(
                f"The PSF has shape {psfs.shape}, and axes {self.letters!r} calls for one of "
                f"{size} axes: give that. To deconvolve each plane separately, label that axis t "
                "instead of z."
            )
        if frames == 1 and lead in ((channels,), (channels, 1), (1, channels)):
            banks = psfs.reshape(channels, 1, 1, *psfs.shape[-size:])
        elif len(lead) == 3:
            banks = psfs
        elif len(lead) == 1:
            banks = psfs[None, None] if (frames == 1) != of_scene else psfs[None, :, None]
        else:
            banks = psfs[(None,) * (1 if lead else 3)]
        counts = banks.shape[:-size]
        given, made = (counts[-1], counts[-2]) if of_scene else counts[-2:]
        is_bank = len(counts) == 3 or (len(counts) == 5 and size == 2)
        fits = counts[0] in (1, channels) and given == frames and ("k" in self.letters or made == 1)
        if not (is_bank and fits):
            raise self._mismatch(psfs.shape)
        return [banks[channel % len(banks)] for channel in range(channels)]

    def _in_order(self, psf: Any) -> np.ndarray:
        """The PSFs, with the blurred axes last and in the order z, y, x."""
        psfs, own = as_real(psf, "PSF"), self.only("zyx").letters
        if isinstance(psf, Cube):
            named = psf.axes or ""
            if "z" in named and "z" in own:
                return np.moveaxis(psfs, named.index("z"), -3)
            # A cube keeps a single image as a stack of one.
            return psfs[0] if psfs.ndim == 3 and len(psfs) == 1 else psfs
        like, channels = self.only("czyx"), self.length("c")
        if "c" in like.letters and psfs.ndim == len(like.letters) and self.length("k") == 1:
            axis = like.letters.index("c")
            if psfs.shape[axis] == channels != len(psfs):
                psfs = np.moveaxis(psfs, axis, 0)
        if psfs.ndim < len(own):
            return psfs
        sources = [own.index(letter) - len(own) for letter in self.blurred]
        return np.moveaxis(psfs, sources, range(-len(own), 0))

    def _mismatch(self, shape: tuple[int, ...]) -> ConvinvError:
        one = "planes, rows, cols" if "z" in self.letters else "rows, cols"
        forms = [f"one PSF ({one})"] * (self.length("k") == 1)
        if "k" in self.letters:
            forms.append(f"a bank (measurements, bands, {one}) that matches k")
        if "c" in self.letters:
            forms.append(f"{self.length('c')} of those in a stack, one for each channel")
        other = (
            "" if "k" in self.letters else " Multiplexed bands need an axis k, if only of length 1."
        )
        return ConvinvError(
            f"The PSF has shape {shape}, which does not fit images of shape {self.shape} with axes "
            f"{self.letters!r}: give {', or '.join(forms)}.{other}"
        )


def values_of(measurements: Any, axes: str | None) -> Any:
    """The array, lazy if it was. `axes` reorders a cube's letters, or else replaces them."""
    if not isinstance(measurements, Cube):
        is_lazy = hasattr(measurements, "chunks") and hasattr(measurements, "shape")
        return measurements if is_lazy else as_real(measurements, "image")
    data, own = measurements.data, measurements.axes
    if axes and not own and len(axes) == 2 and data.shape[:-2] == (1,):
        return data[0]  # A cube keeps a single image as a stack of one.
    if not (axes and own) or axes == own:
        return data
    if all(letter in axes or size == 1 for letter, size in zip(own, data.shape, strict=True)):
        return arranged(data, own, axes)
    return data
