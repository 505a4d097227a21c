"""What the two dictionary priors share: their settings, their start and their automatic numbers."""

from abc import abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np

from napari_convinv.learning.atoms import as_atoms
from napari_convinv.learning.codes import Plan
from napari_convinv.learning.dictionary_file import load_dictionary
from napari_convinv.learning.sizes import AtomOptions, Shape, band_covariance
from napari_convinv.options import option
from napari_convinv.priors.automatic import Automatic
from napari_convinv.priors.base import Prior, Scene
from napari_convinv.priors.spectral_tv import SpectralTV
from napari_convinv.priors.total_variation import TotalVariation

ONLINE_HELP = "Adapt the atoms to the image as it is reconstructed."
# A pilot's iterations, in steps of a dictionary.
_PILOT_STEPS = 30


@dataclass(frozen=True, eq=False, kw_only=True)
class Dictionary(AtomOptions, Prior):
    """``R(x) = min_z |Dz - Px|^2 / (2 threshold) + |z|_1``."""

    convolutional: ClassVar[bool]

    dictionary: Path | np.ndarray | None = option(
        None, "A dictionary file, or atoms, to start from. Its sizes replace those set here."
    )
    online: bool = option(True, ONLINE_HELP)
    start: Literal["auto", "dct", "random"] = option(
        "auto", "The first atoms, when there is no dictionary.", advanced=True
    )
    threshold: float | Literal["auto"] = option(
        "auto",
        "The paper's lambda, in the units of the result. Its beta is threshold / weight.",
        above=0,
        advanced=True,
    )
    code_penalty: float | Literal["auto"] = option(
        "auto", "The first penalty of the codes (the paper's rho).", above=0, advanced=True
    )
    atom_penalty: float | Literal["auto"] = option(
        "auto", "The first penalty of the atoms (the paper's sigma).", above=0, advanced=True
    )
    update_every: int = option(
        2, "Iterations between online updates; 1 in the paper.", minimum=1, advanced=True
    )
    stop_after: int | None = option(
        30,
        "End after this many iterations, near the best image. Unset, the run goes on to converge.",
        minimum=1,
        advanced=True,
    )

    @abstractmethod
    def shares(self, scene: Scene) -> tuple[float, float, float]:
        """The automatic weight over noise^2 / roughness, lambda over roughness, and rho."""

    def check(self, bands: int, frame: tuple[int, ...]) -> None:
        self.shape_for((bands, *frame), False)

    def pilot(self, scene: Scene) -> Prior:
        if self.correlated(scene):
            return SpectralTV()
        # An adaptive run's first estimate leaves little for the default prior to do.
        return Automatic() if scene.detail else TotalVariation()

    def guess_weight(self, scene: Scene) -> float:
        return self.shares(scene)[0] * scene.weight_for(2)

    def expected_steps(self, max_iterations: int) -> float:
        return min(max_iterations, self.stop_after or max_iterations) + _PILOT_STEPS

    @property
    def couples_bands(self) -> bool:
        return self.correlated_bands is not False and self.whitening > 0

    def given_atoms(self) -> np.ndarray | None:
        """The atoms of `dictionary`, if it is set."""
        if isinstance(self.dictionary, Path):
            return load_dictionary(self.dictionary)
        return None if self.dictionary is None else as_atoms(self.dictionary)

    def correlated(self, scene: Scene) -> bool:
        """Whether the bands are taken to look alike."""
        if self.correlated_bands == "auto":
            return len(scene.image) > 1 and scene.statistics().decay > 0
        return len(scene.image) > 1 and self.correlated_bands

    def shape_for(self, image: tuple[int, ...], correlated: bool) -> Shape:
        """The shape of the atoms for an image ``(bands, rows, cols)``, which they must fit."""
        given = self.given_atoms()
        if given is None:
            return self.atom_shape(self.convolutional, image, correlated)
        self.require_fit(given.shape, image)
        count, depth, rows, cols = given.shape
        return count, depth, rows, cols

    def likely_shape(self, bands: int) -> Shape:
        """For estimates, which know neither the frame nor whether the bands are alike."""
        return self.shape_for((bands, 2**20, 2**20), self.correlated_bands is not False)

    def plan(self, scene: Scene, weight: float, head_start: int = 0) -> Plan:
        """The term's numbers, in the solver's units."""
        _, share, rho = self.shares(scene)
        automatic = share * scene.noise**2 / scene.weight_for(2)
        return Plan(
            weight=weight,
            threshold=automatic if self.threshold == "auto" else self.threshold / scene.unit,
            code_penalty=rho if self.code_penalty == "auto" else self.code_penalty,
            atom_penalty=0.0 if self.atom_penalty == "auto" else self.atom_penalty / scene.unit**2,
            update_every=self.update_every if self.online else 0,
            head_start=head_start,
            stop_after=self.stop_after,
            mixing=self.whitener(band_covariance(scene.seen)) if self.correlated(scene) else None,
        )
