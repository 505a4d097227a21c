"""A solved tile on disk, and the image that the tiles make together."""

import json
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.atomic import atomic_path
from napari_convinv.batch.items import Item
from napari_convinv.batch.tasks import Context
from napari_convinv.batch.tiles.calibration import Calibration
from napari_convinv.batch.tiles.guide import Grid
from napari_convinv.batch.tiles.layout import Layout, Tile, common, within
from napari_convinv.batch.tiles.windows import Measured, TileProblem
from napari_convinv.cube import Cube
from napari_convinv.io import result_cube
from napari_convinv.io.labels import scene_like
from napari_convinv.model.band_means import unseen_means
from napari_convinv.solver.choices.calibration import calibration_warnings
from napari_convinv.solver.choices.verdict import Verdict, least_trusted
from napari_convinv.solver.inputs import Optics
from napari_convinv.solver.results import Result

BLOCK_SIDE = 1024
_FAINT_MEAN = 0.05


def calibration_path(item: Item) -> Path:
    return item.receipt.scratch / "calibration.npz"


def piece_path(scratch: Path, tile: Tile) -> Path:
    """A folder, which exists only once the tile is solved."""
    return scratch / f"{tile[0]}-{tile[1]}"


def save_piece(path: Path, image: np.ndarray, facts: dict[str, Any]) -> None:
    with atomic_path(path) as folder:
        folder.mkdir()
        np.save(folder / "image.npy", image)
        (folder / "facts.json").write_text(json.dumps(facts))


def solve_tile(context: Context, item: Item, layout: Layout, tile: Tile) -> None:
    """Solve a tile, and save it times its share in the blend."""
    measured, grid = Measured(context.shared, item), Grid(layout)
    calibration = Calibration.load(calibration_path(item))
    problem = measured.problem(layout, tile, calibration.dark_sides)
    rows, cols, settings = problem.rows, problem.cols, problem.settings
    patch, support = grid.patch(rows, cols), measured.support(rows, cols)
    guide = calibration.guide[patch.cells]
    facts: dict[str, Any] = {"iterations": 0, "converged": True}
    kept = layout.rows.kept(tile[0]), layout.cols.kept(tile[1])
    inner = within(kept[0], rows), within(kept[1], cols)
    if problem.is_blank:
        image = np.array([patch.spread(band) for band in guide], settings.precision)
    else:
        settings, unseen = calibration.settings_for(problem), _left_to_guide(problem)
        # A tile that holds the edge of a field stop finds its means better by itself, and the
        # guide knows nothing of the scene beyond the image.
        if unseen.size and support.all() and layout.covers(rows, cols):
            means = np.array([patch.spread(band).mean() for band in guide])
            lowest = 0 if settings.nonnegative else -np.inf
            settings = replace(settings, band_means=tuple(np.maximum(means, lowest)))
        result = context.solve(problem.values, problem.psf, settings)
        facts = {"iterations": result.iterations, "converged": result.stop_reason == "converged"}
        facts["verdict"] = astuple(result.verdict)
        image, trust = result.image, np.zeros(support.shape, bool)
        if unseen.size:
            trust[inner] = 1
            grid.correct(image, patch, guide, trust, unseen)
    share = layout.share(tile) * support[inner]
    image = image[:, inner[0], inner[1]]
    if settings.nonnegative:
        image = np.maximum(image, 0)
    image = image * share.astype(image.dtype)
    totals = {"light": image.sum((1, 2), dtype=float).tolist(), "area": float(share.sum())}
    context.check()
    save_piece(piece_path(item.receipt.scratch, tile), image, facts | totals)


def _left_to_guide(problem: TileProblem) -> np.ndarray:
    """As columns, the combinations of band means that the PSFs hide, and the guide must give."""
    optics = Optics(problem.psf, (len(problem.values), 1, 1), problem.settings)
    sums = optics.bank[: optics.frames].sum((-2, -1), dtype=float)
    return unseen_means(sums, _FAINT_MEAN)


