"""What the results of many items say together."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_convinv.memory import large_zeros
from napari_convinv.model.axes import Place
from napari_convinv.solver.choices.verdict import least_trusted
from napari_convinv.solver.items import Items
from napari_convinv.solver.results import Result

_REASONS = ("converged", "iteration limit", "stopped")
# Beyond this share of the memory the residual, which few will ask for, goes to a temporary file.
_RESIDUAL_IN_MEMORY = 0.01


class Gathered:
    """One pass through the items: the results so far, in one image and one residual."""

    def __init__(self, items: Items) -> None:
        self._items, self._image = items, items.blank_image()
        self.residual = large_zeros(items.axes.shape, self._image.dtype, _RESIDUAL_IN_MEMORY)
        self.done: dict[Place, Result] = {}
        self._skipped: list[str] = []

    @property
    def count(self) -> int:
        """How many items are done or skipped."""
        return len(self.done) + len(self._skipped)

    @property
    def next(self) -> Place | None:
        places = self._items.places
        return places[self.count] if self.count < len(places) else None

    def add(self, place: Place, part: Result) -> None:
        view = self._items.put(self._image, place, part.image)
        self.done[place] = replace(part, image=view, _inputs={})

    def skip(self, place: Place, error: Exception) -> None:
        self._skipped.append(f"{self._items.label(place)} is left at zero. {error}")

    def around(self, place: Place) -> Callable[[Any], np.ndarray]:
        """Makes the whole image as it is now, given that of the item at `place`."""
        return partial(self._items.joined, self._image, list(self.done), place)

    def result(self, unfinished: Result | None, warnings: list[str]) -> Result | None:
        """All together, with the `next` item's so far, and the `warnings` of the whole."""
        items, parts = self._items, dict(self.done)
        if self.next and unfinished:
            parts[self.next] = unfinished
        if not parts:
            return None
        left = len(items.places) - len(parts) - len(self._skipped)
        said = [(items.label(place), part.warnings) for place, part in parts.items()]
        found = [*gathered_warnings(said), *self._skipped]
        if left:
            found.append(f"The run was stopped with {left} items to go, which are left at zero.")
        place, last = list(parts.items())[-1]
        return replace(
            of_channels(list({place.c: part for place, part in parts.items()}.values())),
            image=self.around(place)(last.image) if self.next else self._image,
            verdict=least_trusted(part.verdict for part in parts.values()),
            warnings=[w for w in warnings if not any(each.endswith(w) for each in found)] + found,
            stop_reason="stopped" if left else worst(part.stop_reason for part in parts.values()),
            parts={items.label(place): part for place, part in parts.items() if items.label(place)},
        )


def of_channels(results: Sequence[Result]) -> Result:
    """The last of one result a channel, with the mean weight and every noise level."""
    return replace(
        results[-1],
        verdict=least_trusted(each.verdict for each in results),
        choices=results[0].choices if len(results) == 1 else None,
        weight=float(np.mean([each.weight for each in results])),
        noise_sigma=np.concatenate([each.noise_sigma for each in results]),
    )


def worst(stop_reasons: Iterable[str]) -> str:
    """The reason of the item that came least far."""
    return max(stop_reasons, key=_REASONS.index)


def gathered_warnings(said: Sequence[tuple[str, list[str]]]) -> list[str]:
    """Each kind of warning once, with the label of the first that `said` it unless all did."""
    kinds: dict[str, list[tuple[str, str]]] = {}
    for label, warnings in said:
        for warning in warnings:
            kinds.setdefault(re.sub(r"[-+]?\d[\d.e+-]*", "", warning), []).append((label, warning))
    found = []
    for (label, warning), *others in kinds.values():
        everywhere = all(warning in warnings for _, warnings in said)
        place = f"At {label}" if label else "In one tile"
        more = f" and {len(others)} more" if others else ""
        found.append(warning if everywhere else f"{place}{more}: {warning}")
    return found
