"""Where to put the detector: the expected error of a set of planes, and the set that minimises it.

The scene is taken to be Gaussian, with the 1 / frequency^2 spectrum of natural images and a
correlation that falls geometrically from band to band. At each spatial frequency the best linear
estimate then leaves the covariance ``P - P H^T (H P H^T + noise)^-1 H P``, with P the scene's
covariance and H the thin-lens OTFs. The expected error is its trace, summed over frequencies,
as a fraction of the scene's variance. Band means, which no choice of planes reveals, are left out.
"""

from dataclasses import dataclass, replace

import numpy as np

from napari_convinv.compiled import serial_blas
from napari_convinv.errors import ConvinvError
from napari_convinv.optics.design import Design
from napari_convinv.optics.thin_lens import band_wavelengths, lens_otf
from napari_convinv.options import Options, option
from napari_convinv.steps import Steps, finish

_FREQUENCIES = 96
_SPREAD_CANDIDATES = 200
_MOST_SWEEPS = 20


@dataclass(frozen=True, eq=False)
class SceneModel(Options):
    """The scene and noise that are assumed in predicting the error of a set of planes."""

    expected_snr_db: float = option(
        30.0,
        "The expected signal-to-noise ratio: the variance of the unblurred sum of the bands over "
        "that of the noise.",
        label="Expected SNR",
        unit="dB",
        minimum=-20,
        maximum=80,
    )
    band_correlation: float = option(
        0.9,
        "The correlation between neighbouring bands: about 0.9 for natural scenes, and 0 for "
        "independent emission lines.",
        minimum=0,
        maximum=0.999,
    )
    exposure_photons: float | None = option(
        None,
        "The mean number of photons per pixel of a frame. If set, its shot noise replaces the "
        "expected SNR.",
        label="Exposure",
        unit="photons",
        above=0,
    )
    scene_contrast: float = option(
        1.0,
        "A band's standard deviation over its mean, which turns the exposure into an SNR.",
        above=0,
    )

    def band_covariance(self, order: np.ndarray) -> np.ndarray:
        """That of bands of unit variance, which have these places in the spectrum."""
        return self.band_correlation ** np.abs(np.subtract.outer(order, order))

    def noise_variance(self, bands: int) -> float:
        """That of a frame which sums so many bands of unit variance."""
        if self.exposure_photons is not None:
            return (bands / self.scene_contrast) ** 2 / self.exposure_photons
        return self.band_covariance(np.arange(bands)).sum() * 10 ** (-self.expected_snr_db / 10)


def expected_error(design: Design, scene: SceneModel | None = None) -> float:
    """The root mean square error to expect, as a fraction of the scene's standard deviation.

    Parameters
    ----------
    design
        It is taken as a thin lens.
    scene
        The noise, and how alike neighbouring bands are.

    Returns
    -------
    float
        That of the best linear estimate of a Gaussian scene with a 1 / frequency² spectrum, less
        the band means. No image is looked at.

    Examples
    --------
    >>> 0 < expected_error(PRESETS["solar"]) < 1
    True
    """
    return finish(error_steps(design, scene or SceneModel()))


def error_steps(design: Design, scene: SceneModel) -> Steps[float]:
    """`expected_error` as a generator of the fraction done."""
    model = _Model(design, scene)
    return model.error((yield from model.otfs(design.plane_distances_m())))


def expected_band_errors(design: Design, scene: SceneModel | None = None) -> np.ndarray:
    """Each band's `expected_error`, as a fraction of its own standard deviation.

    Parameters
    ----------
    design, scene
        As for `expected_error`. Give an exposure as ``SceneModel(exposure_photons=...)``.

    Returns
    -------
    ndarray
        In the order of the design's wavelengths. Band means are left out. With fewer planes than
        bands it is too low if `band_correlation` is above the scene's: use 0 for emission lines.

    Examples
    --------
    >>> expected_band_errors(PRESETS["solar"], SceneModel(exposure_photons=1000)).shape
    (3,)
    """
    return finish(band_error_steps(design, scene or SceneModel()))


def band_error_steps(design: Design, scene: SceneModel) -> Steps[np.ndarray]:
    """`expected_band_errors` as a generator of the fraction done."""
    model = _Model(design, scene)
    return model.band_errors((yield from model.otfs(design.plane_distances_m())))


def suggest_planes(design: Design, scene: SceneModel | None = None) -> Design:
    """`design` with its `plane_count` planes where they give the least `expected_error`.

    Planes are exchanged one at a time, from an even and from a greedy start, until no exchange
    helps. The result is a local optimum, and never worse than even spacing.

    Parameters
    ----------
    design, scene
        As for `expected_error`.

    Returns
    -------
    Design
        For evenly spaced bands it gains little: even planes are already close to the best.

    Examples
    --------
    >>> len(suggest_planes(Design(wavelengths_nm=(540, 560, 580), plane_count=2)).distances_m)
    2
    """
    return finish(suggestion_steps(design, scene or SceneModel()))


