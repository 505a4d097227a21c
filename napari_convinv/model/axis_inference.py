"""What the axes of some measurements are, when the settings do not say. All front ends ask here.

What a file records is used. What only shapes and PSFs suggest is never used unasked: the dock
proposes it, and a run offers it as the fix of a diagnostic.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.diagnostics import Diagnostic
from napari_convinv.model.arrays import as_real

MOST_CHANNELS = 4
# Through focus, the outer planes' peaks are below this fraction of the highest, and the peaks rise
# and fall by at most this much more than they must.
_OUT_OF_FOCUS, _RIPPLE = 0.8, 1.5
# Chance is ruled out if the planes beside the focus correlate with it this well; or, since a coarse
# stack's do not, if there are this many planes and the outer peaks are below this fraction.
_CORRELATION, _MANY_PLANES, _FAR_OUT_OF_FOCUS = 0.6, 7, 0.3


def recorded_axes(measurements: Any, psf: Any) -> str | None:
    """A `Cube`'s own letters; None if it has none, or if the PSFs are for multiplexed frames.

    Formats have few letters, so multiplexed frames are saved as channels, times or depths too.
    """
    if not isinstance(measurements, Cube) or (axes := measurements.axes) is None:
        return None
    psfs, shape = as_real(psf, "PSF"), measurements.data.shape
    if len(shape) > 3:
        bank = psfs.shape[:-3] if "z" in axes else psfs.shape[:-2][-2:]
        is_multiplexed = "k" not in axes and len(bank) == 2 and min(bank) > 1
        return axes.replace("c", "k") if is_multiplexed else axes
    if axes == "zyx" and shape[0] > 1 and _is_one_volume(psf):
        return axes
    if axes == "kyx" or shape[0] == 1 or psfs.ndim in (4, 6):
        return None
    if psfs.ndim != 3 or len(psfs) != shape[0]:
        return axes
    if axes == "cyx" and _are_channels(measurements, psf):
        return axes
    has_depth = measurements.voxel_size_m and measurements.voxel_size_m[0]
    return "zyx" if axes == "zyx" and (has_depth or is_through_focus(psfs)) else None


def suggested_axes(measurements: Cube, psf: Cube | None) -> str | None:
    """The likeliest letters, from the file or else from the shapes and the PSFs.

    None stands for a plain stack of multiplexed frames.
    """
    shape = measurements.data.shape
    if measurements.axes:
        recorded = recorded_axes(measurements, psf) if psf else measurements.axes
        return None if shape[:-2] == (1,) else recorded
    if psf is None:
        return None if len(shape) == 3 else usual_axes(shape)
    outer = psf.data.shape[:-2]
    is_3d = len(outer) == 1 and is_through_focus(np.asarray(psf.data))
    is_3d |= "z" in (psf.axes or "") and bool(psf.voxel_size_m)
    if len(shape) == 3 and outer == (1,) and 1 < shape[0] <= MOST_CHANNELS:
        return "cyx"
    if len(shape) == 3:
        # No other reading fits a stack of PSFs that cannot be shared among the planes.
        is_3d |= len(outer) == 1 and outer[0] > 1 and outer[0] % shape[0] > 0
        return (
            "zyx" if shape[0] > 2 and (_is_one_volume(psf) or (is_3d and not outer[1:])) else None
        )
    if not is_3d and outer[-2:][0] == shape[1]:
        return "tkyx"
    return "tcyx" if outer == (1,) else usual_axes(shape)


def _are_channels(measurements: Cube, psf: Any) -> bool:
    """Whether as many planes and PSFs are channels by their labels, and no views of one image."""
    if not (isinstance(psf, Cube) and psf.axes == "cyx"):
        return False
    both = measurements.channels, psf.channels
    names = [{each.name.casefold() for each in channels} - {""} for channels in both]
    has_colours = any(len({each.emission_nm for each in channels}) > 1 for channels in both)
    return has_colours or (names[0] == names[1] and len(names[0]) > 1)


def _is_one_volume(psf: Any) -> bool:
    """Whether `psf` says that it is the 3D PSF of a single channel."""
    return isinstance(psf, Cube) and psf.axes == "czyx" and len(psf.data) == 1


def usual_axes(shape: Sequence[int]) -> str:
    """The likeliest letters for a microscope's stack of three to five axes that names none."""
    if len(shape) == 4 and min(shape[:2]) <= MOST_CHANNELS:
        return "czyx" if shape[0] <= shape[1] else "zcyx"
    return {3: "zyx", 4: "tzyx"}.get(len(shape), "tczyx")


def diagnose_merging(measurements: Any, data: Any, psf: Any) -> Iterator[Diagnostic]:
    """For planes `data` that a stack of as many PSFs merges into one, if that seems unmeant."""
    psfs, count = psf if isinstance(psf, Cube) else as_real(psf, "PSF"), len(data)
    shape = psfs.data.shape if isinstance(psfs, Cube) else psfs.shape
    if len(shape) != 3 or shape[0] != count or count == 1:
        return
    merged = f"The {count} planes were taken as measurements of one image, and merged."
    meant = "If the merging is meant, set it to 'kyx'."
    if suggested_axes(Cube(data), psfs if isinstance(psfs, Cube) else Cube(psfs)) == "zyx":
        found = "But the PSFs look like one spot through focus: for a z-stack set axes to 'zyx'."
        yield Diagnostic("planes-merged", "error", f"{merged} {found} {meant}", {"axes": "zyx"})
    elif isinstance(measurements, Cube) and measurements.axes == "cyx":
        found = (
            "But the file calls them channels: to solve each with its own PSF set axes to 'cyx'."
        )
        yield Diagnostic("planes-merged", "warning", f"{merged} {found} {meant}", {"axes": "cyx"})


def is_through_focus(stack: np.ndarray) -> bool:
    """Whether the planes of `stack` look like one spot that comes into focus and leaves it."""
    peaks = stack.max((1, 2)).astype(float)
    focus, outer = int(peaks.argmax()), max(peaks[0], peaks[-1])
    if not outer < _OUT_OF_FOCUS * peaks[focus] or peaks[focus] <= 0:
        return False
    if np.abs(np.diff(peaks)).sum() >= _RIPPLE * (2 * peaks[focus] - peaks[0] - peaks[-1]):
        return False
    if len(stack) >= _MANY_PLANES and outer < _FAR_OUT_OF_FOCUS * peaks[focus]:
        return True
    near = stack[focus - 1 : focus + 2].reshape(3, -1).astype(float)
    norms = np.linalg.norm(near, axis=1)
    return bool(np.min(near @ near[1] / (norms * norms[1] + 1e-300)) > _CORRELATION)
