"""Deconvolution and spectral reconstruction: recover x_s from y_k = sum_s h_ks * x_s + noise.

Cubes are ``(bands, rows, cols)``. A PSF bank is ``(measurements, bands, rows, cols)`` with its
origin at ``(rows // 2, cols // 2)``. The public names are listed once, in ``__init__.pyi``, where
type checkers see them. They load on first use, so importing this is instant.
"""

from functools import cache
from typing import Any

from napari_convinv.compat import serve_moved_modules

serve_moved_modules()


@cache
def _stub() -> tuple[Any, Any, list[str]]:
    import lazy_loader

    return lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    load, _, names = _stub()
    return names if name == "__all__" else load(name)


def __dir__() -> list[str]:
    return _stub()[2]
