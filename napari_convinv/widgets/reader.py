"""Opens files and folders that are dropped on napari."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from napari_convinv.io import Selection, formats
from napari_convinv.io.choice import AmbiguityError
from napari_convinv.io.reading import extract
from napari_convinv.io.sources import Paths, band_files, inner_folders, open_source


def get_reader(path: str | list[str]) -> Callable[[Paths], list[Any]] | None:
    """The reader, if `path` looks like a cube. An ordinary picture is left to napari."""
    paths = [Path(each) for each in (path if isinstance(path, list) else [path])]
    try:
        ours = bool(paths) and all(_is_ours(each, alone=len(paths) == 1) for each in paths)
    except (OSError, ValueError):
        return None
    return read_layers if ours else None


def _is_ours(path: Path, alone: bool) -> bool:
    if path.is_dir():
        return formats.is_zarr(path) or bool(band_files(path) or inner_folders(path))
    kind = formats.by_suffix(path)
    if not path.is_file() or (kind == "png" and alone):
        return False
    if path.suffix.lower() == ".hdr":
        with path.open("rb") as stream:
            return stream.read(2) != b"#?"  # A Radiance picture.
    return formats.find_header(path) is not None if kind in ("envi", None) else True


def read_layers(path: Paths) -> list[Any]:
    """The file as one layer. An ambiguous file opens in "Load cube" instead."""
    import napari
    from napari.utils.notifications import show_warning

    from napari_convinv.widgets.layers import layer_data
    from napari_convinv.widgets.overlay import show_wavelength

    source, viewer = open_source(path), napari.current_viewer()
    try:
        cube = extract(source, Selection())
    except AmbiguityError:
        if viewer is None:
            raise
        viewer.window.add_plugin_dock_widget("napari-convinv", "Load cube")[1].open(path)
        return [(None,)]
    if cube.notes:
        show_warning(" ".join(cube.notes))
    if viewer is not None:
        show_wavelength(viewer)
    return [layer_data(cube, source.stem)]
