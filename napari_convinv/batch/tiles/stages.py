"""The stages of a tiled reconstruction: calibrate, look, choose the weight, guide, solve, join."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from itertools import compress
from typing import Any

import numpy as np

from napari_convinv.batch.fingerprint import fingerprint
from napari_convinv.batch.items import Item
from napari_convinv.batch.pools import LocalPool, Pool
from napari_convinv.batch.progress import Progress
from napari_convinv.batch.tasks import Context, Failure, Shared
from napari_convinv.batch.tiles.calibration import (
    Calibration,
    Look,
    Overview,
    Trial,
    calibrate_frames,
    look_at_tile,
    solve_guide,
    try_tile,
)
from napari_convinv.batch.tiles.layout import Layout
from napari_convinv.batch.tiles.named import Pieces, choose_for_channel, join_pieces, solve_piece
from napari_convinv.batch.tiles.pieces import calibration_path, join_tiles, piece_path, solve_tile
from napari_convinv.batch.tiles.windows import Measured
from napari_convinv.model.spikes import spike_warnings


class _ItemFailedError(Exception):
    """Carries the `Failure` that ends an image, but not its batch."""


def solve_in_tiles(
    pool: Pool, shared: Shared, item: Item, layout: Layout
) -> Generator[Progress, None, Failure | tuple[str, ...]]:
    """Do what is left of an image, and return its warnings or its failure."""

    def stage(
        title: str, task: Callable[..., Any], each: Sequence[tuple], on: Pool = pool, done: int = 0
    ) -> Generator[Progress, None, list[Any]]:
        found: dict[int, Any] = {}
        with closing(on.map(task, [(item, layout, *more) for more in each])) as stream:
            for outcomes in stream:
                found |= outcomes
                yield Progress(on.stage(title), done + len(found), done + len(each), item.name)
        ordered = [found[index] for index in range(len(each))]
        for outcome in ordered:
            if isinstance(outcome, Failure):
                raise _ItemFailedError(outcome)
        return ordered

    def in_pieces(here: Pool) -> Generator[Progress, None, tuple[str, ...]]:
        (pieces,) = yield from stage("Reading", _pieces, [()], here)
        channels = [(channel,) for channel in range(len(pieces.items.banks))]
        chosen = yield from stage("Choosing the weight", choose_for_channel, channels)
        left = [(place, tile, chosen[place.c]) for place, tile in pieces.left()]
        yield from stage("Solving pieces", solve_piece, left, done=len(pieces.all) - len(left))
        return (yield from stage("Joining the pieces", join_pieces, [(chosen,)], here))[0]

    scratch = item.receipt.scratch
    # The first and last steps join many outcomes, so they run where those arrive.
    with closing(LocalPool(shared, 1)) as here:
        try:
            yield from stage("Reading", _begin, [()], here)
            if item.is_named:
                return (yield from in_pieces(here))
            if not calibration_path(item).exists():
                yield from stage("Calibrating", calibrate_frames, [()])
                looks = yield from stage("Reading", look_at_tile, [(t,) for t in layout.tiles])
                (overview,) = yield from stage("Reading", _overview, [(looks,)], here)
                trials = [(tile, overview.level) for tile in overview.typical_tiles()]
                choices = yield from stage("Choosing the weight", try_tile, trials)
                if all(choice is None for choice in choices):
                    return Failure(
                        "Poisson noise needs counts above zero, and the mean is not: check dark, "
                        "or use Gaussian noise."
                    )
                ranked = sorted(filter(None, choices), key=lambda trial: trial.weight)
                choice = ranked[len(ranked) // 2]
                support = shared.variants[item.variant].support
                stopped = all(overview.dark_sides) or support is not None
                coarse = [
                    (overview.values, overview.support if stopped else None, choice.noise_sigma)
                ]
                (guide,) = yield from stage("Solving a coarse whole", solve_guide, coarse)
                yield from stage(
                    "Solving a coarse whole", _keep, [(overview, choice, *guide)], here
                )
            left = [(tile,) for tile in layout.tiles if not piece_path(scratch, tile).exists()]
            yield from stage("Solving tiles", solve_tile, left, done=len(layout.tiles) - len(left))
            (warnings,) = yield from stage("Joining the tiles", join_tiles, [()], here)
        except _ItemFailedError as error:
            return error.args[0]
    return warnings


def _begin(context: Context, item: Item, layout: Layout) -> None:
    item.receipt.claim()
    item.receipt.clear_scratch(keep_own=not item.receipt.overwrite)


def _pieces(context: Context, item: Item, layout: Layout) -> Pieces:
    return Pieces(context.shared, item, layout)


def _overview(context: Context, item: Item, layout: Layout, looks: list[Look]) -> Overview:
    return Overview(layout, looks, Measured(context.shared, item).optics())


def _keep(
    context: Context,
    item: Item,
    layout: Layout,
    overview: Overview,
    choice: Trial,
    guide: np.ndarray,
    warnings: list[str],
) -> None:
    saturated = sum(look.saturated for look in overview.looks)
    settings = context.shared.variants[item.variant]
    warnings += spike_warnings(sum(look.spikes for look in overview.looks), settings.remove_spikes)
    if saturated and settings.saturation is None:
        warnings.append(
            f"{saturated} pixels at the largest value of their type were left out as saturated. "
            "If they are not, set saturation higher."
        )
    if any(overview.dark_sides) and settings.support is None:
        sides = ", ".join(compress(("top", "bottom", "left", "right"), overview.dark_sides))
        warnings.append(
            f"The measurements fade at the frame's edges ({sides}), so the scene was taken to be "
            "dark outside those. If it is not, crop a few pixels from each."
        )
    if empty := sum(not look.known for look in overview.looks):
        warnings.append(f"{empty} tiles have no usable pixel, and are filled from around them.")
    digest = "sha256:" + fingerprint([look.checksum for look in overview.looks])
    found = overview.level, guide, digest, tuple(warnings), overview.dark_sides
    Calibration(choice.weight, choice.noise_sigma, *found, choice.choices).save(
        calibration_path(item)
    )
