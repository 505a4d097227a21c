"""Convolutional sparse coding as a synthesis prior: ``Px ~ sum_m d_m * z_m``, with sparse z."""

from dataclasses import dataclass

from napari_convinv.learning.atoms import dct_atoms, gaussian_atoms, random_atoms
from napari_convinv.learning.conv_coding import ConvolutionalCodes
from napari_convinv.learning.sizes import HIGHPASS_HELP
from napari_convinv.model.terms import Term
from napari_convinv.options import option
from napari_convinv.priors.automatic import Automatic
from napari_convinv.priors.base import Prior, PriorContext
from napari_convinv.priors.dictionary import Dictionary
from napari_convinv.tuning import Fitted

CODE_WARMUP_STEPS: Fitted[int] = 10
"""Coding iterations before the first image update. More disturb the start less, but are slower."""
CONV_DICTIONARY_FACTORS: Fitted[dict[bool, tuple[float, float, float]]] = {
    False: (2.0, 0.18, 8.0),
    True: (1.0, 0.1, 8.0),
}
"""`Dictionary.shares`, keyed by whether the bands are correlated. A higher weight smooths more, a
higher lambda gives sparser codes, and rho changes only the rate of convergence.
"""


@dataclass(frozen=True, eq=False, kw_only=True)
class ConvDictionary(Dictionary):
    """Convolutional sparse coding, with 3D filters or 2D ones that all bands share."""

    name = "conv-dictionary"
    title = "Convolutional dictionary"
    convolutional = True

    tikhonov: float = option(
        0.0,
        "The weight on the gradients of the coefficient maps (the paper's mu).",
        label="Tikhonov weight",
        minimum=0,
    )
    highpass: float = option(5.0, HIGHPASS_HELP, label="High-pass", minimum=0, advanced=True)

    def pilot(self, context: PriorContext) -> Prior:
        # A few 2D filters improve little on their warm start, and in 2D the better one is cheap.
        return (
            super().pilot(context)
            if self.correlated(context)
            else Automatic(correlated_bands=False)
        )

    def shares(self, context: PriorContext) -> tuple[float, float, float]:
        return CONV_DICTIONARY_FACTORS[self.correlated(context)]

    def terms(self, context: PriorContext, weight: float) -> list[Term]:
        atoms, bands = self.given_atoms(), len(context.image)
        shape = self.shape_for(context.cropped.shape, self.correlated(context))
        if atoms is None and self.start == "dct":
            atoms = dct_atoms(shape[1:], shape[0])
        elif atoms is None:
            atoms = gaussian_atoms(shape) if self.start == "auto" else random_atoms(shape)
        plan, span = self.plan(context, weight, CODE_WARMUP_STEPS), bands if shape[1] > 1 else 1
        return [
            ConvolutionalCodes(
                context.fourier, bands, span, atoms, plan, self.tikhonov, self.highpass
            )
        ]

    def footprint(self, bands: int) -> tuple[float, float]:
        count, depth, _, _ = self.likely_shape(bands)
        filters = (1 + 2.5 * self.online) * (1 if depth > 1 else 1 / bands)
        fft_pairs = (
            (count + 1) * (2.5 if depth > 1 else 1.6) * (1 + self.online / self.update_every)
        )
        return count * (3 + filters) + 6, fft_pairs

    def expected_steps(self, max_iterations: int) -> float:
        return super().expected_steps(max_iterations) + CODE_WARMUP_STEPS / 2
