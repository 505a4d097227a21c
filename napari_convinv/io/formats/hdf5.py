"""HDF5, with the conventions of NetCDF-4, dimension scales, NeXus, HyperSpy and CARTA."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_convinv.io.dataset import Dataset, Standing
from napari_convinv.io.formats.cf import as_text, netcdf_fill
from napari_convinv.io.formats.hdf5_links import Link, is_partly_written, links_in, open_file
from napari_convinv.io.formats.variables import Variable, axis_letter, interpret
from napari_convinv.io.stamp import KEY
from napari_convinv.io.units import Spectrum, is_length, to_metres


def scan(path: Path) -> list[Dataset]:
    """The images in every group, each once however many names it has."""
    with open_file(path) as file:
        names: dict[Any, list[Link]] = {}
        for link in links_in(path, file):
            names.setdefault(link.dataset.name if link.node is None else link.node.id, []).append(
                link
            )
        default = _default_group(file)
        variables = [each for links in names.values() for each in _variables(links, default)]
        attributes = _attributes(file)
    return interpret(variables, attributes.get(KEY), attributes)


def _default_group(file: h5py.File) -> Any:
    """The group to which NeXus's ``default`` attributes lead, if it has a signal."""
    group = file
    for _ in range(4):
        inner = group.get(as_text(group.attrs.get("default", "")) or ".")
        group = inner if isinstance(inner, h5py.Group) else group
    return group if "signal" in group.attrs else None


def _is_signal(link: Link) -> bool:
    marked = link.node is not None and as_text(link.node.attrs.get("signal")) == "1"
    return marked or as_text(link.group.attrs.get("signal")) == link.dataset.name.rpartition("/")[2]


def _variables(links: list[Link], default: Any) -> list[Variable]:
    """An image under the name that says most. A vector may be a coordinate under any of its own."""
    if len(links[0].dataset.shape) == 1:
        return [_variable(link) for link in links]
    best = max(links, key=lambda link: _is_signal(link) * (1 + (link.group == default)))
    main = _is_signal(best) and (default is None or best.group == default)
    aliases = tuple(link.dataset.name for link in links if link is not best)
    standing = Standing.MAIN if main else Standing.PLAIN
    return [
        _variable(best._replace(dataset=replace(best.dataset, standing=standing, aliases=aliases)))
    ]


def _attributes(node: h5py.HLObject) -> dict[str, Any]:
    attributes = {}
    for key in set(node.attrs) - {"DIMENSION_LIST", "REFERENCE_LIST"}:
        try:
            attributes[key] = node.attrs[key]
        except (OSError, TypeError):  # A type that h5py cannot represent.
            continue
    return attributes


def _variable(link: Link) -> Variable:
    dataset, group, node = link
    if node is None or dataset.fault:
        return Variable(dataset)
    attributes = _attributes(node)
    if as_text(attributes.get("NAME", "")).startswith("This is a netCDF dimension but not"):
        return Variable(replace(dataset, dtype=np.dtype("V1")))
    if node.ndim < 2 or node.dtype.kind not in "biuf":
        return Variable(dataset, attributes)
    dataset, attributes = _with_fill(dataset, attributes, node)
    if "axis-0" in group:
        return Variable(_hyperspy(dataset, group), attributes)
    if "CTYPE1" in group.attrs:
        return Variable(_with_fits_header(dataset, _attributes(group)), attributes)
    scales = [dim[0].name.lstrip("/") if len(dim) else "" for dim in node.dims]
    names = [d.label or s.rpartition("/")[2] for d, s in zip(node.dims, scales, strict=True)]
    if _is_signal(link):
        axes = np.ravel(group.attrs.get("axes", attributes.get("axes", ())))
        listed = [name for each in axes for name in re.split("[:,]", as_text(each))]
        names, scales = (listed, listed) if len(listed) == node.ndim else (names, scales)
        if isinstance(start := group.parent.get("start_time"), h5py.Dataset) and start.size == 1:
            attributes["start_time"] = start[()]
    interlace = as_text(attributes.get("INTERLACE_MODE", ""))
    if node.ndim == 3 and interlace:
        dataset = replace(dataset, axes="yxc" if interlace == "INTERLACE_PIXEL" else "cyx")
    return Variable(dataset, attributes, tuple(names), tuple(scales))


def _with_fill(
    dataset: Dataset, attributes: dict[str, Any], node: h5py.Dataset
) -> tuple[Dataset, dict[str, Any]]:
    """Mark HDF5's own fill value as missing if no light could have it, or else tell of it."""
    fill = node.fillvalue
    if "_FillValue" in attributes or np.isnan(fill):
        return dataset, attributes
    if fill < 0 or (fill and fill == netcdf_fill(node.dtype)):
        return dataset, attributes | {"_FillValue": fill}
    if is_partly_written(node):
        note = f"Part of {dataset.name!r} was never written, and reads as {fill}: crop it away."
        dataset = replace(dataset, notes=(note,))
    return dataset, attributes


def _with_fits_header(dataset: Dataset, attributes: dict[str, Any]) -> Dataset:
    """Use a FITS header that is kept as a group's attributes."""
    from astropy.io import fits

    from napari_convinv.io.formats.fits_axes import described

    header = fits.Header()
    for key, value in attributes.items():
        number = np.size(value) == 1 and np.asarray(value).dtype.kind in "iuf"
        if re.fullmatch(r"[A-Z\d_-]{1,8}", key):
            with suppress(ValueError):
                header[key] = np.asarray(value).item() if number else as_text(value)
    return described(dataset, header)


def _hyperspy(dataset: Dataset, group: h5py.Group) -> Dataset:
    """Use the ``axis-N`` groups: one signal axis is a spectrum, and two are an image."""
    nodes = [group.get(f"axis-{i}") for i in range(len(dataset.shape))]
    if any(node is None for node in nodes):
        return dataset
    axes = [_attributes(node) for node in nodes]
    signal = [i for i, axis in enumerate(axes) if not axis.get("navigate", True)]
    others = [i for i in range(len(axes)) if i not in signal]
    plane = signal if len(signal) == 2 else others[-2:]
    if len(plane) < 2:
        return dataset
    letters = [axis_letter(as_text(axis.get("name", ""))).replace("x", "?") for axis in axes]
    letters = [letter.replace("y", "?") for letter in letters]
    letters[plane[0]], letters[plane[1]] = "y", "x"
    if len(signal) == 1:
        letters[signal[0]] = "c"
    spectrum = None
    if "c" in letters:
        band = letters.index("c")
        axis = axes[band]
        values = axis.get("offset", 0) + axis.get("scale", 1) * np.arange(dataset.shape[band])
        values = np.asarray(nodes[band].get("axis", axis.get("axis", values)))
        unit, name = as_text(axis.get("units", "")), as_text(axis.get("name", ""))
        # An energy loss or a Raman shift has a spectral unit, and is no wavelength.
        if is_length(unit) or (axis_letter(name) == "c" and unit not in ("", "_None_")):
            spectrum = Spectrum(values, unit)
    steps = [to_metres(axis.get("scale"), as_text(axis.get("units", ""))) for axis in axes]
    voxel = tuple(map(dict(zip(letters, steps, strict=True)).get, "zyx"))
    return replace(dataset, axes="".join(letters), spectrum=spectrum, voxel_size_m=voxel)
