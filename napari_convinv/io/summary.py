"""A cube in words, for the command and the widget."""

from napari_convinv.cube import AXIS_NAMES, Cube
from napari_convinv.io.dataset import times
from napari_convinv.numerals import format_length

_AXES = {
    3: "bands, rows, cols",
    4: "measurements, bands, rows, cols",
    6: "grid rows, grid cols, measurements, bands, rows, cols",
}
_OPTICS = {"numerical_aperture": "NA {}", "wavelength_nm": "emission {} nm", "kind": "{}"}


def summarise(cube: Cube) -> dict[str, str]:
    """The shape, type, wavelengths and pixel size, by title."""
    data, values = cube.data, cube.wavelengths_nm
    wavelengths = "none"
    if values is not None:
        ends = dict.fromkeys(f"{value:.7g}" for value in (values[0], values[-1]))
        wavelengths = " to ".join(ends) + (" nm (unit assumed)" if cube.unit_assumed else " nm")
    axes = (
        ", ".join(map(AXIS_NAMES.__getitem__, cube.axes)) if cube.axes else _AXES[len(data.shape)]
    )
    facts = {
        "Shape": f"{times(data.shape)} ({axes})",
        "Values": f"{data.dtype}, {data.nbytes / 1e6:,.1f} MB",
        "Wavelengths": wavelengths,
        "Pixel size": format_length(cube.pixel_size_m) if cube.pixel_size_m else "not given",
    }
    depth, height, width = cube.voxel_size_m or (None, None, None)
    if height != width:
        facts["Pixel size"] = f"{_length(width)} wide, {_length(height)} high"
    if depth:
        facts["Z step"] = format_length(depth)
    if cube.optics:
        parts = (
            _OPTICS.get(key, key.replace("_", " ") + " {}").format(value)
            for key, value in cube.optics.items()
        )
        facts["Microscope"] = ", ".join(parts)
    return facts


def _length(metres: float | None) -> str:
    return format_length(metres) if metres else "an unknown size"
