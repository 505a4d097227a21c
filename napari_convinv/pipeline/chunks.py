"""One chunk from its raw pixels to its weighted piece of the image, whatever its kind."""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from napari_convinv.diagnostics import Diagnostic
from napari_convinv.errors import ConvinvError, NoSignalError
from napari_convinv.estimation.choices import Choices
from napari_convinv.estimation.stage import Snapshot
from napari_convinv.memory import require_memory_to_run
from napari_convinv.model.arrays import within
from napari_convinv.model.axes import StackIndex
from napari_convinv.model.motion import Calibration
from napari_convinv.pipeline.guide import NO_SIDES, CoarseGrid, Guide, null_band_means
from napari_convinv.pipeline.inputs import Inputs
from napari_convinv.pipeline.plan import Chunk, Partition, Plan
from napari_convinv.pipeline.resources import solve_cost
from napari_convinv.pipeline.results import ChunkResult, State
from napari_convinv.pipeline.solver import ChunkSolver
from napari_convinv.preprocess.stack import Frames, Stack, Window, screen
from napari_convinv.psf_fitting.check import TESTED_SIDE, PsfTest
from napari_convinv.registration.stage import RegisteredStack, middle, register
from napari_convinv.solver.settings import Settings
from napari_convinv.steps import Stopwatch, map_yields

Array = np.ndarray


class Store(Protocol):
    """What the chunks of a run share, by key: a dict, or a folder that Dask's workers can read.

    ``screening-STACK``, ``calibration-STACK`` and ``guide-STACK`` are those of a stack that is cut.
    A screening is a `Diagnostic` if the stack has no signal. ``estimates-CHANNEL`` is a channel's.
    """

    def __contains__(self, key: str, /) -> bool: ...
    def __getitem__(self, key: str, /) -> Any: ...
    def __setitem__(self, key: str, value: Any, /) -> None: ...


@dataclass(frozen=True, eq=False)
class SharedEstimates:
    """One channel's estimates, made on a typical chunk for all of them."""

    weight: float
    """With the smoothing."""
    noise_sigma: Array
    mean: float = 0.0
    """The mean measurement to which a tiled Poisson run's `noise_sigma` refers."""
    choices: Choices | None = None
    """Of an adaptive run. They stand in for all the rest."""

    def apply(self, settings: Settings, brightness: float = 1.0) -> Settings:
        """A chunk's settings, under which its cost is its part of the whole's.

        A Poisson weight follows the chunk's `brightness`, relative to that of its stack.
        """
        if self.choices:
            return replace(settings, adaptive=tuple(np.array(self.choices)))
        own: dict[str, Any] = {"adaptive": False}
        own["weight"] = self.weight * brightness / settings.smoothing
        if settings.noise == "gaussian":
            own["noise_sigma"] = tuple(self.noise_sigma)
        elif settings.noise == "poisson" and self.mean:
            own["gain"] = float(self.noise_sigma[0]) ** 2 / self.mean
        return replace(settings, **own)


