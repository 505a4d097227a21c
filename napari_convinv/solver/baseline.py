"""Richardson-Lucy, to compare against: ``x <- x H^T (y / Hx) / H^T 1``."""

import time
from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.memory import require_memory
from napari_convinv.model.arrays import as_real
from napari_convinv.model.detector import Detector, crop, pad
from napari_convinv.model.fidelity import Observations
from napari_convinv.model.fourier import Fourier
from napari_convinv.model.likelihood import Poisson
from napari_convinv.model.packed import convolution_for
from napari_convinv.priors.total_variation import TotalVariation
from napari_convinv.solver.inputs import Inputs
from napari_convinv.solver.items import Items
from napari_convinv.solver.naming import with_axes
from napari_convinv.solver.results import Result, State
from napari_convinv.solver.settings import Settings, make_settings

# A pixel that sends the detector less than this share of what others do keeps its first value.
_UNSEEN = 1e-3
_ARRAYS = 6


def richardson_lucy(
    measurements: Any,
    psf: Any,
    settings: Settings | None = None,
    iterations: int = 30,
    **options: Any,
) -> Generator[State, None, Result]:
    """Yield a `State` for each iteration of Richardson-Lucy, and return its `Result`.

    It has no prior: only stopping early keeps the noise down.

    Parameters
    ----------
    measurements, psf, settings, **options
        As for `reconstruct`. The axes, the boundary, the support, the precision, the PSF's
        preparation, the dark level and the pixels left out count; other settings do not.
    iterations
        How many to take for each channel and time.

    Yields
    ------
    State

    Examples
    --------
    >>> *_, last = richardson_lucy(np.ones((4, 8, 8)), np.ones((3, 3, 3)) / 27, axes="zyx")
    >>> last.iteration, last.image.shape
    (30, (4, 8, 8))
    """
    if not isinstance(iterations, int | np.integer) or iterations < 1:
        raise ConvinvError(f"iterations cannot be {iterations!r}: give a whole number above 0.")
    asked = with_axes(measurements, psf, make_settings(settings, **options))
    items = Items(measurements, psf, asked)
    image, places, warnings = items.blank_image(), items.places, dict[str, None]()
    began = time.perf_counter()
    for index, place in enumerate(places):
        # Any prior will do that refuses no input.
        own = items.settings(place, replace(asked, prior=TotalVariation()))
        inputs = Inputs(items.values(place), items.banks[place.c], own)
        warnings |= dict.fromkeys(inputs.warnings)
        for count, part in enumerate(_iterates(inputs, own, iterations), 1):
            yield State(
                "Richardson-Lucy",
                iteration=index * iterations + count,
                item=index,
                items=len(places),
                _picture=partial(items.joined, image, places[:index], place, part),
            )
        items.put(image, place, part)
    return Result(
        image=image,
        iterations=len(places) * iterations,
        history={},
        settings=asked,
        weight=0.0,
        noise_sigma=np.empty(0),
        warnings=list(warnings),
        stop_reason="iteration limit",
        seconds=time.perf_counter() - began,
        atoms=None,
        _inputs={"measurements": items.data, "psf": as_real(psf, "PSF")},
    )


def _iterates(inputs: Inputs, settings: Settings, count: int) -> Iterator[np.ndarray]:
    optics, fourier = inputs.optics, Fourier(inputs.optics.grid, settings.precision)
    planes = _ARRAYS * (len(optics.bank) + optics.bands) + optics.bands * len(optics.bank)
    require_memory(planes * np.prod(optics.grid, dtype=float) * fourier.dtype.itemsize)
    counts = np.fmax(inputs.frames().values, 0)
    unit = counts.max() or 1.0
    operator = convolution_for(optics.bank, optics.survey, fourier, 1 / optics.gain)
    detector = Detector(optics.grid, inputs.valid, optics.maps)
    seen = Observations((counts / unit).astype(fourier.dtype), operator, detector, Poisson(1.0))

    def back(values: np.ndarray) -> np.ndarray:
        spectra = operator.adjoint(fourier.forward(detector.adjoint(values)))
        return np.maximum(fourier.inverse(spectra, spend=True), 0)

    reach = back(np.ones_like(seen.values))
    image = np.full_like(reach, np.mean(seen.values, where=inputs.valid))
    if inputs.support is not None:
        image *= pad(inputs.support, optics.grid)
    moves = reach > _UNSEEN * reach.max()
    for _ in range(count):
        ratios = back(seen.values / np.maximum(seen.predict(image), 1e-9))
        image *= np.divide(ratios, reach, out=np.ones_like(reach), where=moves)
        yield crop(image, optics.frame) * float(unit / optics.gain)
