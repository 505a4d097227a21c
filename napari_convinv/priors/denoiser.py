"""Plug-in denoisers: any of them takes the place of the prior's proximal step."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv import tuning
from napari_convinv.compiled import in_parallel
from napari_convinv.errors import ConvinvError
from napari_convinv.model.fourier import cosine_basis
from napari_convinv.model.terms import Term
from napari_convinv.options import option
from napari_convinv.priors.automatic import Automatic
from napari_convinv.priors.base import Prior, Scene
from napari_convinv.priors.filtering import Filtered
from napari_convinv.priors.onnx_network import Network


@dataclass(frozen=True, eq=False)
class Denoiser(Prior):
    """Non-local means, or your own function or ONNX network, in place of a formula.

    Notes
    -----
    A function gets the cube in the result's units, and the noise level to remove if it needs a
    second argument or calls that ``sigma``. A network needs the extra ``onnx``. Its first input is
    ``(1, channels, rows, cols)``, with 1 channel or one a band, and free rows and columns, which
    are padded to multiples of 16. Values run from about 0 to 1. An optional second input is the
    noise level on that scale: a number, or a map if it has four dimensions. Its first output is the
    denoised image, not the noise.

    Examples
    --------
    >>> from scipy import ndimage
    >>> median = Denoiser(function=lambda cube: ndimage.median_filter(cube, (1, 3, 3)))
    >>> reconstruct(np.eye(16), np.ones((3, 3)) / 9, prior=median, weight=0.1).image.shape
    (1, 16, 16)
    """

    name = "denoiser"
    title = "Plug-in denoiser"

    function: Callable[..., Any] | None = option(
        None,
        "f(cube, sigma) or f(cube), returning the cube denoised; both are in the result's units.",
        advanced=True,
    )
    network: Path | None = option(
        None, "An ONNX denoiser. With neither this nor a function, non-local means is used."
    )
    denoising_steps: int = option(
        20, "Stop after this many calls of the denoiser.", minimum=1, advanced=True
    )

    def check(self, bands: int, frame: tuple[int, ...]) -> None:
        if self.function and self.network:
            raise ConvinvError("Both a function and a network were given: give one denoiser.")
        if self.network:
            Network(self.network, bands)

    def pilot(self, scene: Scene) -> Prior | None:
        return Automatic().pilot(scene)

    def guess_weight(self, scene: Scene) -> float:
        return scene.weight_for(2)

    def terms(self, scene: Scene, weight: float) -> list[Term]:
        roughness = scene.statistics().roughness
        sigma = float(np.sqrt(scene.noise * roughness))
        if self.function:
            denoise = _in_user_units(self.function, sigma, scene.unit)
        elif self.network:
            network, peak = Network(self.network, len(scene.image)), float(scene.seen.max()) or 1.0
            denoise = _in_user_units(network, sigma, 1 / peak)
        else:
            denoise = _non_local_means(sigma, scene.statistics().correlated)
        penalty = weight * roughness / sigma**2
        return [_Denoised(scene.image, weight, penalty, denoise, self.denoising_steps)]

    def footprint(self, bands: int) -> tuple[float, float]:
        return 8.0, 60.0

    def expected_steps(self, max_iterations: int) -> float:
        return min(max_iterations, self.denoising_steps) + 2


Filter = Callable[[np.ndarray], np.ndarray]


class _Denoised(Filtered):
    saved = (*Filtered.saved, "calls")
    linear = False

    def __init__(
        self, image: np.ndarray, weight: float, penalty: float, denoise: Filter, steps: int
    ) -> None:
        super().__init__(image, None, weight, penalty)
        self._denoise, self._steps, self.calls = denoise, steps, -1

    def remove(self, values: np.ndarray, out: np.ndarray) -> None:
        np.subtract(values, self._denoise(values), out=out)
        self.calls += 1
        self.finished = self.calls > 0 and self.calls % self._steps == 0


def _in_user_units(function: Callable[..., Any], sigma: float, unit: float) -> Filter:
    """`function` gets the noise level too if it needs a second argument or calls that sigma."""
    try:
        second = list(inspect.signature(function).parameters.values())[1:2]
    except (TypeError, ValueError):
        second = []
    takes_sigma = any(
        p.kind is not p.VAR_KEYWORD and (p.default is p.empty or p.name == "sigma") for p in second
    )

    def denoise(values: np.ndarray) -> np.ndarray:
        cube = values * unit
        answer = np.asarray(function(cube, sigma * unit) if takes_sigma else function(cube))
        if answer.shape != values.shape or answer.dtype.kind not in "fiu":
            raise ConvinvError(
                f"The denoiser was given a cube of shape {values.shape} and returned "
                f"{answer.dtype} of shape {answer.shape}: return real numbers in the same shape."
            )
        return answer / unit

    return denoise


def _non_local_means(sigma: float, correlated: bool) -> Filter:
    """Slice by slice; for correlated bands, on their cosine components."""
    from skimage.restoration import denoise_nl_means

    def slices(start: int, stop: int, stack: np.ndarray) -> None:
        for plane in stack[start:stop]:
            sizes, cutoff = tuning.NL_MEANS_SIZES, tuning.NL_MEANS_CUTOFF * sigma
            plane[...] = denoise_nl_means(plane, *sizes, cutoff, sigma=sigma).reshape(plane.shape)

    def denoise(values: np.ndarray) -> np.ndarray:
        basis = (cosine_basis if correlated else np.eye)(len(values)).astype(values.dtype)
        stack = np.tensordot(basis, values, 1)
        in_parallel(slices, len(stack), stack)
        return np.tensordot(basis.T, stack, 1)

    return denoise
