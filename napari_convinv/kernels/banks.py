"""Single passes over a PSF bank, which can be far larger than the images."""

import numpy as np

from napari_convinv.compiled import in_parallel, kernel


def measure(psfs: np.ndarray, probe: np.ndarray) -> tuple[np.ndarray, ...]:
    count, rows, cols = psfs.shape
    found = tuple(np.zeros((count, *extra)) for extra in ((), (rows,), (cols,), (), (rows,)))
    in_parallel(_measure, count, psfs, probe, found, size=psfs.size)
    return found


@kernel
def _measure(start: int, stop: int, psfs: np.ndarray, probe: np.ndarray, found: tuple) -> None:
    sums, row_light, col_light, asymmetry, fingerprint = found
    _, rows, cols = psfs.shape
    for n in range(start, stop):
        columns = col_light[n]
        for i in range(rows):
            line = psfs[n, i]
            total = light = uneven = projection = 0.0
            for j in range(cols):
                total += line[j]
                projection += probe[j] * line[j]
                light += abs(line[j])
                columns[j] += abs(line[j])
            if i > rows // 2:
                mirror = psfs[n, 2 * (rows // 2) - i]
                for j in range(cols):
                    uneven += abs(line[j] - mirror[j])
            else:
                for j in range((cols - 1) // 2):
                    low, high = np.uintp(cols // 2 - 1 - j), np.uintp(cols // 2 + 1 + j)
                    uneven += 2 * abs(line[low] - line[high])
            sums[n] += total
            row_light[n, i] = light
            asymmetry[n] += uneven
            fingerprint[n, i] = projection


@kernel
def fold(psfs: np.ndarray, gains: np.ndarray, out: np.ndarray) -> None:
    """Add up the up to four pixels at each (|row offset|, |column offset|)."""
    count, rows, cols = psfs.shape
    middle = cols // 2
    out[:] = 0
    for n in range(count):
        for i in range(rows):
            line, target = psfs[n, i], out[n, abs(i - rows // 2)]
            for j in range(cols - middle):
                target[j] += gains[n] * line[np.uintp(middle + j)]
            for j in range(1, middle + 1):
                target[np.uintp(j)] += gains[n] * line[np.uintp(middle - j)]
