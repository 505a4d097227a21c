"""The default prior, which picks its regularisation terms from the scene's statistics.

Correlated bands get a local Gaussian model of the spectral gradients, overlapping block-DCT
shrinkage of the leading principal components, and a chroma penalty. Single images and independent
bands get block DCT and `local_gaussian`, as far towards `Smooth` as they are like emission. Under a
stated weight, or with fewer frames than bands, they get block DCT and TV. Bands that are partly
correlated get both models. Volumes get `structure_tensor`.

Constants named ``*_STRENGTH`` are relative weights of these terms: raising one smooths more. A
`PowerLaw` here is a function of ``10 noise / gradient_rms``.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from napari_convinv.model.terms import Term
from napari_convinv.options import option
from napari_convinv.priors.base import Prior, PriorContext
from napari_convinv.priors.block_dct import BLOCK_SIZE, BlockDCT, PreconditionedBlockDCT
from napari_convinv.priors.local_gaussian import emission_fraction
from napari_convinv.priors.local_spectra import ChromaPenalty, LocalSpectralCovariance
from napari_convinv.priors.smooth import Smooth
from napari_convinv.priors.spectral_tv import SpectralTV
from napari_convinv.priors.structure_tensor import StructureTensorTerm, structure_weight
from napari_convinv.priors.total_variation import TotalVariation
from napari_convinv.tuning import Fitted, PowerLaw


class Texture(NamedTuple):
    """Block-DCT shrinkage beside the local Gaussian model."""

    strength: float
    """In units of ``weight * gradient_scale``."""
    threshold: float
    """In gradient scales. Higher shrinks more coefficients, each less."""
    relief: float
    """The local model's weight is divided by one plus this."""


SLICE_TV_STRENGTH: Fitted[float] = 0.3
"""TV on independent bands, as a fraction of the weight."""
SLICE_DCT_STRENGTH: Fitted[float] = 1.2
"""Block DCT on independent bands, in units of ``weight * gradient_rms``."""
IMAGE_TEXTURE: Fitted[Texture] = Texture(1.0, 0.8, 2.0)
MULTIBAND_TEXTURE: Fitted[Texture] = Texture(0.45, 1.8, 0.45)
"""Block DCT beside the local model: on one image, and on several independent bands."""
TEXTURE_EMISSION: Fitted[float] = 0.85
"""The `emission_fraction` at which one image's has faded out."""
PARTIAL_CORRELATION: Fitted[tuple[float, float]] = (0.6, 2.0)
"""The log ratios of the strongest spectral cosine to the weakest that count as partly correlated.
At each end the priors on either side give nearly the same image."""
PARTLY_CORRELATED_STRENGTH: Fitted[tuple[float, float]] = (0.3, 0.5)
"""There: of each band's own gradient term, and of both block DCTs."""
SPECTRAL_COVARIANCE_STRENGTH: Fitted[PowerLaw] = PowerLaw(0.11, -0.35)
"""The local spectral covariance term, in units of ``weight * gradient_rms``."""
COMPONENT_DCT_STRENGTH: Fitted[PowerLaw] = PowerLaw(1.3, -0.15)
"""Block DCT on principal components, in the same unit."""
CHROMA_STRENGTH: Fitted[PowerLaw] = PowerLaw(0.006, -0.5)
"""The chroma penalty, in the same unit."""
COMPONENT_DCT_THRESHOLD: Fitted[PowerLaw] = PowerLaw(2.0, 0.3)
"""Their DCT threshold, in units of `gradient_rms`. Higher shrinks more coefficients, each less."""
DCT_COMPONENTS: Fitted[int] = 3
"""Principal components that get block DCT. More keeps texture in weaker ones, but is slower."""
COMPONENT_STD_FLOOR: Fitted[float] = 0.02
"""Floor on a component's standard deviation over the largest. Higher penalises weak ones less."""
CODED_TEXTURE: Fitted[Texture] = Texture(0.65, 1.3, 0.2)
"""For a coded imager: factors on that DCT's strength and threshold, and the weight's relief."""
CODED_DCT_COMPONENTS: Fitted[int] = 2

