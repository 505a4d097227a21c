"""The frame's edges: what the scene seems to be beyond them, and first guesses at what is unseen.

Every function takes the PSFs as `Blur.edge_profiles`.
"""

import numpy as np
from scipy import ndimage

from napari_convinv.tuning import Fitted

Array = np.ndarray

DARK_EDGE_THRESHOLD: Fitted[float] = 0.6
"""An edge is dark if dividing by the predicted falloff leaves under this fraction of its gradient
energy. More finds more dark edges."""
LEAST_FALLOFF: Fitted[float] = 0.1
"""A floor on that falloff. More brightens the initial estimate less at a dark edge."""
FAINT_EDGE: Fitted[float] = 0.1
"""Of the brightest edge, below which an edge need not fall off. More finds more dark borders."""
SEAM_THRESHOLD: Fitted[float] = 3.0
"""The step between opposite edges, over the steps beside it. More finds fewer seams."""
SEAM_LEAST_BLUR: Fitted[float] = 0.5
"""A PSF's two neighbours over its peak, below which a sharp step may be real. Likewise."""
# So many outer pixels show whether an edge falls off into darkness.
_DEPTH = 3


def dark_edges(profiles: Array, spread: Array) -> tuple[Array, Array]:
    """Test whether the scene is dark before and after one axis, by the edge response of the PSFs.

    `profiles` are the measurements' means across the axis, ``(K, size)``, and `spread` is its edge
    profile. Returns the two answers, and the fraction of its flux that each pixel then keeps.
    """
    dark, falloff = np.zeros(2, bool), np.ones_like(profiles)
    size, length = profiles.shape[1], spread.shape[-1]
    response = np.cumsum(np.pad(spread + 1e-30, ((0, 0), (0, 0), (1, 0))), -1)
    first, last = response / response[..., -1:]
    places = np.arange(size) + length // 2 + 1
    fractions = first[:, np.minimum(places, length)], 1 - last[:, np.maximum(places - size, 0)]
    for end, outer in enumerate((np.s_[:, :_DEPTH], np.s_[:, -_DEPTH:])):
        fraction = np.maximum(fractions[end], LEAST_FALLOFF)
        before, after = (np.sum(np.diff(p[outer]) ** 2) for p in (profiles, profiles / fraction))
        if size > 4 * _DEPTH and after < DARK_EDGE_THRESHOLD * before:
            dark[end] = True
            falloff *= fraction
    return dark, falloff


def dark_sides(profiles: list[Array], spreads: list[Array]) -> tuple[bool, ...]:
    """`dark_edges` for the top, bottom, left and right together. One alone may be chance.

    If two or more are dark and the others too faint to matter, all four count as dark.
    """
    dark = np.concatenate([dark_edges(*axis)[0] for axis in zip(profiles, spreads, strict=True)])
    levels = np.concatenate([np.abs(axis[:, [0, -1]]).mean(0) for axis in profiles])
    if dark.sum() < 2:
        return (False,) * 4
    return (True,) * 4 if np.all(dark | (levels < FAINT_EDGE * levels.max())) else (*dark.tolist(),)


def has_seam(lines: Array, spread: Array) -> bool:
    """Whether opposite edges meet in a step that no blur has spread, so that they do not wrap.

    `lines` are the last two and the first two lines of the frame along one axis, ``(4, ...)``.
    """
    steps = np.diff(lines, axis=0).reshape(3, -1)
    before, step, after = np.where(np.isnan(steps), 0, steps)
    if step @ step <= SEAM_THRESHOLD**2 * max(before @ before, after @ after):
        return False
    spread = np.pad(spread[0], ((0, 0), (1, 1)))
    middle = spread.shape[1] // 2
    blur = np.min((spread[:, middle - 1] + spread[:, middle + 1]) / (spread.max(1) + 1e-30))
    is_sharp = (before + after) @ step < blur / 4 * (step @ step)
    return bool(is_sharp and blur > SEAM_LEAST_BLUR)


def guess_illuminated(
    images: Array, spreads: list[Array], grid: tuple[int, ...]
) -> tuple[Array, Array]:
    """Where on the grid the scene seems to be lit, and `images` with the falloff divided out."""
    illuminated, flattened = np.ones(grid, bool), images.copy()
    for axis, spread in enumerate(spreads):
        others = tuple(other + 1 for other in range(len(grid)) if other != axis)
        dark, falloff = dark_edges(images.mean(others, dtype=float), spread)
        flattened /= np.expand_dims(falloff, others)
        after, before = np.array_split(illuminated.swapaxes(0, axis)[falloff.shape[1] :], 2)
        before &= ~dark[0]
        after &= ~dark[1]
    return illuminated, flattened


def fill_missing(images: Array, valid: Array) -> Array:
    """Nearest-neighbour inpainting of each of `images` where it is not `valid`."""
    filled = images.copy()
    for image, known in zip(filled, valid, strict=True):
        if not known.any():
            image[...] = images[valid].mean()
        elif not known.all():
            nearest = ndimage.distance_transform_edt(~known, None, False, True)
            image[...] = image[tuple(nearest)]
    return filled


def extend(images: Array, grid: tuple[int, ...]) -> Array:
    """Periodic extension over the margins: a cross-fade of the two edges' mirror images."""
    for axis, size in enumerate(grid, 1):
        images = images.swapaxes(axis, -1)
        length, margin = images.shape[-1], size - images.shape[-1]
        if margin:
            mirrored = np.pad(images, [(0, 0)] * len(grid) + [(margin, margin)], mode="symmetric")
            fade = np.sin(np.pi / 2 * (np.arange(margin) + 0.5) / margin) ** 2
            fade = fade.astype(images.dtype)
            blend = (1 - fade) * mirrored[..., length + margin :] + fade * mirrored[..., :margin]
            images = np.concatenate([images, blend], axis=-1)
        images = images.swapaxes(axis, -1)
    return np.ascontiguousarray(images)
