"""Measurements with named axes, as the images or volumes that are solved one at a time."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_convinv.model.axes import Axes, Place, arranged
from napari_convinv.solver.naming import values_of
from napari_convinv.solver.settings import Settings


class Items:
    """The arguments of each item's own run. Lazy measurements are read only when asked for."""

    def __init__(self, measurements: Any, psf: Any, settings: Settings) -> None:
        assert settings.axes is not None
        self.data = values_of(measurements, settings.axes)
        self.axes = Axes(settings.axes, tuple(self.data.shape))
        self.banks = self.axes.banks(psf)
        bands = self.banks[0].shape[-len(self.axes.blurred) - 1]
        self.image_axes = self.axes.resized(k=bands)
        """The result's: its bands take the place of the measurements that they mix in."""

    def values(self, place: Place) -> np.ndarray:
        """An item's measurements, ``(K, *frame)``."""
        return np.ascontiguousarray(self.axes.item(self.data, place))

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
        part = array[axes.index(**{a: slice(at, at + 1) for a, at in place._asdict().items()})]
        part = arranged(part, axes.letters, "k" + self.axes.blurred)
        part = np.broadcast_to(part, (len(part), *self.axes.item_shape[1:]))
        return part if len(part) > 1 else part[0]
