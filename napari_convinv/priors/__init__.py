"""Regularisers, one module each. `PRIORS` lists those offered by the dock, command and files."""

from napari_convinv.priors.automatic import Automatic
from napari_convinv.priors.base import Prior
from napari_convinv.priors.conv_dictionary import ConvDictionary
from napari_convinv.priors.denoiser import Denoiser
from napari_convinv.priors.patch_dictionary import PatchDictionary
from napari_convinv.priors.smooth import Smooth
from napari_convinv.priors.spectral_tv import SpectralTV
from napari_convinv.priors.total_variation import TotalVariation
from napari_convinv.priors.transforms import Cosine, Wavelet

_CLASSES: tuple[type[Prior], ...] = (
    Automatic,
    TotalVariation,
    Smooth,
    SpectralTV,
    Wavelet,
    Cosine,
    PatchDictionary,
    ConvDictionary,
    Denoiser,
)
PRIORS = {prior.name: prior for prior in _CLASSES}
