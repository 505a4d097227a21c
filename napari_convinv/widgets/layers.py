"""Cubes as napari layers, and layers from anywhere as cubes.

The band axis stays an index; wavelengths and the rest of a cube live in the layer's metadata.
A PSF bank is a hidden 2D thumbnail with the bank in ``metadata["psf"]``, so it adds no slider.
"""

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakSet

import numpy as np
from napari.layers import Image, Points, Shapes

from napari_convinv.cube import AXIS_NAMES, Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io.roles import named_role, usual_axes
from napari_convinv.widgets.coordinates import (
    coordinates,
    placement,
    set_placement,
    stated_axes,
    stated_time_step,
    stated_voxel,
)
from napari_convinv.widgets.overlay import show_wavelength

_KEPT = ("role", "boundary", "synthetic", "record", "noise", "gain", "magnification", "otf_error")
_THUMBNAIL_SIDE = 256
_watched: WeakSet[Any] = WeakSet()


def layer_data(
    cube: Cube, name: str, role: str | None = None, rgb: bool = False
) -> tuple[Any, dict[str, Any], str]:
    """`cube` as napari's ``(data, attributes, "image")``; with `rgb`, its bands as colours.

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
    data, attributes = cube.data, {"name": name, "metadata": metadata, "rgb": rgb}
    place = coordinates(replace(cube, metadata=metadata))
    if metadata.get("role") == "psf":
        metadata["psf"] = data
        attributes |= {key: place[key][-2:] for key in ("scale", "units") if key in place}
        return _thumbnail(data), attributes | {"visible": False, "colormap": "inferno"}, "image"
    if not data.dtype.isnative:
        data = data.astype(data.dtype.newbyteorder("="))
    if rgb:
        data, place = np.moveaxis(data, 0, -1), {key: each[1:] for key, each in place.items()}
    return data, attributes | place, "image"


def add_cube(
    viewer: Any,
    cube: Cube,
    name: str,
    role: str | None = None,
    like: Any = None,
    rgb: bool = False,
    **more: Any,
) -> Any:
    """Add `cube` as a layer that lies over the layer `like`. `more` goes to ``add_image``."""
    data, attributes, _ = layer_data(cube, name, role, rgb)
    watch(viewer)
    data, attributes = fitted_to(viewer, data, attributes, like)
    selected = viewer.layers.selection.active
    layer = viewer.add_image(data, **attributes | more)
    if not layer.visible and selected is not None:
        viewer.layers.selection.active = selected
    return layer


def watch(viewer: Any) -> None:
    """From now on, label the canvas with the wavelength, and keep PSF thumbnails on the images."""
    viewer = getattr(viewer, "__wrapped__", viewer)
    if viewer is None or viewer in _watched:
        return
    _watched.add(viewer)
    show_wavelength(viewer)

    def follow(event: Any) -> None:
        if event.type in ("inserted", "removed", "scale", "translate", "units"):
            _place_thumbnails(viewer.layers)

    viewer.layers.events.connect(follow, position="last")
    _place_thumbnails(viewer.layers)


def fitted_to(
    viewer: Any, data: Any, attributes: dict[str, Any], like: Any = None
) -> tuple[Any, dict[str, Any]]:
    """A new layer's data and attributes, so that it agrees with the images in `viewer`.

    It lies on `like`. A saved result lies on an image of its size, if only one of the two has
    physical units. A PSF's thumbnail lies within the first image.
    """
    images, metadata = _images(viewer.layers) if viewer else [], attributes["metadata"]
    if _is_thumbnail(metadata):
        if not images:
            return data, attributes
        small = _thumbnail(metadata["psf"], layer_shape(images[0])[-2:])
        return small, attributes | placement(images[0], 2)
    is_physical = "units" in attributes
    for each in images if like is None and metadata.get("role") == "result" else ():
        is_as_large = layer_shape(each)[-2:] == metadata["frame"]
        if is_as_large and bool(stated_voxel(_attributes(each), None)) != is_physical:
            like = each
    if like is None:
        return data, attributes
    ndim = data.ndim - attributes["rgb"]
    return data, attributes | placement(like, ndim, labels=attributes["axis_labels"])


def _images(layers: Any) -> list[Any]:
    return [each for each in layers if isinstance(each, Image) and not _is_thumbnail(each.metadata)]


def _place_thumbnails(layers: Any) -> None:
    """Lay each PSF's thumbnail within an image, so that the viewer keeps its extent and units."""
    host = next(iter(_images(layers)), None)
    for layer in [each for each in layers if host and _is_thumbnail(each.metadata)]:
        frame = layer_shape(host)[-2:]
        if np.greater(layer.data.shape, frame).any():
            layer.data = _thumbnail(layer.metadata["psf"], frame)
        set_placement(layer, placement(host, 2))


def _is_thumbnail(metadata: Mapping[str, Any]) -> bool:
    return metadata.get("role") == "psf" and hasattr(metadata.get("psf"), "shape")


def layer_cube(layer: Any) -> Cube:
    """The cube in any image layer, bands first and at full resolution. Lazy data stays lazy."""
    if layer is None:
        raise ConvinvError("No layer is chosen: open an image, then choose it in the list.")
    return data_cube(layer.data, _attributes(layer))


