"""Cubes as napari layers, and layers from anywhere as cubes.

The band axis stays an index; wavelengths and the rest of a cube live in the layer's metadata.
A PSF bank is a hidden 2D thumbnail with the bank in ``metadata["psf"]``, so it adds no slider.
"""

import uuid
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Points, Shapes

from napari_convinv.cube import AXIS_NAMES, Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io.roles import named_role, usual_axes
from napari_convinv.widgets.overlay import show_wavelength

_KEPT = ("role", "boundary", "synthetic", "record", "noise", "gain", "magnification")
_THUMBNAIL_SIDE = 256


def layer_data(cube: Cube, name: str, role: str | None = None) -> tuple[Any, dict[str, Any], str]:
    """`cube` as napari's ``(data, attributes, "image")``.

    `role` replaces the cube's own: "scene", "truth", "measurements", "psf", "result" or "view".
    """
    metadata = cube.metadata | {
        "wavelengths_nm": cube.wavelengths_nm,
        "pixel_size_m": cube.pixel_size_m,
        "unit_assumed": cube.unit_assumed,
        "axes": cube.axes,
        "voxel_size_m": cube.voxel_size_m,
        "optics": cube.optics,
        "header": cube.header,
        "frame": tuple(cube.data.shape[-2:]),
    }
    if role:
        metadata["role"] = role
    data, attributes = cube.data, {"name": name, "metadata": metadata, "rgb": False}
    if metadata.get("role") == "psf":
        metadata["psf"] = data
        return _thumbnail(data), attributes | {"visible": False, "colormap": "inferno"}, "image"
    if not data.dtype.isnative:
        data = data.astype(data.dtype.newbyteorder("="))
    return data, attributes, "image"


def add_cube(
    viewer: Any, cube: Cube, name: str, role: str | None = None, like: Any = None, **more: Any
) -> Any:
    """Add `cube` as a layer that lies over the layer `like`. `more` goes to ``add_image``."""
    data, attributes, _ = layer_data(cube, name, role)
    if like is not None and "psf" not in attributes["metadata"]:
        attributes |= placement(like, data.ndim)
    selected = viewer.layers.selection.active
    layer = viewer.add_image(data, **attributes | more)
    if not layer.visible and selected is not None:
        viewer.layers.selection.active = selected
    show_wavelength(viewer)
    return layer


def placement(like: Any, ndim: int, corner: tuple[int, ...] = (0, 0)) -> dict[str, Any]:
    """The transforms that put a layer's first pixel on the pixel `corner` of the layer `like`."""
    lead = ndim - 2
    rotate, affine = np.eye(ndim), np.eye(ndim + 1)
    rotate[lead:, lead:] = np.asarray(like.rotate)[-2:, -2:]
    affine[lead:, lead:] = np.asarray(like.affine.affine_matrix)[-3:, -3:]
    scale = np.asarray(like.scale)[-2:]
    shift = np.asarray(like.translate)[-2:] + rotate[lead:, lead:] @ (scale * corner[-2:])
    # Other axes keep their spacing too, or the two layers would not share the sliders' steps.
    own = max(0, ndim - like.ndim)
    shared = slice(like.ndim - ndim + own, -2)
    start = like.translate + np.multiply(like.scale, ((0,) * like.ndim + corner)[-like.ndim :])
    return {
        "scale": [*[1] * own, *like.scale[shared], *scale],
        "translate": [*[0] * own, *start[shared], *shift],
        "units": [*["pixel"] * own, *like.units[shared], *like.units[-2:]],
        "rotate": rotate,
        "affine": affine,
    }


def layer_cube(layer: Any) -> Cube:
    """The cube in any image layer, bands first and at full resolution. Lazy data stays lazy."""
    if layer is None:
        raise ConvinvError("No layer is chosen: open an image, then choose it in the list.")
    return data_cube(layer.data, _attributes(layer))