# An adaptive run stops at this RMS change of the image per iteration. Higher stops sooner.
STEP_TOLERANCE_VOLUME: Fitted[float] = 0.001
"""For volumes, in units of `gradient_rms`."""
STEP_TOLERANCE_OPEN: Fitted[float] = 0.025
"""For correlated bands with an open boundary, in noise standard deviations."""
STEP_TOLERANCE_PERIODIC: Fitted[float] = 0.0025
"""For correlated bands with a periodic boundary, in noise standard deviations."""
STEP_TOLERANCE_CODED: Fitted[float] = 0.003
"""For the correlated bands of a coded imager, in units of `gradient_rms`."""


@dataclass(frozen=True, eq=False)
class Automatic(Prior):
    """Adaptive regularisation that preserves edges and texture, fitted to the data.

    It combines locally weighted gradient and Laplacian penalties with block-DCT shrinkage, and
    regularises correlated bands jointly.
    """

    name = "auto"
    title = "Automatic"
    solves_volumes = True
    evens_bands = True

    correlated_bands: bool | Literal["auto"] = option(
        "auto",
        "Whether neighbouring bands are correlated, and so are regularised jointly. Auto decides "
        "from the data.",
        advanced=True,
    )

    def pilot(self, context: PriorContext) -> Prior | None:
        if context.is_volume and len(context.image) == 1:
            return None
        return SpectralTV() if self.correlated(context) else TotalVariation()

    def guess_weight(self, context: PriorContext) -> float:
        if context.is_volume:
            return structure_weight(context)
        if context.gradient_scale:
            return Smooth().guess_weight(context)
        # The local models of correlated bands preserve highlights without the shot-noise factor.
        factor = 1.0 if self.correlated(context) else context.shot_noise_factor
        return factor * context.weight_for(2)

    def terms(self, context: PriorContext, weight: float) -> list[Term]:
        if context.is_volume:
            return [StructureTensorTerm(context, weight)]
        if context.gradient_scale and self.partly_correlated(context):
            return _joint_terms(context, weight, context.gradient_scale)
        if context.gradient_scale:
            return _local_terms(context, weight, context.gradient_scale)
        if self.correlated(context):
            return _spectral_terms(context, weight)
        tv = TotalVariation().terms(context, SLICE_TV_STRENGTH * weight)
        if min(context.frame) < BLOCK_SIZE:
            return tv
        gradient_rms = context.statistics().gradient_rms
        dct_strength = SLICE_DCT_STRENGTH * (weight * gradient_rms)
        return [*tv, BlockDCT(context.image, None, weight, dct_strength, gradient_rms)]

    def settled_motion(self, context: PriorContext) -> float:
        if context.is_volume:
            return STEP_TOLERANCE_VOLUME * context.statistics().gradient_rms
        if context.gradient_scale:
            return Smooth().settled_motion(context)
        if not self.correlated(context):
            return 0.0
        if context.is_coded:
            return STEP_TOLERANCE_CODED * context.statistics().gradient_rms
        # Low spatial frequencies keep improving, unless unmeasured margins limit them.
        is_open = context.frame != context.fourier.grid
        return context.noise * (STEP_TOLERANCE_OPEN if is_open else STEP_TOLERANCE_PERIODIC)

    def ignores_means(self, context: PriorContext) -> bool:
        return bool(context.gradient_scale) or not self.correlated(context)

    def footprint(self, bands: int) -> tuple[float, float]:
        return 15.0 + 70 / max(bands, 6), 5.0

    def expected_steps(self, max_iterations: int) -> float:
        return max_iterations + 25

    @property
    def couples_bands(self) -> bool:
        return self.correlated_bands is not False

    def correlated(self, context: PriorContext) -> bool:
        """Whether the bands are regularised jointly."""
        if len(context.image) == 1 or context.is_volume or min(context.frame) < BLOCK_SIZE:
            return False
        if self.correlated_bands == "auto":
            return context.statistics().correlated
        return self.correlated_bands

    def partly_correlated(self, context: PriorContext) -> bool:
        """Whether the bands are neither independent nor wholly correlated."""
        if (
            context.is_coded
            or self.correlated_bands != "auto"
            or not Automatic(True).correlated(context)
        ):
            return False
        spread = context.statistics().decay * math.log(max(len(context.image), 3))
        return PARTIAL_CORRELATION[0] < spread < PARTIAL_CORRELATION[1]


