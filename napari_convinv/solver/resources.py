"""How much memory and time a run will take, known before it starts."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from napari_convinv.compiled import thread_count
from napari_convinv.model.axes import Axes
from napari_convinv.model.fourier import Fourier
from napari_convinv.model.packed import is_symmetric, uses_smaller_side
from napari_convinv.priors.automatic import Automatic
from napari_convinv.solver.choices.weight import searches
from napari_convinv.solver.inputs import Optics
from napari_convinv.solver.settings import Settings, make_settings

# Measured on one thread of a 2 GHz server core in float32: a voxel's share of a pair of
# transforms, and one multiply-add of the per-frequency solve.
_PAIR_SECONDS = 9e-9
_PRODUCT_SECONDS = 1.5e-10
_SEARCH_STEPS = 300
# Of either prior of volumes, as `Prior.footprint` has it; and the set-up's copies of the frames.
_VOLUME_FOOTPRINT, _VOLUME_COPIES = (8.0, 1.5), 3.0
MOST_SLAB_BYTES = 5e9
"""A larger volume is solved in slabs. It is fixed, so that every machine gives the same image."""


@dataclass(frozen=True)
class Estimate:
    """What a run needs beyond its inputs."""

    memory_bytes: int
    seconds: float
    """If it runs every iteration. A rough guide: machines differ by a factor of three."""


def estimate(
    measurements_shape: tuple[int, ...], psf: Any, settings: Settings | None = None
) -> Estimate:
    """Estimate a run on measurements of the given shape, with no pixel missing.

    Parameters
    ----------
    measurements_shape
        The shape of what `reconstruct` would be given.
    psf, settings
        As for `reconstruct`.

    Returns
    -------
    Estimate
        Its `memory_bytes`, and roughly its `seconds`.

    Examples
    --------
    >>> estimate((512, 512), np.ones((3, 3)) / 9).memory_bytes < 1e9
    True
    """
    settings = make_settings(settings)
    if settings.axes is None:
        return estimate_for(Optics(psf, measurements_shape, settings), settings, complete=True)
    axes = Axes(settings.axes, tuple(measurements_shape))
    bank, (*lead, _, cols) = axes.banks(psf)[0], axes.item_shape
    slabs = slabs_for(axes.item_shape, bank, settings)
    optics = Optics(bank, (*lead, max(len(slab.window) for slab in slabs), cols), settings)
    one, count = estimate_for(optics, settings, complete=True), len(axes.places) * len(slabs)
    image = math.prod(axes.resized(k=optics.bands).shape) * np.dtype(settings.precision).itemsize
    return Estimate(one.memory_bytes + image * (count > 1), one.seconds * count)


class Slab(NamedTuple):
    """The rows of a volume that one run is for, and those that it solves for to get them right."""

    core: range
    window: range


def slabs_for(shape: tuple[int, ...], bank: np.ndarray, settings: Settings) -> list[Slab]:
    """The fewest slabs of ``(K, planes, rows, cols)`` that each need at most `MOST_SLAB_BYTES`.

    It is one where anything ties distant voxels together, or where cutting would not be enough.
    """
    *lead, rows, cols = shape
    whole = [Slab(range(rows), range(rows))]
    is_local = settings.boundary == "open" and settings.support is settings.band_means is None
    if not (settings.is_volume and is_local and bank.shape[1] == 1):
        return whole
    overlap = Optics(bank, shape, settings).overlap
    for count in range(1, rows // (2 * overlap) + 1):
        edges = itertools.pairwise(rows * index // count for index in range(count + 1))
        slabs = [
            Slab(range(top, end), range(max(top - overlap, 0), min(end + overlap, rows)))
            for top, end in edges
        ]
        optics = Optics(bank, (*lead, max(len(slab.window) for slab in slabs), cols), settings)
        if estimate_for(optics, settings, complete=True).memory_bytes <= MOST_SLAB_BYTES:
            return slabs
    return whole


def estimate_for(optics: Optics, settings: Settings, complete: bool) -> Estimate:
    """Estimate a run whose PSFs are prepared."""
    itemsize = np.dtype(settings.precision).itemsize
    pixels, (frames, bands) = math.prod(optics.grid), optics.bank.shape[:2]
    plain = optics.grid == optics.frame and optics.maps is None and settings.noise == "gaussian"
    split = not (plain and complete)
    constrained = settings.nonnegative or settings.support is not None
    prior, steps = settings.prior, settings.prior.expected_steps(settings.max_iterations)
    (held, pairs), coupled = prior.footprint(bands), prior.couples_bands
    if settings.weight == "auto" and searches(prior, settings.weight_rule):
        held, coupled = max(held, Automatic().footprint(bands)[0]), True
        steps += _SEARCH_STEPS
    if settings.is_volume:
        (held, pairs), coupled = _VOLUME_FOOTPRINT, False
    smaller = uses_smaller_side(frames, bands, coupled)
    side, copies = (frames, 1 + coupled) if smaller else (bands, 1)
    symmetric = is_symmetric(optics.survey, Fourier(optics.grid, settings.precision))
    matrices = (copies * frames * bands + side * (side + 1) / 2) * (0.25 if symmetric else 1)
    # The start, two iterates, the pull and its spectrum; then the splits.
    planes = bands * (5 + 2 * constrained + held) + frames * (5 if split else 1) + matrices
    on_frame = math.prod(optics.frame) * (
        2 * bands + (1.25 + _VOLUME_COPIES * settings.is_volume) * optics.frames
    )
    transforms = bands * (1.3 + 0.3 * constrained + pairs) + frames * (2 if split else 0)
    products = (2 * frames * bands + side**2) * (1 if symmetric else 2.5)
    step = pixels * (transforms * _PAIR_SECONDS + products * _PRODUCT_SECONDS) * itemsize / 4
    seconds = step * steps / thread_count() ** 0.7
    return Estimate(int(itemsize * (pixels * planes + on_frame)), seconds)
