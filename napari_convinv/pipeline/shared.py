"""What must be settled before any chunk is solved, because several chunks share it.

A stack that is cut is screened and registered whole. A channel's estimates are made on a typical
chunk. A tiled stack gets its `Guide`. An `Executor` runs the tasks, here or on Dask, and all that
they find goes into the job's store, from which a run that was stopped goes on.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from napari_convinv.diagnostics import Diagnostic
from napari_convinv.errors import ConvinvError, NoSignalError
from napari_convinv.estimation.stage import estimate_parameters
from napari_convinv.model.arrays import in_memory
from napari_convinv.model.axes import StackIndex
from napari_convinv.model.motion import Calibration
from napari_convinv.pipeline.chunks import Job, SharedEstimates, is_empty, mean_of, no_signal
from napari_convinv.pipeline.guide import Guide, TileSummary, mean_measurement, solve_guide
from napari_convinv.pipeline.plan import Chunk
from napari_convinv.pipeline.results import State
from napari_convinv.preprocess.stack import MOST_SCREENED, Screening
from napari_convinv.registration.transform import without_outliers
from napari_convinv.steps import map_yields

Task = Callable[..., Generator[State, None, Any]]
"""``task(job, *arguments)`` yields so that it can be stopped, and returns its result."""
Work = Generator[Any, None, Any]
Summaries = dict[Chunk, TileSummary]
_TRIALS, _SAMPLED_TIMES = 3, (3, 9)
# Of neighbouring pixels, in standard errors.
_LEAST_CORRELATION = 4.0


class Executor(Protocol):
    def __call__(self, stage: str, task: Task, arguments: Sequence[tuple]) -> Work:
        """Run `task` on each of `arguments`, yielding its own kind of progress; return a list."""


def run_serially(job: Job, stage: str, task: Task, arguments: Sequence[tuple]) -> Work:
    """With its `job`, the `Executor` that runs each task in turn and yields its stages."""
    results = []
    for each in arguments:
        yield State(stage)
        results.append((yield from map_yields(task(job, *each), _as_setup)))
    return results


def _as_setup(state: State) -> State:
    return State(state.stage, change=state.change)


def prepare_shared(job: Job, execute: Executor) -> Work:
    """Fill the job's store with whatever it still lacks."""
    plan, store = job.plan, job.store
    summaries: dict[StackIndex, Summaries] = {}
    if plan.is_cut:
        left = [index for index in plan.stacks if f"screening-{index}" not in store]
        found = yield from execute("Calibrating", _preprocess, [(index,) for index in left])
        for index, (screening, calibration) in zip(left, found, strict=True):
            if calibration is not None and f"calibration-{index}" not in store:
                store[f"calibration-{index}"] = calibration
            store[f"screening-{index}"] = screening
    for channel in range(plan.axes.length("c") if plan.shares_estimates else 0):
        if f"estimates-{channel}" not in store:
            yield from _estimate_channel(job, execute, channel, summaries)
    for index in plan.stacks if plan.is_tiled else ():
        if f"guide-{index}" not in store and _has_signal(job, index):
            tiles = summaries.pop(index, None) or (yield from _summarise(job, execute, index))
            (guide,) = yield from execute("Solving at low resolution", _guide, [(index, tiles)])
            store[f"guide-{index}"] = guide


def _has_signal(job: Job, index: StackIndex) -> bool:
    return not isinstance(job.stored("screening", index), Diagnostic)


