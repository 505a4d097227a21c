"""Composes the spectra, the views, the scores and the residual."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtWidgets import QComboBox, QWidget

from napari_convinv import analysis
from napari_convinv.analysis.comparison import score_steps
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.widgets.chooser import LayerChooser, by_role
from napari_convinv.widgets.inspect.scores import ScoresView
from napari_convinv.widgets.inspect.spectra import SpectraTab
from napari_convinv.widgets.layers import layer_cube, layer_role, placement
from napari_convinv.widgets.panel import Note, Rows, column, row, shrinkable
from napari_convinv.widgets.workbench import Workbench

_NO_VERDICT = (
    "With no truth, check a result against its measurements: if it explains them, "
    "y - Hx looks like noise."
)


class InspectWidget(Workbench):
    """Look at spectra, and judge a result with or without a truth."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        viewer = self.viewer
        any_cube = by_role("result", "scene", None, "truth", "measurements")
        self.cube = LayerChooser(viewer, any_cube, name="cube")
        self.truth = LayerChooser(viewer, by_role("truth", "scene"), name="truth")
        self.result = LayerChooser(viewer, by_role("result"), name="result")
        self.measurements = LayerChooser(viewer, by_role("measurements"), name="measurements")
        self.psf = LayerChooser(viewer, by_role("psf"), name="psf")
        self.spectra = SpectraTab(self)
        self.add_tab("Spectra", self.spectra)
        self.add_tab("Views, scores", self._views_tab())
        self.add_tab("Residual", self._residual_tab())

    def _views_tab(self) -> QWidget:
        self.scores = ScoresView(self)
        tab = column(
            Rows({"Cube": self.cube, "Truth": self.truth}),
            row(
                self.button("Colour", "colour", self._colour, "True colour if visible, else false"),
                self.button("Montage", "montage", self._montage, "All the bands side by side"),
            ),
            row(
                self.button("Difference", "difference", self._difference, "|cube - truth|"),
                self.button("Spectral angle", "angle", self._angle, "In degrees, at each pixel"),
                self.button("Scores", "scores", self._score, "PSNR, SSIM and SAM"),
            ),
            Note("Views become layers. The lower three compare the cube with a truth."),
            self.scores,
        )
        self.scores.hide()
        return tab

    def _residual_tab(self) -> QWidget:
        self.boundary = QComboBox()
        self.boundary.setObjectName("boundary")
        self.boundary.addItems(["open", "periodic"])
        self.verdict = Note(_NO_VERDICT, "verdict")
        choosers = {"Result": self.result, "Measurements": self.measurements, "PSFs": self.psf}
        for chooser in choosers.values():
            chooser.changed.connect(self._residual_changed)
        self._residual_changed()
        return column(
            Rows({**choosers, "Boundary": shrinkable(self.boundary)}),
            self.button("Check the residual", "residual", self._residual),
            self.verdict,
        )

    def _colour(self) -> None:
        layer, cube = _chosen(self.cube, "cube")
        title = "true colour" if analysis.is_visible(cube.wavelengths_nm) else "false colour"

        def then(rgb: np.ndarray) -> None:
            self._add_view(layer, title, rgb, rgb=True, contrast_limits=(0, 1))

        self.work("Mixing colours", lambda: analysis.colour_view(cube), then)

    def _montage(self) -> None:
        layer, cube = _chosen(self.cube, "cube")
        self._map(layer, "montage", lambda: analysis.montage(cube), "gray")

    def _difference(self) -> None:
        (layer, cube), (_, truth) = _chosen(self.cube, "cube"), self._truth()
        make = partial(analysis.difference_map, truth, cube)
        self._map(layer, "difference", make, "inferno", cube.wavelengths_nm)

    def _angle(self) -> None:
        (layer, cube), (_, truth) = _chosen(self.cube, "cube"), self._truth()
        self._map(layer, "spectral angle", lambda: analysis.angle_map(truth, cube), "viridis")

    def _score(self) -> None:
        (layer, cube), (truth_layer, truth) = _chosen(self.cube, "cube"), self._truth()
        title = f"{layer.name} against {truth_layer.name}"
        nm = truth.wavelengths_nm if cube.wavelengths_nm is None else cube.wavelengths_nm
        steps = score_steps(truth, cube)
        self.work("Scoring", steps, lambda table: self.scores.show_scores(title, table, nm))

    def _truth(self) -> tuple[Any, Cube]:
        if self.truth.layer is not None and self.truth.layer == self.cube.layer:
            raise ConvinvError("The cube and the truth are one layer: choose a result as the cube.")
        return _chosen(self.truth, "truth")

    def _map(
        self, layer: Any, title: str, make: Callable[[], np.ndarray], colormap: str, nm: Any = None
    ) -> None:
        def work() -> tuple[np.ndarray, tuple[float, float]]:
            image = make()
            return image, _limits(image)

        def then(outcome: tuple[np.ndarray, tuple[float, float]]) -> None:
            image, limits = outcome
            self._add_view(layer, title, image, nm, colormap=colormap, contrast_limits=limits)
            if title == "montage":
                self.viewer.reset_view()

        self.work(f"Making the {title}", work, then)

    def _add_view(
        self, layer: Any, title: str, image: Any, nm: Any = None, rgb: bool = False, **look: Any
    ) -> None:
        """Lay `image` over `layer`, in place of the earlier view of the same name."""
        layers, name = self.viewer.layers, f"{layer.name} {title}"
        if name in layers and layer_role(layers[name]) == "view":
            layers.remove(name)
        look |= placement(layer, image.ndim - rgb)
        metadata = {"role": "view", "wavelengths_nm": nm}
        self.viewer.add_image(image, name=name, rgb=rgb, metadata=metadata, **look)

    def _own_residual(self) -> np.ndarray | None:
        own = None if self.result.layer is None else self.result.layer.metadata.get("residual")
        return own if isinstance(own, np.ndarray) else None

    def _residual_changed(self) -> None:
        self.verdict.setText(_NO_VERDICT)
        for layer in (self.measurements.layer, self.result.layer):
            if layer is not None and isinstance(layer.metadata.get("boundary"), str):
                self.boundary.setCurrentText(layer.metadata["boundary"])

    def _residual(self) -> None:
        layer, image = _chosen(self.result, "result")
        _, measurements = _chosen(self.measurements, "stack of measurements")
        own = self._own_residual()
        boundary: Any = self.boundary.currentText()
        psf = _chosen(self.psf, "PSF")[1] if own is None else None

        def work() -> tuple[np.ndarray, analysis.Verdict, float]:
            misfit = own
            if misfit is None:
                misfit = analysis.residual(measurements, psf, image, boundary)
            return misfit, analysis.judge_residual(misfit, measurements), _limits(np.abs(misfit))[1]

        def then(outcome: tuple[np.ndarray, analysis.Verdict, float]) -> None:
            misfit, verdict, reach = outcome
            limits = (-reach, reach)
            self._add_view(layer, "residual", misfit, colormap="PiYG", contrast_limits=limits)
            self.verdict.setText(str(verdict))
            if own is not None:
                self.say("This is the run's own residual, with the PSFs and boundary that it used.")

        self.work("Blurring the result", work, then)


def _chosen(chooser: LayerChooser, what: str) -> tuple[Any, Cube]:
    if chooser.layer is None:
        raise ConvinvError(f"No {what} is chosen: open one, then choose it in the list.")
    return chooser.layer, layer_cube(chooser.layer)


def _limits(image: np.ndarray) -> tuple[float, float]:
    """Contrast limits that a few extreme or missing values do not spoil."""
    sample = image.ravel()[:: 1 + 2 * (image.size // 2_000_000)]
    known = sample[np.isfinite(sample)]
    low, high = (float(known.min()), float(np.percentile(known, 99.9))) if known.size else (0, 1)
    return low, high if high > low else low + (abs(low) or 1)
