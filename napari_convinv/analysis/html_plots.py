"""A curve with its error band, as an inline SVG figure."""

from html import escape

import numpy as np

_WIDTH, _HEIGHT, _LEFT, _BOTTOM, _RIM = 520, 240, 70, 44, 14
_TICKS = 5


def band_plot(caption: str, x_label: str, x: np.ndarray, y: np.ndarray, reach: np.ndarray) -> str:
    """`y` against `x`, shaded by `reach` on either side."""
    order = np.argsort(x)
    x, y, reach = x[order], y[order], reach[order]
    limits = (x[0], x[-1]), (np.min(y - reach), np.max(y + reach))
    pixels = (_LEFT, _WIDTH - 2 * _RIM), (_HEIGHT - _BOTTOM, _RIM)

    def place(values: np.ndarray, axis: int) -> np.ndarray:
        return np.interp(values, limits[axis], pixels[axis])

    def points(x: np.ndarray, y: np.ndarray) -> str:
        return " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(place(x, 0), place(y, 1), strict=True))

    outline = points(np.r_[x, x[::-1]], np.r_[y + reach, (y - reach)[::-1]])
    (left, right), (bottom, top) = pixels
    parts = [
        f'<polygon points="{outline}" fill="#0072b2" fill-opacity=".25"/>',
        f'<polyline points="{points(x, y)}" fill="none" stroke="#0072b2" stroke-width="2"/>',
        f'<path d="M{left},{top}V{bottom}H{right}" fill="none" stroke="#444"/>',
        _text((left + right) / 2, _HEIGHT - 6, x_label, "middle"),
    ]
    along, up = (np.linspace(*each, _TICKS) for each in limits)
    parts += [
        _text(at, bottom + 17, f"{v:.5g}", "middle")
        for v, at in zip(along, place(along, 0), strict=True)
    ]
    parts += [
        _text(left - 5, at + 4, f"{v:.3g}", "end") for v, at in zip(up, place(up, 1), strict=True)
    ]
    return (
        f'<figure><svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{escape(caption)}" '
        f'font-size="13">{"".join(parts)}</svg><figcaption>{escape(caption)}</figcaption></figure>'
    )


def _text(x: float, y: float, text: str, anchor: str) -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(text)}</text>'