def data_cube(data: Any, attributes: Mapping[str, Any]) -> Cube:
    """The cube in a layer's data and attributes, as napari hands them to a writer."""
    metadata = attributes.get("metadata") or {}
    data = _bands_first(data, attributes)
    if _is_thumbnail(metadata):
        attributes = {}  # Its thumbnail has the coordinates of the image that it lies on.
    ndim, axes = len(data.shape), metadata.get("axes")
    if attributes.get("rgb"):
        axes = "cyx" if ndim == 3 else None
    elif not (isinstance(axes, str) and len(axes) == ndim and set(axes) <= set(AXIS_NAMES)):
        axes = None if "frame" in metadata else stated_axes(attributes, ndim)
        axes = axes or (usual_axes(data.shape) if ndim == 5 else None)
    voxel, scaled = metadata.get("voxel_size_m"), stated_voxel(attributes, axes)
    if scaled:
        voxel = scaled[0] or (voxel and voxel[0]), *scaled[1:]
    # Other plugins copy a layer's metadata to a crop of it, where its coordinates are wrong.
    same_frame = metadata.get("frame") == tuple(data.shape[-2:])
    cube = Cube(
        data,
        pixel_size_m=None if scaled else metadata.get("pixel_size_m"),
        metadata={key: metadata[key] for key in _KEPT if key in metadata},
        axes=axes,
        voxel_size_m=voxel,
        optics=metadata.get("optics", {}) if "frame" in metadata else {},
        header=(metadata.get("header", {}) if same_frame else {})
        | stated_time_step(attributes, axes),
    )
    wavelengths = metadata.get("wavelengths_nm")
    if wavelengths is None or np.size(wavelengths) != cube.data.shape[cube.band_axis]:
        return cube
    return replace(
        cube, wavelengths_nm=wavelengths, unit_assumed=bool(metadata.get("unit_assumed"))
    )


def sigma_of(cube: Cube, metadata: Mapping[str, Any]) -> np.ndarray | None:
    """The standard errors of a layer's cube, if the layer has any that still fit it."""
    sigma = metadata.get("sigma")
    return sigma if isinstance(sigma, np.ndarray) and sigma.shape == cube.data.shape else None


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


def raise_images(viewer: Any, images: Sequence[Any], shown: Sequence[Any] = ()) -> None:
    """Put `images` above all others and below all points and shapes, at a plane that they have.

    Those `shown`, or else all of them, are made visible.
    """
    layers, dims = viewer.layers, viewer.dims
    top = [*images, *(each for each in layers if isinstance(each, Points | Shapes))]
    if list(layers)[-len(top) :] != top:
        selected = layers.selection.active
        for each in top:
            layers.move(layers.index(each), len(layers))
        layers.selection.active = selected
    for layer in shown or images:
        if not layer.visible:
            layer.visible = True
    for axis, (low, high) in enumerate(images[-1].extent.world.T, dims.ndim - images[-1].ndim):
        if axis not in dims.displayed and not low <= dims.point[axis] <= high:
            dims.set_point(axis, np.clip(dims.point[axis], low, high))


def remove_helper(viewer: Any, layer: Any, name: str, selected: Any = None) -> None:
    """Remove `layer` if it is still called `name`, and hand its selection back to `selected`."""
    layers = viewer.layers
    if layer in layers and layer.name == name:
        was_active = layers.selection.active == layer
        layers.remove(layer)
        if was_active and selected is not None and selected in layers:
            layers.selection.active = selected


def _attributes(layer: Any) -> dict[str, Any]:
    names = "metadata", "rgb", "multiscale", "scale", "units", "axis_labels"
    return {name: getattr(layer, name, None) for name in names}


def _bands_first(data: Any, attributes: Mapping[str, Any]) -> Any:
    metadata = attributes.get("metadata") or {}
    if _is_thumbnail(metadata):
        return metadata["psf"]
    if attributes.get("multiscale"):
        data = data[0]
    if not attributes.get("rgb"):
        return data
    if not hasattr(data, "transpose"):
        import dask.array as da

        data = da.from_array(data)
    return data[..., :3].transpose(data.ndim - 1, *range(data.ndim - 1))


def _thumbnail(psf: Any, most: tuple[int, ...] = (_THUMBNAIL_SIDE,) * 2) -> np.ndarray:
    """The core of each PSF on a log scale, in a picture no larger than one PSF or than `most`."""
    bank = psf[(0,) * max(0, len(psf.shape) - 4)] if len(psf.shape) > 4 else psf
    down, across = (1, 1, *bank.shape[:-2])[-2:]
    window = []
    for count, size, room in zip((down, across), bank.shape[-2:], most, strict=True):
        side = max(1, min(size, room, _THUMBNAIL_SIDE) // count)
        window.append(slice(size // 2 - side // 2, size // 2 - side // 2 + side))
    cores = np.nan_to_num(np.abs(np.asarray(bank[(..., *window)])).astype(np.float32))
    cores = cores.reshape(down, across, *cores.shape[-2:])
    picture = cores.swapaxes(1, 2).reshape(down * cores.shape[2], -1)[: most[0], : most[1]]
    return np.log10(np.maximum(picture / (picture.max() or 1), 1e-5))
