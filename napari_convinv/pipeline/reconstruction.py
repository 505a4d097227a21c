"""`reconstruct`, and the run behind it: the pipeline's stages, one chunk at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_convinv.compiled import with_serial_blas
from napari_convinv.diagnostics import Diagnostic, warnings_of
from napari_convinv.errors import ConvinvError, NoSignalError
from napari_convinv.estimation.stage import Snapshot
from napari_convinv.memory import require_memory_to_run
from napari_convinv.pipeline.chunks import ChunkRun, Job, skipped
from napari_convinv.pipeline.diagnose import by_stack, diagnose, pooled_fit
from napari_convinv.pipeline.inputs import resolve_inputs
from napari_convinv.pipeline.merge import Merger, merge_parts, merge_results, require_signal
from napari_convinv.pipeline.plan import Chunk, Chunking, plan_chunks
from napari_convinv.pipeline.records import from_record, to_record
from napari_convinv.pipeline.results import HISTORY, Call, ChunkResult, Residual, Result, State
from napari_convinv.pipeline.shared import prepare_shared, run_serially
from napari_convinv.solver.admm import foreign_snapshot
from napari_convinv.solver.settings import Settings, make_settings
from napari_convinv.steps import Stopwatch

Callback = Callable[[State], object]
Schedule = Sequence[tuple[float, int]]
"""Each smoothing of a run that was steered, with the iteration after which the run left it."""

# Version 3 holds a run of several chunks, and the others one chunk's solver.
_SNAPSHOT_VERSIONS = (1, 2, 3, 4)


class Reconstruction:
    """A run that can be stepped, stopped, continued and saved. Bad input is refused at once.

    Iterations are counted on through the chunks: the channels, times, tiles or slabs. Only one
    chunk's solver is held at a time, so with several, another smoothing or more iterations start
    again from the first.

    Parameters
    ----------
    measurements, psf, settings, chunking
        As for `reconstruct`.
    snapshot
        What `Reconstruction.snapshot` returned for the same inputs and settings.

    Examples
    --------
    >>> settings = make_settings(prior="tv", weight=0.1, max_iterations=3)
    >>> run = Reconstruction(np.eye(16), np.ones((3, 3)) / 9, settings)
    >>> *_, last = run.states()
    >>> run.result().stop_reason, run.residual().shape
    ('iteration limit', (1, 16, 16))
    """

    def __init__(
        self,
        measurements: Any,
        psf: Any,
        settings: Settings | None = None,
        snapshot: Snapshot | None = None,
        *,
        chunking: Chunking | None = None,
    ) -> None:
        settings = make_settings(settings)
        if not isinstance(chunking, Chunking | None):
            raise ConvinvError(f"chunking cannot be {chunking!r}: give a Chunking(tile=512).")
        version = None if snapshot is None else int(snapshot.get("version", 0))
        if version not in (None, *_SNAPSHOT_VERSIONS):
            raise ConvinvError("This checkpoint is from a newer release: upgrade, or start again.")
        if version == 1 and settings.is_adaptive:
            # The first release had no adaptive runs.
            settings = replace(settings, adaptive=False)
        self._inputs = inputs = resolve_inputs(measurements, psf, settings)
        self.settings = inputs.settings
        """As they were asked for, with what the files supplied filled in."""
        blur, own = inputs.blurs[0], inputs.settings
        self._call = Call(measurements, psf, chunking or Chunking())
        self._plan = plan = plan_chunks(inputs.axes, blur, own, self._call.chunking)
        require_memory_to_run(plan.chunk_cost(blur, own).memory_bytes)
        self._stopwatch, self._rounds = Stopwatch(), 1
        self._earlier = np.empty((0, len(HISTORY)))
        """The history of the passes through the chunks that were given up."""
        self._has_ended = False
        """Whether a pass through several chunks has come to its end since this run was made."""
        self._start()
        self._resumed: Snapshot | None = None
        """The next chunk's own snapshot."""
        if snapshot is not None:
            self._restore(snapshot)
        if self._is_single and not plan.is_cut:
            self._open(self._merger.chunks[0])

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """What is known so far of the inputs and of the chunk in hand. `result` has them all."""
        return *self._inputs.diagnostics, *(self._run.diagnostics() if self._run else ())

    @property
    def warnings(self) -> list[str]:
        """The messages of those `diagnostics`."""
        return warnings_of(self.diagnostics)

    def states(self, smoothing: float | None = None) -> Iterator[State]:
        """Run, yielding a `State` during set-up too, so that the caller can always stop.

        Calling it again goes on from the current image, with another `smoothing` if given. A run
        that was stopped completes its iterations; one that had ended takes as many again.
        """
        yield from with_serial_blas(self._stopwatch.timed(self._states(smoothing)))

    def result(self) -> Result | None:
        """The outcome so far, or None before there is an image."""
        results, piece = self._results()
        is_done = len(results) == len(self._merger.chunks)
        if not is_done and all(each.is_empty for each in results.values()):
            return None
        image = self._merger.image_maker()(piece)
        return replace(
            merge_results(self._job, results, image, [self._earlier]),
            settings=self.settings,
            seconds=self._stopwatch.seconds,
            parts=merge_parts(self._job, results, image),
            _call=self._call,
        )

    def residual(self) -> np.ndarray:
        """y - Hx, with the light from outside the frame counted, and NaN where left out."""
        core, (results, _) = self._run.residual() if self._run else None, self._results()
        if core is None and not self._merger.results:
            raise ConvinvError("There is no image yet: run at least one iteration first.")
        fits = filter(None, map(pooled_fit, by_stack(results).values()))
        excess = max((fit.excess for fit in fits), default=np.nan)
        found = diagnose(self._job.inputs, results)
        tested = any(each.tested_psf for each in results.values())
        return Residual.of(self._merger.residual(core), found, excess, tested)

    def snapshot(self) -> Snapshot:
        """Arrays from which a new `Reconstruction` goes on exactly as this one would."""
        merger, run = self._merger, self._run
        has_iterated = run and run.solver and run.solver.has_iterated
        current = run.snapshot() if run and has_iterated else self._resumed
        if current is None and not merger.results:
            raise ConvinvError("There is nothing to save yet: run at least one iteration first.")
        if current and self._is_single and not self._plan.is_cut:
            return current
        own = {
            "version": 3,
            "plan": self._layout(),
            "rounds": self._rounds,
            "earlier": self._earlier,
        }
        groups = {f"shared/{key}": to_record(value) for key, value in self._store.items()}
        groups |= {f"result/{i}": to_record(each) for i, each in enumerate(merger.results.values())}
        groups["image"] = {str(index): x for index, x in merger.finished_stacks().items()}
        groups["piece"] = {str(chunk): piece for chunk, piece in merger.pieces.items()}
        groups["solver"] = current or {}
        snapshot = {key: np.array(value) for key, value in own.items()}
        snapshot["residual"] = merger.residual(None)
        return snapshot | {
            f"{group}:{k}": x for group, part in groups.items() for k, x in part.items()
        }

    @property
    def _is_single(self) -> bool:
        return len(self._merger.chunks) == 1

    def _start(self) -> None:
        """Begin a pass through the chunks, under the current settings."""
        inputs, most = self._inputs, self._rounds * self.settings.max_iterations
        if self._rounds > 1 or self.settings is not inputs.settings:
            inputs = replace(inputs, settings=replace(self.settings, max_iterations=most))
        self._store: dict[str, Any] = {}
        self._job = Job(inputs, self._plan, self._store)
        self._merger, self._done = Merger(self._job), len(self._earlier)
        self._run: ChunkRun | None = None

    def _open(self, chunk: Chunk) -> ChunkRun:
        self._run = self._run or ChunkRun(self._job, chunk, self._resumed)
        return self._run

    def _states(self, smoothing: float | None) -> Iterator[State]:
        """Prepare what the chunks share, and solve those that are left."""
        is_steered = smoothing not in (None, self.settings.smoothing)
        if is_steered:
            self.settings = replace(self.settings, smoothing=smoothing)  # type: ignore[arg-type]
        if not self._is_single and (is_steered or self._has_ended):
            histories = [each.history for each in self._results()[0].values()]
            self._earlier, self._resumed = np.concatenate([self._earlier, *histories]), None
            self._rounds += not is_steered
            self._start()
        elif is_steered:
            self._job = replace(self._job, inputs=replace(self._job.inputs, settings=self.settings))
        self._has_ended = False
        yield from prepare_shared(self._job, partial(run_serially, self._job))
        if self._is_single:
            chunk = self._merger.chunks[0]
            yield from map(self._as_run_state, self._open(chunk).states(self.settings.smoothing))
            return
        while chunk_in_hand := self._merger.next:
            yield from self._solve(chunk_in_hand)
        self._has_ended = True
        require_signal(self._merger.results)

    def _solve(self, chunk: Chunk) -> Iterator[State]:
        """Solve one of several chunks. It is merged before its last state is yielded."""
        try:
            run = self._open(chunk)
            for state in map(self._as_run_state, run.states()):
                if state.iteration and run.has_ended:
                    self._merge(run)
                yield state
            if self._run is run:
                self._merge(run)
        except NoSignalError as error:
            # One blank frame must not cost the whole series.
            self._merger.add(skipped(error))
            self._run = self._resumed = None

    def _merge(self, run: ChunkRun) -> None:
        outcome = run.outcome()
        assert outcome is not None
        self._merger.add(*outcome, run.residual())
        self._done += len(outcome[0].history)
        self._run = self._resumed = None
        self._has_ended = self._merger.next is None

    def _results(self) -> tuple[dict[Chunk, ChunkResult], np.ndarray | None]:
        """Every chunk's result so far, and the piece of the one in hand."""
        results = dict(self._merger.results)
        if not (self._run and (outcome := self._run.outcome())):
            return results, None
        return results | {self._run.chunk: outcome[0]}, outcome[1]

    def _as_run_state(self, state: State) -> State:
        """A chunk's state as one of the whole run."""
        merger, label = self._merger, ""
        if not self._is_single:
            label = self._plan.label(merger.chunks[len(merger.results)])
        whole = merger.image_maker()
        return replace(
            state,
            stage=f"{state.stage} ({label})" if label else state.stage,
            iteration=state.iteration and self._done + state.iteration,
            item=len(merger.results),
            items=len(merger.chunks),
            _make_image=state._make_image and (lambda: whole(state.image)),
        )

    def _layout(self) -> list[int]:
        """The numbers that tell this plan from another."""
        plan = self._plan
        sides = (
            (a.extent.start, a.extent.stop, a.count, a.overlap) for a in (plan.rows, plan.cols)
        )
        return [*plan.axes.shape, plan.times.start, *(number for side in sides for number in side)]

    def _restore(self, snapshot: Snapshot) -> None:
        if int(snapshot["version"]) != 3:
            if not self._is_single:
                raise foreign_snapshot()
            self._resumed = snapshot
            return
        if snapshot["plan"].tolist() != self._layout():
            raise ConvinvError("This run was saved with other chunks: give the same chunking.")
        self._rounds, self._earlier = int(snapshot["rounds"]), snapshot["earlier"]
        self._start()
        groups: dict[str, Snapshot] = {"image": {}, "piece": {}}
        for key, array in snapshot.items():
            group, _, name = key.partition(":")
            groups.setdefault(group, {})[name] = array
        for group, record in groups.items():
            if group.startswith("shared/"):
                self._store[group.removeprefix("shared/")] = from_record(record)
        chunks, images, pieces = self._merger.chunks, groups["image"], groups["piece"]
        keys = (f"result/{index}" for index in range(len(chunks)))
        results = [from_record(groups[key]) for key in keys if key in groups]
        self._merger.restore(
            results,
            {index: images[str(index)] for index in self._plan.stacks if str(index) in images},
            {chunk: pieces[str(chunk)] for chunk in chunks if str(chunk) in pieces},
            snapshot["residual"],
        )
        self._done += sum(len(each.history) for each in results)
        self._resumed = groups.get("solver")


