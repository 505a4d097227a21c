"""Opens files and folders that are dropped on napari."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.io import Selection, formats, read_sigma
from napari_convinv.io.choice import AmbiguityError
from napari_convinv.io.reading import extract
from napari_convinv.io.roles import named_role
from napari_convinv.io.side_files import visible_in, without_side_files
from napari_convinv.io.sources import Paths, Source, band_files, inner_folders, open_source

_LABEL_TYPES = ("int32", "uint32", "int64", "uint64")
"""The types that napari opens as Labels."""
_PLACEMENT = ("scale", "translate", "rotate", "shear", "affine", "units")


def get_reader(path: str | list[str]) -> Callable[[Paths], list[Any]] | None:
    """The reader, if `path` looks like a cube. An ordinary picture is left to napari."""
    paths = without_side_files(map(Path, path if isinstance(path, list) else [path]))
    try:
        ours = bool(paths) and all(_is_ours(each, alone=len(paths) == 1) for each in paths)
    except (OSError, ValueError):
        return None
    return read_layers if ours else None


def _is_ours(path: Path, alone: bool) -> bool:
    if path.is_dir():
        return (
            formats.is_zarr(path)
            or bool(band_files(path) or inner_folders(path))
            or _is_problem(path)
        )
    kind = formats.by_suffix(path)
    if not path.is_file() or (kind == "png" and alone):
        return False
    if path.suffix.lower() == ".hdr":
        with path.open("rb") as stream:
            return stream.read(2) != b"#?"  # A Radiance picture.
    return formats.find_header(path) is not None if kind in ("envi", None) else True


def _is_problem(path: Path) -> bool:
    """Whether `path` is a folder with a PSF among other images."""
    if not path.is_dir() or formats.is_zarr(path):
        return False
    psfs = {named_role(each.name) == "psf" for each in visible_in(path) if formats.by_suffix(each)}
    return psfs == {True, False}


def _is_plain(path: Path, source: Source) -> bool:
    """Whether a file is a colour picture or labels, with nothing in it that napari would miss."""
    kind, (first, *others) = formats.by_suffix(path), source.datasets
    if kind not in ("tiff", "npy") or others or first.stamp or first.spectrum or first.files:
        return False
    if source.format == formats.TITLES["tiff"]:
        import tifffile

        with tifffile.TiffFile(path) as file:
            page, colours = file.pages.first, (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
            if page.axes.endswith("S") and page.photometric in colours:
                return True
    return first.dtype.name in _LABEL_TYPES


def read_layers(path: Paths) -> list[Any]:
    """The file as a layer, over a hidden one of any standard errors.

    An ambiguous file opens in "Load cube", and a problem in the dock.
    """
    import napari
    import npe2
    from napari.utils.notifications import show_warning

    from napari_convinv.widgets.layers import fitted_to, layer_data, watch
    from napari_convinv.widgets.looks import error_look, opening_look

    viewer = napari.current_viewer()
    alone = None if isinstance(path, list | tuple) else Path(path)  # type: ignore[arg-type]
    if viewer is not None and alone and _is_problem(alone):
        viewer.window.add_plugin_dock_widget("napari-convinv", "Reconstruct")[1].open([alone])
        return [(None,)]
    source = open_source(path)
    if alone and _is_plain(alone, source):
        # napari offers a reader by the name alone, and reports a refusal as an error.
        return npe2.read([str(alone)], stack=False, plugin_name="napari")
    try:
        cube = extract(source, Selection())
    except AmbiguityError:
        if viewer is None:
            raise
        viewer.window.add_plugin_dock_widget("napari-convinv", "Load cube")[1].open(path)
        return [(None,)]
    if cube.notes:
        show_warning(" ".join(cube.notes))
    watch(viewer)
    data, attributes, kind = layer_data(cube, source.stem)
    look = {} if "psf" in attributes["metadata"] else opening_look(cube)
    layers = [(*fitted_to(viewer, data, attributes | look), kind)]
    if alone and "uncertainty" in cube.metadata:
        try:
            sigma = read_sigma(alone)
        except ConvinvError as error:
            show_warning(str(error))
            return layers
        attributes["metadata"]["sigma"] = np.asarray(sigma.data)
        data, attributes, _ = layer_data(sigma, f"{source.stem} uncertainty")
        place = {key: layers[0][1][key] for key in _PLACEMENT if key in layers[0][1]}
        layers.insert(0, (data, attributes | place | error_look(data), kind))
    return layers
