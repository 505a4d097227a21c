"""Several priors, or a sweep of weights, side by side."""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from qtpy.QtCore import Signal
from qtpy.QtWidgets import (
    QCheckBox,
    QHeaderView,
    QLineEdit,
    QSpinBox,
    QTableWidget,
    QTableWidgetItem,
)

from napari_convinv.batch import Progress, sweep
from napari_convinv.diagnostics import Diagnostic
from napari_convinv.errors import ConvinvError
from napari_convinv.metrics import scores
from napari_convinv.numerals import with_decimal_points
from napari_convinv.pipeline.results import Result
from napari_convinv.pipeline.richardson_lucy import richardson_lucy
from napari_convinv.priors import PRIORS
from napari_convinv.solver.settings import Settings
from napari_convinv.widgets.qt_utils import Note, Rows, Section, button, row, shrinkable
from napari_convinv.widgets.reconstruct.given import Given
from napari_convinv.widgets.reconstruct.settings_view import prior_tooltip

BASELINE = "Richardson-Lucy"
_COLUMNS = ("Run", "Weight", "PSNR", "SSIM", "SAM", "Time (s)")


@dataclass(eq=False)
class Comparison:
    """The runs that have finished, in the order asked for."""

    given: Given
    variants: dict[str, Settings]
    baseline: tuple[Settings, int] | None = None
    """The settings and the iterations of Richardson-Lucy, if it is to run too."""
    results: dict[str, Result] = field(default_factory=dict)
    scores: dict[str, dict[str, float]] = field(default_factory=dict)
    failures: list[Diagnostic] = field(default_factory=list)
    stack: tuple[list[str], np.ndarray] | None = None
    """Their labels, and their images along a first axis."""

    @property
    def labels(self) -> list[str]:
        return [*self.variants, *[BASELINE] * (self.baseline is not None)]

    def steps(self, options: Any) -> Generator[Any, None, None]:
        """Run them on Dask, as the `BatchOptions` say, yielding its progress."""
        calls = {label: self.given.arguments(each) for label, each in self.variants.items()}
        measurements, psf, _ = next(iter(calls.values()))
        variants = {label: call[2] for label, call in calls.items()}
        with closing(sweep(measurements, psf, variants, options)) as events:
            for event in events:
                if event.status == "failed":
                    self.failures.append(
                        Diagnostic("failed", "error", f"{event.name}: {event.message}")
                    )
                elif event.result is not None:
                    self._keep(event.name, event.result)
                yield event
        if self.baseline is not None:
            yield from self._baseline_steps(*self.baseline)

    def _baseline_steps(self, settings: Settings, iterations: int) -> Generator[Any, None, None]:
        states = richardson_lucy(*self.given.arguments(settings), iterations)
        try:
            while True:
                state = next(states)
                yield Progress(state.stage, state.iteration, iterations * state.items)
        except StopIteration as end:
            self._keep(BASELINE, end.value)
        except ConvinvError as error:
            self.failures.append(Diagnostic("failed", "error", f"{BASELINE}: {error}"))

    def _keep(self, label: str, result: Result) -> None:
        truth = self.given.truth_for(result.image)
        self.scores[label] = {} if truth is None else scores(truth, result.image)
        self.results[label] = result
        labels = [each for each in self.labels if each in self.results]
        self.stack = labels, np.stack([self.results[each].image for each in labels])


