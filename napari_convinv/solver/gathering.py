"""What the results of many items say together."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from napari_convinv.solver.choices.verdict import least_trusted
from napari_convinv.solver.results import Result

_REASONS = ("converged", "iteration limit", "stopped")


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