def join_tiles(context: Context, item: Item, layout: Layout) -> tuple[str, ...]:
    """Write the result a block at a time, and return its warnings."""
    import dask.array as da

    shared, calibration = context.shared, Calibration.load(calibration_path(item))
    measured, cube = Measured(shared, item), item.open(shared)
    settings, bands = measured.settings, len(calibration.guide)
    paths = [piece_path(item.receipt.scratch, tile) for tile in layout.tiles]
    facts = [json.loads((path / "facts.json").read_text()) for path in paths]
    scale, shift = np.ones(bands), np.zeros(bands)
    if settings.band_means is not None:
        # The guide has the means already; this takes up what blending and clipping moved.
        wanted = np.array(settings.band_means) * layout.rows.size * layout.cols.size
        light, area = (np.sum([each[key] for each in facts], 0) for key in ("light", "area"))
        if settings.nonnegative:
            np.divide(wanted, light, out=scale, where=light > 0)
        shift = (wanted - scale * light) / area

    def block(block_info: dict[Any, Any]) -> np.ndarray:
        context.check()
        (band, _), rows, cols = block_info[None]["array-location"]
        spans = range(*rows), range(*cols)
        image = blend(item.receipt.scratch, layout, band, *spans) * scale[band]
        return (image + shift[band] * measured.support(*spans)).astype(settings.precision)[None]

    shape = (bands, layout.rows.size, layout.cols.size)
    chunks = da.core.normalize_chunks((1, BLOCK_SIDE, BLOCK_SIDE), shape)
    meta = np.empty((0, 0, 0), settings.precision)
    name = f"join-{item.receipt.key}"
    image = da.map_blocks(block, chunks=chunks, dtype=meta.dtype, meta=meta, name=name)
    frames = measured.alignment.calibration
    warnings = [*measured.optics().warnings, *calibration.warnings]
    warnings += calibration_warnings(frames, settings)
    result = Result(
        image=image,
        iterations=max(each["iterations"] for each in facts),
        history={},
        settings=settings,
        weight=calibration.weight,
        noise_sigma=calibration.noise_sigma,
        warnings=warnings,
        stop_reason="converged" if all(each["converged"] for each in facts) else "iteration limit",
        seconds=np.nan,
        atoms=None,
        _inputs={"psf": shared.psf.data},
        calibration=frames,
        verdict=least_trusted(Verdict(*each["verdict"]) for each in facts if "verdict" in each),
    )
    recorded = result_cube(result, scene_like(cube, shared.psf))
    recorded.metadata["record"]["checksums"]["measurement_tiles"] = calibration.checksum
    dropped = write_lazy(item, layout, recorded)
    return (*item.input_warnings(cube, shared), *warnings, *dropped)


def write_lazy(item: Item, layout: Layout, cube: Cube) -> tuple[str, ...]:
    """Write a result that is made from pieces, then remove those. Return what had to be dropped."""
    import dask

    counts = {"rows": layout.rows.count, "cols": layout.cols.count}
    cube.metadata["record"]["tiles"] = counts | {"overlap": layout.rows.overlap}
    # The writers compute on the default scheduler, which may be a cluster of the caller's.
    with dask.config.set(scheduler="threads"):
        dropped = item.receipt.write(cube)
    item.receipt.clear_scratch()
    return dropped


def blend(scratch: Path, layout: Layout, band: int, rows: range, cols: range) -> np.ndarray:
    """A part of one plane, from the pieces in `scratch`."""
    out = np.zeros((len(rows), len(cols)))
    down, across = (
        [(index, axis.kept(index)) for index in range(axis.count) if common(axis.kept(index), span)]
        for axis, span in ((layout.rows, rows), (layout.cols, cols))
    )
    for i, tall in down:
        for j, wide in across:
            piece = np.load(piece_path(scratch, (i, j)) / "image.npy", mmap_mode="r")
            high, broad = common(tall, rows), common(wide, cols)
            part = piece[band, within(high, tall), within(broad, wide)]
            out[within(high, rows), within(broad, cols)] += part
    return out
