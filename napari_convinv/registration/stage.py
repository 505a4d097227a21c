"""The registration of a stack: fitted once, and then applied to every window that is read."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from napari_convinv.diagnostics import Diagnostic
from napari_convinv.model.blur import Blur
from napari_convinv.model.motion import Calibration, magnifications
from napari_convinv.model.resampling import farthest_move, warp
from napari_convinv.preprocess.psf import resample_by_area
from napari_convinv.preprocess.stack import Frames, Stack
from napari_convinv.registration.fitting import fit_calibration, why_not_registrable
from napari_convinv.registration.transform import (
    psf_motion,
    register_frames,
    register_psfs,
    without_outliers,
)
from napari_convinv.solver.settings import Settings
from napari_convinv.steps import Steps

# A stack that is solved in windows is fitted on so many pixels a side, in its middle.
_FITTED_SIDE = 768


@dataclass(frozen=True, eq=False)
class RegisteredStack:
    """A stack on its frames' mean geometry, with the PSFs to match."""

    stack: Stack
    blur: Blur
    calibration: Calibration | None
    settings: Settings

    @classmethod
    def of(
        cls,
        stack: Stack,
        blur: Blur,
        calibration: Calibration | None,
        settings: Settings,
        is_cut: bool = False,
    ) -> "RegisteredStack":
        """Move the PSFs of `blur`. If the stack `is_cut` into windows, they do not wrap around."""
        found = cls(stack, blur, calibration, settings)
        if settings.magnification is None and calibration is None:
            return found
        if blur.coding is not None:
            return replace(found, blur=_moved_coded(blur, found._geometry()[0], stack.is_periodic))
        period = stack.raw.shape[1:] if stack.is_periodic and not is_cut else None
        psfs = register_psfs(blur.psfs, *found._geometry(), period)
        return found if psfs is blur.psfs else replace(found, blur=Blur.of(psfs, blur.scales))

    @property
    def largest_shift_px(self) -> float:
        """How far the PSFs were shifted, and so a frame's pixels from the scene that they see."""
        return 0.0 if self._is_resampled else float(np.abs(self._geometry()[0].shifts_px).max())

    @property
    def rim_px(self) -> int:
        """How far the least magnified frames see beyond the mean field, if a run may use that.

        It makes up for the field that the most magnified frames lack.
        """
        settings, smallest = self.settings, self._geometry()[1].min()
        if self.stack.is_periodic or not settings.is_automatic or settings.band_means is not None:
            return 0
        return int(max(self.stack.raw.shape[-2:]) / 2 * (1 / smallest - 1))

    def read(self, rows: range, cols: range) -> Frames:
        """The corrected and registered measurements of a window."""
        if not self._is_resampled:
            values, sensitivity = self.stack.read(rows, cols)
            return Frames(values, self.blur, sensitivity)
        motion, scales = self._geometry()
        factors, whole = motion.factors * scales, self.stack.whole
        # The transform is about the middle of the frame, and `warp` is about that of the window.
        spans = zip((rows, cols), whole, strict=True)
        moves = (factors - 1) * complex(*((s.start + s.stop - len(w)) / 2 for s, w in spans))
        shifts = motion.shifts_px + np.column_stack([moves.real, moves.imag])
        margin = farthest_move(shifts, factors, (len(rows), len(cols))) * ((rows, cols) != whole)
        wider = (range(span.start - margin, span.stop + margin) for span in (rows, cols))
        values, sensitivity = self.stack.read(*wider)
        if self.settings.removes_outliers:
            # Resampling would smear them past recognition.
            values = without_outliers(values, self.blur.psfs)
        inner = np.s_[:, margin : margin + len(rows), margin : margin + len(cols)]
        if sensitivity is not None:
            moved = warp(sensitivity, shifts, factors)
            sensitivity = np.clip(moved, sensitivity.min(), sensitivity.max())[inner]
        return Frames(register_frames(values, shifts, factors)[inner], self.blur, sensitivity)

    def psf_geometry(self) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray] | None]:
        """The scales by which the PSFs were shrunk; and their shifts and gains, unless in 3D."""
        motion, scales = self._geometry()
        return scales, psf_motion(motion, scales) if self.stack.raw.ndim == 3 else None

    def diagnostics(self) -> Iterator[Diagnostic]:
        """What preprocessing found, and what the registration could not settle."""
        yield from self.stack.screening.diagnostics
        if self.calibration is not None and (doubt := self.calibration.doubt):
            if self.settings.magnification is not None:
                doubt += " Check that magnification is right for these frames."
            yield Diagnostic("registration-uncertain", "warning", doubt)

    @property
    def _is_resampled(self) -> bool:
        """Whether any frame is scaled or rotated, which the PSFs cannot take up."""
        if self.calibration is None and self.settings.magnification is None:
            return False
        motion, scales = self._geometry()
        return bool(np.any(motion.factors * scales != 1))

    def _geometry(self) -> tuple[Calibration, np.ndarray]:
        count = self.stack.raw.shape[0]
        scales = magnifications(self.settings.magnification, count)
        return self.calibration or Calibration.none(count), scales


def _moved_coded(blur: Blur, motion: Calibration, is_periodic: bool) -> Blur:
    """Shifts are in the detector's pixels, and a coded imager's PSFs on the result's."""
    assert blur.coding is not None
    finer = replace(motion, shifts_px=motion.shifts_px * blur.coding.upsample)
    period = blur.coding.detector_frame if is_periodic else None
    psfs = register_psfs(blur.psfs, finer, np.ones(blur.frames), period)
    return replace(Blur.of(psfs), coding=blur.coding)


def is_fitted(settings: Settings) -> bool:
    """Whether a fit is asked for. Auto leaves a problem with a stated weight as it is stated."""
    asked = settings.calibrate
    if isinstance(asked, np.ndarray):
        return False
    return settings.weight == "auto" if asked == "auto" else bool(asked)


def register(
    stack: Stack, blur: Blur, settings: Settings, is_cut: bool
) -> Steps[Calibration | None]:
    """The calibration that was given or is fitted; None if the settings call for neither."""
    asked, window = settings.calibrate, stack.whole
    if isinstance(asked, np.ndarray):
        return Calibration.from_table(asked)
    if not is_fitted(settings):
        return None
    is_masked = blur.coding is not None and blur.coding.has_masks
    reason = "masks code them" if is_masked else why_not_registrable(stack.raw.shape, blur.psfs)
    if reason:
        doubt = f"The frames were not registered, since {reason}."
        return Calibration.none(blur.frames, doubt) if asked is True else None
    if blur.coding is not None:
        # Aliasing adds noise to the fit, but frames that are resampled would lose it.
        coarse = resample_by_area(blur.psfs, 1 / blur.coding.upsample)
        found = yield from fit_calibration(
            stack.read(*window)[0], coarse, stack.is_periodic, asked is True
        )
        return found and replace(found, zooms=1.0, turns_deg=0.0)
    if is_cut:
        window = middle(window[0], _FITTED_SIDE), middle(window[1], _FITTED_SIDE)
    periodic = stack.is_periodic and window == stack.whole
    frames = RegisteredStack.of(stack, blur, None, settings, not periodic).read(*window)
    return (yield from fit_calibration(frames.values, frames.blur.psfs, periodic, asked is True))


def middle(span: range, length: int) -> range:
    """The middle of `span`, if that is longer than `length`."""
    margin = max(len(span) - length, 0) // 2
    return range(span.start + margin, span.stop - margin)
