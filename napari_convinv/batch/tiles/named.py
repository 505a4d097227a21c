"""Measurements with named axes, in pieces: each tile of each channel and time is one task.

Nothing mixes between channels or times, and a tile of a volume has all its planes. So the pieces
need no guide: they share only each channel's automatic choices.
"""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.batch.items import Item
from napari_convinv.batch.options import BatchOptions
from napari_convinv.batch.tasks import Context, Shared
from napari_convinv.batch.tiles.layout import Axis, Layout, Tile, choose_layout, within
from napari_convinv.batch.tiles.pieces import BLOCK_SIDE, blend, piece_path, save_piece, write_lazy
from napari_convinv.batch.tiles.windows import cut
from napari_convinv.cube import Cube, arranged
from napari_convinv.errors import ConvinvError
from napari_convinv.io import result_cube
from napari_convinv.io.labels import scene_like
from napari_convinv.model.axes import Place
from napari_convinv.solver.choices.verdict import Verdict, least_trusted
from napari_convinv.solver.gathering import gathered_warnings, of_channels, worst
from napari_convinv.solver.items import Items, steadied, typical
from napari_convinv.solver.naming import with_axes
from napari_convinv.solver.results import Result
from napari_convinv.solver.settings import Settings

_TILES_LOOKED_AT = 9
_WHOLE_FRAME_ONLY = ("support", "band_means", "magnification")


def named_layout(cube: Cube, psf: Cube, settings: Settings, options: BatchOptions) -> Layout | None:
    """The tiles of each item, which may be only one; or None if there is just one piece."""
    settings = with_axes(cube, psf, settings)
    items = Items(cube, psf, settings)
    shape, bank = items.axes.item_shape, items.banks[0]
    layout = choose_layout(bank, options, shape, items.settings(Place(0, 0), settings))
    if layout is None:
        whole = Layout(*(Axis(size, 1, 2, False) for size in shape[-2:]))
        return whole if len(items.axes.places) > 1 else None
    needs = [name for name in _WHOLE_FRAME_ONLY if getattr(settings, name) is not None]
    if needs or items.image_axes.length("k") > 1 or bank.ndim == 6:
        raise ConvinvError(
            f"With named axes, tiles cannot take {needs[0] if needs else 'PSFs that mix or vary'}: "
            "raise memory_gb or tile until each image fits whole, or crop it."
        )
    return layout


class Pieces:
    """The pieces of an item."""

    def __init__(self, shared: Shared, item: Item, layout: Layout) -> None:
        self.cube, self._scratch, self._layout = item.open(shared), item.receipt.scratch, layout
        self.settings = with_axes(self.cube, shared.psf, shared.variants[item.variant])
        self.items = Items(self.cube, shared.psf, self.settings)
        self.all = [(place, tile) for place in self.items.axes.places for tile in layout.tiles]

    def folder(self, place: Place) -> Path:
        return self._scratch / f"t{place.t}-c{place.c}"

    def left(self) -> list[tuple[Place, Tile]]:
        """Those that are not solved yet."""
        return [(p, tile) for p, tile in self.all if not piece_path(self.folder(p), tile).exists()]

    def window(self, tile: Tile) -> tuple[range, range]:
        return self._layout.rows.window(tile[0]), self._layout.cols.window(tile[1])

    def values(self, place: Place, tile: Tile) -> np.ndarray:
        return cut(self.items.axes.view(self.items.data, place), *self.window(tile))

    def settings_of(self, place: Place, tile: Tile) -> Settings:
        settings = self.items.settings(place, self.settings)
        if len(self._layout.tiles) == 1:
            return settings
        window = self.window(tile)
        arrays: dict[str, Any] = {name: cut(x, *window) for name, x in settings.arrays().items()}
        return replace(settings, boundary="open", calibrate=False, **arrays)


