"""Plug-and-play ADMM: a denoiser takes the place of the regulariser's proximal operator."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_convinv.compiled import in_parallel, thread_count
from napari_convinv.errors import ConvinvError
from napari_convinv.model.fourier import cosine_basis
from napari_convinv.model.terms import Term
from napari_convinv.options import option
from napari_convinv.priors.automatic import Automatic
from napari_convinv.priors.base import Prior, PriorContext
from napari_convinv.priors.filtering import Filtered
from napari_convinv.tuning import Fitted

NL_MEANS_SIZES: Fitted[tuple[int, int]] = (5, 4)
"""Patch size and search distance of non-local means, in pixels. Higher is smoother and slower."""
NL_MEANS_CUTOFF: Fitted[float] = 0.8
"""Its cut-off distance h, in noise standard deviations. Higher is smoother."""

_ONNX_TYPES = {
    "tensor(float)": np.float32,
    "tensor(double)": np.float64,
    "tensor(float16)": np.float16,
}
# U-Nets downsample several times, so rows and columns are padded to a multiple of this.
_ONNX_SIZE_MULTIPLE = 16


@dataclass(frozen=True, eq=False)
class Denoiser(Prior):
    """Plug-and-play ADMM with non-local means, or with your own function or ONNX network.

    Notes
    -----
    A function gets the cube in the result's units, and the noise level to remove if it needs a
    second argument or calls that ``sigma``. A network needs the extra ``onnx``. Its first input is
    ``(1, channels, rows, cols)``, with 1 channel or one per band, and free rows and columns, which
    are padded to multiples of 16. Values run from about 0 to 1. An optional second input is the
    noise level on that scale: a number, or a map if it has four dimensions. Its first output is the
    denoised image, not the noise.

    Examples
    --------
    >>> from scipy import ndimage
    >>> median = Denoiser(function=lambda cube: ndimage.median_filter(cube, (1, 3, 3)))
    >>> reconstruct(np.eye(16), np.ones((3, 3)) / 9, prior=median, weight=0.1).image.shape
    (1, 16, 16)
    """

    name = "denoiser"
    title = "Plug-and-play denoiser"

    function: Callable[..., Any] | None = option(
        None,
        "A Python function f(cube, sigma) or f(cube) that returns the denoised cube. The cube and "
        "sigma are in the result's units.",
        advanced=True,
    )
    network: Path | None = option(
        None,
        "A denoising network, as an ONNX file. If neither this nor a function is given, non-local "
        "means is used.",
    )
    denoising_steps: int = option(
        20, "Stop after this many calls of the denoiser.", minimum=1, advanced=True
    )

    def check(self, bands: int, frame: tuple[int, ...]) -> None:
        if self.function and self.network:
            raise ConvinvError("Both a function and a network were given: give one denoiser.")
        if self.network:
            OnnxDenoiser(self.network, bands)

    def pilot(self, context: PriorContext) -> Prior | None:
        return Automatic().pilot(context)

    def guess_weight(self, context: PriorContext) -> float:
        return context.weight_for(2)

    def terms(self, context: PriorContext, weight: float) -> list[Term]:
        gradient_rms = context.statistics().gradient_rms
        sigma = float(np.sqrt(context.noise * gradient_rms))
        if self.function:
            denoise = _in_user_units(self.function, sigma, context.unit)
        elif self.network:
            network = OnnxDenoiser(self.network, len(context.image))
            peak = float(context.cropped.max()) or 1.0
            denoise = _in_user_units(network, sigma, 1 / peak)
        else:
            denoise = _non_local_means(sigma, context.statistics().correlated)
        penalty = weight * gradient_rms / sigma**2
        return [_PlugAndPlayTerm(context.image, weight, penalty, denoise, self.denoising_steps)]

    def footprint(self, bands: int) -> tuple[float, float]:
        return 8.0, 60.0

    def expected_steps(self, max_iterations: int) -> float:
        return min(max_iterations, self.denoising_steps) + 2


Filter = Callable[[np.ndarray], np.ndarray]


class _PlugAndPlayTerm(Filtered):
    """The split t = x with ``t = denoise(x + u)``. It finishes after `steps` iterations."""

    saved = (*Filtered.saved, "calls")
    linear = False

    def __init__(
        self, image: np.ndarray, weight: float, penalty: float, denoise: Filter, steps: int
    ) -> None:
        super().__init__(image, None, weight, penalty)
        self._denoise, self._steps, self.calls = denoise, steps, -1

    def remove(self, values: np.ndarray, out: np.ndarray) -> None:
        np.subtract(values, self._denoise(values), out=out)
        self.calls += 1
        self.finished = self.calls > 0 and self.calls % self._steps == 0


def _in_user_units(function: Callable[..., Any], sigma: float, unit: float) -> Filter:
    """Wrap `function` so that it sees values times `unit`, and sigma if it takes one."""
    try:
        second = list(inspect.signature(function).parameters.values())[1:2]
    except (TypeError, ValueError):
        second = []
    takes_sigma = any(
        p.kind is not p.VAR_KEYWORD and (p.default is p.empty or p.name == "sigma") for p in second
    )

    def denoise(values: np.ndarray) -> np.ndarray:
        cube = values * unit
        output = np.asarray(function(cube, sigma * unit) if takes_sigma else function(cube))
        if output.shape != values.shape or output.dtype.kind not in "fiu":
            raise ConvinvError(
                f"The denoiser was given a cube of shape {values.shape} and returned "
                f"{output.dtype} of shape {output.shape}: return real numbers in the same shape."
            )
        return output / unit

    return denoise


def _non_local_means(sigma: float, correlated: bool) -> Filter:
    """Non-local means on each band, or on each DCT component across correlated bands."""
    from skimage.restoration import denoise_nl_means

    def denoise_slices(start: int, stop: int, stack: np.ndarray) -> None:
        for plane in stack[start:stop]:
            sizes, cutoff = NL_MEANS_SIZES, NL_MEANS_CUTOFF * sigma
            plane[...] = denoise_nl_means(plane, *sizes, cutoff, sigma=sigma).reshape(plane.shape)

    def denoise(values: np.ndarray) -> np.ndarray:
        basis = (cosine_basis if correlated else np.eye)(len(values)).astype(values.dtype)
        stack = np.tensordot(basis, values, 1)
        in_parallel(denoise_slices, len(stack), stack)
        return np.tensordot(basis.T, stack, 1)

    return denoise


class OnnxDenoiser:
    """An ONNX denoiser as a function of a cube with values from about 0 to 1, and of its sigma.

    The network's first input is ``(1, channels, rows, cols)``, with one channel or one per band. A
    second input, if there is one, gets the noise level: as a map if it has four dimensions.
    """

    def __init__(self, path: Path, bands: int) -> None:
        try:
            import onnxruntime
        except ImportError:
            raise ConvinvError(
                "An ONNX network needs onnxruntime: run pip install onnxruntime."
            ) from None
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = thread_count(), 4
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        try:
            self._session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
        except Exception as error:  # onnxruntime's errors share no narrower base
            raise ConvinvError(
                f"{path} is not a readable ONNX network ({_first_line(error)}): export it again."
            ) from None
        self._inputs = inputs = self._session.get_inputs()
        shape = inputs[0].shape if inputs else []
        self._channels = shape[1] if len(shape) == 4 and isinstance(shape[1], int) else bands
        supported = len(inputs) <= 2 and all(part.type in _ONNX_TYPES for part in inputs)
        if len(shape) != 4 or self._channels not in (1, bands) or not supported:
            raise ConvinvError(
                f"The network takes {[part.shape for part in inputs]} but the cube has {bands} "
                f"bands: export one that takes floats of shape (1, 1 or {bands}, rows, cols)."
            )

    def __call__(self, cube: np.ndarray, sigma: float) -> np.ndarray:
        _, rows, cols = cube.shape
        padded = np.pad(
            cube,
            ((0, 0), (0, -rows % _ONNX_SIZE_MULTIPLE), (0, -cols % _ONNX_SIZE_MULTIPLE)),
            "wrap",
        )
        outputs = []
        for batch in padded.reshape(-1, 1, self._channels, *padded.shape[1:]):
            values = [batch]
            for part in self._inputs[1:]:
                default_shape = (
                    (1, 1, *batch.shape[2:]) if len(part.shape) == 4 else (1,) * len(part.shape)
                )
                sizes = zip(part.shape, default_shape, strict=True)
                values.append(np.full([n if isinstance(n, int) else m for n, m in sizes], sigma))
            pairs = zip(self._inputs, values, strict=True)
            feed = {part.name: value.astype(_ONNX_TYPES[part.type]) for part, value in pairs}
            try:
                outputs.append(self._session.run(None, feed)[0].reshape(batch.shape[1:]))
            except Exception as error:
                raise ConvinvError(
                    f"The network failed on shape {batch.shape} ({_first_line(error)}): export it "
                    "with free rows and columns, and an output of the same shape."
                ) from None
        return np.concatenate(outputs)[:, :rows, :cols]


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:160]
