"""Hovering in "Inspect spectra" on 200 x 512 x 512, against a step of napari's own slider.

Run, with a display: python benchmarks/hover.py
"""

import time
from collections.abc import Callable

import napari
import numpy as np
from qtpy.QtWidgets import QApplication

from napari_convinv import Cube
from napari_convinv.widgets.inspect import InspectWidget
from napari_convinv.widgets.layers import add_cube

MOVES = 100


def main() -> None:
    viewer = napari.Viewer()
    data = np.random.default_rng(0).random((200, 512, 512), np.float32)
    for role, values in (("truth", data), ("result", 0.9 * data)):
        add_cube(viewer, Cube(values, np.linspace(400, 2400, 200)), role, role)
    widget = InspectWidget(viewer)
    viewer.window.add_dock_widget(widget)

    def hover(step: int) -> None:
        shown = widget.spectra.at_cursor
        viewer.cursor.position = (0, 4 * step + 1, 3 * step + 1)
        while widget.spectra.at_cursor is shown:
            QApplication.processEvents()

    def slide(step: int) -> None:
        viewer.dims.set_current_step(0, step)

    def milliseconds(move: Callable[[int], None]) -> np.ndarray:
        times = []
        for step in range(MOVES + 5):
            began = time.perf_counter()
            move(step)
            QApplication.processEvents()
            times.append(1e3 * (time.perf_counter() - began))
        return np.percentile(times[5:], [50, 100])

    hovering, sliding = milliseconds(hover), milliseconds(slide)
    print("Cursor moved to two spectra drawn: median {:.0f} ms, worst {:.0f} ms".format(*hovering))
    print("One step of the slider: median {:.0f} ms, worst {:.0f} ms".format(*sliding))
    print(f"Ratio of medians: {hovering[0] / sliding[0]:.2f}")
    viewer.close()


if __name__ == "__main__":
    main()
