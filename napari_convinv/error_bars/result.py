"""What `uncertainty` hands back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from napari_convinv.error_bars.field import ErrorField
from napari_convinv.errors import ConvinvError
from napari_convinv.model.axes import Axes, StackIndex
from napari_convinv.numerals import format_lengths

Array = np.ndarray

COVERAGE_FACTOR = 1.96
"""The standard errors on either side that hold 95% of a normal distribution."""


class StackUncertainty(NamedTuple):
    """Of one channel at one time. Images are ``(S, *frame)``."""

    field: ErrorField
    fwhm: Array
    image: Array
    offset: Array | None
    """A systematic error, which adds to the `field`'s."""
    support: Array | None
    """Outside it the image is known to be zero."""

    def sigma(self) -> Array:
        variance = self.field.variances().reshape(self.image.shape)
        if self.offset is not None:
            variance += self.offset**2
        return np.sqrt(variance) * (True if self.support is None else self.support)

    def statistics(self, weights: Array) -> tuple[Array, Array]:
        """The bands' weighted sums, ``(planes, S)``, and their covariance ``(planes, S, S)``."""

        def summed(images: Array) -> Array:
            return np.tensordot(images, weights, 2).reshape(len(images), -1).T

        lit = True if self.support is None else self.support.reshape(-1, *weights.shape).any(0)
        covariance = self.field.covariance(weights * lit)
        if self.offset is not None:
            offset = summed(self.offset)
            covariance += offset[:, :, None] * offset[:, None]
        return summed(self.image), covariance


class Resolution(NamedTuple):
    """FWHMs as ``(channels or bands, axes)``, along (z,) y and x. `str` gives their medians."""

    before: Array
    """Of a point in the sharpest measurement, once a Wiener filter has removed the noise."""
    after: Array
    """Of a point in the Wiener estimate of the scene. Both are at the scene's mean SNR."""
    unit: str
    """ "m" if the voxel size is known, and else "px"."""

    def __str__(self) -> str:
        before, after = (self._text(np.median(each, axis=0)) for each in self[:2])
        letters = ", ".join("zyx"[-self.after.shape[1] :])
        return f"Resolution (FWHM in {letters}): {before} before, {after} after."

    def _text(self, widths: Array) -> str:
        if self.unit == "m" and np.isfinite(widths).all():
            return format_lengths(widths.tolist(), " x ", digits=3)
        return " x ".join(f"{width:.3g}" for width in widths) + f" {self.unit}"


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The standard errors of a result, in its units. `str` gives its resolution and its notes."""

    sigma: Array = field(repr=False)
    """Of each pixel, in the image's shape. NaN for a channel or a time that was skipped."""
    notes: tuple[str, ...]
    """What the errors assume, such as an exact PSF."""
    _axes: Axes = field(repr=False)
    _stacks: Mapping[StackIndex, StackUncertainty] = field(repr=False)
    _voxel_size_m: Any = field(repr=False)

    @property
    def resolution(self) -> Resolution:
        """Before and after, with a row for each band of each channel; of a series, the median."""
        by_channel: dict[int, list[Array]] = {}
        for index, stack in self._stacks.items():
            by_channel.setdefault(index.c, []).append(stack.fwhm)
        widths = np.concatenate([np.median(each, axis=0) for each in by_channel.values()], axis=1)
        sizes = (self._voxel_size_m or (None,))[-widths.shape[-1] :]
        before, after = widths * sizes if all(sizes) else widths
        return Resolution(before, after, "m" if all(sizes) else "px")

    def of_mean(self, region: Any) -> Array:
        """The standard error of each band's mean over a region, with correlations counted.

        Parameters
        ----------
        region
            A boolean ``(rows, cols)`` mask.

        Returns
        -------
        ndarray
            In the image's shape without y and x: a value for each band, plane, channel and time.
        """
        _, covariance = self._statistics(region)
        return self._as_image(np.sqrt(np.maximum(covariance.diagonal(0, -2, -1), 0)), "")

    def of_ratio(self, region: Any, numerator: int, denominator: int) -> Any:
        """The standard error of the ratio of two bands' means over a region, to first order.

        It misleads unless the denominator is several times its own error.

        Parameters
        ----------
        region
            A boolean ``(rows, cols)`` mask, which may hold one pixel.
        numerator, denominator
            The bands' indices; or the channels', if each has one band.

        Returns
        -------
        float or ndarray
            An array if the image has planes, times or channels besides.
        """
        means, covariance = self._statistics(region)
        letter = "k" if self._axes.length("k") > 1 else "c"
        if letter == "c":  # Channels are independent.
            means, variances = means.swapaxes(1, 3), covariance[..., 0].swapaxes(1, 3)
            covariance = variances[..., None] * np.eye(means.shape[-1])
        count, pair = means.shape[-1], [numerator, denominator]
        if not all(isinstance(i, int | np.integer) and -count <= i < count for i in pair):
            raise ConvinvError(f"There are no bands {pair}: give indices from 0 to {count - 1}.")
        top, bottom = np.moveaxis(means[..., pair], -1, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            slopes = np.stack([1 / bottom, -top / bottom**2], -1)
            variance = np.einsum(
                "...i,...ij,...j", slopes, covariance[..., pair, :][..., pair], slopes
            )
        return self._as_image(np.sqrt(np.maximum(variance, 0))[..., None], letter)[()]

    def __str__(self) -> str:
        return " ".join([str(self.resolution), *self.notes])

    def _statistics(self, region: Any) -> tuple[Array, Array]:
        """The region's means ``(times, channels, planes, S)``, and their covariances."""
        mask, frame = np.asarray(region), self._axes.stack_shape[-2:]
        if mask.shape != frame or not np.isin(mask, (0, 1)).all():
            raise ConvinvError(
                f"The region holds {mask.dtype} values in the shape {mask.shape}: give a boolean "
                f"mask of the image's rows and columns, {frame}."
            )
        if not mask.any():
            raise ConvinvError("The region is empty: give a mask with at least one true pixel.")
        shape = tuple(map(self._axes.length, "tczk"))
        means, covariance = np.full(shape, np.nan), np.full((*shape, shape[-1]), np.nan)
        for (t, c), stack in self._stacks.items():
            means[t, c], covariance[t, c] = stack.statistics(mask / np.count_nonzero(mask))
        return means, covariance

    def _as_image(self, values: Array, without: str) -> Array:
        """Values on the axes t, c, z and k, put on those of the image that are not `without`."""
        kept = ["tczk".index(each) for each in self._axes.letters if each not in "yx" + without]
        moved = np.moveaxis(values, kept, range(len(kept)))
        return moved.reshape(moved.shape[: len(kept)])
