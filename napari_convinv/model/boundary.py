"""The open boundary: how wide a margin the unseen scene needs, and a first guess at it."""

import math

import numpy as np
from scipy import fft, ndimage

from napari_convinv import tuning
from napari_convinv.model.fourier import fast_size
from napari_convinv.model.psf import Survey

# So many outer pixels show whether a side fades into darkness.
_DEPTH = 3
# An overlap is twice the distance beyond which this share of any PSF's light falls.
_TAIL, _LEAST_OVERLAP = 0.05, 32


def open_grid(frame: tuple[int, ...], survey: Survey) -> tuple[int, ...]:
    """The frame plus margins: no light wraps from the frame onto itself."""
    sizes = []
    for axis, size, light in zip(range(-len(frame), 0), frame, survey.lights, strict=True):
        light = light.reshape(-1, light.shape[-1])
        offsets = np.abs(np.arange(light.shape[1]) - light.shape[1] // 2)
        order = np.argsort(-offsets, kind="stable")
        beyond = np.cumsum(light[:, order], axis=1)
        bright = (beyond > tuning.FAINT_TAIL * beyond[:, -1:]).any(0)
        margin = max(offsets[light.any(0)].max(), 2 * offsets[order][bright].max())
        fast = fast_size if axis >= -2 else fft.next_fast_len
        sizes.append(int(fast(size + int(margin))) if margin else size)
    return tuple(sizes)


def overlap_for(survey: Survey, count: int) -> int:
    """How far parts of a frame that are solved apart should overlap, for the first `count` PSFs."""
    reach = 0
    for light in survey.lights[-2:]:
        light = light.reshape(-1, light.shape[-1])[:count]
        offsets = np.abs(np.arange(light.shape[1]) - light.shape[1] // 2)
        beyond = light @ (offsets[:, None] > np.arange(offsets.max() + 1))
        reach = max(reach, int(np.argmax((beyond <= _TAIL * light.sum(1)[:, None]).all(0))))
    return max(_LEAST_OVERLAP, 16 * math.ceil(2 * reach / 16))


def edge_light(survey: Survey) -> list[np.ndarray]:
    """For each axis, how each measurement spreads light along it at its ends: ``(2, K, size)``."""
    grids = (np.array(light.sum(-2), ndmin=4) for light in survey.lights)
    return [grid.mean(0 if axis else 1)[[0, -1]] for axis, grid in enumerate(grids)]


def dark_ends(profiles: np.ndarray, light: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether the scene seems dark before and after an axis; and the light each pixel then keeps.

    `profiles` are the measurements' means across the axis, and `light` is its `edge_light`.
    Towards darkness, the measurements fade in a way that the PSFs predict.
    """
    dark, kept = np.zeros(2, bool), np.ones_like(profiles)
    size, length = profiles.shape[1], light.shape[-1]
    reached = np.cumsum(np.pad(light + 1e-30, ((0, 0), (0, 0), (1, 0))), -1)
    first, last = reached / reached[..., -1:]
    places = np.arange(size) + length // 2 + 1
    shares = first[:, np.minimum(places, length)], 1 - last[:, np.maximum(places - size, 0)]
    for end, outer in enumerate((np.s_[:, :_DEPTH], np.s_[:, -_DEPTH:])):
        share = np.maximum(shares[end], tuning.LEAST_KEPT)
        before, after = (np.sum(np.diff(p[outer]) ** 2) for p in (profiles, profiles / share))
        if size > 4 * _DEPTH and after < tuning.DARK_UNEXPLAINED * before:
            dark[end] = True
            kept *= share
    return dark, kept


def is_framed(profiles: list[np.ndarray], lights: list[np.ndarray]) -> bool:
    """Whether two or more sides fade into darkness, and any other is too faint to matter."""
    fades = np.concatenate([dark_ends(*axis)[0] for axis in zip(profiles, lights, strict=True)])
    levels = np.concatenate([np.abs(axis[:, [0, -1]]).mean(0) for axis in profiles])
    return bool(fades.sum() >= 2 and np.all(fades | (levels < tuning.FAINT_SIDE * levels.max())))


def has_seam(images: np.ndarray, lights: list[np.ndarray]) -> bool:
    """Whether opposite sides meet in a step that no blur has spread, so that they do not wrap."""
    for axis, light in zip((-2, -1), lights[-2:], strict=True):
        if images.shape[axis] < 4 * _DEPTH or images.size < 100 * _DEPTH:
            continue
        before, step, after = np.diff(
            np.moveaxis(images.take([-2, -1, 0, 1], axis), axis, 0), axis=0
        )
        before, step, after = (np.nan_to_num(x).ravel() for x in (before, step, after))
        spread = np.pad(light[0], ((0, 0), (1, 1)))
        middle = spread.shape[1] // 2
        shared = np.min((spread[:, middle - 1] + spread[:, middle + 1]) / (spread.max(1) + 1e-30))
        is_steep = step @ step > tuning.SEAM_STEP**2 * max(before @ before, after @ after)
        is_sharp = (before + after) @ step < shared / 4 * (step @ step)
        if is_steep and is_sharp and shared > tuning.SEAM_SHARED:
            return True
    return False


def guess_lit(
    images: np.ndarray, lights: list[np.ndarray], grid: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Where on the grid the scene seems to be lit, and `images` as if it were lit everywhere."""
    lit, evened = np.ones(grid, bool), images.copy()
    for axis, light in enumerate(lights):
        others = tuple(other + 1 for other in range(len(grid)) if other != axis)
        dark, kept = dark_ends(images.mean(others, dtype=float), light)
        evened /= np.expand_dims(kept, others)
        after, before = np.array_split(lit.swapaxes(0, axis)[kept.shape[1] :], 2)
        before &= ~dark[0]
        after &= ~dark[1]
    return lit, evened


def fill_missing(images: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """`images` with each missing pixel copied from the nearest valid one of its image."""
    filled = images.copy()
    for image, known in zip(filled, valid, strict=True):
        if not known.any():
            image[...] = images[valid].mean()
        elif not known.all():
            nearest = ndimage.distance_transform_edt(~known, None, False, True)
            image[...] = image[tuple(nearest)]
    return filled


def extend(images: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    """`images` continued over the margins, fading from each edge's mirror image to the other's."""
    for axis, size in enumerate(grid, 1):
        images = images.swapaxes(axis, -1)
        seen, margin = images.shape[-1], size - images.shape[-1]
        if margin:
            mirrored = np.pad(images, [(0, 0)] * len(grid) + [(margin, margin)], mode="symmetric")
            fade = (np.sin(np.pi / 2 * (np.arange(margin) + 0.5) / margin) ** 2).astype(
                images.dtype
            )
            blend = (1 - fade) * mirrored[..., seen + margin :] + fade * mirrored[..., :margin]
            images = np.concatenate([images, blend], axis=-1)
        images = images.swapaxes(axis, -1)
    return np.ascontiguousarray(images)
