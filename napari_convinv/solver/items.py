"""Measurements with named axes, as the images or volumes that are solved one at a time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from napari_convinv.memory import large_zeros
from napari_convinv.model.arrays import as_real, as_stack
from napari_convinv.model.axes import Axes, Place, arranged, values_of
from napari_convinv.model.psf import as_bank
from napari_convinv.solver.results import Result
from napari_convinv.solver.settings import Settings

T = TypeVar("T")

# Beyond this share of the memory, a result is kept in a temporary file.
_IMAGE_IN_MEMORY = 0.2


class Items:
    """The arguments of each item's own run. Lazy measurements are read only when asked for."""

    def __init__(self, measurements: Any, psf: Any, settings: Settings) -> None:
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

    def blank_image(self) -> np.ndarray:
        return large_zeros(self.image_axes.shape, self._precision, _IMAGE_IN_MEMORY)

    def joined(
        self, image: np.ndarray, done: list[Place], place: Place, part: np.ndarray
    ) -> np.ndarray:
        """A new image with the items of `image` that are `done`, `part` at `place`, and zeros."""
        out, view = self.blank_image(), self.image_axes.view
        for each in done:
            view(out, each)[...] = view(image, each)
        view(out, place)[...] = part
        return out

    def values(self, place: Place) -> np.ndarray:
        """An item's measurements, ``(K, *frame)``."""
        return np.ascontiguousarray(as_real(self.axes.view(self.data, place), "image"))

    def samples(self, channel: int) -> list[Place]:
        """A channel at the first, the middle and the last time."""
        times = self.axes.length("t")
        return [Place(t, channel) for t in sorted({0, times // 2, times - 1})]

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
        return part if len(part) > 1 else part[0]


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