def follow(run: Reconstruction, schedule: Schedule) -> Iterator[State]:
    """The states of `run` as it repeats one that was stopped, continued or steered."""
    for smoothing, last in schedule:
        for state in run.states(smoothing):
            yield state
            if state.iteration >= last:
                break


def _iterations(run: Reconstruction, callback: Callback | None) -> Iterator[State]:
    for state in run.states():
        if state.iteration:
            answer = callback(state) if callback else None
            yield state
            # Only True stops: a callback may well return a count, as a file's write does.
            if isinstance(answer, bool | np.bool_) and answer:
                return


def iterate(
    measurements: Any,
    psf: Any,
    settings: Settings | None = None,
    *,
    callback: Callback | None = None,
    chunking: Chunking | None = None,
    **options: Any,
) -> Iterator[State]:
    """The run of `reconstruct` as a generator, with one `State` an iteration.

    Parameters
    ----------
    measurements, psf, settings, callback, chunking, **options
        As for `reconstruct`.

    Yields
    ------
    State

    Examples
    --------
    >>> states = iterate(np.eye(16), np.ones((3, 3)) / 9, prior="tv", weight=0.1, max_iterations=3)
    >>> [state.iteration for state in states]
    [1, 2, 3]
    """
    run = Reconstruction(measurements, psf, make_settings(settings, **options), chunking=chunking)
    return _iterations(run, callback)


