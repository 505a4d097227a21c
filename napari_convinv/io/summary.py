"""A cube in words, for the command and the widget."""

from napari_convinv.cube import Cube
from napari_convinv.io.dataset import times

_AXES = {
    3: "bands, rows, cols",
    4: "measurements, bands, rows, cols",
    6: "grid rows, grid cols, measurements, bands, rows, cols",
}


def summarise(cube: Cube) -> dict[str, str]:
    """The shape, type, wavelengths and pixel size, by title."""
    data, values = cube.data, cube.wavelengths_nm
    wavelengths = "none"
    if values is not None:
        ends = dict.fromkeys(f"{value:.7g}" for value in (values[0], values[-1]))
        wavelengths = " to ".join(ends) + (" nm (unit assumed)" if cube.unit_assumed else " nm")
    return {
        "Shape": f"{times(data.shape)} ({_AXES[len(data.shape)]})",
        "Values": f"{data.dtype}, {data.nbytes / 1e6:,.1f} MB",
        "Wavelengths": wavelengths,
        "Pixel size": f"{cube.pixel_size_m:g} m" if cube.pixel_size_m else "not given",
    }
