"""Single-pass reductions of a PSF bank ``(count, rows, cols)``, which can be very large."""

import numpy as np

from napari_convinv.compiled import in_parallel, kernel


def summarise(psfs: np.ndarray, probe: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each PSF's sum, row and column sums of |h|, l1 asymmetry, and ``h @ probe``."""
    count, rows, cols = psfs.shape
    results = tuple(np.zeros((count, *extra)) for extra in ((), (rows,), (cols,), (), (rows,)))
    in_parallel(_measure, count, psfs, probe, results, size=psfs.size)
    return results


@kernel
def _measure(start: int, stop: int, psfs: np.ndarray, probe: np.ndarray, results: tuple) -> None:
    sums, row_flux, col_flux, asymmetry, fingerprint = results
    _, rows, cols = psfs.shape
    for n in range(start, stop):
        columns = col_flux[n]
        for i in range(rows):
            line = psfs[n, i]
            total = flux = difference = projection = 0.0
            for j in range(cols):
                total += line[j]
                projection += probe[j] * line[j]
                flux += abs(line[j])
                columns[j] += abs(line[j])
            if i > rows // 2:
                mirror = psfs[n, 2 * (rows // 2) - i]
                for j in range(cols):
                    difference += abs(line[j] - mirror[j])
            else:
                for j in range((cols - 1) // 2):
                    low, high = np.uintp(cols // 2 - 1 - j), np.uintp(cols // 2 + 1 + j)
                    difference += 2 * abs(line[low] - line[high])
            sums[n] += total
            row_flux[n, i] = flux
            asymmetry[n] += difference
            fingerprint[n, i] = projection


@kernel
def fold(psfs: np.ndarray, gains: np.ndarray, out: np.ndarray) -> None:
    """Fold each PSF, times its gain, onto one quadrant: sum the pixels at (+-row, +-column)."""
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
