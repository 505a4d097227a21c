"""Wavelengths as people type them."""

import math
import re

import numpy as np

from napari_convinv.errors import ConvinvError
from napari_convinv.io.units import NUMBER, is_spectral, to_nm
from napari_convinv.numerals import with_decimal_points

_MOST_BANDS = 1_000_000
_HOW = "type values such as 33.3, 33.4 or start:step:stop such as 510:10:660, then a unit"


def parse_wavelengths(text: str, unit: str = "nm") -> np.ndarray:
    """Wavelengths in nm from text such as ``510:10:660``, ``33.3, 33.4`` or ``0,4; 0,5 µm``.

    A range is ``start:step:stop`` and includes its stop. A unit covers the values before it, and
    `unit` covers any that are left.
    """
    cleaned = " ".join(re.sub(r"[\[\](){}]", " ", text).split())
    cleaned = re.sub(" ?: ?", ":", cleaned)
    # A comma between two ranges is no decimal mark.
    cleaned = with_decimal_points(
        re.sub(r"(:[^:, ]+:[^:, ]+),(?=[^, ]*:)", r"\1, ", cleaned), "list"
    )
    done: list[float] = []
    waiting: list[float] = []
    for word in filter(None, re.split(r"[,;\s]+", cleaned)):
        match = re.fullmatch(rf"(?!1/)({NUMBER}(?::{NUMBER})*)(.*)", word)
        numbers, suffix = match.groups() if match else ("", word)
        if suffix and not (re.match(r"[^\W\d]|1?/", suffix) and is_spectral(suffix)):
            raise ConvinvError(f"Cannot read {word[:40]!r} as a wavelength: {_HOW}.")
        waiting += _expand(numbers, _MOST_BANDS - len(done) - len(waiting)) if numbers else []
        if suffix and not waiting:
            unit = suffix
        elif suffix:
            done += list(to_nm(waiting, suffix))
            waiting = []
    wavelengths = np.array([*done, *to_nm(waiting, unit)])
    if not wavelengths.size or not np.all(np.isfinite(wavelengths) & (wavelengths > 0)):
        raise ConvinvError(f"{text[:40]!r} does not give wavelengths above 0: {_HOW}.")
    return wavelengths


def _expand(word: str, room: int) -> list[float]:
    numbers = [float(part) for part in word.split(":")]
    if len(numbers) == 1:
        return numbers
    if len(numbers) == 3 and numbers[1]:
        start, step, stop = numbers
        steps = (stop - start) / step + 1e-9
        if steps >= room:
            raise ConvinvError(
                f"With {word[:40]!r} there are over {_MOST_BANDS:,} wavelengths, too many: give "
                "one for each band, as start:step:stop."
            )
        if steps >= 1 or (start == stop and steps >= 0):
            return [float(f"{start + step * i:.14g}") for i in range(math.floor(steps) + 1)]
    raise ConvinvError(f"{word[:40]!r} is no usable range: give start:step:stop, as in 510:10:660.")