@dataclass(frozen=True, eq=False)
class Job:
    """All that any task of a run needs."""

    inputs: Inputs
    plan: Plan
    store: Store = field(default_factory=dict[str, Any])

    def stored(self, kind: str, owner: object) -> Any:
        """A stack's or a channel's record, or None."""
        return self.store[key] if (key := f"{kind}-{owner}") in self.store else None

    def screened(self, index: StackIndex) -> Stack:
        """A stack with its screening, as stored or else made now. It may raise `NoSignalError`."""
        inputs, plan = self.inputs, self.plan
        stack, stored = inputs.stack(index), self.stored("screening", index)
        if isinstance(stored, Diagnostic):
            raise NoSignalError(stored.message)
        if stored is not None:
            return replace(stack, screening=stored)
        arguments = inputs.blurs[index.c], inputs.channel_settings(index.c)
        if not plan.is_cut:
            return screen(stack.loaded(), *arguments)
        if plan.is_tiled:
            return screen(stack, *arguments)
        rows, cols = (replace(axis, periodic=False).window(0) for axis in (plan.rows, plan.cols))
        return screen(stack, *arguments, (rows, cols))

    def fit_registration(
        self, index: StackIndex, stack: Stack
    ) -> Generator[State, None, Calibration | None]:
        arguments = self.inputs.blurs[index.c], self.inputs.channel_settings(index.c)
        return map_yields(
            register(stack, *arguments, self.plan.is_cut), lambda _: State("Calibrating")
        )

    def registered(
        self, index: StackIndex, stack: Stack, calibration: Calibration | None
    ) -> RegisteredStack:
        blur, settings = self.inputs.blurs[index.c], self.inputs.channel_settings(index.c)
        return RegisteredStack.of(stack, blur, calibration, settings, self.plan.is_cut)

    def open(
        self, index: StackIndex, stack: Stack | None = None
    ) -> Generator[State, None, RegisteredStack]:
        """A stack, preprocessed and registered: as stored if it is cut, and else now."""
        stack = stack or self.screened(index)
        if self.plan.is_cut:
            return self.registered(index, stack, self.stored("calibration", index))
        return self.registered(index, stack, (yield from self.fit_registration(index, stack)))

    def support(self, index: StackIndex, rows: range, cols: range) -> Array:
        """Where in a window the scene may be lit."""
        given = self.inputs.window("support", index, rows, cols)
        shape = (*self.inputs.axes.stack_shape[1:-2], len(rows), len(cols))
        return np.broadcast_to(True, shape) if given is None else given[0] != 0

    def read(
        self, source: RegisteredStack, chunk: Chunk, dark: tuple[bool, ...] = NO_SIDES, rim: int = 0
    ) -> tuple[Frames, Window, Settings]:
        """A chunk's frames, the window that they cover, and its settings.

        The scene ends at the image's `dark` sides, and at all four if it has a support. The window
        grows by `rim` pixels on every side.
        """
        plan, settings, index = self.plan, source.settings, chunk.stack
        partitions, (rows, cols) = (plan.rows, plan.cols), plan.window(chunk)
        has_support = "support" in self.inputs.arrays
        if plan.is_coded:
            frames = replace(
                source.read(*source.stack.whole),
                support=self.support(index, rows, cols) if has_support else None,
                initial_image=self.inputs.window("initial_image", index, rows, cols),
            )
            return frames, (rows, cols), settings
        if plan.is_cut:
            settings = replace(settings, boundary="open", band_means=None)
            shift = math.ceil(source.largest_shift_px)
            rows, cols = plan.rows.grown(rows, shift), plan.cols.grown(cols, shift)
        rows, cols = (range(span.start - rim, span.stop + rim) for span in (rows, cols))
        frames, dark = source.read(rows, cols), (True,) * 4 if has_support else dark
        last = plan.rows.count - 1, plan.cols.count - 1
        touches = chunk.down == 0, chunk.down == last[0], chunk.across == 0, chunk.across == last[1]
        has_field_stop = has_support or any(a and b for a, b in zip(dark, touches, strict=True))
        if plan.is_cut and has_field_stop:
            # With a support the solver takes all beyond its frame to be dark. So the frame grows
            # by as far as light can travel, with nothing measured there.
            radii = [-(-side // 2) for side in source.blur.psfs.shape[-2:]]
            seen, sides = (rows, cols), (dark[:2], dark[2:])
            rows, cols = map(_extend_to_dark_sides, partitions, seen, radii, sides)
            spans = zip(seen, (rows, cols), strict=True)
            widths = [(part.start - whole.start, whole.stop - part.stop) for part, whole in spans]
            widths = [(0, 0)] * (frames.values.ndim - 2) + widths
            flat = frames.sensitivity
            values = np.pad(frames.values, widths, constant_values=np.nan)
            frames = Frames(
                values, frames.blur, flat if flat is None else np.pad(flat, widths, "edge")
            )
        along = zip(partitions, (rows, cols), strict=True)
        pixels = [
            np.array(span) % axis.size if axis.periodic else np.array(span) for axis, span in along
        ]
        core = plan.core(chunk)
        frames = replace(
            frames,
            maps=source.blur.maps((plan.rows.size, plan.cols.size), pixels),
            support=self.support(index, rows, cols) if has_field_stop else None,
            initial_image=self.inputs.window("initial_image", index, rows, cols),
            background=self.inputs.window("background", index, rows, cols),
            core=(within(core[0], rows), within(core[1], cols)),
        )
        return frames, (rows, cols), settings


def _extend_to_dark_sides(
    axis: Partition, span: range, margin: int, dark: tuple[bool, ...]
) -> range:
    start, stop = span.start - margin, span.stop + margin
    if axis.periodic:
        return range(start, stop)
    return range(max(start, 0) if dark[0] else start, min(stop, axis.size) if dark[1] else stop)


def mean_of(frames: Frames) -> float:
    """The mean measurement; NaN if nothing was measured."""
    known = np.isfinite(frames.values)
    return float(np.mean(frames.values, where=known)) if known.any() else math.nan


def is_empty(frames: Frames, settings: Settings) -> bool:
    """Whether a window has no measurement, no photon, or nowhere that may be lit."""
    if frames.support is not None and not frames.support.any():
        return True
    return not mean_of(frames) > (0 if settings.noise == "poisson" else -math.inf)


class ChunkRun:
    """The solve of one chunk. Its states and its `piece` are cropped and weighted for blending.

    Making one raises `NoSignalError` if the chunk's stack has nothing to solve.
    """

    def __init__(self, job: Job, chunk: Chunk, snapshot: Snapshot | None = None) -> None:
        self.job, self.chunk, self._snapshot = job, chunk, snapshot
        self._stack: Stack | None = job.screened(chunk.stack)
        self._guide: Guide = job.stored("guide", chunk.stack) or Guide()
        self._found = ChunkResult(diagnostics=self._stack.screening.diagnostics)
        """What is known before the solve."""
        self._window, self._null_means = job.plan.window(chunk), np.empty(0)
        self._brightness, self._stopwatch = 1.0, Stopwatch()
        self._rim = 0
        self._psf_test: PsfTest | None = None
        self.solver: ChunkSolver | None = None

    @property
    def has_ended(self) -> bool:
        return self._found.is_empty or bool(self.solver and self.solver.stop_reason != "stopped")

    def states(self, smoothing: float | None = None) -> Iterator[State]:
        """As `ChunkSolver.states`, after reading the chunk."""
        return self._stopwatch.timed(self._states(smoothing or self.job.inputs.settings.smoothing))

    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """What is known so far. A tile leaves the band means to its guide."""
        own = self.solver.diagnostics() if self.solver and not self._guide.image.size else ()
        return *self._found.diagnostics, *self._guide.diagnostics, *own

    def outcome(self) -> tuple[ChunkResult, Array] | None:
        """Its result and its piece ``(S, *kept frame)`` so far; None before there is an image."""
        result, piece = self._found, None
        if result.is_empty:
            piece = self._piece(None)
        elif self.solver and self.solver.latest and (solved := self.solver.result()):
            solved = replace(solved, calibration=result.calibration, tested_psf=result.tested_psf)
            result = replace(solved, weight=solved.weight / self._brightness)
            piece = self._piece(self.solver.latest)
        if piece is None:
            return None
        result = replace(result, diagnostics=self.diagnostics(), seconds=self._stopwatch.seconds)
        if self.job.plan.is_tiled:
            flux = piece.reshape(len(piece), -1).sum(1, float)
            result = replace(result, flux=tuple(flux.tolist()), area=float(self._weights().sum()))
        return result, piece

    def residual(self) -> Array | None:
        """That of its core; None if it has had no iteration."""
        if not (self.solver and self.solver.has_iterated):
            return None
        if self.job.plan.is_coded:
            return self.solver.residual()
        rows, cols = map(within, self.job.plan.core(self.chunk), self._window)
        return self.solver.residual()[..., rows, cols]

    def snapshot(self) -> Snapshot:
        if self.solver is None:
            raise ConvinvError("There is nothing to save yet: run at least one iteration first.")
        snapshot, calibration = self.solver.snapshot(), self._found.calibration
        if self._rim:
            snapshot["rim"] = np.array(self._rim)
        if calibration is not None:
            snapshot["calibration"] = np.array(calibration)
            snapshot["calibration_doubt"] = np.array(calibration.doubt)
        return snapshot

    def _states(self, smoothing: float) -> Iterator[State]:
        if self._stack is not None:
            yield State("Preparing the model")
            self._prepare((yield from self._open(self._stack)))
            self._stack = None
        if self.solver is None:
            return
        is_whole = not self.job.plan.is_cut and self.job.plan.kept(self.chunk) == self._window
        for state in self.solver.states(smoothing):
            self._test_psf()
            if is_whole or state._make_image is None:
                yield state
            else:
                yield replace(state, _make_image=partial(self._piece, state))
        self._test_psf()

    def _test_psf(self) -> None:
        """Once, as the solve ends, so that it delays no picture."""
        if self._psf_test is None or not self.has_ended:
            return
        test, self._psf_test, inputs = self._psf_test, None, self.job.inputs
        # One scale would act on the PSFs of all the channels.
        scale = None if len(inputs.blurs) > 1 else inputs.settings.psf_scale or (1.0,)
        if (found := test.diagnostics(scale)) is not None:
            diagnostics = (*self._found.diagnostics, *found)
            self._found = replace(self._found, diagnostics=diagnostics, tested_psf=True)

    def _open(self, stack: Stack) -> Generator[State, None, RegisteredStack]:
        snapshot, index = self._snapshot, self.chunk.stack
        if snapshot is None:
            return (yield from self.job.open(index, stack))
        calibration = None
        if "calibration" in snapshot:
            doubt = str(snapshot["calibration_doubt"])
            calibration = Calibration.from_table(snapshot["calibration"], doubt)
        return self.job.registered(index, stack, calibration)

    def _prepare(self, source: RegisteredStack) -> None:
        """Read the chunk, and make its solver with whatever the chunks share."""
        job, guide, snapshot = self.job, self._guide, self._snapshot
        if snapshot is not None:
            self._rim = int(snapshot.get("rim", 0))
        elif not (job.plan.is_cut or "support" in job.inputs.arrays):
            self._rim = source.rim_px
        frames, self._window, settings = job.read(source, self.chunk, guide.dark_sides, self._rim)
        diagnostics = tuple(source.diagnostics())
        self._found = ChunkResult(calibration=source.calibration, diagnostics=diagnostics)
        if job.plan.is_cut and is_empty(frames, settings):
            self._found = replace(self._found, is_empty=True)
            return
        chunk, plan = self.chunk, job.plan
        place = chunk.stack.t, chunk.down, chunk.across
        is_central = place == (0, plan.rows.count // 2, plan.cols.count // 2)
        if settings.is_automatic and is_central and not plan.is_coded:
            periodic = settings.boundary == "periodic"
            tested = frames
            if plan.is_tiled or self._rim:
                tested = source.read(*(middle(span, TESTED_SIDE) for span in source.stack.whole))
            self._psf_test = PsfTest.of(tested.values, tested.blur.psfs, periodic)
        if shared := job.stored("estimates", self.chunk.stack.c):
            if guide.mean and settings.noise == "poisson" and not shared.choices:
                self._brightness = mean_of(frames) / guide.mean
            settings = shared.apply(settings, self._brightness)
        if guide.image.size:
            self._null_means = null_band_means(source.blur)
            settings = self._with_guide_means(settings, frames)
        if settings.boundary == "periodic" and np.isnan(frames.values).any():
            cost = solve_cost(frames.blur, frames.values.shape[1:], settings, complete=False)
            require_memory_to_run(cost.memory_bytes)
        self.solver, self._snapshot = ChunkSolver(frames, settings, snapshot), None

    def _with_guide_means(self, settings: Settings, frames: Frames) -> Settings:
        """`settings` with the guide's band means as a constraint, for a tile within the image.

        One that holds the edge of a field stop finds its means better by itself, and the guide
        knows nothing of the scene beyond the image.
        """
        plan = self.job.plan
        spans = zip((plan.rows, plan.cols), self._window, strict=True)
        is_inside = all(axis.grown(span, 0) == span for axis, span in spans)
        if not (
            self._null_means.size and is_inside and (frames.support is None or frames.support.all())
        ):
            return settings
        means = self._guide_image().mean((1, 2))
        return replace(
            settings, band_means=tuple(np.maximum(means, 0) if settings.nonnegative else means)
        )

    def _guide_image(self) -> Array:
        patch = CoarseGrid(self.job.plan).patch(*self._window)
        return np.array([patch.spread(band) for band in self._guide.image[patch.cells]])

    def _weights(self) -> Array:
        plan = self.job.plan
        return plan.blend_weights(self.chunk) * self.job.support(
            self.chunk.stack, *plan.kept(self.chunk)
        )

    def _piece(self, state: State | None) -> Array:
        """The kept part of a state's image, or of the guide's for None, times its blend weights."""
        plan, settings, guide = self.job.plan, self.job.inputs.settings, self._guide.image
        rows, cols = map(within, plan.kept(self.chunk), self._window)
        image = None if state is None else state.image
        if image is None and guide.size:
            image = self._guide_image().astype(settings.precision)
        elif image is None:
            shape = (self.job.inputs.blurs[0].bands, *plan.axes.stack_shape[1:-2])
            image = np.zeros((*shape, *map(len, self._window)), settings.precision)
        elif self._null_means.size:
            grid, image, used = CoarseGrid(plan), image.copy(), np.zeros(image.shape[1:], bool)
            patch, used[rows, cols] = grid.patch(*self._window), True
            grid.correct(image, patch, guide[patch.cells], used, self._null_means)
        piece = image[..., rows, cols]
        if not plan.is_tiled:
            return piece
        piece = np.maximum(piece, 0) if settings.nonnegative else piece
        return piece * self._weights().astype(piece.dtype)


def no_signal(error: NoSignalError) -> Diagnostic:
    return Diagnostic("no-signal", "warning", str(error))


def skipped(error: NoSignalError) -> ChunkResult:
    """The result of a chunk whose stack has nothing to solve."""
    return ChunkResult(diagnostics=(no_signal(error),), is_empty=True)