def _estimate_channel(
    job: Job, execute: Executor, channel: int, summaries: dict[StackIndex, Summaries]
) -> Work:
    """Estimate on the most typical stack that has a signal: whole, or on a few typical tiles.

    The `summaries` that are made on the way are kept.
    """
    for index in filter(lambda each: _has_signal(job, each), _typical_first(job, channel)):
        trials = [(Chunk(index), 0.0)]
        if job.plan.is_tiled:
            summaries[index] = tiles = yield from _summarise(job, execute, index)
            trials = [(chunk, mean_measurement(tiles.values())) for chunk in _typical_tiles(tiles)]
        found = filter(
            None, (yield from execute("Choosing the regularisation weight", _estimate, trials))
        )
        if ranked := sorted(found, key=lambda trial: trial.weight):
            job.store[f"estimates-{channel}"] = ranked[len(ranked) // 2]
            return


def _typical_first(job: Job, channel: int) -> Iterator[StackIndex]:
    """A channel's stacks, led by that of median contrast among a few times that show a scene."""
    stacks = [index for index in job.plan.stacks if index.c == channel]
    for count in _SAMPLED_TIMES if len(stacks) > 1 else ():
        times = np.unique(np.ceil(np.linspace(0, len(stacks) - 1, count)).astype(int))
        contrasts = {stacks[time]: _contrast(job, stacks[time]) for time in times}
        if ranked := sorted(filter(contrasts.get, contrasts), key=contrasts.__getitem__):
            stacks = [ranked[len(ranked) // 2], *stacks]
            break
    yield from dict.fromkeys(stacks)


def _contrast(job: Job, index: StackIndex) -> float:
    """A stack's standard deviation; 0 if it is blank, or only noise as behind a closed shutter."""
    step = int(np.ceil(np.sqrt(np.prod(job.plan.axes.stack_shape) / MOST_SCREENED)))
    raw = np.nan_to_num(in_memory(job.inputs.stack(index).raw[..., ::step, ::step]))
    values = raw - raw.mean((-2, -1), keepdims=True)
    products = values[..., 1:, :] * values[..., :-1, :]
    is_correlated = products.sum() > _LEAST_CORRELATION * np.linalg.norm(products)
    return float(raw.std() * is_correlated)


def _typical_tiles(tiles: Summaries) -> list[Chunk]:
    """The well-filled tiles whose detail is nearest to that of the whole image."""
    known, lit, detail = np.array([(t.known, t.illuminated, t.detail) for t in tiles.values()]).T
    if not lit.any():
        raise ConvinvError("The support holds no measured pixel: mark where the scene is lit.")
    order = np.argsort(np.abs(detail - np.average(detail, weights=known)), kind="stable")
    chunks = list(tiles)
    return [chunks[i] for i in order if lit[i] >= lit.max() / 2][
        : _TRIALS if len(tiles) > _TRIALS else 1
    ]


def _summarise(job: Job, execute: Executor, index: StackIndex) -> Generator[Any, None, Summaries]:
    chunks = job.plan.chunks_of(index)
    found = yield from execute("Reading", _summarise_tile, [(chunk,) for chunk in chunks])
    return dict(zip(chunks, found, strict=True))


def _preprocess(
    job: Job, index: StackIndex
) -> Generator[State, None, tuple[Screening | Diagnostic, Calibration | None]]:
    try:
        stack = job.screened(index)
    except NoSignalError as error:
        return no_signal(error), None
    return stack.screening, (yield from job.fit_registration(index, stack))


def _summarise_tile(job: Job, chunk: Chunk) -> Generator[State, None, TileSummary]:
    source, core = (yield from job.open(chunk.stack)), job.plan.core(chunk)
    values = source.read(*core).values
    if source.settings.removes_outliers:
        values = without_outliers(values, source.blur.modes)
    return TileSummary.of(job.plan, chunk, values, job.support(chunk.stack, *core))


def _estimate(
    job: Job, chunk: Chunk, mean: float
) -> Generator[State, None, SharedEstimates | None]:
    """What a chunk would choose for its whole channel, whose `mean` is given if it is tiled."""
    try:
        frames, _, settings = job.read((yield from job.open(chunk.stack)), chunk)
        if is_empty(frames, settings):
            return None
        steps = estimate_parameters(frames, settings)
        found = yield from map_yields(steps, lambda each: State(each.stage, change=each.change))
    except NoSignalError:
        return None
    units = found.problem.units
    weight, sigma = found.weight * units.weight, found.context.noise * units.measurements.ravel()
    if mean and settings.noise == "poisson" and not found.choices:
        brighter = mean / mean_of(frames)
        weight, sigma = (
            weight * (brighter if settings.weight == "auto" else 1),
            sigma * brighter**0.5,
        )
    return SharedEstimates(weight, sigma, mean, found.choices)


def _guide(job: Job, index: StackIndex, tiles: Summaries) -> Generator[State, None, Guide]:
    source, shared = (yield from job.open(index)), job.stored("estimates", index.c)
    if shared is None:
        return Guide()
    has_support = "support" in job.inputs.arrays
    arguments = job.plan, tiles, source.blur, source.settings, has_support, shared.noise_sigma
    return (yield from solve_guide(*arguments))