def suggestion_steps(design: Design, scene: SceneModel) -> Steps[Design]:
    """`suggest_planes` as a generator of the fraction done."""
    model, count = _Model(design, scene), design.plane_count
    design = replace(design, plane_offsets_m=None)
    distances = np.r_[replace(design, distances_m="even").plane_distances_m(), _candidates(design)]
    otfs = yield from model.otfs(distances, share=0.5)
    greedy: list[int] = []
    for _ in range(count):
        greedy.append(int(np.argmax(model.gains(otfs[:, greedy], otfs))))
        yield 0.5
    starts = (list(range(count)), greedy)
    for start, chosen in enumerate(starts):
        for sweep in range(_MOST_SWEEPS):
            before = list(chosen)
            for place in range(count):
                gains = model.gains(otfs[:, chosen[:place] + chosen[place + 1 :]], otfs)
                if gains.max() > gains[chosen[place]] * (1 + 1e-6):
                    chosen[place] = int(np.argmax(gains))
                yield 0.5 + (start + 1 - 0.5**sweep) / 4
            if chosen == before:
                break
    best = min(starts, key=lambda chosen: model.error(otfs[:, chosen]))
    return replace(design, distances_m=tuple(np.sort(distances[best])[::-1]))


def _candidates(design: Design) -> np.ndarray:
    """Distances through the whole focal range, and closely spaced ones around each focus."""
    focal = design.focal_length_m(design.wavelengths_nm)
    depth = np.minimum(design.depth_of_focus_m(design.wavelengths_nm), focal / 8)
    spread = np.linspace((focal - 4 * depth).min(), (focal + 4 * depth).max(), _SPREAD_CANDIDATES)
    too_coarse = depth < 2 * (spread[1] - spread[0])
    near = focal[too_coarse, None] + depth[too_coarse, None] * np.linspace(-2, 2, 9)
    return np.unique([float(f"{distance:.7g}") for distance in np.r_[spread, near.ravel()]])


class _Model:
    """The scene and the noise on rings of spatial frequency. OTFs are (rings, planes, bands)."""

    def __init__(self, design: Design, scene: SceneModel) -> None:
        if not design.has_sieve:
            raise ConvinvError(
                f"The {design.model} model has no detector distances: choose a sieve model."
            )
        self._design = design
        edges = np.geomspace(0.5 / max(design.rows, design.cols, 8), 0.5, _FREQUENCIES + 1)
        self._frequency = np.sqrt(edges[1:] * edges[:-1])
        self._covariance = scene.band_covariance(np.argsort(np.argsort(design.wavelengths_nm)))
        # Rings of equal logarithmic width hold equal shares of the scene's variance, while
        # white noise goes by their area.
        noise = scene.noise_variance(len(self._covariance))
        self._noise = _FREQUENCIES * noise * np.pi * np.diff(edges**2)

    def otfs(self, distances_m: np.ndarray, share: float = 1) -> Steps[np.ndarray]:
        design, frequency = self._design, self._frequency[:, None]
        otfs = np.zeros((_FREQUENCIES, len(distances_m), len(design.wavelengths_nm)))
        for band, centre in enumerate(design.wavelengths_nm):
            for wavelength, weight in band_wavelengths(design, centre, design.band_width_nm):
                otf = lens_otf(design, frequency / design.pixel_size_m, distances_m, wavelength)
                otfs[..., band] += weight * otf
                yield share * band / otfs.shape[-1]
        return otfs * np.sinc(frequency[..., None]) if design.pixel_integration else otfs

    def error(self, otfs: np.ndarray) -> float:
        return float(np.sqrt(np.mean(self.band_errors(otfs) ** 2)))

    def band_errors(self, otfs: np.ndarray) -> np.ndarray:
        return np.sqrt(self._posterior(otfs).diagonal(0, 1, 2).mean(0))

    def gains(self, otfs: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """The variance that each candidate plane would remove, on top of the planes `otfs`."""
        with serial_blas():
            shared = candidates @ self._posterior(otfs)
        seen = np.einsum("fcs,fcs->fc", shared, candidates) + self._noise[:, None]
        return (np.einsum("fcs,fcs->fc", shared, shared) / seen).sum(0)

    def _posterior(self, otfs: np.ndarray) -> np.ndarray:
        with serial_blas():
            shared = otfs @ self._covariance
            seen = shared @ otfs.mT + self._noise[:, None, None] * np.eye(otfs.shape[1])
            return self._covariance - shared.mT @ np.linalg.solve(seen, shared)
