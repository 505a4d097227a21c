"""Seeded problems of many kinds of scene, blur and noise, all with light from outside the frame.

The pictures are scikit-image's samples, and all else is synthetic. The defaults were fitted on
seeds from 100. Nothing here uses the package.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import imageio.v3 as iio
import numpy as np
from scipy import ndimage, signal
from skimage import color, data

SIDE, RADIUS = 128, 10
PICTURES = {
    "photograph": ("chelsea", "coins", "moon"),
    "print": ("page",),
    "texture": ("gravel", "immunohistochemistry"),
}
SCENES = (*PICTURES, "stars", "nebula", "cells", "bands")
BLURS = ("sharp", "seeing", "defocus", "streak", "halo")
NOISES = ("white", "shot", "rows", "resampled", "JPEG", "wrong PSF")


@dataclass(frozen=True)
class Trial:
    scene: str
    blur: str
    noise: str
    truth: np.ndarray
    psf: np.ndarray
    measurements: np.ndarray
    faint: float | None
    """For a scene that is viewed on a log scale, the level at which that sets in."""

    def score(self, image: np.ndarray) -> float:
        """PSNR away from the rim. On a log scale, both are first blurred by under a pixel."""
        both = np.array([self.truth, image], float)
        if self.faint:
            both = np.arcsinh(ndimage.gaussian_filter(both, 0.7, axes=(-2, -1)) / self.faint)
        truth, image = both[..., 5:-5, 5:-5]
        return float(20 * np.log10(np.ptp(truth) / np.sqrt(np.mean((truth - image) ** 2))))


def trials(seed: int) -> Iterator[Trial]:
    """Each scene under each noise, through a blur that is drawn at random."""
    random = np.random.default_rng(seed)
    for scene in SCENES:
        for noise in NOISES:
            if noise != "JPEG" or scene in PICTURES:
                yield make_trial(scene, random.choice(BLURS), noise, int(random.integers(2**31)))


def make_trial(scene: str, blur: str, noise: str, seed: int = 0, side: int = SIDE) -> Trial:
    random = np.random.default_rng(seed)
    wide, faint = _scene(scene, side + 2 * RADIUS, random)
    size, angle = random.uniform(0.8, 1.2), random.uniform(0, np.pi)

    def bank(scale: float) -> np.ndarray:
        """Band k is sharpest in measurement k."""
        steps = np.abs(np.subtract.outer(range(len(wide)), range(len(wide))))
        sizes = scale * size * (1 if len(wide) == 1 else 0.4 + 0.6 * steps.ravel())
        psfs = [_blur(blur, each, angle) for each in np.atleast_1d(sizes)]
        return np.reshape(psfs, (*steps.shape, *psfs[0].shape))

    clean = signal.fftconvolve(wide[None], bank(1), "full", axes=(2, 3)).sum(1)
    clean = clean[:, 2 * RADIUS : -2 * RADIUS, 2 * RADIUS : -2 * RADIUS]
    given = bank(random.choice([0.92, 1.08]) if noise == "wrong PSF" else 1)
    noisy = _spoil(noise, clean, random.uniform(1, 6) * (2 if faint else 1), random)
    truth = wide[:, RADIUS:-RADIUS, RADIUS:-RADIUS]
    return Trial(scene, blur, noise, truth, given, noisy, faint)


def _scene(kind: str, side: int, random: np.random.Generator) -> tuple[np.ndarray, float | None]:
    def cloud(width: float) -> np.ndarray:
        field = ndimage.gaussian_filter(random.standard_normal((side, side)), width)
        return field / field.std()

    def spots(count: int, least: float, most: float) -> np.ndarray:
        points = np.zeros(side * side)
        points[random.choice(points.size, count)] = (
            least * (most / least) ** random.random(count) ** 2
        )
        return ndimage.gaussian_filter(points.reshape(side, side), 0.55)

    if kind in PICTURES:
        picture = getattr(data, random.choice(PICTURES[kind]))()
        picture = 255 * color.rgb2gray(picture) if picture.ndim == 3 else picture.astype(float)
        top, left = (random.integers(length - side) for length in picture.shape)
        return picture[None, top : top + side, left : left + side], None
    if kind == "stars":
        return 150 + spots(side * side // 300, 400, 5e5)[None], 150.0
    if kind == "nebula":
        return (80 + 60 * np.exp(1.2 * cloud(9) + 0.3 * cloud(2)) + spots(20, 400, 1e5))[
            None
        ], 100.0
    if kind == "cells":
        walls = 400 * np.exp(-((cloud(7) / 0.12) ** 2))
        return (15 + walls + 40 * (cloud(6) > 0.8) + spots(30, 800, 3000))[None], 60.0
    # Three unrelated bands, up to twenty to one in brightness.
    levels = random.permutation([400, 100, 20])
    return np.array([x * np.maximum(cloud(4) + 0.3 * cloud(1.2), 0) for x in levels]), None


def _blur(kind: str, size: float, angle: float) -> np.ndarray:
    rows, cols = np.mgrid[-RADIUS : RADIUS + 1, -RADIUS : RADIUS + 1]
    along = (rows * np.sin(angle) + cols * np.cos(angle)) / size
    across = rows * np.cos(angle) - cols * np.sin(angle)
    squares = (rows**2 + cols**2) / size**2
    psf = {
        "sharp": np.exp(-squares / 1.6),
        "seeing": np.exp(-squares / 6),
        "defocus": 1 / (1 + np.exp(np.minimum(5 * (np.sqrt(squares) - 3.5), 50))),
        "streak": np.exp(-((along / 5) ** 4) - (across - 0.06 * along**2 + 0.4) ** 2),
        "halo": np.exp(-squares / 2.5) + 0.03 / (1 + squares / 12) ** 2,
    }[kind]
    return psf / psf.sum()


def _spoil(kind: str, clean: np.ndarray, sigma: float, random: np.random.Generator) -> np.ndarray:
    grain = sigma * random.standard_normal(clean.shape)
    if kind == "shot":
        photon = sigma**2 / clean.mean()
        return photon * random.poisson(np.maximum(clean, 0) / photon) + 0.4 * grain
    if kind == "rows":
        return clean + grain + 0.8 * sigma * random.standard_normal((*clean.shape[:2], 1))
    if kind == "resampled":
        return clean + 1.6 * ndimage.shift(
            grain, (0, *random.uniform(0.3, 0.5, 2)), order=1, mode="wrap"
        )
    if kind == "JPEG":
        picture = np.clip(clean[0] + grain / 3, 0, 255).round().astype(np.uint8)
        packed = iio.imwrite(
            "<bytes>", picture, extension=".jpg", quality=int(random.integers(60, 92))
        )
        return iio.imread(packed)[None].astype(float)
    return clean + grain
