"""The base of the two synthesis (dictionary) priors: settings, warm start and defaults."""

from abc import abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np

from napari_convinv.learning.atoms import as_atoms
from napari_convinv.learning.codes import CodingParameters
from napari_convinv.learning.dictionary_file import load_dictionary
from napari_convinv.learning.sizes import AtomOptions, Shape, band_covariance
from napari_convinv.options import option
from napari_convinv.priors.automatic import Automatic
from napari_convinv.priors.base import Prior, PriorContext
from napari_convinv.priors.spectral_tv import SpectralTV
from napari_convinv.priors.total_variation import TotalVariation

ONLINE_HELP = "Update the dictionary from the image during the reconstruction (online learning)."
# The time of the warm start, in iterations of a dictionary prior.
_WARM_START_STEPS = 30


@dataclass(frozen=True, eq=False, kw_only=True)
class Dictionary(AtomOptions, Prior):
    """``R(x) = min_z |Dz - Px|^2 / (2 threshold) + |z|_1``."""

    convolutional: ClassVar[bool]

    dictionary: Path | np.ndarray | None = option(
        None,
        "A trained dictionary, as a file or an array of atoms. Its sizes override those set here.",
    )
    online: bool = option(True, ONLINE_HELP)
    start: Literal["auto", "dct", "random"] = option(
        "auto",
        "How the atoms are initialised when no dictionary is given.",
        label="Initial atoms",
        advanced=True,
    )
    threshold: float | Literal["auto"] = option(
        "auto",
        "The sparsity weight (the paper's lambda), in the units of the result. The paper's beta "
        "is threshold / weight.",
        above=0,
        advanced=True,
    )
    code_penalty: float | Literal["auto"] = option(
        "auto",
        "The initial ADMM penalty of the sparse codes (the paper's rho).",
        above=0,
        advanced=True,
    )
    atom_penalty: float | Literal["auto"] = option(
        "auto",
        "The initial ADMM penalty of the dictionary update (the paper's sigma).",
        above=0,
        advanced=True,
    )
    update_every: int = option(
        2,
        "The number of iterations between online dictionary updates; 1 in the paper.",
        minimum=1,
        advanced=True,
    )
    stop_after: int | None = option(
        30,
        "Stop early, after this many iterations, which is near the best image. If unset, the run "
        "continues to convergence.",
        minimum=1,
        advanced=True,
    )

    @abstractmethod
    def shares(self, context: PriorContext) -> tuple[float, float, float]:
        """The defaults of the weight, lambda and rho.

        The weight is in units of ``context.weight_for(2)``, and lambda of ``gradient_rms + noise``.
        """

    def check(self, bands: int, frame: tuple[int, ...]) -> None:
        self.shape_for((bands, *frame), False)

    def pilot(self, context: PriorContext) -> Prior:
        if self.correlated(context):
            return SpectralTV()
        # An adaptive run's first estimate leaves little for the default prior to do.
        return Automatic() if context.gradient_scale else TotalVariation()

    def guess_weight(self, context: PriorContext) -> float:
        return self.shares(context)[0] * context.weight_for(2)

    def expected_steps(self, max_iterations: int) -> float:
        return min(max_iterations, self.stop_after or max_iterations) + _WARM_START_STEPS

    @property
    def couples_bands(self) -> bool:
        return self.correlated_bands is not False and self.whitening > 0

    def given_atoms(self) -> np.ndarray | None:
        """The atoms of `dictionary`, if it is set."""
        if isinstance(self.dictionary, Path):
            return load_dictionary(self.dictionary)
        return None if self.dictionary is None else as_atoms(self.dictionary)

    def correlated(self, context: PriorContext) -> bool:
        """Whether the bands are coded jointly, by 3D atoms."""
        if self.correlated_bands == "auto":
            return len(context.image) > 1 and context.statistics().decay > 0
        return len(context.image) > 1 and self.correlated_bands

    def shape_for(self, image: tuple[int, ...], correlated: bool) -> Shape:
        """The shape of the atoms for an image ``(bands, rows, cols)``, which they must fit."""
        given = self.given_atoms()
        if given is None:
            return self.atom_shape(self.convolutional, image, correlated)
        self.require_fit(given.shape, image)
        count, depth, rows, cols = given.shape
        return count, depth, rows, cols

    def likely_shape(self, bands: int) -> Shape:
        """`shape_for` in resource estimates, which know neither the frame nor the correlation."""
        return self.shape_for((bands, 2**20, 2**20), self.correlated_bands is not False)

    def plan(self, context: PriorContext, weight: float, warmup_steps: int = 0) -> CodingParameters:
        """The parameters of the sparse coding term, in the solver's units."""
        _, threshold_factor, rho = self.shares(context)
        default = threshold_factor * context.noise**2 / context.weight_for(2)
        return CodingParameters(
            weight=weight,
            threshold=default if self.threshold == "auto" else self.threshold / context.unit,
            code_penalty=rho if self.code_penalty == "auto" else self.code_penalty,
            atom_penalty=0.0
            if self.atom_penalty == "auto"
            else self.atom_penalty / context.unit**2,
            update_every=self.update_every if self.online else 0,
            warmup_steps=warmup_steps,
            stop_after=self.stop_after,
            mixing=self.whitener(band_covariance(context.cropped))
            if self.correlated(context)
            else None,
        )
