"""The one merger: the chunks' pieces into an image, and their results into a `Result`."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from napari_convinv.cube import arranged
from napari_convinv.errors import NoSignalError
from napari_convinv.memory import large_zeros
from napari_convinv.model.arrays import intersection, within
from napari_convinv.model.axes import Axes, StackIndex
from napari_convinv.pipeline.chunks import Job
from napari_convinv.pipeline.diagnose import diagnose, registration_varies
from napari_convinv.pipeline.plan import Chunk
from napari_convinv.pipeline.results import HISTORY, ChunkResult, Result
from napari_convinv.preprocess.stack import Window

Array = np.ndarray
Results = Mapping[Chunk, ChunkResult]
Pieces = Callable[[Chunk], Array | None]
"""A chunk's weighted piece, ``(bands and planes, rows, cols)``; None stands for zeros."""

_STOP_REASONS = ("converged", "iteration limit", "stopped")
# Beyond these fractions of the memory, the image and the residual are kept in temporary files.
_IMAGE_IN_MEMORY, _RESIDUAL_IN_MEMORY = 0.2, 0.01


def blend(
    job: Job, index: StackIndex, pieces: Pieces, results: Results, window: Window, planes: range
) -> Array:
    """Overlap-add: some `planes` of a `window` of one stack's image, from its chunks' pieces.

    If all its tiles have `results`, stated band means are then restored. The guide has them
    already; that takes up what blending and clipping moved.
    """
    plan, settings = job.plan, job.inputs.settings
    image = np.zeros((len(planes), *map(len, window)), settings.precision)
    down, across = (
        [number for number in range(axis.count) if intersection(axis.kept(number), span)]
        for axis, span in zip((plan.rows, plan.cols), window, strict=True)
    )
    for chunk in (Chunk(index, i, j) for i in down for j in across):
        if (piece := pieces(chunk)) is not None:
            common = list(map(intersection, kept := plan.kept(chunk), window))
            part = piece[planes.start : planes.stop, *map(within, common, kept)]
            image[:, *map(within, common, window)] += part
    if settings.band_means is None or not plan.is_tiled:
        return image
    tiles = [results.get(chunk) for chunk in plan.chunks_of(index)]
    if len(solved := [tile for tile in tiles if tile and tile.flux]) < len(tiles):
        return image
    wanted = (
        np.array(job.inputs.channel_settings(index.c).band_means) * plan.rows.size * plan.cols.size
    )
    flux, area = np.sum([tile.flux for tile in solved], 0), sum(tile.area for tile in solved)
    scale = np.divide(wanted, flux, np.ones(len(flux)), where=(flux > 0) & settings.nonnegative)
    scale, offset = (x[planes, None, None] for x in (scale, (wanted - scale * flux) / area))
    return (scale * image + offset * job.support(index, *window)).astype(image.dtype)


def require_signal(results: Results) -> None:
    """Raise `NoSignalError` if no chunk had anything to solve."""
    if all(result.is_empty for result in results.values()):
        found = (each for result in results.values() for each in result.diagnostics)
        reasons = [each.message for each in found if each.code == "no-signal"]
        raise NoSignalError(reasons[0] if reasons else "The region has nothing to solve: move it.")


def merge_results(job: Job, results: Results, image: Any, earlier: Sequence[Array] = ()) -> Result:
    """The `Result` of the chunks that have `results`, whose merged `image` this is.

    Its history begins with any `earlier` ones. A channel that was skipped has a noise of NaN.
    """
    inputs, left = job.inputs, len(job.plan.chunks) - len(results)
    solved = {chunk: result for chunk, result in results.items() if not result.is_empty}
    if not left:
        require_signal(results)
    by_channel = {chunk.stack.c: result for chunk, result in solved.items()}
    channels, unknown = list(by_channel.values()), np.full(inputs.axes.length("k"), np.nan)
    begun = dict.fromkeys(chunk.stack.c for chunk in results)
    sigmas = [by_channel[c].noise_sigma if c in by_channel else unknown for c in begun]
    last = channels[-1] if channels else ChunkResult()
    history = np.concatenate([*earlier, *(result.history for result in results.values())])
    reasons = ["stopped"] * bool(left) + [result.stop_reason for result in results.values()]
    return Result(
        image=image,
        iterations=len(history),
        history=dict(zip(HISTORY, history.T, strict=True)),
        settings=inputs.settings,
        weight=float(np.mean([each.weight for each in channels or [last]])),
        noise_sigma=np.concatenate(sigmas),
        diagnostics=diagnose(inputs, results, left),
        stop_reason=max(reasons, key=_STOP_REASONS.index),
        seconds=sum(result.seconds for result in results.values()),
        atoms=last.atoms,
        background=float(np.mean([each.background for each in solved.values()] or 0)),
        tested_psf=any(each.tested_psf for each in solved.values()),
        _inputs={"measurements": inputs.data, "psf": inputs.psf},
        calibration=None if registration_varies(results) else last.calibration,
        choices=last.choices if len(channels) == 1 else None,
    )


def merge_parts(job: Job, results: Results, image: Any) -> dict[str, Result]:
    """Each solved chunk's own `Result` by its label, with a view of its core in `image`."""
    plan, parts = job.plan, {}
    settings = [job.inputs.channel_settings(c) for c in range(plan.axes.length("c"))]
    for chunk, own in results.items() if len(plan.chunks) > 1 else ():
        if not own.is_empty:
            parts[plan.label(chunk)] = Result(
                image=core_view(job, image, chunk),
                iterations=len(own.history),
                history=dict(zip(HISTORY, own.history.T, strict=True)),
                settings=settings[chunk.stack.c],
                diagnostics=diagnose(job.inputs, {chunk: own}),
                _inputs={},
                **{name: getattr(own, name) for name in _AS_IN_CHUNK},
            )
    return parts


