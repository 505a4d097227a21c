"""A whole reconstruction: set-up, the start, the weight, then iterations that can be watched."""

import time
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from napari_convinv.compiled import serial_blas
from napari_convinv.errors import ConvinvError
from napari_convinv.memory import require_memory
from napari_convinv.solver.admm import Admm, Step, other_run
from napari_convinv.solver.inputs import Inputs
from napari_convinv.solver.problem import Problem
from napari_convinv.solver.resources import estimate_for
from napari_convinv.solver.results import HISTORY, Result, State
from napari_convinv.solver.settings import Settings, make_settings
from napari_convinv.solver.start import piloted
from napari_convinv.solver.weight import choose_weight

_SNAPSHOT_VERSION = 1
T = TypeVar("T")
Callback = Callable[[State], object]


class Reconstruction:
    """A run that can be stepped, stopped, continued and saved. Bad input is refused at once.

    `snapshot` is what `Reconstruction.snapshot` returned for the same inputs and settings.
    """

    def __init__(
        self,
        measurements: Any,
        psf: Any,
        settings: Settings | None = None,
        snapshot: dict[str, np.ndarray] | None = None,
    ) -> None:
        self.settings = make_settings(settings)
        self._inputs = inputs = Inputs(measurements, psf, self.settings)
        require_memory(
            estimate_for(inputs.optics, self.settings, bool(inputs.valid.all())).memory_bytes
        )
        if snapshot is not None and int(snapshot.get("version", 0)) != _SNAPSHOT_VERSION:
            raise ConvinvError("This checkpoint is from a newer release: upgrade, or start again.")
        self.warnings = list(inputs.warnings)
        self._snapshot = snapshot
        self._problem: Problem | None = None
        self._admm: Admm | None = None
        self._latest: State | None = None
        self._history: list[list[float]] = []
        self._weight, self._seconds, self._stop_reason = np.nan, 0.0, "stopped"

    def states(self, smoothing: float | None = None) -> Iterator[State]:
        """Run, yielding a `State` during set-up too, so that the caller can always stop.

        Calling it again goes on from the current image, with another `smoothing` if given. A run
        that was stopped completes its iterations; one that had ended takes as many again.
        """
        steps = self._run(smoothing)
        while True:
            began = time.perf_counter()
            with serial_blas():
                state = next(steps, None)
            self._seconds += time.perf_counter() - began
            if state is None:
                return
            if state._picture:
                self._latest = state
            yield state

    def result(self) -> Result | None:
        """The outcome so far, or None before there is a picture."""
        state, problem = self._latest, self._problem
        if state is None or state.image is None or problem is None:
            return None
        columns = np.array(self._history).reshape(-1, len(HISTORY)).T
        return Result(
            image=state.image,
            iterations=len(self._history),
            history=dict(zip(HISTORY, columns, strict=True)),
            settings=self.settings,
            weight=self._weight * problem.weight_unit,
            noise_sigma=problem.noise_sigma,
            warnings=list(self.warnings),
            stop_reason=self._stop_reason,
            seconds=self._seconds,
            atoms=state.atoms,
            _inputs={"measurements": self._inputs.raw, "psf": self._inputs.psf},
        )

    def residual(self) -> np.ndarray:
        """y - Hx, with the light from outside the frame counted, and NaN where left out."""
        if self._admm is None:
            raise ConvinvError("There is no image yet: run at least one iteration first.")
        problem, seen = self._admm.problem, self._admm.problem.observations
        misfit = seen.values - seen.predict(problem.transfer, self._admm.image)
        misfit *= (problem.data_unit / problem.row_weights)[:, None, None]
        return np.where(seen.valid, misfit, np.nan)

    def snapshot(self) -> dict[str, np.ndarray]:
        """Arrays from which a new `Reconstruction` goes on exactly as this one would."""
        if self._admm is None:
            raise ConvinvError("There is nothing to save yet: run at least one iteration first.")
        own = {"version": _SNAPSHOT_VERSION, "weight": self._weight, "history": self._history}
        own |= {"stop_reason": self._stop_reason, "noise": self._admm.problem.scene.noise}
        return self._admm.snapshot() | {key: np.array(value) for key, value in own.items()}

    def _run(self, smoothing: float | None) -> Iterator[State]:
        settings = (
            self.settings if smoothing is None else replace(self.settings, smoothing=smoothing)
        )
        if self._admm is None:
            if self._snapshot is None:
                self.settings = settings
            self._admm = yield from self._set_up()
            if self._stop_reason != "stopped" and settings == self.settings:
                return
        factor, self.settings = settings.smoothing / self.settings.smoothing, settings
        if factor != 1 or self._admm.finished:
            self._weight *= factor
            self._admm.reweigh(factor)
        admm, done = self._admm, len(self._history)
        ended = self._stop_reason != "stopped" or factor != 1
        remaining = settings.max_iterations - (0 if ended else done % settings.max_iterations)
        self._stop_reason = "stopped"
        for count in range(remaining):
            step = admm.step()
            state = self._state(admm, step, len(self._history) + 1)
            self._history.append([getattr(state, name) for name in HISTORY])
            if settings.tolerance and (step.has_converged(settings.tolerance) or admm.finished):
                self._stop_reason = "converged"
            elif count == remaining - 1:
                self._stop_reason = "iteration limit"
            yield state
            if self._stop_reason != "stopped":
                return

    def _set_up(self) -> Generator[State, None, Admm]:
        settings, snapshot = self.settings, self._snapshot
        yield State("Preparing the model")
        if self._problem is None:
            self._problem = Problem(self._inputs, settings)
            self.warnings += self._problem.warnings
        problem, scene = self._problem, self._problem.scene
        yield self._glimpse("Making a first estimate", scene.image)
        if snapshot is not None:
            if snapshot["image"].shape != scene.image.shape:
                raise other_run()
            self._weight = float(snapshot["weight"])
            problem.raise_noise(float(snapshot["noise"]))
            scene = replace(problem.scene, image=np.array(snapshot["image"], scene.image.dtype))
        else:
            scene = yield from self._watched(
                "Making a first estimate", piloted(problem, settings.prior)
            )
            if settings.weight == "auto":
                search = choose_weight(problem, settings.prior, scene, settings.weight_rule)
                weight = yield from self._watched("Choosing the weight", search)
            else:
                weight = settings.weight / problem.weight_unit
            self._weight = weight * settings.smoothing
        yield State("Preparing the prior")
        terms = settings.prior.terms(scene, self._weight)
        if settings.penalty != "auto":
            terms[0].rescale(settings.penalty / self._inputs.optics.gain**2 / terms[0].penalty)
        yield State("Preparing the solver")
        admm = Admm(problem, terms, scene.image, settings)
        if snapshot is not None:
            admm.restore(snapshot)
            self._history = snapshot["history"].tolist()
            self._stop_reason = str(snapshot["stop_reason"])
            picture = self._glimpse("Resuming", admm.image)
            yield replace(picture, atoms=terms[0].atoms)
            self._snapshot = None
        return admm

    def _watched(self, stage: str, search: Generator[Step, None, T]) -> Generator[State, None, T]:
        try:
            while True:
                yield self._glimpse(stage, next(search))
        except StopIteration as stop:
            return stop.value

    def _glimpse(self, stage: str, source: Step | np.ndarray) -> State:
        assert self._problem is not None
        problem, prior = self._problem, self.settings.prior

        def picture() -> np.ndarray:
            return problem.picture(source.image if isinstance(source, Step) else source, prior)

        return State(stage, _picture=picture)

    def _state(self, admm: Admm, step: Step, iteration: int) -> State:
        problem, prior = admm.problem, admm.terms[0]
        return replace(
            self._glimpse("Iterating", step),
            iteration=iteration,
            cost=step.cost * problem.data_unit**2,
            primal_residual=step.primal_residual,
            dual_residual=step.dual_residual,
            change=step.change,
            penalty=prior.penalty * self._inputs.optics.gain**2,
            weight=self._weight * problem.weight_unit,
            atoms=prior.atoms,
        )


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
    **options: Any,
) -> Iterator[State]:
    """The run of `reconstruct` as a generator, with one `State` an iteration."""
    run = Reconstruction(measurements, psf, make_settings(settings, **options))
    return _iterations(run, callback)


def reconstruct(
    measurements: Any,
    psf: Any,
    settings: Settings | None = None,
    *,
    callback: Callback | None = None,
    **options: Any,
) -> Result:
    """Recover the slices x from measurements ``y_k = sum_s h_ks * x_s + noise``.

    Parameters
    ----------
    measurements
        ``(K, rows, cols)``, or one image. NaN pixels are left out.
    psf
        ``(K, S, rows, cols)`` with its origin at ``(rows // 2, cols // 2)``; or one PSF, a
        stack, or a 6D grid of banks for blur that varies across the field.
    settings, **options
        Any field of `Settings` or of the prior, by keyword, replaces that of `settings`.
    callback
        Called with each iteration's `State`; returning True stops the run.

    Examples
    --------
    >>> reconstruct(np.ones((16, 16)), np.ones((3, 3)) / 9, prior="tv").image.shape
    (1, 16, 16)
    """
    run = Reconstruction(measurements, psf, make_settings(settings, **options))
    for _ in _iterations(run, callback):
        pass
    result = run.result()
    assert result is not None
    return result
