"""A run on measurements with named axes: one `Reconstruction` an item, joined as they end."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.memory import large_zeros
from napari_convinv.model.arrays import as_real
from napari_convinv.model.axes import Place
from napari_convinv.solver.choices.verdict import least_trusted
from napari_convinv.solver.gathering import gathered_warnings, of_channels, worst
from napari_convinv.solver.inputs import Optics
from napari_convinv.solver.items import Items, steadied, typical
from napari_convinv.solver.naming import with_axes
from napari_convinv.solver.reconstruction import Reconstruction
from napari_convinv.solver.results import HISTORY, Result, State
from napari_convinv.solver.settings import Settings, make_settings

# Beyond this share of the memory the residual, which few will ask for, goes to a temporary file.
_RESIDUAL_IN_MEMORY = 0.01


class _Item(Reconstruction):
    """The run of one image or volume."""

    @property
    def ended(self) -> bool:
        return self._stop_reason != "stopped"


class Series(Reconstruction):
    """What `Reconstruction` makes when the axes are named.

    Iterations are counted on through the items. Only one item's solver is held at a time, so with
    several, another smoothing or more iterations start again from the first.
    """

    _run_now: _Item | None

    def __init__(
        self,
        measurements: Any,
        psf: Any,
        settings: Settings | None = None,
        snapshot: dict[str, np.ndarray] | None = None,
    ) -> None:
        self.settings = with_axes(measurements, psf, make_settings(settings))
        self._items = items = Items(measurements, psf, self.settings)
        self._psf, self._places = as_real(psf, "PSF"), items.axes.places
        self.warnings = []
        self._rounds, self._earlier = 1, list[Result]()
        self._begin()
        if snapshot is not None:
            self._require_one_item()
        self._typical = [typical(items.samples(c), items.values) for c in range(len(items.banks))]
        for place in self._typical[1:]:
            Optics(
                items.banks[place.c], items.axes.item_shape, items.settings(place, self.settings)
            )
        first = self._start(self._typical[0], snapshot=snapshot)
        self._run_now = first if items.axes.length("t") == 1 else None
        self.warnings += first.warnings

    def states(self, smoothing: float | None = None) -> Iterator[State]:
        asked = self.settings if smoothing is None else replace(self.settings, smoothing=smoothing)
        if len(self._places) == 1:
            self.settings = asked
            assert self._run_now is not None
            yield from map(self._placed, self._run_now.states(smoothing))
            return
        self._keep_ended()
        if asked != self.settings or self._at == len(self._places):
            self._rounds += asked == self.settings
            self._earlier += self._parts().values()
            self.settings = asked
            self._begin()
        while self._at < len(self._places):
            place = self._places[self._at]
            if self._items.axes.length("t") > 1 and place.c not in self._steady:
                yield from self._choose(place.c)
            try:
                self._run_now = self._run_now or self._start(place)
            except ConvinvError as error:
                self._skip(place, error)
                continue
            yield from map(self._placed, self._run_now.states())
            self._keep_ended()

    def result(self) -> Result | None:
        self._keep_ended()
        parts, axes = self._parts(), self._items.axes
        if not parts:
            return None
        every = [*self._earlier, *parts.values()]
        channels = list({place.c: part for place, part in parts.items()}.values())
        left = len(self._places) - max(self._at, self._places.index(list(parts)[-1]) + 1)
        said = [(axes.label(place), part.warnings) for place, part in parts.items()]
        found = [*self.warnings, *gathered_warnings(said), *self._skipped]
        if left:
            found.append(f"The run was stopped with {left} items to go, which are left at zero.")
        place, last = list(parts.items())[-1]
        return replace(
            of_channels(channels),
            image=self._image if self._at == len(self._places) else self._so_far(place)(last.image),
            iterations=sum(part.iterations for part in every),
            history={key: np.concatenate([part.history[key] for part in every]) for key in HISTORY},
            settings=self.settings,
            verdict=least_trusted(part.verdict for part in parts.values()),
            warnings=_without_repeats(found),
            stop_reason="stopped" if left else worst(part.stop_reason for part in parts.values()),
            seconds=self._choosing_seconds + sum(part.seconds for part in every),
            parts={axes.label(p): part for p, part in parts.items() if axes.label(p)},
            _inputs={"measurements": self._items.data, "psf": self._psf},
        )

    def residual(self) -> np.ndarray:
        self._keep_ended()
        if self._run_now is not None and (self._run_now._admm is not None or not self._done):
            self._keep_residual(self._run_now)
        elif not self._done:
            raise ConvinvError("There is no image yet: run at least one iteration first.")
        return self._residual if self._run_now is None else np.array(self._residual)

    def snapshot(self) -> dict[str, np.ndarray]:
        self._require_one_item()
        assert self._run_now is not None
        return self._run_now.snapshot()

    def _require_one_item(self) -> None:
        if len(self._places) > 1:
            raise ConvinvError(
                "A checkpoint holds one image or volume, and these are several channels or times: "
                "leave it out, or use convinv batch, which goes on after each time point."
            )

    def _begin(self) -> None:
        precision, items = self.settings.precision, self._items
        self._image = items.blank_image()
        self._residual = large_zeros(items.axes.shape, precision, _RESIDUAL_IN_MEMORY)
        self._at, self._choosing_seconds = 0, 0.0
        self._run_now = None
        self._done: dict[Place, Result] = {}
        self._steady: dict[int, Result] = {}
        self._skipped: list[str] = []

    def _start(self, place: Place, snapshot: dict[str, np.ndarray] | None = None) -> _Item:
        items, most = self._items, self._rounds * self.settings.max_iterations
        settings = replace(items.settings(place, self.settings), max_iterations=most)
        if chosen := self._steady.get(place.c):
            settings = steadied(settings, chosen)
        return _Item(items.values(place), items.banks[place.c], settings, snapshot)

    def _choose(self, channel: int) -> Iterator[State]:
        """Make a channel's automatic choices once for all times, so that no frame flickers."""
        run = self._start(self._typical[channel])
        for state in run.states():
            if state.iteration:
                break
            yield State(state.stage)
        chosen = run.result()
        assert chosen is not None
        self._steady[channel] = replace(chosen, image=np.empty(0), _inputs={})
        self._choosing_seconds += chosen.seconds

    def _skip(self, place: Place, error: ConvinvError) -> None:
        """One blank frame must not cost the whole series."""
        self._skipped.append(f"{self._items.axes.label(place)} is left at zero. {error}")
        self._at += 1

    def _keep_ended(self) -> None:
        run, axes = self._run_now, self._items.image_axes
        if run is None or not run.ended or len(self._places) == 1:
            return
        place, part = self._places[self._at], run.result()
        assert part is not None
        (view := axes.view(self._image, place))[...] = part.image
        self._keep_residual(run)
        self._done[place] = replace(part, image=view, _inputs={})
        self._at, self._run_now = self._at + 1, None

    def _keep_residual(self, run: _Item) -> None:
        self._items.axes.view(self._residual, self._places[self._at])[...] = run.residual()

    def _parts(self) -> dict[Place, Result]:
        now = self._run_now and self._run_now.result()
        return self._done | ({self._places[self._at]: now} if now else {})

    def _so_far(self, place: Place) -> Callable[[Any], np.ndarray]:
        """Makes the whole image as it is now, given that of the item at `place`."""
        return partial(self._items.joined, self._image, list(self._done), place)

    def _placed(self, state: State) -> State:
        """An item's state as one of the whole run."""
        place = self._places[self._at]
        before = sum(part.iterations for part in (*self._earlier, *self._done.values()))
        whole, label = self._so_far(place), self._items.axes.label(place)
        return replace(
            state,
            stage=f"{state.stage} ({label})" if label else state.stage,
            iteration=state.iteration and before + state.iteration,
            item=self._at,
            items=len(self._places),
            _picture=state._picture and (lambda: whole(state.image)),
        )


def _without_repeats(warnings: list[str]) -> list[str]:
    """Of two that say the same, the later, which may say where."""
    return [w for i, w in enumerate(warnings) if not any(o.endswith(w) for o in warnings[i + 1 :])]