class CompareView(Section):
    """What to compare, and the table of scores and times."""

    run_asked = Signal()
    row_chosen = Signal(int)

    def __init__(self) -> None:
        super().__init__("Compare", tooltip="Run several priors or weights side by side")
        self.add(Note("Run the current prior beside Richardson-Lucy, or at several weights."))
        self._boxes = {name: QCheckBox(prior.title) for name, prior in PRIORS.items()}
        for name, box in self._boxes.items():
            box.setObjectName(f"compare_{name}")
            box.setToolTip(prior_tooltip(name))
        self._baseline, self._iterations = QCheckBox(BASELINE), QSpinBox()
        self._baseline.setObjectName("compare_baseline")
        self._baseline.setToolTip("Maximum likelihood, regularised only by stopping early.")
        self._iterations.setObjectName("baseline_iterations")
        self._iterations.setToolTip("More iterations are sharper, and amplify more noise.")
        self._iterations.setRange(1, 100_000)
        self._iterations.setValue(30)
        self._iterations.setSuffix(" iterations")
        self.add(row(self._baseline, shrinkable(self._iterations)))
        self._factors = QLineEdit()
        self._factors.setObjectName("compare_smoothing")
        self._factors.setPlaceholderText("such as 0.5, 1, 2")
        self._factors.setToolTip("Factors on the regularisation weight. Each prior runs at each.")
        self.add(Rows({"Regularisation": shrinkable(self._factors)}))
        tip = "The priors to run, in place of the current one"
        self.add(Section("Other priors", *self._boxes.values(), tooltip=tip))
        self.add(button("Compare", "compare", self.run_asked, "Run them all into one stack"))
        self.table = QTableWidget(0, len(_COLUMNS))
        self.table.setObjectName("scores")
        self.table.setToolTip("Click a row to show that run. The scores need a truth.")
        self.table.setHorizontalHeaderLabels(_COLUMNS)
        self.table.setEditTriggers(QTableWidget.EditTrigger.NoEditTriggers)
        self.table.setSelectionBehavior(QTableWidget.SelectionBehavior.SelectRows)
        self.table.setFixedHeight(150)
        self.table.setStyleSheet("QHeaderView::section { padding: 1px; }")
        across, down = self.table.horizontalHeader(), self.table.verticalHeader()
        assert across is not None and down is not None
        down.hide()
        down.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        across.setMinimumSectionSize(20)
        across.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        across.setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        self.table.cellClicked.connect(lambda line, _: self.row_chosen.emit(line))
        self.add(self.table)
        self.table.hide()

    def variants(self, settings_for: Callable[[str | None], Settings]) -> dict[str, Settings]:
        """The runs asked for, by label. `settings_for` gives a prior's settings."""
        ticked: list[str | None] = [name for name, box in self._boxes.items() if box.isChecked()]
        typed = (
            with_decimal_points(self._factors.text(), "list")
            .replace(",", " ")
            .replace(";", " ")
            .split()
        )
        try:
            factors = [float(word) for word in typed]
        except ValueError:
            raise ConvinvError(
                "The regularisation factors are not numbers: type 0.5, 1, 2."
            ) from None
        variants = {}
        for base in map(settings_for, ticked or [None]):
            for factor in factors or [base.smoothing]:
                times = f" \N{MULTIPLICATION SIGN} {factor:g}" if factors else ""
                variants[base.prior.title + times] = replace(base, smoothing=factor)
        if len(variants) + self._baseline.isChecked() < 2:
            raise ConvinvError("There is only one run: select two methods, or type two factors.")
        return variants

    def baseline(self, settings: Settings) -> tuple[Settings, int] | None:
        return (settings, self._iterations.value()) if self._baseline.isChecked() else None

    def show_table(self, comparison: Comparison, labels: list[str]) -> None:
        self.table.setRowCount(len(labels))
        for line, label in enumerate(labels):
            result, found = comparison.results[label], comparison.scores[label]
            cells = [label, "" if label == BASELINE else f"{result.weight:.2g}"]
            for score, digits in (("psnr", 2), ("ssim", 3), ("sam", 1)):
                cells.append(f"{found[score]:.{digits}f}" if found else "")
            for place, text in enumerate([*cells, f"{result.seconds:.1f}"]):
                self.table.setItem(line, place, QTableWidgetItem(text))
        self.table.setColumnHidden(_COLUMNS.index("SAM"), comparison.given.axes is not None)
        self.table.setVisible(bool(labels))