def choose_for_channel(context: Context, item: Item, layout: Layout, channel: int) -> Result:
    """The start of a run on a typical piece, whose choices all the channel's pieces then use."""
    pieces = Pieces(context.shared, item, layout)
    tiles = layout.tiles[:: -(-len(layout.tiles) // _TILES_LOOKED_AT)]
    samples = [(place, tile) for place in pieces.items.samples(channel) for tile in tiles]
    place, tile = typical(samples, lambda piece: pieces.values(*piece))
    settings = replace(pieces.settings_of(place, tile), max_iterations=1)
    result = context.solve(pieces.values(place, tile), pieces.items.banks[channel], settings)
    return replace(result, image=np.empty(0), settings=Settings(), _inputs={})


def solve_piece(
    context: Context, item: Item, layout: Layout, place: Place, tile: Tile, chosen: Result
) -> None:
    """Solve a piece, and save it times its share in the blend."""
    pieces = Pieces(context.shared, item, layout)
    values, settings = pieces.values(place, tile), pieces.settings_of(place, tile)
    facts: dict[str, Any] = {"iterations": 0, "stop_reason": "converged", "verdict": None}
    if np.isnan(values).all():
        image = np.zeros((pieces.items.image_axes.length("k"), *values.shape[1:]), values.dtype)
        facts["warnings"] = ["Where no pixel is usable, the result is left at zero."]
    else:
        result = context.solve(values, pieces.items.banks[place.c], steadied(settings, chosen))
        image, facts = result.image, {key: getattr(result, key) for key in (*facts, "warnings")}
        facts["verdict"] = vars(result.verdict)
    kept = layout.rows.kept(tile[0]), layout.cols.kept(tile[1])
    rows, cols = map(within, kept, pieces.window(tile))
    planes = image.reshape(-1, *image.shape[-2:])[:, rows, cols]
    context.check()
    share = layout.share(tile).astype(planes.dtype)
    save_piece(piece_path(pieces.folder(place), tile), planes * share, facts)


def join_pieces(
    context: Context, item: Item, layout: Layout, chosen: list[Result]
) -> tuple[str, ...]:
    """Write the result a block at a time, and return its warnings."""
    import dask.array as da

    shared, pieces = context.shared, Pieces(context.shared, item, layout)
    axes, precision = pieces.items.image_axes, pieces.settings.precision

    def block(block_info: dict[Any, Any]) -> np.ndarray:
        context.check()
        *starts, rows, cols = block_info[None]["array-location"]
        t, c, band, plane = (start for start, _ in starts)
        where = band * axes.length("z") + plane, range(*rows), range(*cols)
        return np.array(blend(pieces.folder(Place(t, c)), layout, *where), precision, ndmin=6)

    shape = tuple(map(axes.length, "tckzyx"))
    chunks = da.core.normalize_chunks((1, 1, 1, 1, BLOCK_SIDE, BLOCK_SIDE), shape)
    meta, name = np.empty((0,) * 6, precision), f"join-{item.receipt.key}"
    image = da.map_blocks(block, chunks=chunks, dtype=meta.dtype, meta=meta, name=name)
    paths = [piece_path(pieces.folder(place), tile) for place, tile in pieces.all]
    facts = [json.loads((path / "facts.json").read_text()) for path in paths]
    said = [(axes.label(p), f["warnings"]) for (p, _), f in zip(pieces.all, facts, strict=True)]
    result = replace(
        of_channels(chosen),
        image=arranged(image, "tckzyx", axes.letters),
        iterations=max(each["iterations"] for each in facts),
        settings=pieces.settings,
        warnings=gathered_warnings(said),
        stop_reason=worst(each["stop_reason"] for each in facts),
        verdict=least_trusted(Verdict(**each["verdict"]) for each in facts if each["verdict"]),
        _inputs={"psf": shared.psf.data},
    )
    cube = result_cube(result, scene_like(pieces.cube, shared.psf))
    dropped = write_lazy(item, layout, cube)
    return (*item.input_warnings(pieces.cube, shared), *result.warnings, *dropped)
