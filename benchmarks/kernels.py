"""What each hand-written transform buys over its library, and what holding BLAS back buys.

python benchmarks/kernels.py
"""

import contextlib
from unittest import mock

import numpy as np
from protocol import median_seconds
from speed import iteration_seconds, synthetic

from napari_convinv import compiled
from napari_convinv.model.fourier import Fourier
from napari_convinv.priors.transforms import wavelet_analysis, wavelet_synthesis


def against_plain(name: str, work) -> None:
    fast = median_seconds(work)
    with mock.patch.object(compiled, "ENABLED", False):
        plain = median_seconds(work)
    print(f"{name}: {fast * 1e3:.1f} ms, the library {plain / fast:.1f} times that")


def main() -> None:
    y, psf = synthetic(16, 16, 256, 65)
    fourier, out = Fourier((256, 256), "float32"), np.empty_like(y)
    spectra = fourier.empty(16)
    against_plain("Fourier pair", lambda: fourier.inverse(fourier.forward(y, spectra), out))

    def wavelet_pairs() -> None:
        for image in y:
            wavelet_analysis(image, "sym8", 4, out[0])
            wavelet_synthesis(out[0], "sym8", 4, out[1])

    against_plain("Wavelet pair, one thread", wavelet_pairs)
    for prior in ("auto", "patch-dictionary"):
        options = {"prior": prior, "boundary": "periodic", "weight": 1e-3}
        iteration_seconds(y[:, :32, :32], psf, 2, **options)
        held = iteration_seconds(y, psf, 20, **options)
        with mock.patch(
            "napari_convinv.pipeline.reconstruction.serial_blas", contextlib.nullcontext
        ):
            free = iteration_seconds(y, psf, 20, **options)
        print(f"{prior}: an iteration takes {free / held:.2f} times as long with BLAS left free")


if __name__ == "__main__":
    main()
