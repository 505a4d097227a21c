"""Places on the canvas as requests for spectra, which a worker fills without touching a layer."""

from collections.abc import Callable, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from napari_convinv.analysis import region_spectrum, spectrum_at
from napari_convinv.steps import Steps
from napari_convinv.widgets.layers import layer_cube, sigma_of
from napari_convinv.widgets.regions import region_mask

CURSOR, MEAN, CENTRE = "cursor", "mean", "mean of the centre"
_LAZY_SIDE = 64
MOST_PLACES = 24


class Trace(NamedTuple):
    """One layer's spectrum at one place."""

    place: str
    layer: str
    wavelengths_nm: np.ndarray | None
    read: Callable[[], np.ndarray]
    read_sigma: Callable[[], np.ndarray] | None = None
    sigma: np.ndarray | None = None
    """The standard errors, once they are read."""


Spectra = list[tuple[Trace, np.ndarray]]


def point_traces(place: str, world: Sequence[float], layers: list[Any]) -> list[Trace]:
    """The spectra at a position in the world."""
    return [
        _trace(
            place, layer, spectrum_at, *layer.world_to_data((0, *world[-2:])[-layer.ndim :])[-2:]
        )
        for layer in layers
    ]


def mean_traces(layers: list[Any]) -> list[Trace]:
    """Each layer's mean spectrum; or, if any is lazy, that of each one's central pixels."""
    cubes = [layer_cube(layer).data for layer in layers]
    is_whole = all(isinstance(cube, np.ndarray) for cube in cubes)
    traces = []
    for layer, cube in zip(layers, cubes, strict=True):
        mask = np.full(cube.shape[-2:], is_whole)
        top, left = (max(0, (side - _LAZY_SIDE) // 2) for side in mask.shape)
        mask[top : top + _LAZY_SIDE, left : left + _LAZY_SIDE] = True
        traces.append(_trace(MEAN if is_whole else CENTRE, layer, region_spectrum, mask))
    return traces


def marked_traces(points: Any, shapes: Any, layers: list[Any]) -> list[Trace]:
    """The spectra at the first points and shapes of these two layers; either may be None."""
    traces = []
    for index, point in enumerate([] if points is None else points.data[:MOST_PLACES]):
        traces += point_traces(f"P{index}", points.data_to_world(point), layers)
    for index, corners in enumerate([] if shapes is None else shapes.data[:MOST_PLACES]):
        alone = SimpleNamespace(
            data=[corners],
            shape_type=[shapes.shape_type[index]],
            ndim=shapes.ndim,
            data_to_world=shapes.data_to_world,
        )
        traces += [
            _trace(f"R{index}", each, region_spectrum, region_mask(alone, each)) for each in layers
        ]
    return traces


def reading_steps(traces: list[Trace]) -> Steps[Spectra]:
    """Read the traces, leaving out those that miss their image."""
    spectra = []
    for index, trace in enumerate(traces):
        yield index / len(traces)
        values = trace.read()
        if not np.isnan(values).all():
            sigma = trace.read_sigma() if trace.read_sigma else None
            spectra.append((trace._replace(sigma=sigma), values))
    return spectra


def _trace(place: str, layer: Any, reader: Callable[..., np.ndarray], *where: Any) -> Trace:
    cube = layer_cube(layer)
    sigma, errors, read_sigma = (
        sigma_of(cube, layer.metadata),
        layer.metadata.get("uncertainty"),
        None,
    )
    if sigma is not None and reader is spectrum_at:
        read_sigma = partial(spectrum_at, sigma, *where)
    elif sigma is not None and hasattr(errors, "of_mean"):  # Files keep no correlations.
        read_sigma = partial(errors.of_mean, *where)
    read = partial(reader, cube.data, *where)
    return Trace(place, layer.name, cube.wavelengths_nm, read, read_sigma)
