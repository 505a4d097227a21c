"""Total variation, with periodic forward differences."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from napari_convinv.compiled import copy_block, in_parallel, kernel
from napari_convinv.errors import ConvinvError
from napari_convinv.model.terms import Sums, Term, total
from napari_convinv.model.transfer import Curvature
from napari_convinv.options import option
from napari_convinv.priors.base import Prior, Scene
from napari_convinv.priors.differences import add_gradient_adjoint, gradient
from napari_convinv.priors.shrinkage import Shrunk, shrink

_THRESHOLD_SHARE = 0.4


@dataclass(frozen=True, eq=False)
class TotalVariation(Prior):
    """The sum over pixels of the gradient's length. It keeps edges and flattens the rest."""

    name = "tv"
    title = "Total variation"
    searchable = True
    fit_factor = 4.0

    isotropic: bool = option(
        True, "Use the gradient's length. Off, use the sum of its components' magnitudes."
    )
    band_smoothness: float = option(
        0.0,
        "Weight of differences between neighbouring bands: 0 is slice by slice, 1 is 3D TV.",
        minimum=0,
    )
    method: Literal["gradient", "chambolle"] = option(
        "gradient",
        "Split on the gradient, or denoise by Chambolle's algorithm as the paper does. "
        "Both reach the same image.",
        advanced=True,
    )
    inner_iterations: int = option(
        10, "Steps of Chambolle's algorithm in each iteration.", minimum=1, advanced=True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.method == "chambolle" and (self.band_smoothness or not self.isotropic):
            raise ConvinvError(
                "Chambolle's algorithm here is for isotropic TV slice by slice: "
                "use method 'gradient' for anisotropic or 3D TV."
            )

    def guess_weight(self, scene: Scene) -> float:
        return 0.38 * scene.highlight_allowance * scene.weight_for(1.75)

    def terms(self, scene: Scene, weight: float) -> list[Term]:
        if self.method == "chambolle":
            return [_Chambolle(scene, weight, self.inner_iterations)]
        return [_Gradient(scene, weight, self.isotropic, self.band_smoothness)]

    def ignores_means(self, scene: Scene) -> bool:
        return not self.band_smoothness

    def footprint(self, bands: int) -> tuple[float, float]:
        if self.method == "chambolle":
            return 4.0, 1.0 + 0.5 * self.inner_iterations
        return (7.0, 2.0) if self.band_smoothness else (4.0, 1.0)

    @property
    def couples_bands(self) -> bool:
        return self.band_smoothness > 0


class _Gradient(Shrunk):
    """The split z = Gx, with a third component across the bands for 3D TV."""

    def __init__(self, scene: Scene, weight: float, isotropic: bool, across: float) -> None:
        image = scene.image
        split = np.zeros((len(image), 3 if across else 2, *image.shape[1:]), image.dtype)
        for band, field in zip(image, split, strict=True):
            gradient(band, field)
        super().__init__(scene, weight, _THRESHOLD_SHARE, split)
        self._members = split.shape[1] if isotropic else 1
        self._steps = across * np.diff(np.eye(len(image)), axis=0)
        self._across = across
        self._third = np.zeros_like(image if across else image[:0])
        if across:
            split[:-1, 2] = across * np.diff(image, axis=0)

    def curvature(self) -> Curvature:
        level = self._steps.T @ self._steps if self._across else 0.0
        return Curvature(level, 1.0) * self.penalty

    def update(self, image: np.ndarray, pull: np.ndarray, relaxation: float) -> Sums:
        third = self._third
        if self._across:
            np.subtract(image[1:], image[:-1], out=third[:-1])
            third *= self._across
        state = (image, self.split, self.dual, third, pull, self._members, self.numbers(relaxation))
        sums = total(in_parallel(_step, len(image), *state, size=image.size))
        if self._across:
            third *= self._across
            pull[1:] += third[:-1]
            pull[:-1] -= third[:-1]
        return sums


@kernel
def _step(
    start: int,
    stop: int,
    image: np.ndarray,
    split: np.ndarray,
    dual: np.ndarray,
    third: np.ndarray,
    pull: np.ndarray,
    members: int,
    numbers: np.ndarray,
) -> np.ndarray:
    field = np.empty_like(split[0])
    zero, (_, rows, cols) = np.intp(0), image.shape
    values = field.reshape(members, -1)
    sums = np.zeros(5)
    for band in range(start, stop):
        gradient(image[band], field)
        if len(third):
            copy_block(third[band], zero, rows, zero, cols, field[2])
        z, u = split[band].reshape(values.shape), dual[band].reshape(values.shape)
        parts = shrink(zero, values.shape[1], values, z, u, numbers)
        for index in range(5):
            sums[index] += parts[index]
        add_gradient_adjoint(field, pull[band])
        if len(third):
            copy_block(field[2], zero, rows, zero, cols, third[band])
    return sums


class _Chambolle(Shrunk):
    """The split z = x. Its step is TV denoising by Chambolle's projection, warm-started."""

    saved = (*Term.saved, "field")

    def __init__(self, scene: Scene, weight: float, steps: int) -> None:
        super().__init__(scene, weight, _THRESHOLD_SHARE, scene.image.copy())
        self._steps = steps
        self.field = np.zeros((len(self.split), 2, *self.split.shape[1:]), self.split.dtype)

    def curvature(self) -> Curvature:
        return Curvature(level=self.penalty)

    def update(self, image: np.ndarray, pull: np.ndarray, relaxation: float) -> Sums:
        return total(in_parallel(self._bands, len(image), image, pull, relaxation, size=image.size))

    def _bands(
        self, start: int, stop: int, image: np.ndarray, pull: np.ndarray, relaxation: float
    ) -> np.ndarray:
        threshold = max(self.weight / self.penalty, 1e-12)
        slope, sums = np.empty_like(self.field[0]), np.zeros(5)
        for band in range(start, stop):
            x, z, u, field = image[band], self.split[band], self.dual[band], self.field[band]
            u += z + relaxation * (x - z)
            for step in range(self._steps + 1):
                denoised = u / threshold
                add_gradient_adjoint(field, denoised)
                if step < self._steps:
                    # Chambolle proves a step of 1/8 and finds that up to 1/4 converges.
                    gradient(denoised, slope)
                    slope *= 0.24
                    field -= slope
                    field /= 1 + np.sqrt(slope[0] ** 2 + slope[1] ** 2)
            denoised *= threshold
            u -= denoised
            gradient(x, slope)
            squares = [np.vdot(part, part) for part in (x - denoised, x, denoised - z, u)]
            sums += [self.weight * np.sqrt(slope[0] ** 2 + slope[1] ** 2).sum(), *squares]
            z[...] = denoised
            pull[band] += self.penalty * (z - u - x)
        return sums
