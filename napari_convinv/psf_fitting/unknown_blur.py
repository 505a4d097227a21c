"""The simple blurs that stand in for the unknown PSF of one image."""

import itertools

import numpy as np

from napari_convinv.optics.simple_blurs import SIMPLE_BLURS
from napari_convinv.psf_fitting.parametrisation import Parameter, Parametrisation

Array = np.ndarray

_STEPS = {"defocus-disc": 0.04, "streak": 0.08}
"""In log width: an MTF with lobes needs a finer scan."""


class UnknownBlur(Parametrisation):
    """One of `KINDS`, by its log FWHM in pixels; a streak's angle, or a volume's log depth."""

    KINDS = ("gaussian", "moffat", "airy", "defocus-disc", "streak")

    def __init__(self, kind: str, shape: tuple[int, ...]) -> None:
        self.kind, self._shape = kind, shape
        second = ("axial_fwhm_px",) if len(shape) == 3 else ("angle_rad",) * (kind == "streak")
        self.names = ("fwhm_px", *second)
        self.start = np.array([np.log(3), np.log(3) * (len(shape) == 3)])[: len(self.names)]
        self.prior_std = np.ones(len(self.names))

    def candidates(self) -> list[Array]:
        widest = max(self._shape[-2:]) / (1 if self.kind in _STEPS else 2.5)
        widths = np.arange(np.log(1.5), np.log(widest), _STEPS.get(self.kind, 0.3))
        angles = np.arange(-8, 8) * np.pi / 16
        rest = [angles] if self.kind == "streak" else [[each] for each in self.start[1:]]
        return [np.array(each) for each in itertools.product(widths, *rest)]

    def bank(self, values: Array) -> Array:
        width, offsets = np.exp(values[0]), [np.arange(n) - n // 2 for n in self._shape]
        places = offsets[-1] + 1j * offsets[-2][:, None]
        if self.kind == "streak":
            places = places * np.exp(-1j * values[1])
            beyond = np.maximum(np.abs(places.real) - width / 2, 0)
            psf = np.exp(-(places.imag**2 + beyond**2) / 0.5)
        elif self.kind == "moffat":
            psf = (1 + (2**0.4 - 1) * np.abs(2 * places / width) ** 2) ** -2.5
        else:
            psf = SIMPLE_BLURS[self.kind](np.abs(places), width, 1.0)
        if len(offsets) == 3:
            psf = np.multiply.outer(0.5 ** ((2 * offsets[0] / np.exp(values[1])) ** 2), psf)
        return (psf / psf.sum())[None, None]

    def report(self, values: Array, covariance: Array) -> dict[str, Parameter]:
        found = super().report(values, covariance)
        for name, (value, error) in found.items():
            if name.endswith("_px"):
                found[name] = Parameter(float(np.exp(value)), float(np.exp(value) * error))
        return found
