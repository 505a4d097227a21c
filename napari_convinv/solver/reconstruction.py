"""A whole reconstruction: its `Preparation`, then iterations that can be watched."""

import time
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from napari_convinv import tuning
from napari_convinv.compiled import serial_blas
from napari_convinv.errors import ConvinvError
from napari_convinv.memory import require_memory_to_run
from napari_convinv.model.terms import Regulariser
from napari_convinv.solver.admm import Admm, Step
from napari_convinv.solver.choices.stopping import stop_reason
from napari_convinv.solver.choices.verdict import UNJUDGED, Verdict
from napari_convinv.solver.inputs import Inputs
from napari_convinv.solver.naming import with_axes
from napari_convinv.solver.preparation import Preparation
from napari_convinv.solver.resources import estimate_for
from napari_convinv.solver.results import HISTORY, Result, State
from napari_convinv.solver.settings import Settings, make_settings

Callback = Callable[[State], object]


class Reconstruction:
    """A run that can be stepped, stopped, continued and saved. Bad input is refused at once.

    Parameters
    ----------
    measurements, psf, settings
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

    def __new__(
        cls, measurements: Any = None, psf: Any = None, settings: Any = None, *_: Any, **__: Any
    ) -> "Reconstruction":
        from napari_convinv.solver.series import Series

        named = cls is Reconstruction and with_axes(measurements, psf, make_settings(settings)).axes
        return super().__new__(Series if named else cls)

    def __init__(
        self,
        measurements: Any,
        psf: Any,
        settings: Settings | None = None,
        snapshot: dict[str, np.ndarray] | None = None,
    ) -> None:
        self.settings = make_settings(settings)
        self._inputs = inputs = Inputs(measurements, psf, self.settings)
        require_memory_to_run(
            estimate_for(inputs.optics, self.settings, bool(inputs.valid.all())).memory_bytes
        )
        if snapshot is not None and int(snapshot.get("version", 0)) not in (1, 2):
            raise ConvinvError("This checkpoint is from a newer release: upgrade, or start again.")
        self._snapshot = snapshot
        self.warnings = list(inputs.warnings)
        self._found = Preparation(inputs, self.settings, self.warnings)
        self._admm: Admm | None = None
        self._latest: State | None = None
        self._history: list[list[float]] = []
        self._seconds, self._stop_reason = 0.0, "stopped"
        self._fresh_until, self._judged = tuning.FEWEST_STEPS, (0, UNJUDGED)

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
        state, problem, scene = self._latest, self._found.problem, self._found.scene
        if state is None or state.image is None or problem is None:
            return None
        columns = np.array(self._history).reshape(-1, len(HISTORY)).T
        return Result(
            image=state.image,
            iterations=len(self._history),
            history=dict(zip(HISTORY, columns, strict=True)),
            settings=self.settings,
            weight=self._found.weight * problem.units.weight,
            noise_sigma=(scene or problem).noise * problem.units.measurements.ravel(),
            warnings=list(self.warnings),
            stop_reason=self._stop_reason,
            seconds=self._seconds,
            atoms=state.atoms,
            _inputs={"measurements": self._inputs.raw, "psf": self._inputs.psf},
            calibration=self._found.calibration,
            verdict=self._verdict(),
            choices=self._found.adaptation.choices if self._found.adaptation else None,
        )

    def residual(self) -> np.ndarray:
        """y - Hx, with the light from outside the frame counted, and NaN where left out."""
        if self._admm is None:
            raise ConvinvError("There is no image yet: run at least one iteration first.")
        problem, seen = self._admm.problem, self._admm.problem.observations
        misfit = (seen.values - seen.predict(self._admm.image)) * problem.units.measurements
        return np.where(seen.detector.valid, misfit.astype(seen.values.dtype), np.nan)

    def snapshot(self) -> dict[str, np.ndarray]:
        """Arrays from which a new `Reconstruction` goes on exactly as this one would."""
        if self._admm is None or self._found.scene is None:
            raise ConvinvError("There is nothing to save yet: run at least one iteration first.")
        # Version 1 is that of a run that is not adaptive.
        own: dict[str, Any] = {
            "version": 2 if self._found.adaptation else 1,
            "history": self._history,
        }
        own |= {"stop_reason": self._stop_reason} | self._found.saved()
        if self._found.adaptation:
            own["fresh_until"] = self._fresh_until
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
            self._found.weight *= factor
            self._found.settings = settings
            self._admm.reweigh(factor)
        admm, done = self._admm, len(self._history)
        ended = self._stop_reason != "stopped" or factor != 1
        remaining = settings.max_iterations - (0 if ended else done % settings.max_iterations)
        if ended:
            self._fresh_until = done + tuning.FEWEST_STEPS
        self._stop_reason = "stopped"
        for count in range(remaining):
            step = admm.step()
            state = self._state(admm, step, len(self._history) + 1)
            self._history.append([getattr(state, name) for name in HISTORY])
            reason = stop_reason(step, settings.tolerance, self._settled(), count == remaining - 1)
            self._stop_reason = reason or "stopped"
            yield state
            if reason:
                return

    def _verdict(self) -> Verdict:
        done = len(self._history)
        if self._admm is not None and self._judged[0] != done:
            is_early = done < tuning.FEWEST_STEPS and self._stop_reason != "converged"
            light = self._admm.fit.light(self._admm.image)
            self._judged = done, self._found.verdict(light, is_early)
        return self._judged[1]

    def _settled(self) -> float:
        """The motion at which the image has settled; none while it is still getting under way."""
        found = self._found
        if not (found.adaptation and found.scene) or len(self._history) < self._fresh_until:
            return 0.0
        return self.settings.prior.settled_motion(found.scene)

    def _set_up(self) -> Generator[State, None, Admm]:
        settings, snapshot, inputs = self.settings, self._snapshot, self._inputs
        self._found = found = Preparation(inputs, settings, self.warnings)
        yield from found.stages(snapshot)
        assert found.problem is not None and found.scene is not None
        yield State("Preparing the prior")
        prior = Regulariser.of(settings.prior.terms(found.scene, found.weight))
        if settings.penalty != "auto":
            wanted = settings.penalty / found.problem.units.gain**2
            prior.leading.rescale(wanted / prior.leading.penalty)
        yield State("Preparing the solver")
        admm = Admm(found.problem, prior, found.scene, settings)
        if snapshot is not None:
            admm.restore(snapshot)
            self._history = snapshot["history"].tolist()
            self._stop_reason = str(snapshot["stop_reason"])
            self._fresh_until = int(snapshot.get("fresh_until", self._fresh_until))
            yield replace(found.glimpse("Resuming", admm.image), atoms=prior.leading.atoms)
            self._snapshot = None
        return admm

    def _state(self, admm: Admm, step: Step, iteration: int) -> State:
        units, leading = admm.problem.units, admm.prior.leading
        return replace(
            self._found.glimpse("Iterating", step),
            iteration=iteration,
            cost=step.cost * units.data**2,
            primal_residual=step.primal_residual,
            dual_residual=step.dual_residual,
            change=step.change,
            penalty=leading.penalty * units.gain**2,
            weight=self._found.weight * units.weight,
            atoms=leading.atoms,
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
    """The run of `reconstruct` as a generator, with one `State` an iteration.

    Parameters
    ----------
    measurements, psf, settings, callback, **options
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

    Returns
    -------
    Result
        The `image`, with a `verdict` on it and any `warnings`.

    Examples
    --------
    >>> reconstruct(np.ones((16, 16)), np.ones((3, 3)) / 9, prior="tv").image.shape
    (1, 16, 16)
    >>> reconstruct(np.ones((8, 16, 16, 2)), np.ones((3, 3, 3)) / 27, axes="zyxc").image.shape
    (8, 16, 16, 2)
    """
    run = Reconstruction(measurements, psf, make_settings(settings, **options))
    for _ in _iterations(run, callback):
        pass
    result = run.result()
    assert result is not None
    return result
