"""Layers that are the channels of one image, as ``add_image(channel_axis=...)`` leaves them."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Image

from napari_convinv.cube import Channel, Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.widgets.coordinates import has_depth_scale
from napari_convinv.widgets.layers import layer_cube, layer_role, layer_shape


def channel_layers(viewer: Any, layer: Any) -> list[Any]:
    """The channels of the image that `layer` shows, lowest first; `layer` alone if it has none.

    They share a grid and a file, differ in colour, and all but one are blended additively.
    """
    if layer is None:
        return []
    alike = [each for each in viewer.layers if each == layer or _are_alike(each, layer)]
    colours = {each.colormap.name for each in alike}
    if sum(not is_additive(each) for each in alike) <= 1 and len(colours) == len(alike):
        return alike
    images: list[list[Any]] = [[]]
    for each in alike:
        if not is_additive(each) or each.colormap.name in (c.colormap.name for c in images[-1]):
            images.append([])
        images[-1].append(each)
    return next((channels for channels in images if layer in channels), [layer])


def is_additive(layer: Any) -> bool:
    return str(layer.blending) == "additive"


def channel_axes(layer: Any, letters: str | None, psf: Cube | None) -> str:
    """The letters of one channel's layer: those given, unless they count channels or frames."""
    outer = layer_shape(layer)[:-2]
    if outer == (1,):
        return "yx"
    if letters and not set(letters) & set("ck"):
        return letters
    is_planar = psf is not None and (psf.data.shape[:-2] == (1,) or psf.axes == "cyx")
    return (
        "tyx"
        if len(outer) == 1 and is_planar and not has_depth_scale(layer)
        else "tzyx"[-layer.ndim :]
    )


def stacked_channels(layers: Sequence[Any], letters: str, with_values: bool = True) -> Cube:
    """The `layers`, each with axes of these `letters`, along a first axis c. Lazy data stays so."""
    cubes = [layer_cube(layer) for layer in layers]
    arrays = [cube.data[0] if letters == "yx" else cube.data for cube in cubes]
    data: Any
    if not with_values:
        data = np.broadcast_to(np.float32(0), (len(arrays), *arrays[0].shape))
    elif all(isinstance(array, np.ndarray) for array in arrays):
        data = np.stack(arrays)
    else:
        import dask.array as da

        data = da.stack([da.asarray(array) for array in arrays])
    stack = replace(cubes[0], data=data, axes="c" + letters, wavelengths_nm=None)
    return stack.with_channels([layer_channel(layer) for layer in layers])


def layer_channel(layer: Any) -> Channel:
    """What a channel's layer says of it. Its colour is the brightest of its colormap."""
    brightest = np.round(255 * np.asarray(layer.colormap.colors[-1][:3])).astype(np.uint8)
    colour = "#" + bytes(brightest).hex() if np.ptp(brightest) else None
    return layer_cube(layer).channels[0]._replace(name=layer.name, colour=colour)


def psf_stack(psf: Cube, blurred: int, counts: Collection[int]) -> np.ndarray:
    """A layer's PSFs of `blurred` axes: one for all channels, or one of the `counts` of them."""
    data = np.asarray(psf.data)
    if psf.axes and "z" in psf.axes:
        data = np.moveaxis(data, psf.axes.index("z"), -3)
    elif psf.axes == "cyx" and len(data) in counts:
        data = data[:, None]
    psfs = data.reshape(-1, *data.shape[-blurred:])
    if len(psfs) not in (1, *counts):
        raise ConvinvError(
            f"The PSF has shape {psf.data.shape}, and the image {max(counts)} channels in "
            f"{blurred}D: choose one PSF, or a stack with one for each channel."
        )
    return psfs


def stacked_psfs(psfs: Sequence[np.ndarray]) -> np.ndarray:
    """PSFs of any sizes as one array, padded with zeros so that their origins coincide."""
    shape = np.max([psf.shape for psf in psfs], 0)
    stack = np.zeros((len(psfs), *shape), np.result_type(*psfs, np.float32))
    for place, psf in zip(stack, psfs, strict=True):
        start = shape // 2 - np.array(psf.shape) // 2
        place[tuple(map(slice, start, start + psf.shape))] = psf
    return stack


def _are_alike(one: Any, other: Any) -> bool:
    pair = one, other
    if not all(isinstance(each, Image) and not each.rgb for each in pair):
        return False
    return (
        all(layer_role(each) in (None, "measurements", "beads") for each in pair)
        and (layer_role(one) == "beads") == (layer_role(other) == "beads")
        and layer_shape(one) == layer_shape(other)
        and one.source.path == other.source.path
        and one.metadata.get("problem") == other.metadata.get("problem")
        and np.array_equal([one.scale, one.translate], [other.scale, other.translate])
    )
