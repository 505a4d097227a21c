"""Composes the line profile, the spectra, the views, the scores and the residual."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from napari.utils.notifications import show_info
from qtpy.QtWidgets import QComboBox, QWidget

from napari_convinv import analysis
from napari_convinv.analysis.comparison import score_steps
from napari_convinv.analysis.display import contrast_limits
from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.widgets.chooser import LayerChooser, by_role
from napari_convinv.widgets.coordinates import placement
from napari_convinv.widgets.inspect.profile import ProfileTab
from napari_convinv.widgets.inspect.scores import ScoresView
from napari_convinv.widgets.inspect.spectra import SpectraTab
from napari_convinv.widgets.inspect.subjects import is_spectral, source_of
from napari_convinv.widgets.layers import layer_cube, layer_role, raise_images
from napari_convinv.widgets.qt_utils import Note, Rows, column, row, shrinkable
from napari_convinv.widgets.workbench import Workbench

_NO_VERDICT = (
    "The residual is the measurements minus the result convolved with the PSF. If the model fits, "
    "it looks like noise. This test needs no ground truth."
)
_TAB_TIPS = {
    "Profile": "Intensity along a line, and its FWHM, before and after",
    "Spectra": "The spectra of pixels and regions of a spectral cube",
    "Views, scores": "A colour composite, a montage, and errors against a ground truth",
    "Residual": "Test whether the result explains the measurements to within their noise",
}


class InspectWidget(Workbench):
    """Plot profiles and spectra, and judge a result with or without a ground truth."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        viewer = self.viewer
        any_cube = by_role("result", "scene", None, "truth", "measurements")
        self.cube = LayerChooser(viewer, any_cube, name="cube")
        self.truth = LayerChooser(viewer, by_role("truth", "scene"), name="truth")
        self.result = LayerChooser(viewer, by_role("result"), name="result")
        self.measurements = LayerChooser(viewer, by_role("measurements"), name="measurements")
        self.psf = LayerChooser(viewer, by_role("psf"), name="psf")
        self.cube.setToolTip("The image that is viewed, or compared with the ground truth")
        self.truth.setToolTip("The ground truth: the scene that the measurements were made from")
        self.result.setToolTip("The deconvolved or reconstructed image whose residual is tested")
        self.measurements.setToolTip("The measurements that the result was made from")
        self.psf.setToolTip("The PSFs to convolve with, if the result has no residual of its own")
        self.spectra, self.profile = SpectraTab(self), ProfileTab(self)
        viewer.layers.events.connect(self._forget_findings)
        pages = (self.profile, self.spectra, self._views_tab(), self._residual_tab())
        for page, (title, tip) in zip(pages, _TAB_TIPS.items(), strict=True):
            self.add_tab(title, page, tip)
        self._was_spectral: bool | None = None
        self.profile.after.changed.connect(self._turn_to_suitable_tab)
        self.result.changed.connect(self._result_chosen)
        self._turn_to_suitable_tab()
        self._result_chosen()

    def inspect(self, result: Any, measurements: Any) -> None:
        """Turn every tab to the layer `result`, which was made from the layer `measurements`."""
        self.cube.choose(result)
        self.result.choose(result)
        self.measurements.choose(measurements)
        self.spectra.layers.tick(result)
        self.profile.after.choose(result)
        self.profile.before.choose(measurements)
        self._turn_to_suitable_tab()

    def _turn_to_suitable_tab(self) -> None:
        """Spectra for a spectral cube, else the profile, when the kind of image changes."""
        layer = self.profile.after.layer
        spectral = None if layer is None else is_spectral(layer)
        # A choice made on the Profile tab itself does not turn it away.
        if spectral not in (None, self._was_spectral) and not self.profile.after.hasFocus():
            self.tabs.setCurrentIndex(list(_TAB_TIPS).index("Spectra" if spectral else "Profile"))
        self._was_spectral = spectral

    def _result_chosen(self) -> None:
        if (source := source_of(self.viewer, self.result.layer)) is not None:
            self.measurements.choose(source)

    def _views_tab(self) -> QWidget:
        self.scores = ScoresView(self)
        tab = column(
            Rows({"Image": self.cube, "Ground truth": self.truth}),
            row(
                self.button(
                    "Colour",
                    "colour",
                    self._colour,
                    "An RGB composite: true colour for visible bands, else false colour",
                ),
                self.button("Montage", "montage", self._montage, "All the bands side by side"),
            ),
            row(
                self.button(
                    "Difference", "difference", self._difference, "The absolute error in each band"
                ),
                self.button(
                    "Spectral angle",
                    "angle",
                    self._angle,
                    "The angle to the true spectrum at each pixel, in degrees",
                ),
                self.button(
                    "Scores", "scores", self._score, "PSNR, SSIM and SAM against the ground truth"
                ),
            ),
            Note("Each view is added as a layer. The lower three need a ground truth."),
            self.scores,
        )
        self.scores.hide()
        return tab

    def _residual_tab(self) -> QWidget:
        self.boundary = QComboBox()
        self.boundary.setObjectName("boundary")
        self.boundary.setToolTip(
            "Open: the scene goes on beyond the frame. Periodic: it wraps around."
        )
        self.boundary.addItems(["open", "periodic"])
        self.verdict = Note(_NO_VERDICT, "verdict")
        choosers = {"Result": self.result, "Measurements": self.measurements, "PSFs": self.psf}
        for chooser in choosers.values():
            chooser.changed.connect(self._residual_changed)
        self._residual_changed()
        tab: Any = column(
            Rows({**choosers, "Boundary": shrinkable(self.boundary)}),
            self.button(
                "Check the residual",
                "residual",
                self._residual,
                "Add the residual as a layer, and test it against the noise (chi-square)",
            ),
            self.verdict,
        )
        tab.layout().addStretch()
        return tab

    def _colour(self) -> None:
        layer, cube = self._bands()
        title = "true colour" if analysis.is_visible(cube.wavelengths_nm) else "false colour"

        def then(rgb: np.ndarray) -> None:
            self._add_view(layer, title, rgb, rgb=True, contrast_limits=(0, 1))

        self.work("Making the colour composite", lambda: analysis.colour_view(cube), then)

    def _montage(self) -> None:
        layer, cube = self._bands()
        self._map(layer, "montage", lambda: analysis.montage(cube), "gray")

    def _difference(self) -> None:
        (layer, cube), (_, truth) = self._bands(), self._truth()
        make = partial(analysis.difference_map, truth, cube)
        self._map(layer, "difference", make, "inferno", cube.wavelengths_nm)

    def _angle(self) -> None:
        (layer, cube), (_, truth) = self._bands(), self._truth()
        self._map(layer, "spectral angle", lambda: analysis.angle_map(truth, cube), "viridis")

    def _score(self) -> None:
        (layer, cube), (truth_layer, truth) = _chosen(self.cube, "cube"), self._truth()
        title = f"{layer.name} against {truth_layer.name}"
        nm = truth.wavelengths_nm if cube.wavelengths_nm is None else cube.wavelengths_nm
        nm = nm if cube.data.ndim == 3 else None
        steps = score_steps(_planes(truth.data), _planes(cube.data))
        self.scores.table.setColumnHidden(3, "z" in (cube.axes or ""))  # SAM needs spectra.
        self.work("Scoring", steps, lambda table: self.scores.show_scores(title, table, nm))

    def _bands(self) -> tuple[Any, Cube]:
        layer, cube = _chosen(self.cube, "cube")
        if cube.data.ndim > 3:
            raise ConvinvError(
                f"This view is of one stack of bands, and {layer.name} has more axes: choose "
                "another layer, or use Scores or Residual."
            )
        return layer, cube

    def _truth(self) -> tuple[Any, Cube]:
        if self.truth.layer is not None and self.truth.layer == self.cube.layer:
            raise ConvinvError("The cube and the truth are one layer: choose a result as the cube.")
        return _chosen(self.truth, "truth")

    def _map(
        self, layer: Any, title: str, make: Callable[[], np.ndarray], colormap: str, nm: Any = None
    ) -> None:
        def work() -> tuple[np.ndarray, tuple[float, float]]:
            image = make()
            return image, contrast_limits(image)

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
        if image.ndim - rgb > layer.ndim and len(image) == 1:
            image, nm = image[0], None
        look |= placement(layer, image.ndim - rgb)
        metadata = {"role": "view", "wavelengths_nm": nm}
        view = self.viewer.add_image(image, name=name, rgb=rgb, metadata=metadata, **look)
        raise_images(self.viewer, [view])
        _remove_when_stale(layers, view, layer)

    def _forget_findings(self, event: Any) -> None:
        """Scores and verdicts describe an image, and go when it does."""
        if event.type == "data":
            changed = event.sources[0]
            if changed in (self.cube.layer, self.truth.layer):
                self.scores.hide()
            if changed == self.result.layer:
                self.verdict.setText(_NO_VERDICT)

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

        def work() -> tuple[np.ndarray, analysis.ResidualCheck, float]:
            residual = own
            if residual is None:
                residual = analysis.residual(measurements, psf, image, boundary)
            reach = contrast_limits(np.abs(residual))[1]
            return (
                residual,
                analysis.judge_residual(residual, measurements),
                reach,
            )

        def then(outcome: tuple[np.ndarray, analysis.ResidualCheck, float]) -> None:
            residual, verdict, reach = outcome
            if layer.rgb and residual.shape[:-2] == (3,):
                # Zero is mid grey. An axis of colours would add a slider to the viewer.
                levels = np.clip(0.5 + np.nan_to_num(residual) / (2 * reach), 0, 1)
                self._add_view(layer, "residual", np.moveaxis(levels, 0, -1), rgb=True)
            else:
                limits = (-reach, reach)
                self._add_view(layer, "residual", residual, colormap="PiYG", contrast_limits=limits)
            self.verdict.setText(str(verdict))
            if own is not None:
                self.say("This is the run's own residual, with the PSFs and boundary that it used.")

        self.work("Computing the residual", work, then)


def _remove_when_stale(layers: Any, view: Any, source: Any) -> None:
    """Remove `view` once the image of `source` changes, unless the user renamed it to keep it."""
    name, identity = view.name, view.unique_id

    def remove() -> None:
        source.events.data.disconnect(remove)
        if name in layers and layers[name].unique_id == identity:
            layers.remove(name)
            show_info(f"Removed {name}, since the image that it showed has changed.")

    source.events.data.connect(remove)


def _planes(data: Any) -> Any:
    """A volume of several channels or times as one stack of planes."""
    return data if data.ndim == 3 else data.reshape(-1, *data.shape[-2:])


def _chosen(chooser: LayerChooser, what: str) -> tuple[Any, Cube]:
    if chooser.layer is None:
        raise ConvinvError(f"No {what} is chosen: open one, then choose it in the list.")
    return chooser.layer, layer_cube(chooser.layer)
