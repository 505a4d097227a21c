"""The stage of a run that brings the frames into line: what is given, fitted, and left alone."""

from typing import Any

import numpy as np

from napari_convinv.calibration.applying import apply_calibration
from napari_convinv.calibration.cleaning import without_spikes
from napari_convinv.calibration.fitting import fit_calibration, obstacle
from napari_convinv.model.motion import Calibration, magnifications
from napari_convinv.model.resampling import warp
from napari_convinv.solver.inputs import Frames
from napari_convinv.solver.settings import Settings
from napari_convinv.steps import Steps


def is_fitted(settings: Settings) -> bool:
    """Whether a fit is asked for. Auto leaves a problem with a stated weight as it is stated."""
    asked = settings.calibrate
    if isinstance(asked, np.ndarray):
        return False
    return settings.weight == "auto" if asked == "auto" else bool(asked)


def chosen_calibration(frames: Frames, settings: Settings) -> Steps[Calibration | None]:
    """The calibration that was given or is fitted; None if the settings call for neither."""
    asked = settings.calibrate
    if isinstance(asked, np.ndarray):
        return Calibration.from_table(asked)
    if not is_fitted(settings):
        return None
    if reason := obstacle(frames.values.shape, frames.optics.prepared):
        doubt = f"Nothing was calibrated, since {reason}."
        return Calibration.none(len(frames.values), doubt) if asked is True else None
    frames, periodic = calibrated(frames, None, settings), settings.boundary == "periodic"
    return (
        yield from fit_calibration(frames.values, frames.optics.prepared, periodic, asked is True)
    )


def calibrated(frames: Frames, calibration: Calibration | None, settings: Settings) -> Frames:
    """`frames` on their mean geometry, with the optics to match."""
    if settings.magnification is None and not (calibration and calibration.changes_anything):
        return frames
    count, values, sensitivity = len(frames.values), frames.values, frames.sensitivity
    motion, bank = calibration or Calibration.none(count), frames.optics.prepared
    scales = magnifications(settings.magnification, count)
    if np.any((factors := motion.factors * scales) != 1):
        if settings.remove_spikes:
            # Resampling would smear them past recognition.
            values = without_spikes(values, bank)
        if sensitivity is not None:
            moved = warp(sensitivity, motion.shifts_px, factors)
            sensitivity = np.clip(moved, sensitivity.min(), sensitivity.max())
    values, bank = apply_calibration(values, bank, motion, scales, settings.boundary == "periodic")
    return Frames(values, frames.optics.with_bank(bank), sensitivity)


def calibration_warnings(calibration: Calibration | None, settings: Settings) -> list[str]:
    """What a fit could not settle."""
    if calibration is None or not calibration.doubt:
        return []
    known = settings.magnification is not None
    return [calibration.doubt + known * " Check that magnification is right for these frames."]


def kept_calibration(calibration: Calibration | None) -> dict[str, Any]:
    """For a snapshot."""
    if calibration is None:
        return {}
    return {"calibration": np.array(calibration), "calibration_doubt": calibration.doubt}


def resumed_calibration(snapshot: dict[str, np.ndarray]) -> Calibration | None:
    """The inverse of `kept_calibration`."""
    if "calibration" not in snapshot:
        return None
    return Calibration.from_table(snapshot["calibration"], str(snapshot["calibration_doubt"]))