def reconstruct(
    measurements: Any,
    psf: Any,
    settings: Settings | None = None,
    *,
    callback: Callback | None = None,
    chunking: Chunking | None = None,
    **options: Any,
) -> Result:
    """Deconvolve: recover the slices x from measurements ``y_k = sum_s h_ks * x_s + noise``.

    It minimises a data term plus ``weight R(x)`` by ADMM.

    Parameters
    ----------
    measurements
        ``(K, rows, cols)``, or one image. NaN pixels are left out. With the setting `axes`, or as
        a `Cube` that names its own, also a volume, channels or a movie.
    psf
        ``(K, S, rows, cols)`` with its origin at ``(rows // 2, cols // 2)``; or one PSF, a
        stack, or a 6D grid of banks for blur that varies across the field. With `axes`, one PSF
        ``([planes,] rows, cols)`` or bank for all channels, or a stack with one for each.
    settings, **options
        Any field of `Settings` or of the prior, by keyword, replaces that of `settings`.
    callback
        Called with each iteration's `State`; returning True stops the run.
    chunking
        Tiles, or a region. Unset, each channel and time is solved whole, and a volume that needs
        over 5 GB in slabs.

    Returns
    -------
    Result
        The `image`, with its `diagnostics` and the `verdict` that they give.

    Examples
    --------
    >>> reconstruct(np.ones((16, 16)), np.ones((3, 3)) / 9, prior="tv").image.shape
    (1, 16, 16)
    >>> reconstruct(np.ones((8, 16, 16, 2)), np.ones((3, 3, 3)) / 27, axes="zyxc").image.shape
    (8, 16, 16, 2)
    """
    run = Reconstruction(measurements, psf, make_settings(settings, **options), chunking=chunking)
    for _ in _iterations(run, callback):
        pass
    result = run.result()
    assert result is not None
    return result
