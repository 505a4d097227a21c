"""What the sources that make one PSF, or one a channel, have in common."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from qtpy.QtCore import QTimer, Signal

from napari_convinv.analysis.wording import plain
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.numerals import format_length
from napari_convinv.optics import psf_width
from napari_convinv.widgets.chooser import LayerChooser
from napari_convinv.widgets.layers import add_cube
from napari_convinv.widgets.qt_utils import WARNING_STYLE, GreyPicture, Note, column
from napari_convinv.widgets.workbench import Workbench

_TYPING_MS = 250
_MOST_DESCRIBED = 4


class _Made(NamedTuple):
    psf: Cube
    cautions: list[str]


def spots_cube(
    psfs: list[np.ndarray], voxel_size_m: Any = None, wavelengths_nm: Any = None
) -> Cube:
    """One PSF for each channel, all 2D or all 3D."""
    axes = "c" + "zyx"[-psfs[0].ndim :]
    return Cube(np.array(psfs), wavelengths_nm, axes=axes, voxel_size_m=voxel_size_m)


class PsfSource(Workbench):
    """Shows the PSF that `recipe` makes, with its width, for the layer that `measurements` holds.

    A subclass lays out its controls, adds `view`, and calls `outdated` whenever they change.
    """

    psf_added = Signal(object)

    def __init__(self, viewer: Any, measurements: LayerChooser, name: str) -> None:
        """`name` ends the Qt names of its parts."""
        super().__init__(viewer)
        self.measurements = measurements
        self._picture, self.widths = GreyPicture(height=130), Note(name=f"width_{name}")
        self.cautions = Note(name=f"cautions_{name}")
        self.cautions.setStyleSheet(WARNING_STYLE)
        self.view = column(self.cautions, self._picture, self.widths)
        self.pin(self.button("Use this PSF", f"use_{name}", self._use, "Deconvolve with it"))
        self._drawing = self.new_job(announced=False)
        self._drawing.succeeded.connect(self._show)
        # A half-typed entry is no occasion for a notification.
        self._drawing.failed.disconnect()
        self._drawing.failed.connect(self._show_refusal)
        self._due = QTimer(self)
        self._due.setSingleShot(True)
        self._due.timeout.connect(self._draw)

    def recipe(self) -> tuple[str, Callable[[], Cube]]:
        """The layer's name, and the work that makes the PSF. A wrong entry is refused."""
        raise NotImplementedError

    def tidy(self) -> None:
        """Take this source's own layers out of view, once its PSF is in use."""

    def outdated(self) -> None:
        self._due.start(_TYPING_MS)

    def _draw(self) -> None:
        try:
            self._drawing.restart(partial(_make, self.recipe()[1]))
        except ConvinvError as error:
            self._drawing.cancel()
            self._show_refusal(error)

    def _show(self, made: _Made) -> None:
        self._picture.show_levels(sections(made.psf.data[0]))
        self.widths.setText(_widths(made.psf))
        self.cautions.setText("\n".join(map(plain, made.cautions)))

    def complain(self, error: Exception) -> None:
        super().complain(error)
        if self.status.text() == self.cautions.text():
            self.say("")

    def _show_refusal(self, error: Exception) -> None:
        self._picture.clear()
        self.widths.setText("")
        self.cautions.setText(plain(error))

    def _use(self) -> None:
        name, work = self.recipe()

        def then(made: _Made) -> None:
            self._show(made)
            self.tidy()
            self.psf_added.emit(add_cube(self.viewer, made.psf, name, "psf"))

        self.work("Making the PSF", partial(_make, work), then)


def _make(work: Callable[[], Cube]) -> _Made:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        psf = work()
    said = (str(each.message) for each in caught if each.category is UserWarning)
    return _Made(psf, list(dict.fromkeys(said)))


def sections(psf: np.ndarray, across: bool = True) -> np.ndarray:
    """From 0 to 1: the PSF's middle plane, and the section along depth beside or below it."""
    views = [psf] if psf.ndim == 2 else [psf[len(psf) // 2], psf[:, :, psf.shape[2] // 2].T]
    if not across:
        return np.sqrt(np.clip(np.vstack([views[0], *(x.T for x in views[1:])]) / psf.max(), 0, 1))
    return np.sqrt(np.clip(np.hstack(views) / psf.max(), 0, 1))


def _widths(psfs: Cube) -> str:
    letters, lines = (psfs.axes or "")[1:], ["FWHM:"]
    sizes: Any = (psfs.voxel_size_m or (None,) * 3)[-len(letters) :]
    for channel, psf in enumerate(psfs.data[:_MOST_DESCRIBED]):
        widths = psf_width(psf)
        line = ", ".join(f"{a} {width:.1f} px" for a, width in zip(letters, widths, strict=True))
        if all(sizes):
            line += f"\n({', '.join(map(format_length, np.multiply(widths, sizes)))})"
        lines.append(f"Channel {channel + 1}: {line}" if len(psfs.data) > 1 else line)
    return "\n".join(lines)
