"""What can be said before a run: its cost, and what looks wrong with the PSFs."""

from collections.abc import Generator
from contextlib import suppress

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.io.labels import pixel_warnings
from napari_convinv.model.axes import Axes
from napari_convinv.solver.inputs import Optics
from napari_convinv.solver.reconstruction import Reconstruction
from napari_convinv.solver.resources import estimate, estimate_for
from napari_convinv.solver.settings import Settings
from napari_convinv.widgets.reconstruct.controls import duration
from napari_convinv.widgets.reconstruct.given import Given

Advice = tuple[str, list[str]]
"""A sentence on a run's time and memory, or on why it cannot run; and the warnings."""

_REHEARSED_BYTES = 600e6


def forecast(given: Given, settings: Settings) -> Generator[Advice, None, None]:
    """Yield the advice. While the user reads it, take a small job as far as its first picture.

    That loads the kernels and transforms the PSFs, both of which the solver keeps for Run.
    """
    measurements, psf, settings = given.arguments(settings)
    shape = tuple(measurements.shape)
    try:
        axes = Axes(settings.axes or "kyx", shape)
        optics = Optics(axes.banks(psf)[0] if settings.axes else psf, axes.item_shape, settings)
    except ConvinvError as error:
        yield str(error), []
        return
    need = estimate(shape, psf, settings) if settings.axes else estimate_for(optics, settings, True)
    megabytes = need.memory_bytes / 1e6
    memory = f"{megabytes / 1e3:.1f} GB" if megabytes >= 1e3 else f"{max(1, megabytes):.0f} MB"
    warnings = pixel_warnings(given.measurements, given.psf, settings) + optics.warnings
    advice = f"Estimate: about {duration(need.seconds)} and {memory}.", warnings
    yield advice
    if need.memory_bytes < _REHEARSED_BYTES and isinstance(measurements, np.ndarray):
        # Run will refuse the same input, and say why.
        with suppress(ConvinvError):
            for state in Reconstruction(measurements, psf, settings).states():
                if state.image is not None:
                    return
                yield advice
