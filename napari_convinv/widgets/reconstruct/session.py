"""One run as the widget sees it: its inputs, its curves and its latest picture. No Qt here."""

import threading
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_convinv.analysis.display import contrast_limits
from napari_convinv.cube import Cube
from napari_convinv.io import result_cube
from napari_convinv.io.labels import pixel_warnings
from napari_convinv.learning import atom_mosaic
from napari_convinv.metrics import psnr
from napari_convinv.solver.legs import Leg
from napari_convinv.solver.preview import Window, plan_preview
from napari_convinv.solver.reconstruction import Reconstruction
from napari_convinv.solver.results import Result, State
from napari_convinv.solver.settings import Settings
from napari_convinv.widgets.reconstruct.given import WHOLE, Given
from napari_convinv.widgets.reconstruct.runs import Outcome

_FIRST_DRAW_SECONDS = 0.5


@dataclass(frozen=True, eq=False)
class Picture:
    """An image that is ready to draw, with its contrast limits and its dictionary's mosaic."""

    image: np.ndarray
    limits: tuple[float, float]
    mosaic: np.ndarray | None = None


class Session:
    """A run that can be watched and steered from another thread.

    `steps` may be called again to go on. With a `region`, it is a quick preview of that part,
    at one `time` of a movie.
    """

    def __init__(
        self, given: Given, settings: Settings, region: Window | None = None, time: int = 0
    ) -> None:
        self.given, self.settings, self.region = given, settings, region
        self.time = time
        self.smoothing = settings.smoothing
        """Set it at any time; the run goes on from its current image."""
        self.picture: Picture | None = None
        self.wants_picture = threading.Event()
        """Set it when the last picture has been drawn: no other is made until then."""
        self.wants_picture.set()
        self.curves: list[tuple[int, float, float, float]] = []
        """Each iteration, with its cost and both residuals."""
        self.psnr: list[tuple[int, float]] = []
        self.legs: list[Leg] = []
        self.last = settings.max_iterations
        """The iteration at which it will end at the latest."""
        self.result: Result | None = None
        self.residual: np.ndarray | None = None
        self.cube: Cube | None = None
        """The result with its record, as it is saved."""
        self.run: Reconstruction | None = None
        self._window = WHOLE
        self._ended = False
        self.atoms: np.ndarray | None = None

    @property
    def steered(self) -> bool:
        """Whether its settings alone would not give its image."""
        return len(self.legs) > 1 or not self._ended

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
        legs, score = (
            list(self.legs) if self.steered else [],
            self.psnr[-1][1] if self.psnr else None,
        )
        return Outcome(self.given, self.result, cube, self.residual, legs, score)

    def steps(self) -> Generator[State, None, None]:
        """Run. However it ends, `result` and `picture` are then the latest."""
        yield State("Checking the input")
        if self.run is None:
            self.run = run = Reconstruction(*self._arguments())
            run.warnings += pixel_warnings(self.given.measurements, self.given.psf, self.settings)
        try:
            while True:
                smoothing = self.smoothing
                yield from self._leg(self.run, smoothing)
                if self.smoothing == smoothing:
                    return
        finally:
            self._conclude(self.run)

    def _arguments(self) -> tuple[Any, Any, Settings]:
        arguments = self.given.arguments(self.settings)
        if self.region is None:
            return arguments
        preview = plan_preview(*arguments, self.region, self.time)
        self._window = preview.window
        return preview.measurements, preview.psf, preview.settings

    def _leg(self, run: Reconstruction, smoothing: float) -> Generator[State, None, None]:
        item = 0
        index, done, most = len(self.legs), len(self.curves), run.settings.max_iterations
        resumed = smoothing == run.settings.smoothing and not self._ended
        last = done + most - (done % most if resumed else 0)
        for state in run.states(smoothing):
            if state.item != item:
                item, last = state.item, len(self.curves) + most
            self.last = last + most * (state.items - 1 - item)
            if state.iteration:
                self.legs[index:] = [(smoothing, state.iteration)]
                self.curves.append(
                    (state.iteration, state.cost, state.primal_residual, state.dual_residual)
                )
            first = self.picture is None
            if self.wants_picture.is_set() and state.image is not None:
                self.wants_picture.clear()
                self._show(state.image, state.iteration, state.atoms)
            yield state
            if first and self.picture is not None:
                # Adding a layer is napari's slowest step: leave it the machine.
                self.wants_picture.wait(_FIRST_DRAW_SECONDS)
            if state.iteration and self.smoothing != smoothing:
                return

    def _show(self, image: np.ndarray, iteration: int, atoms: np.ndarray | None) -> None:
        image = image[(..., *self._window)]
        mosaic = self.picture.mosaic if self.picture else None
        if atoms is not None and atoms is not self.atoms:
            self.atoms, mosaic = atoms, atom_mosaic(atoms)
        truth = self.given.truth_for(image, self.region or WHOLE) if iteration else None
        if truth is not None:
            self.psnr.append((iteration, psnr(truth, image)))
        self.picture = Picture(image, contrast_limits(image), mosaic)

    def _conclude(self, run: Reconstruction) -> None:
        self.result = result = run.result()
        if result is None:
            return
        self._ended = result.stop_reason != "stopped"
        self._show(result.image, result.iterations, result.atoms)
        if self.region is None:
            self.cube = result_cube(result, self.given.labelled(result.image))
            if self.steered:
                self.cube.metadata["record"]["legs"] = [list(leg) for leg in self.legs]
            self.residual = run.residual() if result.iterations else None