_AS_IN_CHUNK = (
    "weight",
    "noise_sigma",
    "background",
    "tested_psf",
    "stop_reason",
    "seconds",
    "atoms",
    "calibration",
    "choices",
)


def stack_view(job: Job, merged: Any, index: StackIndex) -> Any:
    """One stack of a `merged` image or residual, as ``(S or K, *frame)``."""
    axes = Axes(job.plan.axes.letters, merged.shape)
    return axes.view(merged, index._replace(t=index.t - job.plan.times.start))


def core_view(job: Job, merged: Any, chunk: Chunk) -> Any:
    plan = job.plan
    rows, cols = map(within, plan.core(chunk), (plan.rows.extent, plan.cols.extent))
    return stack_view(job, merged, chunk.stack)[..., rows, cols]


class Merger:
    """Merges in memory, as chunks end in the order of the plan. A finished stack never changes."""

    def __init__(self, job: Job) -> None:
        self._job, self.chunks = job, job.plan.chunks
        self.results: dict[Chunk, ChunkResult] = {}
        self.pieces: dict[Chunk, Array] = {}
        """Those of the stack that is not finished yet."""
        self._finished = 0
        self._image: Array | None = None
        self._residual: Array | None = None

    @property
    def next(self) -> Chunk | None:
        done = len(self.results)
        return self.chunks[done] if done < len(self.chunks) else None

    def add(
        self, result: ChunkResult, piece: Array | None = None, residual: Array | None = None
    ) -> None:
        """Take the outcome of the `next` chunk, and the residual of its core."""
        chunk = self.chunks[len(self.results)]
        self.results[chunk] = result
        if piece is not None:
            self.pieces[chunk] = piece
        if residual is not None:
            self._residual_view(self._residuals(), chunk)[...] = residual
        if self.next is None or self.next.stack != chunk.stack:
            self._image = self._blank() if self._image is None else self._image
            self._blend_into(self._image, chunk.stack, self.pieces, self.results)
            self.pieces, self._finished = {}, self._finished + 1

    def image_maker(self) -> Callable[[Array | None], Array]:
        """Makes the whole image as it is now, at any later time, given the `next` chunk's piece."""
        return partial(self._image_with, self._finished, dict(self.pieces), self.next)

    def residual(self, core: Array | None) -> Array:
        """The whole residual, given that of the `next` chunk's core. NaN where none is known."""
        if self.next is None:
            return self._residuals()
        residual = np.array(self._residuals())
        if core is not None:
            self._residual_view(residual, self.next)[...] = core
        return residual

    def finished_stacks(self) -> dict[StackIndex, Array]:
        stacks = self._job.plan.stacks[: self._finished]
        return {index: stack_view(self._job, self._image, index) for index in stacks}

    def restore(
        self,
        results: Sequence[ChunkResult],
        stacks: Mapping[StackIndex, Array],
        pieces: Mapping[Chunk, Array],
        residual: Array,
    ) -> None:
        """Go back to where another merger of the same job was."""
        self.results = dict(zip(self.chunks, results, strict=False))
        self.pieces, self._finished, self._image = dict(pieces), len(stacks), self._blank()
        self._residuals()[...] = residual
        for index, image in stacks.items():
            stack_view(self._job, self._image, index)[...] = image

    def _image_with(
        self, finished: int, pieces: dict[Chunk, Array], chunk: Chunk | None, piece: Array | None
    ) -> Array:
        job, axes = self._job, self._job.plan.axes
        if chunk is None:
            assert self._image is not None
            return self._image
        if len(self.chunks) == 1 and piece is not None:
            return np.ascontiguousarray(arranged(piece, "k" + axes.blurred, axes.letters))
        image = self._blank()
        for index in job.plan.stacks[:finished]:
            stack_view(job, image, index)[...] = stack_view(job, self._image, index)
        self._blend_into(image, chunk.stack, pieces | ({} if piece is None else {chunk: piece}), {})
        return image

    def _blend_into(
        self, image: Array, index: StackIndex, pieces: Mapping[Chunk, Array], results: Results
    ) -> None:
        plan, view = self._job.plan, stack_view(self._job, image, index)
        planes = {chunk: piece.reshape(-1, *piece.shape[-2:]) for chunk, piece in pieces.items()}
        window, count = (plan.rows.extent, plan.cols.extent), int(np.prod(view.shape[:-2]))
        merged = blend(self._job, index, planes.get, results, window, range(count))
        view[...] = merged.reshape(view.shape)

    def _blank(self) -> Array:
        inputs = self._job.inputs
        shape = self._job.plan.output_axes(inputs.image_axes).shape
        return large_zeros(shape, inputs.settings.precision, _IMAGE_IN_MEMORY)

    def _residual_view(self, residual: Array, chunk: Chunk) -> Array:
        if self._job.plan.is_coded:
            return stack_view(self._job, residual, chunk.stack)
        return core_view(self._job, residual, chunk)

    def _residuals(self) -> Array:
        if self._residual is None:
            plan, precision = self._job.plan, self._job.inputs.settings.precision
            axes = plan.axes if plan.is_coded else plan.output_axes(plan.axes)
            self._residual = large_zeros(axes.shape, precision, _RESIDUAL_IN_MEMORY)
            self._residual[...] = np.nan
        return self._residual
