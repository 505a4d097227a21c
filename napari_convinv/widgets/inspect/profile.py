"""The tab of the line profile and its FWHM, before and after."""

from itertools import repeat
from typing import Any

import numpy as np
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QCheckBox, QSpinBox, QWidget

from napari_convinv.analysis.profiles import Peak, Profile, line_profile, main_peak
from napari_convinv.errors import ConvinvError
from napari_convinv.numerals import format_length
from napari_convinv.widgets.chooser import LayerChooser, by_role
from napari_convinv.widgets.inspect.line import Plane, ProfileLine, find_line, to_pixels
from napari_convinv.widgets.inspect.subjects import source_of
from napari_convinv.widgets.layers import layer_cube, layer_role, layer_shape, sigma_of
from napari_convinv.widgets.plots import Plot
from napari_convinv.widgets.qt_utils import Note, Rows, lay_out, row, shrinkable
from napari_convinv.widgets.workbench import Workbench

_SETTLE_MS = 15
_CHANGES = ("data", "scale", "translate", "rotate", "affine", "units", "name", "metadata")
_COLOURS = {"Before": 1, "After": 0}
_UNITS = {"mm": 1e-3, "µm": 1e-6, "nm": 1e-9}


class ProfileTab(QWidget):
    """`profiles` and `peaks` hold what is plotted, under "Before" and "After", in `unit`.

    Its line is among the layers only while the tab is on show.
    """

    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self._bench, self._viewer = bench, bench.viewer
        self.profiles: dict[str, Profile] = {}
        self.peaks: dict[str, Peak | None] = {}
        self.sigmas: dict[str, np.ndarray] = {}
        """The standard errors. Across a wide line, pixels are taken to err together."""
        self.unit = "px"
        self.line = ProfileLine(self._viewer, self)
        self._is_line_placed = False
        self._frame: tuple[Any, ...] = ()
        """The size and the corners of the image that the line was found on."""
        self.before = LayerChooser(self._viewer, by_role("measurements"), name="profile_before")
        any_image = by_role("result", "measurements", None, "scene", "truth")
        self.after = LayerChooser(self._viewer, any_image, name="profile_after")
        self.plot = Plot(self._viewer, "Distance (px)", "Intensity", height=230)
        self.plot.setObjectName("profile")
        self.plot.setToolTip(
            "Intensity along the line, shaded by any 95% interval. Dotted bars are FWHMs."
        )
        self.fwhm = Note(name="fwhm")
        self.fwhm.setStyleSheet("font-weight: bold;")
        self.fwhm.setToolTip(
            "<p>Full width at half maximum of the most prominent peak, above the higher of the "
            "minima on its two sides. Let the line reach the background at both ends.</p>"
        )
        self.hint = Note(name="profile_hint")
        self.line_width, self.normalise = QSpinBox(), QCheckBox()
        self.line_width.setObjectName("profile_width")
        self.line_width.setRange(1, 99)
        self.line_width.setSingleStep(2)
        self.line_width.setSuffix(" px")
        self.normalise.setObjectName("profile_normalise")
        lay_out(self, self.plot, self.fwhm, self.hint, *self._controls())

        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.setInterval(_SETTLE_MS)
        self._timer.timeout.connect(bench.guarded(self._refresh))
        self.after.changed.connect(self._after_chosen)
        for signal in (
            self.before.changed,
            self.line.moved,
            self.line_width.valueChanged,
            self.normalise.toggled,
            self._viewer.dims.events.point,
        ):
            signal.connect(self._outdated)
        self._viewer.layers.events.connect(self._layer_changed)
        self._after_chosen()

    def showEvent(self, event: Any) -> None:
        self._outdated()

    def hideEvent(self, event: Any) -> None:
        if not event.spontaneous():
            self._is_line_placed = False
            self.line.remove()

    def _controls(self) -> tuple[QWidget, ...]:
        rows, button = Rows(), self._bench.button
        rows.add("Before", self.before, "The measurements that the result was made from")
        rows.add("After", self.after, "The result, or any image, whose profile is plotted")
        tip = "How many pixels to average across the line, to reduce noise"
        rows.add("Line width", shrinkable(self.line_width), tip)
        tip = "Scale each profile from 0 to 1 to compare their shapes. The FWHM does not change."
        rows.add("Normalise", self.normalise, tip)
        lines = row(
            button("Draw line", "draw_line", self._draw_line, "Then drag across the image"),
            button(
                "Find a peak", "find_line", self._find, "Put the line on a bright compact feature"
            ),
        )
        exports = row(
            button(
                "Export PNG…",
                "profile_png",
                lambda: self._bench.export_png(self.plot, "profile"),
                "Save this plot as a PNG image",
            ),
            button("Export CSV…", "profile_csv", self._export, "Save the profiles and their FWHM"),
        )
        return lines, rows, exports

    def _after_chosen(self) -> None:
        after = self.after.layer
        source = source_of(self._viewer, after)
        if after is None or ("source" not in after.metadata and layer_role(after) == "result"):
            self.before.release()
        else:
            self.before.choose(source)
        self._is_line_placed = False
        self._outdated()

    def _layer_changed(self, event: Any) -> None:
        if event.type in _CHANGES:
            self._outdated()

    def _outdated(self) -> None:
        if not self._timer.isActive():
            self._timer.start()

    def _layers(self) -> dict[str, Any]:
        before, after = self.before.layer, self.after.layer
        if after is None:
            return {}
        return {"After": after} if before in (None, after) else {"Before": before, "After": after}

    def _refresh(self) -> None:
        if self.isVisible():
            self._place_line()
            self._measure()
            self._plot()

    def _place_line(self) -> None:
        """Keep the line where it is for another image of the same field; else find a new one."""
        after = self.after.layer
        if after is None:
            self.line.remove()
            self.line.ends, self._frame = None, ()
            return
        frame = (*layer_shape(after)[-2:], *after.extent.world[:, -2:].flat, str(after.units[-1]))
        if frame != self._frame or self.line.ends is None:
            self.line.ends = find_line(self._viewer, after, self._layers().get("Before"))
            self._frame, self._is_line_placed = frame, False
        if not self._is_line_placed:
            self.line.show_on(after)
            self._is_line_placed = True

    def _measure(self) -> None:
        self.profiles, self.peaks, self.sigmas = {}, {}, {}
        after, ends = self.after.layer, self.line.ends
        if after is None or ends is None:
            return
        step, voxel = np.diff(to_pixels(after, ends), axis=0), layer_cube(after).voxel_size_m
        length, self.unit = float(np.linalg.norm(step * (voxel[1:] if voxel else 1))), "px"
        if voxel:
            self.unit = next((unit for unit, size in _UNITS.items() if length >= size), "nm")
            length /= _UNITS[self.unit]
        width = self.line_width.value()
        for name, layer in self._layers().items():
            line = to_pixels(layer, ends), length, width
            self.profiles[name] = line_profile(Plane(self._viewer, layer), *line)
            if (sigma := sigma_of(layer_cube(layer), layer.metadata)) is not None:
                sigma = np.moveaxis(sigma, 0, -1) if layer.rgb else sigma.reshape(layer.data.shape)
                self.sigmas[name] = line_profile(Plane(self._viewer, layer, sigma), *line).intensity
        sharp = main_peak(self.profiles["After"])
        if "Before" in self.profiles:
            self.peaks["Before"] = main_peak(self.profiles["Before"], sharp and sharp.position)
        self.peaks["After"] = sharp

    def _plot(self) -> None:
        self.plot.clear()
        self.plot.setLabel("bottom", f"Distance ({self.unit})")
        is_normalised = self.normalise.isChecked()
        self.plot.setLabel("left", "Normalised intensity" if is_normalised else "Intensity")
        widths = []
        for name, (distance, intensity) in self.profiles.items():
            low, span = 0.0, 1.0
            if is_normalised and np.isfinite(intensity).any():
                low = np.nanmin(intensity)
                span = np.nanmax(intensity) - low or 1.0
            peak, is_pair = self.peaks[name], len(self.profiles) > 1
            width = "no peak" if peak is None else self._length(peak.fwhm)
            widths.append(f"{width} {name.lower()}" if is_pair else width)
            title = (f"{name}, " if is_pair else "") + (f"FWHM {width}" if peak else width)
            curve = self.plot.curve(title, _COLOURS[name], width=2)
            curve.setData(distance, (intensity - low) / span)
            if name in self.sigmas:
                self.plot.shade(
                    distance, (intensity - low) / span, self.sigmas[name] / span, _COLOURS[name]
                )
            if peak is not None:
                bar = self.plot.curve(None, _COLOURS[name], width=2, style=Qt.PenStyle.DotLine)
                bar.setData([peak.left, peak.right], [(peak.half_maximum - low) / span] * 2)
        self.fwhm.setText(f"FWHM: {', '.join(widths)}" if widths else "")
        self.hint.setText(
            "Drag the line over the image, or draw another."
            if widths
            else "Open an image, or a sample from File > Open Sample, to see its profile."
        )

    def _length(self, value: float) -> str:
        if self.unit == "px":
            return f"{float(f'{value:.3g}'):g} px"
        return format_length(value * _UNITS[self.unit], digits=3)

    def _require_image(self) -> None:
        if self.after.layer is None:
            raise ConvinvError("No image is chosen: open one, then choose it as After.")

    def _find(self) -> None:
        self._require_image()
        self.line.ends = None
        self._refresh()

    def _draw_line(self) -> None:
        self._require_image()
        self._is_line_placed = self.line.is_shown
        self._place_line()
        self.line.start_drawing()
        self._timer.stop()
        self.hint.setText("Drag across the image to draw the line.")

    def _export(self) -> None:
        self._require_image()
        self._measure()
        layers, unit = self._layers(), self.unit.replace("µ", "u")
        rows = [
            (name.lower(), layers[name].name, *sample, peak.fwhm if peak else "", sigma)
            for name, peak in self.peaks.items()
            for *sample, sigma in zip(
                *self.profiles[name], self.sigmas.get(name, repeat("")), strict=False
            )
        ]
        header = (
            "profile",
            "layer",
            f"distance_{unit}",
            "intensity",
            f"fwhm_{unit}",
            "standard_error",
        )
        self._bench.export_csv("profile", header, rows)
