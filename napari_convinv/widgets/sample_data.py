"""The samples in napari's File menu."""

from typing import Any

from napari import current_viewer

from napari_convinv.cube import Cube
from napari_convinv.widgets.layers import layer_data, new_problem, watch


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


def cassi(size: int | None = None) -> list[Any]:
    """The garden in one frame, through a coded aperture and a disperser."""
    return _layers("cassi", size)


def _layers(name: str, size: int | None) -> list[Any]:
    from napari_convinv.samples import make_sample

    sample = make_sample(name, size)
    watch(current_viewer())
    # napari fits its view to the first layer.
    parts = {"truth": sample.truth, "PSFs": sample.psf, "measurements": sample.measurements}
    if sample.scene_mask is not None:
        mask = Cube(sample.scene_mask, metadata={"role": "scene_mask", "synthetic": True})
        parts = {"truth": sample.truth, "coded aperture": mask} | parts
    layers = [layer_data(cube, f"{name} {part} (synthetic)") for part, cube in parts.items()]
    # A single frame has no axis of its own, so it shows wherever the slider is.
    layers = [_without_lone_axis(*layer) for layer in layers]
    problem = new_problem()
    for _, attributes, _ in layers:
        attributes["metadata"] |= problem
        if attributes["metadata"]["role"] == "scene_mask":
            attributes["visible"] = False
        if sample.measurements.axes is None:
            # A sieve's pixel size is its detector's pitch, and no length in the scene.
            attributes.pop("scale", None)
            attributes.pop("units", None)
    return layers


def _without_lone_axis(data: Any, attributes: dict[str, Any], kind: str) -> tuple[Any, ...]:
    if data.shape[:-2] != (1,):
        return data, attributes, kind
    return data[0], attributes | {"axis_labels": attributes["axis_labels"][1:]}, kind
