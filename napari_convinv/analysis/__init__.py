"""Looking at cubes: colour views, spectra, errors against a truth, and the residual."""

from napari_convinv.analysis.colour import colour_view, false_colour, is_visible, true_colour
from napari_convinv.analysis.comparison import angle_map, difference_map, score_table
from napari_convinv.analysis.mosaics import contribution_mosaic, montage, psf_mosaic
from napari_convinv.analysis.residuals import ResidualCheck, judge_residual, residual
from napari_convinv.analysis.spectra import region_spectrum, spectrum_at

Verdict = ResidualCheck
"""Its released name."""

__all__ = [
    "ResidualCheck",
    "Verdict",
    "angle_map",
    "colour_view",
    "contribution_mosaic",
    "difference_map",
    "false_colour",
    "is_visible",
    "judge_residual",
    "montage",
    "psf_mosaic",
    "region_spectrum",
    "residual",
    "score_table",
    "spectrum_at",
    "true_colour",
]
