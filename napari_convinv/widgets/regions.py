"""What the user drew, in the pixels of an image layer."""

from typing import Any

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.widgets.layers import layer_array, layer_shape

_ELLIPSE_POINTS = 90


def bounding_region(mask: np.ndarray) -> tuple[slice, slice]:
    """The rows and columns that hold every pixel of `mask`."""
    rows, cols = np.flatnonzero(mask.any(1)), np.flatnonzero(mask.any(0))
    if not rows.size:
        raise ConvinvError("The region covers no pixel: draw a rectangle on the measurements.")
    return slice(int(rows[0]), int(rows[-1]) + 1), slice(int(cols[0]), int(cols[-1]) + 1)


def region_mask(drawn: Any, image: Any) -> np.ndarray:
    """The (rows, cols) pixels of the layer `image` inside the Shapes or Labels layer `drawn`."""
    frame = layer_shape(image)[-2:]
    to_image = np.linalg.solve(_to_world(image), _to_world(drawn))
    if hasattr(drawn, "shape_type"):
        from skimage.draw import polygon2mask

        mask = np.zeros(frame, bool)
        for kind, corners in zip(drawn.shape_type, drawn.data, strict=True):
            if kind not in ("line", "path"):
                outline = _outline(kind, corners[:, -2:])
                mask |= polygon2mask(frame, outline @ to_image[:2, :2].T + to_image[:2, 2])
        return mask
    from scipy.ndimage import affine_transform

    painted = np.asarray(layer_array(drawn)) != 0
    painted = painted.reshape(-1, *painted.shape[-2:]).any(0)
    to_drawn = np.linalg.inv(to_image)
    return affine_transform(painted, to_drawn, output_shape=frame, order=0, mode="grid-constant")


def _to_world(layer: Any) -> np.ndarray:
    """The 3 x 3 matrix that takes a layer's rows and columns to the world's."""
    lead = (0,) * (layer.ndim - 2)
    origin, down, across = (
        np.array(layer.data_to_world((*lead, *point))[-2:]) for point in ((0, 0), (1, 0), (0, 1))
    )
    return np.vstack([np.column_stack([down - origin, across - origin, origin]), [0, 0, 1]])


def _outline(kind: str, corners: np.ndarray) -> np.ndarray:
    if kind != "ellipse":
        return corners
    angles = np.linspace(0, 2 * np.pi, _ELLIPSE_POINTS, endpoint=False)[:, None]
    first, second = (corners[1] - corners[0]) / 2, (corners[3] - corners[0]) / 2
    return corners.mean(0) + np.cos(angles) * first + np.sin(angles) * second
