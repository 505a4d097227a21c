"""A result together with everything needed to make it again."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.io.settings_file import settings_document
from napari_convinv.version import __version__

if TYPE_CHECKING:
    from napari_convinv.solver.results import Result


def result_cube(result: Result, like: Cube | None = None) -> Cube:
    """A result as a cube to save, whose ``metadata["record"]`` says how it was made.

    `like` gives the pixel size and, if it has as many bands, the wavelengths.
    """
    record = {
        "product_version": __version__,
        "settings": settings_document(result.settings, strict=False),
        "weight": float(result.weight),
        "noise_sigma": np.asarray(result.noise_sigma, dtype=float).tolist(),
        "iterations": int(result.iterations),
        "stop_reason": result.stop_reason,
        "warnings": list(result.warnings),
        "checksums": result.checksums(),
    }
    metadata = {"role": "result", "record": record}
    if like is None:
        return Cube(result.image, metadata=metadata)
    if "synthetic" in like.metadata:
        metadata["synthetic"] = like.metadata["synthetic"]
    fits = like.wavelengths_nm is not None and len(like.wavelengths_nm) == len(result.image)
    wavelengths = like.wavelengths_nm if fits else None
    return Cube(
        result.image, wavelengths, like.pixel_size_m, fits and like.unit_assumed, (), metadata
    )