def _joint_terms(context: PriorContext, weight: float, scale: float) -> list[Term]:
    """Both models at once, which is about as good as the better of them.

    The image update cannot take the Laplacian beside terms that couple the bands, and the bands'
    means say too little of each other for the chroma penalty.
    """
    own, shared = PARTLY_CORRELATED_STRENGTH
    spectral = weight * context.weight_for(2) / Smooth().guess_weight(context)
    gradient, _ = Smooth().terms(context, own * weight, emission_fraction(context))
    covariance, components, _ = _spectral_terms(context, spectral, shared)
    threshold = MULTIBAND_TEXTURE.threshold * scale
    texture = BlockDCT(context.image, None, weight, shared * weight * scale, threshold)
    return [gradient, covariance, components, texture]


def _spectral_terms(context: PriorContext, weight: float, texture: float = 1.0) -> list[Term]:
    """The terms of correlated bands, in their principal components. `texture` scales the DCT's."""
    image, gradient_rms = context.image, context.statistics().gradient_rms
    # Each term is a Gaussian model: `variance` takes the place of the noise variance.
    variance = weight * gradient_rms
    # Near 1 in ordinary data, so that a `PowerLaw`'s factor and power are fitted separately.
    noise_ratio = 10 * context.noise / gradient_rms
    axes, whitened = _principal_axes(context.cropped)
    leading, dct_strength = axes[:DCT_COMPONENTS], COMPONENT_DCT_STRENGTH.at(noise_ratio)
    threshold = gradient_rms * COMPONENT_DCT_THRESHOLD.at(noise_ratio)
    covariance_strength = SPECTRAL_COVARIANCE_STRENGTH.at(noise_ratio)
    if context.is_coded:
        # The masks show the band means, so the chroma penalty has nothing to add.
        strength, factor, relief = CODED_TEXTURE
        variance, leading = variance / (1 + relief), leading[:CODED_DCT_COMPONENTS]
        return [
            LocalSpectralCovariance(image, whitened, weight, variance * covariance_strength, True),
            BlockDCT(
                image, leading, weight, strength * variance * dct_strength, factor * threshold
            ),
        ]
    return [
        LocalSpectralCovariance(image, whitened, weight, variance * covariance_strength),
        BlockDCT(image, leading, weight, texture * variance * dct_strength, threshold),
        ChromaPenalty(image, whitened[1:], weight, variance * CHROMA_STRENGTH.at(noise_ratio)),
    ]


def _local_terms(context: PriorContext, weight: float, scale: float) -> list[Term]:
    """The local Gaussian model; and for texture, block DCT as far as the image is no emission."""
    emission = emission_fraction(context)
    texture, share = MULTIBAND_TEXTURE, 1.0
    if len(context.image) == 1:
        texture, share = IMAGE_TEXTURE, max(1 - emission / TEXTURE_EMISSION, 0.0)
    if not share or min(context.frame) < BLOCK_SIZE:
        return Smooth().terms(context, weight, emission)
    variance, threshold = share * texture.strength * weight * scale, texture.threshold * scale
    local = Smooth().terms(context, weight / (1 + share * texture.relief), emission)
    return [*local, PreconditionedBlockDCT(context.image, None, weight, variance, threshold)]


def _principal_axes(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """PCA across the bands of the spatial differences of ``(bands, rows, cols)``.

    Returns the axes as rows, by decreasing variance, and the same axes half whitened: divided by
    the square root of their relative standard deviation.
    """
    differences = (np.diff(image, axis=axis).reshape(len(image), -1) for axis in (1, 2))
    values, vectors = np.linalg.eigh(sum((part @ part.T).astype(float) for part in differences))
    axes = vectors.T[::-1]
    std = np.sqrt(np.maximum(values[::-1], 0) / (values[-1] or 1) + COMPONENT_STD_FLOOR**2)
    return axes, axes / np.sqrt(std / std.mean())[:, None]