def data_cube(data: Any, attributes: Mapping[str, Any]) -> Cube:
    """The cube in a layer's data and attributes, as napari hands them to a writer."""
    metadata = attributes.get("metadata") or {}
    data = _bands_first(data, attributes)
    ndim, axes = len(data.shape), metadata.get("axes")
    if attributes.get("rgb"):
        axes = "cyx" if ndim == 3 else None
    elif not (isinstance(axes, str) and len(axes) == ndim and set(axes) <= set(AXIS_NAMES)):
        axes = usual_axes(data.shape) if ndim == 5 else None
    # Other plugins copy a layer's metadata to a crop of it, where its coordinates are wrong.
    same_frame = metadata.get("frame") == tuple(data.shape[-2:])
    cube = Cube(
        data,
        pixel_size_m=metadata.get("pixel_size_m"),
        metadata={key: metadata[key] for key in _KEPT if key in metadata},
        axes=axes,
        voxel_size_m=metadata.get("voxel_size_m"),
        optics=metadata.get("optics", {}) if "frame" in metadata else {},
        header=metadata.get("header", {}) if same_frame else {},
    )
    wavelengths = metadata.get("wavelengths_nm")
    if wavelengths is None or np.size(wavelengths) != cube.data.shape[cube.band_axis]:
        return cube
    return replace(
        cube, wavelengths_nm=wavelengths, unit_assumed=bool(metadata.get("unit_assumed"))
    )


def layer_array(layer: Any) -> Any:
    """The data of the layer's cube, unchecked: it may be complex, or have any dimensions."""
    return _bands_first(layer.data, _attributes(layer))


def layer_shape(layer: Any) -> tuple[int, ...]:
    """The shape of the layer's cube; a single image is one band."""
    shape = tuple(layer_array(layer).shape)
    return (1, *shape) if len(shape) == 2 else shape


def layer_role(layer: Any) -> str | None:
    """The role that a layer was given, or else the one that its name suggests."""
    role = layer.metadata.get("role")
    if isinstance(role, str):
        return role
    named = named_role(layer.name)
    # Words such as "raw" are too common in layers' names to outrank their sizes.
    return None if named == "measurements" else named


def new_problem() -> dict[str, str]:
    """Metadata for layers that belong together, so that they are not paired with others."""
    return {"problem": uuid.uuid4().hex}


def layer_files(layer: Any) -> list[str]:
    """The files that a layer was opened from."""
    return [layer.source.path] if layer.source.path else list(layer.metadata.get("files", ()))


def raise_image(viewer: Any, layer: Any) -> None:
    """Show `layer` above all images and below all points and shapes, at a plane that it has."""
    layers, dims = viewer.layers, viewer.dims
    marks = [each for each in layers if isinstance(each, Points | Shapes)]
    if list(layers)[-len(marks) - 1 :] != [layer, *marks]:
        selected = layers.selection.active
        for each in (layer, *marks):
            layers.move(layers.index(each), len(layers))
        layers.selection.active = selected
    if not layer.visible:
        layer.visible = True
    for axis, (low, high) in enumerate(layer.extent.world.T, dims.ndim - layer.ndim):
        if axis not in dims.displayed and not low <= dims.point[axis] <= high:
            dims.set_point(axis, np.clip(dims.point[axis], low, high))


def _attributes(layer: Any) -> dict[str, Any]:
    return {name: getattr(layer, name, None) for name in ("metadata", "rgb", "multiscale")}


def _bands_first(data: Any, attributes: Mapping[str, Any]) -> Any:
    metadata = attributes.get("metadata") or {}
    if metadata.get("role") == "psf" and hasattr(metadata.get("psf"), "shape"):
        return metadata["psf"]
    if attributes.get("multiscale"):
        data = data[0]
    if not attributes.get("rgb"):
        return data
    if not hasattr(data, "transpose"):
        import dask.array as da

        data = da.from_array(data)
    return data[..., :3].transpose(data.ndim - 1, *range(data.ndim - 1))


def _thumbnail(psf: Any) -> np.ndarray:
    """The core of each PSF on a log scale, in a picture no larger than one PSF."""
    bank = psf[(0,) * max(0, len(psf.shape) - 4)] if len(psf.shape) > 4 else psf
    down, across = (1, 1, *bank.shape[:-2])[-2:]
    window = []
    for count, size in zip((down, across), bank.shape[-2:], strict=True):
        side = max(1, min(size, _THUMBNAIL_SIDE) // count)
        window.append(slice(size // 2 - side // 2, size // 2 - side // 2 + side))
    cores = np.nan_to_num(np.abs(np.asarray(bank[(..., *window)])).astype(np.float32))
    cores = cores.reshape(down, across, *cores.shape[-2:])
    picture = cores.swapaxes(1, 2).reshape(down * cores.shape[2], -1)
    return np.log10(np.maximum(picture / (picture.max() or 1), 1e-5))
