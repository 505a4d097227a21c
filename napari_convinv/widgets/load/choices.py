"""The controls that say what to take from a file."""

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox, QLineEdit, QVBoxLayout, QWidget

from napari_convinv.io import Selection
from napari_convinv.io.choice import AmbiguityError, choose_dataset, describe_axes
from napari_convinv.io.dataset import times
from napari_convinv.io.sources import Source
from napari_convinv.widgets.form import OptionsForm
from napari_convinv.widgets.qt_utils import Rows, shrinkable

_ROLES = {
    "automatic": None,
    "scene": "scene",
    "measurements": "measurements",
    "PSF bank": "psf",
}
_TOOLTIPS = {
    "role": "What the array is, which decides how its axes are read",
    "dataset": "Which of the file's arrays to read",
    "band_axis": "The axis that counts the bands",
}
_HINTS = {
    "bands": "all, or start, stop",
    "crop": "top, bottom, left, right",
    "wavelengths": "the file's, or 510:10:660",
    "wavelength_unit": "the file's, or nm, um, cm-1",
}


class ReadingChoices(QWidget):
    """A `Selection` as controls. The datasets and axes on offer are those of the open file."""

    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self._source: Source | None = None
        self.role, self.dataset, self.band_axis = QComboBox(), QComboBox(), QComboBox()
        boxes = {"role": self.role, "dataset": self.dataset, "band_axis": self.band_axis}
        for text, role in _ROLES.items():
            self.role.addItem(text, role)
        self.form = OptionsForm(Selection, exclude=boxes, fold="More axes and units")
        for line in self.form.findChildren(QLineEdit):
            line.setPlaceholderText(_HINTS.get(line.objectName(), line.placeholderText()))
        rows = Rows()
        for name, box in boxes.items():
            box.setObjectName(name)
            box.currentIndexChanged.connect(self.changed if box is self.band_axis else self._chosen)
            rows.add(name.replace("_", " ").capitalize(), shrinkable(box), _TOOLTIPS[name])
        self.form.changed.connect(self.changed)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(3)
        layout.addWidget(rows)
        layout.addWidget(self.form)

    def offer(self, source: Source) -> None:
        """Start afresh on a file."""
        self._source = source
        self.form.set_values(vars(Selection()))
        _fill(self.dataset, {f"{e.name} ({times(e.shape)})": e.name for e in source.datasets})
        _fill(self.band_axis, {})
        self.role.setCurrentIndex(0)
        self._chosen()

    def selection(self) -> Selection:
        """What the controls say; a wrong entry is refused."""
        return Selection(
            role=self.role.currentData(),
            dataset=self.dataset.currentData(),
            band_axis=self.band_axis.currentData(),
            **self.form.values(),
        )

    def _chosen(self) -> None:
        if self._source is None:
            return
        name, role = self.dataset.currentData(), self.role.currentData()
        try:
            dataset, _ = choose_dataset(self._source.name, self._source.datasets, name, role)
            axes = describe_axes(dataset) if len(dataset.shape) > 2 else []
        except AmbiguityError:
            axes = []
        if axes != [self.band_axis.itemText(i) for i in range(1, self.band_axis.count())]:
            _fill(self.band_axis, {text: axis for axis, text in enumerate(axes)})
        self.changed.emit()


def _fill(box: QComboBox, items: dict[str, object]) -> None:
    box.blockSignals(True)
    box.clear()
    for text, value in {"automatic": None, **items}.items():
        box.addItem(text, value)
    box.blockSignals(False)
