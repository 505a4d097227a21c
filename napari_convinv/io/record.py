"""A result together with everything needed to make it again."""

from __future__ import annotations

import os
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io.header import (
    with_finer_pixels,
    with_loss,
    with_shift,
    without_bands,
    without_place,
)
from napari_convinv.io.reading import read_cube
from napari_convinv.io.settings_file import settings_document
from napari_convinv.model.header_cards import is_calibrated
from napari_convinv.model.masks import Masks
from napari_convinv.model.motion import Calibration
from napari_convinv.pipeline.sampling import flux_divisor, result_shift
from napari_convinv.version import __version__

if TYPE_CHECKING:
    from napari_convinv.pipeline.results import Result


def result_cube(result: Result, like: Cube | None = None) -> Cube:
    """A result as a cube to save, whose ``metadata["record"]`` says how it was made.

    Parameters
    ----------
    result : Result
    like : Cube, optional
        Usually the measurements. It gives the voxel size, unit, date and microscope; if it has as
        many bands, the wavelengths; and if it has the same rows and columns, the coordinates.
        These follow the result where a PSF centred between its middle pixels has shifted it, and
        onto the finer pixels of `upsample`.

    Returns
    -------
    Cube

    Examples
    --------
    >>> from napari_convinv import reconstruct
    >>> measured = Cube(np.eye(16), pixel_size_m=1e-6, header={"unit": "Jy"})
    >>> result = reconstruct(measured.data, np.ones((3, 3)) / 9, weight=0.1, max_iterations=2)
    >>> result_cube(result, measured).header
    {'unit': 'Jy'}
    """
    record = {
        "product_version": __version__,
        "settings": settings_document(result.settings, strict=False),
        "weight": float(result.weight),
        "background": result.background,
        "noise_sigma": np.asarray(result.noise_sigma, dtype=float).tolist(),
        "iterations": int(result.iterations),
        "stop_reason": result.stop_reason,
        "warnings": list(result.warnings),
        "verdict": {"trusted": result.verdict.trusted, "sentence": result.verdict.sentence},
        "diagnostics": [asdict(each) for each in result.diagnostics],
        "checksums": result.checksums(),
    }
    if result.calibration is not None:
        record["calibration"] = result.calibration.document()
    elif own := {label: p.calibration for label, p in result.parts.items() if p.calibration}:
        record["calibrations"] = {label: each.document() for label, each in own.items()}
    metadata = {"role": "result", "record": record}
    axes, voxel = result.settings.axes, result.settings.voxel_size_m
    if axes and "c" not in axes:
        axes = axes.replace("k", "c")  # The measurements have become bands.
    if like is None:
        return Cube(result.image, metadata=metadata, axes=axes, voxel_size_m=voxel)
    if "synthetic" in like.metadata:
        metadata["synthetic"] = like.metadata["synthetic"]
    is_coded = Masks.of(result.settings) is not None
    cube = labelled(result.image, like, axes, result.settings.upsample if is_coded else None)
    cube = replace(cube, metadata=metadata, voxel_size_m=cube.voxel_size_m or voxel)
    return replace(cube, header=_deconvolved_header(cube, result))


def _deconvolved_header(cube: Cube, result: Result) -> dict[str, Any]:
    """The measurements' header, with what the PSF has done to the positions and the flux."""
    header, psf = cube.header, result._inputs.get("psf")
    if psf is None or Masks.of(result.settings):
        return header
    codes = {each.code for each in result.diagnostics}
    if "psf-half-pixel" in codes:
        voxel = cube.voxel_size_m or (None, None, None)
        header = with_shift(header, voxel, *result_shift(psf, result.settings))
    is_unreported = is_calibrated(header) and "psf-flux-scale" not in codes
    if is_unreported and (total := flux_divisor(psf, result.settings)):
        words = f"the flux calibration: the PSF sums to {total:.3g}, and psf_normalise is off"
        header = with_loss(header, words)
    return header


def load_calibration(path: str | os.PathLike[str]) -> Calibration:
    """The calibration that a saved result records, to give to another run as `calibrate`.

    Parameters
    ----------
    path
        A result; or a table with a row for each frame, as `Calibration` describes it.

    Returns
    -------
    Calibration

    Examples
    --------
    >>> np.savetxt("moved.csv", [[1.5, 0, 1, 0, 1], [-1.5, 0, 1, 0, 1]], delimiter=",")
    >>> print(load_calibration("moved.csv"))
    Corrected the frames for shifts of up to 1.5 px.
    """
    cube = read_cube(path, lazy=True)
    if (record := cube.metadata.get("record")) is None:
        return Calibration.from_table(cube.data)
    if "calibrations" in record:
        raise ConvinvError(
            f"{path} records another calibration for each channel or time: give the result of one."
        )
    if "calibration" not in record:
        raise ConvinvError(f"{path} records no calibration: turn calibrate on, and make it again.")
    return Calibration.from_document(record["calibration"])


def labelled(image: Any, like: Cube, axes: str | None = None, upsample: int | None = None) -> Cube:
    """`image` with all that is known of `like` and still true of it.

    `axes` names those of `image`. Without it they are those of `like`, if the shapes are equal.
    `upsample` is given for a coded imager, whose result starts at the same corner as its frames.
    """
    cube = Cube(image, axes=axes or (like.axes if image.shape == like.data.shape else None))
    header = like.header
    same_bands = cube.data.shape[cube.band_axis] == like.data.shape[like.band_axis]
    if not same_bands:
        header = without_bands(header)
    if upsample is not None:
        voxel: Any = like.voxel_size_m or (None, None, None)
        header = with_finer_pixels(header, voxel, upsample, cube.data.shape[-2:])
        if like.voxel_size_m:
            like = replace(like, voxel_size_m=(voxel[0], *(side / upsample for side in voxel[1:])))
    elif cube.data.shape[-2:] != like.data.shape[-2:] and (rest := without_place(header)) != header:
        header = with_loss(rest, "the input's coordinates, which are those of another frame")
    return replace(
        like,
        data=cube.data,
        axes=cube.axes,
        wavelengths_nm=like.wavelengths_nm if same_bands else None,
        unit_assumed=same_bands and like.unit_assumed,
        notes=(),
        header=header,
    )
