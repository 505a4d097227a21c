"""The "Learn dictionary" widget."""

from collections.abc import Callable, Generator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from qtpy.QtWidgets import QProgressBar

from napari_convinv.cube import Cube
from napari_convinv.errors import ConvinvError
from napari_convinv.io import read_cube
from napari_convinv.learning import atom_mosaic, load_dictionary, save_dictionary
from napari_convinv.learning.atoms import describe_atoms
from napari_convinv.learning.training import Training, train
from napari_convinv.priors.base import Prior
from napari_convinv.priors.conv_dictionary import ConvDictionary
from napari_convinv.priors.patch_dictionary import PatchDictionary
from napari_convinv.widgets.form import OptionsForm
from napari_convinv.widgets.layers import add_cube, layer_cube
from napari_convinv.widgets.learn_sources import Sources
from napari_convinv.widgets.panel import Panel
from napari_convinv.widgets.plots import Plot
from napari_convinv.widgets.qt_utils import row
from napari_convinv.widgets.reconstruct.atoms import AtomsView

_FILTER = "Dictionary (*.npz)"


class _Shown(NamedTuple):
    atoms: np.ndarray
    mosaic: np.ndarray
    costs: tuple[float, ...] = ()
    settings: Training | None = None


class LearnWidget(Panel):
    """Trains a dictionary on layers or files. Cancelling keeps the atoms that are on show."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self._shown: _Shown | None = None
        self.sources, self.form = Sources(napari_viewer), OptionsForm(Training)
        self.view, self.plot = AtomsView(), Plot(napari_viewer, "Iteration", "Cost", height=110)
        self.curve = self.plot.curve(None)
        self.view.save_asked.connect(self.guarded(self._save))
        self.view.add(
            self.button("Show as a layer", "show_atoms", self._add_layer, "The atoms, tiled")
        )
        files = self.button("Add files…", "add_files", self._add_files, "Train on files too")
        self._open = self.button(
            "Open dictionary…", "load_dictionary", self._load, "Look at saved atoms"
        )
        self.add(self.sources, row(files, self._open), self.form, self.plot, self.view)
        self.plot.hide()

        self._run = self.button(
            "Train", "run", self._train, "Learn a dictionary from the ticked images"
        )
        self._cancel = self.button(
            "Cancel", "cancel", self._stop, "Stop, and keep the atoms on show"
        )
        self._bar = QProgressBar()
        self.pin(self._bar, row(self._run, self._cancel))
        self.job = self.new_job()
        self.job.running_changed.connect(self._show_running)
        self.job.progressed.connect(self._progressed)
        self.job.succeeded.connect(self._succeeded)
        self._show_running(False)
        self.say("Tick sharp images like those that you will reconstruct, then press Train.")

    @property
    def atoms(self) -> np.ndarray | None:
        """The dictionary on show."""
        return self._shown.atoms if self._shown else None

    def offer_use(self, use: Callable[[Prior], object]) -> None:
        """Add a button that gives `use` a prior with the atoms on show."""
        tip = "Make these atoms the prior's dictionary"
        self.view.add(
            self.button("Use in Reconstruct", "use_atoms", lambda: use(self._prior()), tip)
        )

    def _prior(self) -> Prior:
        assert self._shown is not None
        settings = self._shown.settings or self.form.value()
        shared: dict[str, Any] = {"dictionary": self.atoms, "whitening": settings.whitening}
        if settings.convolutional:
            return ConvDictionary(highpass=settings.highpass, **shared)
        return PatchDictionary(**shared)

    def _train(self) -> None:
        settings, ticked = self.form.value(), self.sources.ticked()
        if not ticked:
            raise ConvinvError("There is nothing to train on: tick a layer, or add files.")
        sources = [source if isinstance(source, Path) else layer_cube(source) for source in ticked]
        self._bar.setRange(0, settings.rounds)
        self._bar.setValue(0)
        self.say("Reading the data. The first run also compiles, for up to half a minute…")
        self.job.start(_training(sources, settings))

    def _stop(self) -> None:
        self.job.abandon()
        self.say("Cancelled." + (" The atoms on show can be saved." if self._shown else ""))

    def _show_running(self, running: bool) -> None:
        self._bar.setVisible(running)
        self._cancel.setEnabled(running)
        for control in (self._run, self._open):
            control.setEnabled(not running)

    def _progressed(self, shown: _Shown | None) -> None:
        if shown is not None:
            self._show(shown)
            self._bar.setValue(len(shown.costs))
            self.say(f"Iteration {len(shown.costs)}, cost {shown.costs[-1]:.4g}.")

    def _succeeded(self, shown: _Shown) -> None:
        self._show(shown)
        self.say(f"Trained {describe_atoms(shown.atoms)}. Save them to use them in Reconstruct.")

    def _show(self, shown: _Shown) -> None:
        first = self._shown is None or len(shown.costs) <= len(self._shown.costs)
        self._shown = shown
        self.view.show_mosaic(shown.mosaic)
        self.plot.setVisible(bool(shown.costs))
        self.curve.setData(np.arange(len(shown.costs)) + 1, np.array(shown.costs))
        if first:
            self.reveal(self.view)

    def _add_files(self) -> None:
        self.sources.add_files(self.ask_open_many("Train on files"))

    def _add_layer(self) -> None:
        assert self._shown is not None
        add_cube(self.viewer, Cube(self._shown.mosaic), "Atoms", "view", contrast_limits=(0, 1))

    def _load(self) -> None:
        path = self.ask_open("Open dictionary", _FILTER)
        if path is not None:
            atoms = load_dictionary(path)
            self._show(_Shown(atoms, atom_mosaic(atoms)))
            self.say(f"{path.name} holds {describe_atoms(atoms)}.")

    def _save(self) -> None:
        path = self.ask_save("Save dictionary", "dictionary.npz", _FILTER)
        if path is not None and self._shown is not None:
            save_dictionary(path, self.atoms, settings=self._shown.settings)
            self.say(f"Saved {path.name}. In Reconstruct, choose it under a dictionary prior.")


def _training(
    sources: list[Cube | Path], settings: Training
) -> Generator[_Shown | None, None, _Shown | None]:
    cubes, costs, shown = [], [], None
    for source in sources:
        cubes.append(read_cube(source, lazy=True) if isinstance(source, Path) else source)
        yield None
    for progress in train(cubes, settings):
        if progress.atoms is not None:
            costs.append(progress.cost)
            shown = _Shown(progress.atoms, atom_mosaic(progress.atoms), tuple(costs), settings)
        yield shown
    return shown
