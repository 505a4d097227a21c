"""A run on measurements with named axes: one `Reconstruction` an item, joined as they end."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.model.arrays import as_real
from napari_convinv.model.axes import Place
from napari_convinv.solver.gathering import Gathered
from napari_convinv.solver.inputs import Optics
from napari_convinv.solver.items import Items, steadied, typical
from napari_convinv.solver.naming import with_axes
from napari_convinv.solver.reconstruction import Reconstruction
from napari_convinv.solver.results import HISTORY, Result, State
from napari_convinv.solver.settings import Settings, make_settings


class _Item(Reconstruction):
    """The run of one image or volume."""

    @property
    def has_iterated(self) -> bool:
        return bool(self._history)

    @property
    def has_ended(self) -> bool:
        return self._stop_reason != "stopped"


class Series(Reconstruction):
    """What `Reconstruction` makes when the axes are named.

    Iterations are counted on through the items. Only one item's solver is held at a time, so with
    several, another smoothing or more iterations start again from the first.
    """

    def __init__(
        self,
        measurements: Any,
        psf: Any,
        settings: Settings | None = None,
        snapshot: dict[str, np.ndarray] | None = None,
    ) -> None:
        self.settings = with_axes(measurements, psf, make_settings(settings))
        self._items = items = Items(measurements, psf, self.settings, cuts=True)
        self._psf, self._gathered = as_real(psf, "PSF"), Gathered(items)
        self._rounds, self._seconds = 1, 0.0
        self._steady: dict[int, Result] = {}
        self._histories: list[dict[str, np.ndarray]] = []
        self._typical = [typical(items.samples(c), items.values) for c in range(len(items.banks))]
        for place in self._typical[1:]:
            own = items.settings(place, self.settings)
            Optics(items.banks[place.c], items.axes.item_shape, own)
        first = self._start(self._typical[0], snapshot)
        self._item = None if self._shares_choices else first
        self.warnings = list(first.warnings)
        if snapshot is not None:
            self._only_item()

    def states(self, smoothing: float | None = None) -> Iterator[State]:
        asked = self.settings if smoothing is None else replace(self.settings, smoothing=smoothing)
        if len(self._items.places) == 1:
            self.settings = asked
            yield from map(self._placed, self._only_item().states(smoothing))
            return
        self._keep_ended()
        if asked != self.settings or self._gathered.next is None:
            self._rounds += asked == self.settings
            self._release(self._item.result() if self._item else None)
            self.settings, self._gathered, self._steady = asked, Gathered(self._items), {}
        while place := self._gathered.next:
            if self._shares_choices and place.c not in self._steady:
                yield from self._choose(place.c)
            try:
                self._item = self._item or self._start(place)
            except ConvinvError as error:
                # One blank frame must not cost the whole series.
                self._gathered.skip(place, error)
                continue
            yield from map(self._placed, self._item.states())
            self._keep_ended()

    def result(self) -> Result | None:
        self._keep_ended()
        now = self._item.result() if self._item else None
        whole = self._gathered.result(now, self.warnings)
        if whole is None:
            return None
        histories = [*self._histories, *([now.history] if now else [])]
        history = {key: np.concatenate([each[key] for each in histories]) for key in HISTORY}
        return replace(
            whole,
            iterations=len(history["cost"]),
            history=history,
            settings=self.settings,
            seconds=self._seconds + (now.seconds if now else 0),
            _inputs={"measurements": self._items.data, "psf": self._psf},
        )

    def residual(self) -> np.ndarray:
        self._keep_ended()
        gathered, item = self._gathered, self._item
        if gathered.next and item and item.has_iterated:
            self._items.put(gathered.residual, gathered.next, item.residual())
        elif not gathered.done:
            raise ConvinvError("There is no image yet: run at least one iteration first.")
        return np.array(gathered.residual) if gathered.next else gathered.residual

    def snapshot(self) -> dict[str, np.ndarray]:
        return self._only_item().snapshot()

    @property
    def _shares_choices(self) -> bool:
        return len(self._items.places) > len(self._items.banks)

    def _only_item(self) -> _Item:
        if len(self._items.places) > 1:
            raise ConvinvError(
                "A checkpoint holds one image or volume, and these are several channels, times or "
                "slabs: leave it out, or use convinv batch, which goes on after a stop."
            )
        assert self._item is not None
        return self._item

    def _start(self, place: Place, snapshot: dict[str, np.ndarray] | None = None) -> _Item:
        items, most = self._items, self._rounds * self.settings.max_iterations
        settings = replace(items.settings(place, self.settings), max_iterations=most)
        if chosen := self._steady.get(place.c):
            settings = steadied(settings, chosen)
        return _Item(items.values(place), items.banks[place.c], settings, snapshot)

    def _choose(self, channel: int) -> Iterator[State]:
        """Make a channel's automatic choices once for all its items, so that none flickers."""
        run = self._start(self._typical[channel])
        for state in run.states():
            if state.iteration:
                break
            yield State(state.stage)
        chosen = run.result()
        assert chosen is not None
        self._steady[channel] = replace(chosen, image=np.empty(0), _inputs={})
        self._seconds += chosen.seconds

    def _keep_ended(self) -> None:
        item, place = self._item, self._gathered.next
        if item and place and item.has_ended and len(self._items.places) > 1:
            part = item.result()
            assert part is not None
            self._items.put(self._gathered.residual, place, item.residual())
            self._gathered.add(place, part)
            self._release(part)

    def _release(self, part: Result | None) -> None:
        """Let the item go, and count its work."""
        self._item = None
        if part:
            self._histories.append(part.history)
            self._seconds += part.seconds

    def _placed(self, state: State) -> State:
        """An item's state as one of the whole run."""
        place, before = self._gathered.next, sum(len(each["cost"]) for each in self._histories)
        assert place is not None
        whole, label = self._gathered.around(place), self._items.label(place)
        return replace(
            state,
            stage=f"{state.stage} ({label})" if label else state.stage,
            iteration=state.iteration and before + state.iteration,
            item=self._gathered.count,
            items=len(self._items.places),
            _picture=state._picture and (lambda: whole(state.image)),
        )
