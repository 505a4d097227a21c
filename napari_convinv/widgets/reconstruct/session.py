"""One run as the widget sees it: its inputs, its curves and its latest picture. No Qt here."""

import threading
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.learning import atom_mosaic
from napari_convinv.metrics import psnr
from napari_convinv.pipeline.plan import Chunking, Region
from napari_convinv.pipeline.reconstruction import Reconstruction
from napari_convinv.pipeline.results import Result, State
from napari_convinv.solver.settings import Settings
from napari_convinv.widgets.reconstruct.given import WHOLE, Given
from napari_convinv.widgets.reconstruct.picture import Picture
from napari_convinv.widgets.reconstruct.runs import Outcome

_FIRST_DRAW_SECONDS = 0.5
_PREVIEW_ITERATIONS = 40


class Session:
    """A run that can be watched and steered from another thread.

    `steps` may be called again to go on. With a `region`, it is a quick preview of that part,
    at one `time` of a movie.
    """

    def __init__(
        self, given: Given, settings: Settings, region: Region | None = None, time: int = 0
    ) -> None:
        self.given, self.settings, self.region = given, settings, region
        self.time = time
        self.smoothing = settings.smoothing
        """Set it at any time; the run goes on from its current image."""
        self.picture: Picture | None = None
        self.wants_picture = threading.Event()
        """Set it when the last picture has been drawn: no other is made until then."""
        self.wants_picture.set()
        self.initial_curve: list[tuple[int, float]] = []
        """Each iteration of the initial estimate: its `step` and its relative change."""
        self.curves: list[tuple[int, float, float, float]] = []
        """The same of each later iteration, with both residuals."""
        self.psnr: list[tuple[int, float]] = []
        self.schedule: list[tuple[float, int]] = []
        self.last = settings.max_iterations
        """The iteration at which it will end at the latest."""
        self.result: Result | None = None
        self.residual: np.ndarray | None = None
        self.cube: Cube | None = None
        """The result with its record, as it is saved."""
        self.run: Reconstruction | None = None
        self._ended = False
        self.atoms: np.ndarray | None = None

    @property
    def step(self) -> int:
        """The number of iterations so far, those of the initial estimate included."""
        return len(self.initial_curve) + len(self.curves)

    @property
    def steered(self) -> bool:
        """Whether its settings alone would not give its image."""
        return len(self.schedule) > 1 or not self._ended

    @property
    def corner(self) -> tuple[int, ...]:
        """The place in the measurements of its image's first pixel."""
        if self.region is None:
            return 0, 0
        outer = (self.time * (letter == "t") for letter in (self.given.axes or "")[:-2])
        return *outer, self.region[0].start, self.region[1].start

    def outcome(self) -> Outcome | None:
        """What there is to keep, once it has ended."""
        if self.result is None:
            return None
        cube = self.cube or self.given.labelled(self.result.image)
        return Outcome(
            self.given,
            self.result,
            cube,
            self.residual,
            schedule=list(self.schedule) if self.steered else [],
            psnr=self.psnr[-1][1] if self.psnr else None,
            initial_iterations=len(self.initial_curve),
        )

    def steps(self) -> Generator[State, None, None]:
        """Run. However it ends, `result` and `picture` are then the latest."""
        yield State("Checking the input")
        if self.run is None:
            self.run = self._new_run()
        try:
            while True:
                smoothing = self.smoothing
                yield from self._at_smoothing(self.run, smoothing)
                if self.smoothing == smoothing:
                    return
        finally:
            self._conclude(self.run)

    def _new_run(self) -> Reconstruction:
        """A preview takes few iterations, and guesses its weight instead of searching."""
        measurements, psf, settings = self.given.arguments(self.settings)
        if self.region is None:
            return Reconstruction(measurements, psf, settings)
        rule = "noise" if settings.weight_rule == "reference" else settings.weight_rule
        most = min(settings.max_iterations, _PREVIEW_ITERATIONS)
        quick = replace(settings, max_iterations=most, weight_rule=rule)
        chunking = Chunking(region=self.region, time=self.time)
        return Reconstruction(measurements, psf, quick, chunking=chunking)

    def _at_smoothing(self, run: Reconstruction, smoothing: float) -> Generator[State, None, None]:
        item = 0
        index, done, most = len(self.schedule), len(self.curves), run.settings.max_iterations
        resumed = smoothing == run.settings.smoothing and not self._ended
        last = done + most - (done % most if resumed else 0)
        for state in run.states(smoothing):
            if state.item != item:
                item, last = state.item, len(self.curves) + most
            self.last = last + most * (state.items - 1 - item)
            if state.iteration:
                self.schedule[index:] = [(smoothing, state.iteration)]
                residuals = state.primal_residual, state.dual_residual
                self.curves.append((self.step + 1, state.change, *residuals))
            elif np.isfinite(state.change):
                self.initial_curve.append((self.step + 1, state.change))
            first = self.picture is None
            if self.wants_picture.is_set() and state.image is not None:
                self.wants_picture.clear()
                self._show(state.image, state.atoms)
            yield state
            if first and self.picture is not None:
                # Adding a layer is napari's slowest step: leave it the machine.
                self.wants_picture.wait(_FIRST_DRAW_SECONDS)
            if state.iteration and self.smoothing != smoothing:
                return

    def _show(self, image: np.ndarray, atoms: np.ndarray | None) -> None:
        mosaic = self.picture.mosaic if self.picture else None
        if atoms is not None and atoms is not self.atoms:
            self.atoms, mosaic = atoms, atom_mosaic(atoms)
        truth = self.given.truth_for(image, self.region or WHOLE) if self.step else None
        if truth is not None:
            self.psnr.append((self.step, psnr(truth, image)))
        self.picture = Picture.of(image, self.given, mosaic)

    def _conclude(self, run: Reconstruction) -> None:
        self.result = result = run.result()
        if result is None:
            return
        self._ended = result.stop_reason != "stopped"
        self._show(result.image, result.atoms)
        if self.region is None:
            self.cube = self.given.result_cube(result)
            if self.steered:
                self.cube.metadata["record"]["legs"] = [list(pair) for pair in self.schedule]
            self.residual = run.residual() if result.iterations else None
