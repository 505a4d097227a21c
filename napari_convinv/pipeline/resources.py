"""A cost model: the memory and the time of one chunk's solve, known before it starts."""

import math
from dataclasses import dataclass

import numpy as np

from napari_convinv.compiled import thread_count
from napari_convinv.estimation.weight import searches
from napari_convinv.model.blur import Blur
from napari_convinv.model.fourier import Fourier
from napari_convinv.model.packed import is_symmetric, uses_smaller_side
from napari_convinv.priors.automatic import Automatic
from napari_convinv.solver.settings import Settings

# Measured on one thread of a 2 GHz server core in float32: a voxel's share of a pair of
# transforms, and one multiply-add of the per-frequency solve.
_PAIR_SECONDS = 9e-9
_PRODUCT_SECONDS = 1.5e-10
_SEARCH_STEPS, _CODED_STEPS = 300, 110
# Of either prior of volumes, as `Prior.footprint` has it; and the set-up's copies of the frames.
_VOLUME_FOOTPRINT, _VOLUME_COPIES, _LAPLACIAN_IMAGES = (8.0, 1.5), 3.0, 3.0


@dataclass(frozen=True)
class Resources:
    """What a run needs beyond its inputs."""

    memory_bytes: int
    seconds: float
    """If it runs every iteration. A rough guide: machines differ by a factor of three."""


def solve_cost(
    blur: Blur, frame: tuple[int, ...], settings: Settings, complete: bool = True
) -> Resources:
    """Count the arrays, transforms and products of a solve on `frame`, `complete` or with holes."""
    itemsize, grid = np.dtype(settings.precision).itemsize, blur.grid(frame, settings.boundary)
    pixels, (frames, bands) = math.prod(grid), blur.modes.shape[:2]
    if blur.coding is not None:
        return _coded_cost(blur, pixels, settings)
    plain = grid == frame and blur.mode_weights is None and settings.noise == "gaussian"
    split = not (plain and complete)
    constrained = settings.nonnegative or settings.support is not None
    prior, steps = settings.prior, settings.prior.expected_steps(settings.max_iterations)
    (held, pairs), coupled = prior.footprint(bands), prior.couples_bands
    if settings.weight == "auto" and searches(prior, settings.weight_rule):
        held, coupled = max(held, Automatic().footprint(bands)[0]), True
        steps += _SEARCH_STEPS
    if settings.is_volume:
        (held, pairs), coupled = _VOLUME_FOOTPRINT, False
        held += _LAPLACIAN_IMAGES * (prior.name == "smooth")
    smaller = uses_smaller_side(frames, bands, coupled)
    side, copies = (frames, 1 + coupled) if smaller else (bands, 1)
    symmetric = is_symmetric(blur.mode_summary, Fourier(grid, settings.precision))
    matrices = (copies * frames * bands + side * (side + 1) / 2) * (0.25 if symmetric else 1)
    # The start, two iterates, the right-hand side and its spectrum; then the splits.
    planes = bands * (5 + 2 * constrained + held) + frames * (5 if split else 1) + matrices
    on_frame = math.prod(frame) * (
        2 * bands + (1.25 + _VOLUME_COPIES * settings.is_volume) * blur.frames
    )
    transforms = bands * (1.3 + 0.3 * constrained + pairs) + frames * (2 if split else 0)
    products = (2 * frames * bands + side**2) * (1 if symmetric else 2.5)
    step = pixels * (transforms * _PAIR_SECONDS + products * _PRODUCT_SECONDS) * itemsize / 4
    seconds = step * steps / thread_count() ** 0.7
    return Resources(int(itemsize * (pixels * planes + on_frame)), seconds)


def _coded_cost(blur: Blur, pixels: int, settings: Settings) -> Resources:
    """The default prior makes the initial estimate, whichever follows it."""
    assert blur.coding is not None
    outputs, inputs = blur.coding.bank_shape(blur.psfs)
    held, pairs = np.max([each.footprint(blur.bands) for each in (settings.prior, Automatic())], 0)
    products = 2 * outputs * inputs + min(outputs, inputs) ** 2 / 2
    bank = outputs * inputs * blur.psfs[0, 0].size
    if blur.coding.shifts(blur.psfs) is not None:
        products, bank = 2 * outputs, 0
    masked = 9 * inputs * (blur.coding.scene_mask is not None and bool(bank))
    planes = blur.bands * (10 + held) + 9 * outputs + masked + products
    transforms = blur.bands * (1.6 + pairs) + 2 * outputs + masked / 2
    step = pixels * (transforms * _PAIR_SECONDS + 2.5 * products * _PRODUCT_SECONDS)
    itemsize, steps = np.dtype(settings.precision).itemsize, _CODED_STEPS + settings.max_iterations
    seconds = step * steps * itemsize / 4 / thread_count() ** 0.7
    return Resources(int(itemsize * pixels * planes + blur.psfs.itemsize * bank), float(seconds))
