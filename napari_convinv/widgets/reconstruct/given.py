"""What a run is given. No Qt here."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.io.labels import scene_like
from napari_convinv.io.record import labelled, result_cube
from napari_convinv.model.masks import Masks
from napari_convinv.pipeline.plan import Region
from napari_convinv.pipeline.results import Result
from napari_convinv.solver.settings import Settings
from napari_convinv.widgets.reconstruct.readings import OWN, SHARED, read_as

WHOLE = (slice(None), slice(None))


@dataclass(frozen=True, eq=False)
class Given:
    """The chosen layers' contents. `reading` says how a PSF stack becomes a bank."""

    measurements: Cube
    psf: Cube
    reading: str | None = None
    truth: Cube | None = None
    files: tuple[str, ...] = ()
    """The files that the layers were opened from."""
    axes: str | None = None
    """The letters of `measurements` for the solver; None for a stack of multiplexed frames."""
    layers: int = 1
    """How many layers the measurements came from. Several are the channels along the first axis."""
    rgb: bool = False
    """Whether the first axis holds a photograph's red, green and blue."""
    upsample: int | None = None
    """That of a coded imager; None for any other."""

    def under(self, settings: Settings) -> "Given":
        """As these settings read it: a coded imager's planes are frames, unless `axes` is set."""
        if Masks.of(settings) is None or self.layers > 1:
            return self
        reading = None if self.reading in (OWN, SHARED) else self.reading
        is_stack = len(self.axes or "") <= 3 or settings.response_curves is not None
        axes = self.axes if settings.axes or not is_stack else None
        return replace(self, reading=reading, axes=axes, rgb=False, upsample=settings.upsample)

    @property
    def like(self) -> Cube:
        """What a result inherits."""
        return scene_like(self.measurements, self.psf, self.upsample or 1)

    @property
    def is_multiplexed(self) -> bool:
        """Whether each measurement is a sum over several bands."""
        if self.upsample is not None:
            return True
        if self.reading in (OWN, SHARED) or (self.axes and "k" not in self.axes):
            return False
        lead = self.bank.data.shape[: -3 if "z" in (self.axes or "") else -2]
        frames = (1, *self.measurements.data.shape[:-2])[-1]
        return (len(lead) > 1 or frames == 1) and (1, *lead)[-1] > 1

    def by_layer(self, image: np.ndarray) -> list[np.ndarray]:
        """The part of a result or a residual that goes with each layer of the measurements."""
        return list(image) if self.layers > 1 else [image]

    @cached_property
    def bank(self) -> Cube:
        count = (1, *self.measurements.data.shape[:-2])[-1]
        return replace(self.psf, data=read_as(self.psf.data, self.reading, count))

    def arguments(self, settings: Settings) -> tuple[Cube, Cube, Settings]:
        """The arguments of `reconstruct`."""
        return self.measurements, self.bank, replace(settings, axes=self.axes)

    def for_batch(self, settings: Settings) -> tuple[Cube, Settings]:
        """The measurements and the settings. A plain series of stacks gives a file a time."""
        if self.axes == "tkyx" and settings.axes is None:
            return replace(self.measurements, axes=None), settings
        return self.measurements, self.arguments(settings)[2]

    def labelled(self, image: np.ndarray) -> Cube:
        """`image` with what is known of the inputs and still true of it."""
        axes = self.axes and (self.axes if "c" in self.axes else self.axes.replace("k", "c"))
        return labelled(image, self.like, axes, self.upsample)

    def result_cube(self, result: Result) -> Cube:
        """`result` as it is saved."""
        return result_cube(result, self.like if self.upsample else self.labelled(result.image))

    def truth_for(self, image: np.ndarray, region: Region = WHOLE) -> np.ndarray | None:
        """The truth, if there is one of the image's shape."""
        if self.truth is None:
            return None
        truth = np.array(self.truth.data[(..., *region)], ndmin=3, copy=None)
        return truth if truth.shape == image.shape else None
