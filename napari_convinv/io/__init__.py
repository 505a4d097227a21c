"""Files to and from `Cube`, and the small text files that go with them."""

from napari_convinv.io.reading import AssumptionWarning, read_cube, read_psf, read_series
from napari_convinv.io.record import load_calibration, result_cube
from napari_convinv.io.selection import Selection
from napari_convinv.io.settings_file import load_settings, save_settings
from napari_convinv.io.standard_errors import read_sigma
from napari_convinv.io.text import write_csv
from napari_convinv.io.wavelength_table import read_wavelengths
from napari_convinv.io.wavelengths import parse_wavelengths
from napari_convinv.io.writing import SAVE_FORMATS, DroppedWarning, check_target, write_cube

__all__ = [
    "SAVE_FORMATS",
    "AssumptionWarning",
    "DroppedWarning",
    "Selection",
    "check_target",
    "load_calibration",
    "load_settings",
    "parse_wavelengths",
    "read_cube",
    "read_psf",
    "read_series",
    "read_sigma",
    "read_wavelengths",
    "result_cube",
    "save_settings",
    "write_csv",
    "write_cube",
]
