"""The open boundary: how wide a margin the unseen scene needs, and a first guess at it."""

import numpy as np
from scipy import ndimage

from napari_convinv.model.fourier import fast_size
from napari_convinv.model.psf import Survey

# The margins on opposite sides share pixels only where under this share of any PSF falls.
_FAINT = 0.02


def open_grid(frame: tuple[int, int], survey: Survey) -> tuple[int, int]:
    """The frame plus margins: no light wraps from the frame onto itself."""
    sizes = []
    for size, light in zip(frame, (survey.row_light, survey.col_light), strict=True):
        light = light.reshape(-1, light.shape[-1])
        offsets = np.abs(np.arange(light.shape[1]) - light.shape[1] // 2)
        order = np.argsort(-offsets, kind="stable")
        beyond = np.cumsum(light[:, order], axis=1)
        bright = (beyond > _FAINT * beyond[:, -1:]).any(0)
        margin = max(offsets[light.any(0)].max(), 2 * offsets[order][bright].max())
        sizes.append(fast_size(size + int(margin)) if margin else size)
    return sizes[0], sizes[1]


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


def extend(images: np.ndarray, grid: tuple[int, int]) -> np.ndarray:
    """`images` continued over the margins, fading from each edge's mirror image to the other's."""
    for axis, size in zip((1, 2), grid, strict=True):
        images = images.swapaxes(axis, 2)
        seen, margin = images.shape[2], size - images.shape[2]
        if margin:
            mirrored = np.pad(images, ((0, 0), (0, 0), (margin, margin)), mode="symmetric")
            fade = (np.sin(np.pi / 2 * (np.arange(margin) + 0.5) / margin) ** 2).astype(
                images.dtype
            )
            blend = (1 - fade) * mirrored[..., seen + margin :] + fade * mirrored[..., :margin]
            images = np.concatenate([images, blend], axis=2)
        images = images.swapaxes(axis, 2)
    return np.ascontiguousarray(images)
