"""The default prior against a trained denoising network, on ordinary photographs.

    python benchmarks/network.py [PHOTOGRAPH ...]

The network is the 17-layer DnCNN with a noise-level input, whose weights SCICO ships. It is the
prior's step of a splitting loop like ours, with a noise level that falls to the true one, which
it is told. The photographs are scikit-image's; their periodic blur and noise are simulated.
"""

import argparse
from collections.abc import Callable

import numpy as np
from scico.denoiser import DnCNN
from scipy import fft
from skimage import color, data, transform

import napari_convinv as ci

PHOTOGRAPHS = ("camera", "astronaut", "coffee", "chelsea")
SIZE, NOISE = 128, 0.01
# The splitting loop: its steps, its first noise level, and its penalty over (noise / level)^2.
STEPS, FIRST_LEVEL, PENALTY = 16, 0.19, 0.23

_radius = np.hypot(*np.mgrid[-7:8, -7:8])
BLURS = {"gaussian": np.exp(-(_radius**2) / (2 * 1.6**2)), "streak": np.eye(9)}


def photograph(name: str) -> np.ndarray:
    """The middle of it at half size, in grey from 0 to 1."""
    image = getattr(data, name)() / 255
    image = transform.downscale_local_mean(color.rgb2gray(image) if image.ndim == 3 else image, 2)
    top, left = ((side - SIZE) // 2 for side in image.shape)
    return image[top : top + SIZE, left : left + SIZE]


def split(y: np.ndarray, psf: np.ndarray, denoise: Callable[..., np.ndarray]) -> np.ndarray:
    """Half-quadratic splitting: an exact fit to the data near the last image, then the network."""
    centred = np.pad(psf, (0, SIZE - len(psf)))
    transfer, image = fft.fft2(np.roll(centred, -(len(psf) // 2), (0, 1))), y
    for level in np.geomspace(FIRST_LEVEL, NOISE, STEPS):
        penalty = PENALTY * (NOISE / level) ** 2
        pulls = transfer.conj() * fft.fft2(y) + penalty * fft.fft2(image)
        image = denoise(fft.ifft2(pulls / (abs(transfer) ** 2 + penalty)).real, level)
    return image


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photographs", nargs="*", default=PHOTOGRAPHS)
    network = DnCNN("17N")

    def denoise(cube: np.ndarray, sigma: float) -> np.ndarray:
        return np.asarray(network(np.float32(cube[0]), sigma))[None]

    print("| Photograph | Blur | Input | Default | DnCNN |")
    for name in parser.parse_args().photographs:
        truth = photograph(name)[None]
        for blur, psf in BLURS.items():
            psf = psf / psf.sum()
            y = ci.simulate(truth, psf, snr_db=None, boundary="periodic")
            y = y + np.random.default_rng(0).normal(0, NOISE, y.shape)
            images = y, ci.reconstruct(y, psf, boundary="periodic").image, split(y, psf, denoise)
            scores = " | ".join(f"{ci.psnr(truth, image):.2f}" for image in images)
            print(f"| {name} | {blur} | {scores} |", flush=True)


if __name__ == "__main__":
    main()
