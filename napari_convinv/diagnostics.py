"""What a run has to tell its user, as data; and the one verdict that is made from it.

Programs test a diagnostic's `code` and apply its `fix`. Its `message` is for people only.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

Severity = Literal["info", "warning", "error"]
Fix = dict[str, Any]

TITLES = {
    # The inputs.
    "planes-merged": "The planes were merged into one image.",
    "magnification-corrected": "The recorded magnification was corrected for.",
    "simulation-followed": "The simulation's own boundary or noise was used.",
    "simulation-mismatch": "The data was simulated with other settings.",
    "dictionary-mismatch": "The dictionary was trained with other settings.",
    "mask-mismatch": "The frames do not show the coded aperture's pattern.",
    "psf-background": "The PSF seems to have a background offset.",
    "psf-origin-in-corner": "The PSF's origin is in its corner.",
    "psf-off-centre": "The PSF is off centre.",
    "psf-half-pixel": "The PSF is centred between pixels, so the result is shifted.",
    "psf-flux-scale": "The PSF's sum changes the flux calibration.",
    "psf-sum": "The PSF's sum is far from 1.",
    "psf-zero-band": "A band's PSFs are all zero.",
    "psf-pixel-size": "The PSF's pixel size differs from the image's.",
    "psf-plane-spacing": "The PSF's z step differs from the image's.",
    "psf-channel-order": "The PSFs were matched to the channels by wavelength or name.",
    "psf-channel-mismatch": "The PSFs may be for other channels.",
    # The measurements.
    "saturated-pixels": "Saturated pixels were masked.",
    "blank-frames": "A frame is blank.",
    "constant-fill": "Part of the frame is a constant fill.",
    "clipped-pixels": "The highlights are clipped.",
    "not-periodic": "The image is not periodic.",
    "outlier-pixels": "There are hot or dead pixels.",
    "negative-values": "The measurements are well below zero.",
    "no-signal": "A channel or time has no usable signal.",
    # The estimates.
    "registration-uncertain": "The frames could not be fully registered.",
    "registration-varies": "The registration differs between channels or times.",
    "uneven-noise": "The noise level differs between the frames.",
    "band-means-undetermined": "A band may have a constant offset.",
    # Chunks.
    "dark-border": "The scene was taken to be dark outside the frame.",
    "empty-tiles": "Some tiles have no usable pixel.",
    "incomplete": "The run was stopped before every tile, channel and time point was solved.",
    "earlier-release": "The earlier release that began these tiles gave a warning.",
    # The fit.
    "psf-mismatch": "A refitted PSF explains the data clearly better.",
    "poor-fit": "The model does not explain the data.",
    "overfit": "The result is under-regularised: noise is amplified.",
    "unchecked": "The image has not been checked against the data.",
    # Batches.
    "file-assumption": "Something was assumed in reading the file.",
    "metadata-dropped": "The result's format cannot hold all the metadata.",
    "failed": "A run failed.",
}
"""Every code and what it means, in the order in which a stack's are listed.

A code never changes its meaning.
"""
FIT_CODES = ("psf-mismatch", "poor-fit", "overfit", "unchecked")
"""Those about the residual, which the verdict reports and `warnings_of` does not repeat."""


@dataclass(frozen=True)
class Diagnostic:
    """One finding about a run.

    Examples
    --------
    >>> result = reconstruct(np.eye(16), np.ones((3, 3)) * 100, prior="tv", max_iterations=1)
    >>> [each.fix for each in result.diagnostics if each.code == "psf-sum"]
    [{'psf_normalise': True}]
    """

    code: str
    """Stable across releases."""
    severity: Severity
    """An "error" means that the image should not be trusted; "info" only says what was done."""
    message: str
    """The finding and the advice, in words that may change."""
    fix: Fix = field(default_factory=dict, hash=False)
    """The settings that would mend it, as keywords of `reconstruct`; empty if none would."""

    @property
    def title(self) -> str:
        """The finding in a few words."""
        return TITLES[self.code]

    def __str__(self) -> str:
        return self.message


UNCHECKED = Diagnostic("unchecked", "error", "This image has not been checked against the data.")


@dataclass(frozen=True)
class Verdict:
    """Whether a result can be trusted. It cannot see an error that the data does not show."""

    trusted: bool
    sentence: str
    cure: Fix = field(default_factory=dict)
    """The `fix` of the diagnostic behind it."""

    @classmethod
    def of(cls, diagnostics: Iterable[Diagnostic], tested_psf: bool = False) -> "Verdict":
        """The first error among `diagnostics`, or else trust."""
        if error := first_error(diagnostics):
            return cls(False, error.message, dict(error.fix))
        psf = (
            ", and no refitted PSF is clearly better" if tested_psf else ". The PSF was not tested"
        )
        return cls(True, f"The residual is near the noise level{psf}.")

    def __str__(self) -> str:
        return self.sentence


def first_error(diagnostics: Iterable[Diagnostic]) -> Diagnostic | None:
    """The one that the verdict reports."""
    return next((each for each in diagnostics if each.severity == "error"), None)


def beside_verdict(diagnostics: Sequence[Diagnostic]) -> list[Diagnostic]:
    """Those to show where the verdict is shown too."""
    error = first_error(diagnostics)
    return [each for each in diagnostics if each is not error and each.code not in FIT_CODES]


def warnings_of(diagnostics: Iterable[Diagnostic]) -> list[str]:
    """The messages of the warnings and errors, but for those about the residual."""
    return [d.message for d in diagnostics if d.severity != "info" and d.code not in FIT_CODES]


def gather(found: Mapping[str, Sequence[Diagnostic]]) -> list[Diagnostic]:
    """Each code once, from the diagnostics of several stacks by label.

    Unless all say the same, the message is the first one's, and says where it was found.
    """
    by_code: dict[tuple[str, str], dict[str, Diagnostic]] = {}
    for label, diagnostics in found.items():
        for each in diagnostics:
            by_code.setdefault((each.code, each.severity), {}).setdefault(label, each)
    gathered = []
    for places in by_code.values():
        (label, first), *others = places.items()
        if len(places) < len(found) or any(each != first for _, each in others):
            more = f" and {len(others)} more" if others else ""
            first = replace(first, message=f"At {label}{more}: {first.message}")
        gathered.append(first)
    return gathered
