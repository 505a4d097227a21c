"""The samples in napari's File menu."""

from typing import Any

from napari import current_viewer

from napari_convinv.widgets.layers import layer_data, new_problem
from napari_convinv.widgets.overlay import show_wavelength


def solar(size: int | None = None) -> list[Any]:
    """Three lines of a synthetic corona, through the paper's ultraviolet sieve."""
    return _layers("solar", size)


def visible(size: int | None = None) -> list[Any]:
    """Sixteen bands of a synthetic garden, through the paper's visible-light sieve."""
    return _layers("visible", size)


def drifting(size: int | None = None) -> list[Any]:
    """The garden, in frames that shift, turn, grow and flicker."""
    return _layers("drifting", size)


def cells(size: int | None = None) -> list[Any]:
    """A two-channel volume of synthetic cells, through a microscope."""
    return _layers("cells", size)


def _layers(name: str, size: int | None) -> list[Any]:
    from napari_convinv.samples import make_sample

    sample = make_sample(name, size)
    show_wavelength(current_viewer())
    parts = {"PSFs": sample.psf, "truth": sample.truth, "measurements": sample.measurements}
    layers = [layer_data(cube, f"{name} {part} (synthetic)") for part, cube in parts.items()]
    problem = new_problem()
    for _, attributes, _ in layers:
        attributes["metadata"] |= problem
    return layers
