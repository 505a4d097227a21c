"""Undo superimposed blur: recover the slices x_s from y_k = sum_s h_ks * x_s + noise.

Cubes are ``(bands, rows, cols)``. A PSF bank is ``(measurements, bands, rows, cols)`` with its
origin at ``(rows // 2, cols // 2)``. Names load on first use, so importing this is instant.
"""

from importlib import import_module
from typing import Any

from napari_convinv.version import __version__

_EXPORTS = {
    "errors": "ConvinvError",
    "cube": "Cube",
    "metrics": "psnr sam scores ssim",
    "optics": "PhotonSieve",
    "model.simulation": "contributions poisson_gain simulate",
    "priors.automatic": "Automatic",
    "priors.total_variation": "TotalVariation",
    "priors.spectral_tv": "SpectralTV",
    "priors.transforms": "Cosine Wavelet",
    "priors.denoiser": "Denoiser",
    "priors.patch_dictionary": "PatchDictionary",
    "priors.conv_dictionary": "ConvDictionary",
    "learning": "load_dictionary save_dictionary",
    "learning.training": "Training learn_dictionary",
    "solver.resources": "estimate",
    "solver.settings": "Settings make_settings",
    "solver.results": "Result State",
    "solver.reconstruction": "Reconstruction iterate reconstruct",
    "io": "load_settings read_cube read_psf result_cube save_settings write_cube",
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names.split()}

__all__ = ["__version__"]
__all__ += sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
