"""The pages of a TIFF file: whether they are whole, and how to read some without listing all."""

import math
import struct
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_convinv.errors import ConvinvError
from napari_convinv.io.dataset import Window, require_bytes, times
from napari_convinv.io.stamp import KEY


def open_tiff(path: Path) -> tifffile.TiffFile:
    """tifffile takes any JSON description with the key "shape" for its own, and then fails."""
    file = tifffile.TiffFile(path)
    if file.is_shaped and file.pages.first.description.startswith(f'{{"{KEY}":'):
        file.close()
        return tifffile.TiffFile(path, is_shaped=False)
    return file


def check_length(path: Path, file: tifffile.TiffFile) -> list[Any]:
    """The pages. A cut file is refused: tifffile would read fewer, or fill them with zeros."""
    size, form = file.filehandle.size, file.tiff
    pages: list[Any] = list(file.pages)
    if not pages:
        raise ConvinvError(
            f"{path.name} is truncated: its {size} bytes end before its first page. Copy it again."
        )
    for page in pages:
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        require_bytes(path, max(ends, default=0), size)
        key, claim = page.keyframe, f"a page of {times(page.shape)}"
        if key.compression == 1 and all(page.databytecounts) and not key.is_subsampled:
            least = key.size * int(np.min(key.bitspersample)) // 8
            require_bytes(path, least, min(size, sum(page.databytecounts)), claim)
        elif len(page.dataoffsets) < math.prod(key.chunked) or key.nbytes > max(2**32, size << 16):
            require_bytes(path, key.nbytes, sum(page.databytecounts), claim)
    file.filehandle.seek(file.pages.next_page_offset or size)
    link = file.filehandle.read(form.offsetsize).ljust(form.offsetsize, b"\0")
    require_bytes(path, struct.unpack(form.offsetformat, link)[0], size, "its next page")
    if file.is_imagej and pages[0].compression == 1:
        count = (file.imagej_metadata or {}).get("images", 1)
        if len(pages) == 1 < count:
            expected = pages[0].dataoffsets[0] + count * pages[0].nbytes
            require_bytes(path, expected, size, f"a stack of {count} images")
    return pages


def block_shape(page: Any) -> tuple[int, ...]:
    """The shape of a page's strips or tiles, with as many axes as the page."""
    chunks = tuple(map(min, page.chunks[::-1], page.shape[::-1]))[::-1]
    return (1,) * (len(page.shape) - len(chunks)) + chunks


def read_pages(path: Path, places: np.ndarray, dtype: np.dtype, window: Window) -> np.ndarray:
    """A window of the pages at the offsets `places`, whose axes come first."""
    block = np.empty([part.stop - part.start for part in window], dtype)
    with open_tiff(path) as file:
        for index, place in np.ndenumerate(places[window[: places.ndim]]):
            file.filehandle.seek(int(place))
            block[index] = tifffile.TiffPage(file, 0).asarray()[window[places.ndim :]]
    return block
