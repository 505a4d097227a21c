"""Measurements with named axes, as the images or volumes that are solved one at a time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from napari_convinv.cube import arranged
from napari_convinv.memory import large_zeros
from napari_convinv.model.arrays import as_real, as_stack
from napari_convinv.model.axes import Axes, Place, values_of
from napari_convinv.model.psf import as_bank
from napari_convinv.solver.resources import slabs_for
from napari_convinv.solver.results import Result
from napari_convinv.solver.settings import Settings

T = TypeVar("T")

# Beyond this share of the memory, a result is kept in a temporary file.
_IMAGE_IN_MEMORY = 0.2


class Items:
    """The arguments of each item's own run. Lazy measurements are read only when asked for.

    If it `cuts`, each slab of a very large volume is an item.
    """

    def __init__(self, measurements: Any, psf: Any, settings: Settings, cuts: bool = False) -> None:
        self.data, self._precision = values_of(measurements, settings.axes), settings.precision
        if settings.axes is None:
            self.data = as_stack(self.data, "measurement stack")
            self.banks = [as_bank(psf, measurements=len(self.data), stack=settings.psf_stack)]
        self.axes = Axes(settings.axes or "kyx", tuple(self.data.shape))
        if settings.axes is not None:
            self.banks = self.axes.banks(psf)
        bands = self.banks[0].shape[-len(self.axes.blurred) - 1]
        self.image_axes = self.axes.resized(k=bands)
        """The result's: its bands take the place of the measurements that they mix in."""
        self.slabs = slabs_for(
            self.axes.item_shape, self.banks[0], settings if cuts else Settings()
        )
        count = len(self.slabs)
        self.places = [p._replace(slab=slab) for p in self.axes.places for slab in range(count)]

    def label(self, place: Place) -> str:
        """Such as ``t=3, c=1``; blank if there is only one item."""
        slab = f"slab={place.slab}" if len(self.slabs) > 1 else ""
        return ", ".join(filter(None, (self.axes.label(place), slab)))

    def samples(self, channel: int) -> list[Place]:
        """A channel at the first, the middle and the last time."""
        count = self.axes.length("t")
        times = 0, count // 2, count - 1
        return [place for place in self.places if place.c == channel and place.t in times]

    def values(self, place: Place) -> np.ndarray:
        """An item's measurements, ``(K, *frame)``."""
        part = _rows(self.axes.view(self.data, place), self.slabs[place.slab].window)
        return np.ascontiguousarray(as_real(part, "image"))

    def blank_image(self) -> np.ndarray:
        return large_zeros(self.image_axes.shape, self._precision, _IMAGE_IN_MEMORY)

    def put(self, whole: np.ndarray, place: Place, part: np.ndarray) -> np.ndarray:
        """Copy an item's image or residual into the `whole` one, and return the view of it."""
        core, window = self.slabs[place.slab]
        (view := self._core(whole, place))[...] = _rows(part, core, window.start)
        return view

    def joined(
        self, image: np.ndarray, done: list[Place], place: Place, part: np.ndarray
    ) -> np.ndarray:
        """A new image with the items of `image` that are `done`, `part` at `place`, and zeros."""
        out = self.blank_image()
        for each in done:
            self._core(out, each)[...] = self._core(image, each)
        if place not in done:
            self.put(out, place, part)
        return out

    def _core(self, whole: np.ndarray, place: Place) -> np.ndarray:
        view = Axes(self.axes.letters, whole.shape).view(whole, place)
        return _rows(view, self.slabs[place.slab].core)

    def settings(self, place: Place, whole: Settings) -> Settings:
        """An item's share of the settings: of each array, and of values listed by channel."""
        own: dict[str, Any] = {name: self._share(x, place) for name, x in whole.arrays().items()}
        for name, axes in (("noise_sigma", self.axes), ("band_means", self.image_axes)):
            listed, count = getattr(whole, name), axes.length("k")
            if isinstance(listed, tuple) and len(listed) == count * axes.length("c"):
                own[name] = listed[place.c * count :][:count]
        return replace(whole, axes="k" + self.axes.blurred, **own)

    def _share(self, array: np.ndarray, place: Place) -> np.ndarray:
        """One that has no known shape is left for the item's run to refuse."""
        axes = self.axes.of(array)
        if axes is None:
            return array
        part = arranged(axes.view(array, place), "k" + axes.blurred, "k" + self.axes.blurred)
        part = np.broadcast_to(part, (len(part), *self.axes.item_shape[1:]))
        part = _rows(part, self.slabs[place.slab].window)
        return part if len(part) > 1 else part[0]


def _rows(array: Any, rows: range, first: int = 0) -> Any:
    """Of an array that starts at the row `first`."""
    return array[..., rows.start - first : rows.stop - first, :]


def typical(samples: list[T], read: Callable[[T], np.ndarray]) -> T:
    """The one of `samples` whose values have the middling contrast, of those that have any."""
    if len(samples) == 1:
        return samples[0]
    spreads = np.array([np.nan_to_num(read(sample)).std() for sample in samples])
    ranks = np.argsort(spreads)[-np.count_nonzero(spreads) :]
    return samples[ranks[len(ranks) // 2]]


def steadied(settings: Settings, chosen: Result) -> Settings:
    """`settings`, with the automatic choices that were made for another time or tile."""
    if chosen.choices is not None:
        return replace(settings, adaptive=tuple(np.array(chosen.choices)))
    if settings.weight == "auto" and settings.changed().get("calibrate") is None:
        settings = replace(settings, calibrate="if-clear")
    if settings.noise == "gaussian":
        settings = replace(settings, noise_sigma=tuple(chosen.noise_sigma))
    return replace(settings, weight=chosen.weight / settings.smoothing)
