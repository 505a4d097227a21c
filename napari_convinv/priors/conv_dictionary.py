"""The image is a sum of a few filters, each convolved with a sparse code."""

from dataclasses import dataclass

from napari_convinv import tuning
from napari_convinv.learning import starts
from napari_convinv.learning.conv_coding import ConvolutionalCodes
from napari_convinv.learning.sizes import HIGHPASS_HELP
from napari_convinv.model.terms import Term
from napari_convinv.options import option
from napari_convinv.priors.automatic import Automatic
from napari_convinv.priors.base import Prior, Scene
from napari_convinv.priors.dictionary import Dictionary


@dataclass(frozen=True, eq=False, kw_only=True)
class ConvDictionary(Dictionary):
    """L x L x R filters, or L x L filters that all slices share."""

    name = "conv-dictionary"
    title = "Convolutional dictionary"
    convolutional = True

    tikhonov: float = option(
        0.0, "The paper's mu: the weight on the gradients of the codes.", minimum=0
    )
    highpass: float = option(5.0, HIGHPASS_HELP, label="High-pass", minimum=0, advanced=True)

    def pilot(self, scene: Scene) -> Prior:
        # A few 2D filters add little to their start, and in 2D the better start is cheap.
        return super().pilot(scene) if self.correlated(scene) else Automatic(correlated_bands=False)

    def shares(self, scene: Scene) -> tuple[float, float, float]:
        return tuning.FILTER_SHARES[self.correlated(scene)]

    def terms(self, scene: Scene, weight: float) -> list[Term]:
        atoms, bands = self.given_atoms(), len(scene.image)
        shape = self.shape_for(scene.seen.shape, self.correlated(scene))
        if atoms is None and self.start == "dct":
            atoms = starts.cosines(shape[1:], shape[0])
        elif atoms is None:
            atoms = starts.blobs(shape) if self.start == "auto" else starts.noise(shape)
        plan, span = self.plan(scene, weight, tuning.HEAD_START), bands if shape[1] > 1 else 1
        return [
            ConvolutionalCodes(
                scene.fourier, bands, span, atoms, plan, self.tikhonov, self.highpass
            )
        ]

    def footprint(self, bands: int) -> tuple[float, float]:
        count, depth, _, _ = self.likely_shape(bands)
        filters = (1 + 2.5 * self.online) * (1 if depth > 1 else 1 / bands)
        pairs = (count + 1) * (2.5 if depth > 1 else 1.6) * (1 + self.online / self.update_every)
        return count * (3 + filters) + 6, pairs

    def expected_steps(self, max_iterations: int) -> float:
        return super().expected_steps(max_iterations) + tuning.HEAD_START / 2
