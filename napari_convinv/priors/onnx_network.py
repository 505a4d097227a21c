"""A user's ONNX denoiser, as a function of a cube whose values run from about 0 to 1."""

from pathlib import Path

import numpy as np

from napari_convinv.compiled import thread_count
from napari_convinv.errors import ConvinvError

_TYPES = {"tensor(float)": np.float32, "tensor(double)": np.float64, "tensor(float16)": np.float16}
# Networks that halve the image a few times need sizes that divide.
_MULTIPLE = 16


class Network:
    """The first input is ``(1, channels, rows, cols)``, with one channel or one a band.

    A second input, if there is one, gets the noise level: as a map if it has four dimensions.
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
        known = len(inputs) <= 2 and all(part.type in _TYPES for part in inputs)
        if len(shape) != 4 or self._channels not in (1, bands) or not known:
            raise ConvinvError(
                f"The network takes {[part.shape for part in inputs]} but the cube has {bands} "
                f"bands: export one that takes floats of shape (1, 1 or {bands}, rows, cols)."
            )

    def __call__(self, cube: np.ndarray, sigma: float) -> np.ndarray:
        _, rows, cols = cube.shape
        padded = np.pad(cube, ((0, 0), (0, -rows % _MULTIPLE), (0, -cols % _MULTIPLE)), "wrap")
        answers = []
        for batch in padded.reshape(-1, 1, self._channels, *padded.shape[1:]):
            values = [batch]
            for part in self._inputs[1:]:
                free = (1, 1, *batch.shape[2:]) if len(part.shape) == 4 else (1,) * len(part.shape)
                sizes = zip(part.shape, free, strict=True)
                values.append(np.full([n if isinstance(n, int) else m for n, m in sizes], sigma))
            pairs = zip(self._inputs, values, strict=True)
            feed = {part.name: value.astype(_TYPES[part.type]) for part, value in pairs}
            try:
                answers.append(self._session.run(None, feed)[0].reshape(batch.shape[1:]))
            except Exception as error:
                raise ConvinvError(
                    f"The network failed on shape {batch.shape} ({_first_line(error)}): export it "
                    "with free rows and columns, and an output of the same shape."
                ) from None
        return np.concatenate(answers)[:, :rows, :cols]


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:160]
