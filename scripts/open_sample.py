"""Open napari on a synthetic sample, with the Reconstruct widget ready to run."""

import argparse

import napari
from qtpy.QtCore import QTimer

from napari_convinv.samples import SAMPLE_NAMES


def open_sample(name):
    """The viewer and its Reconstruct widget."""
    viewer = napari.Viewer(title="napari-convinv")
    viewer.open_sample("napari-convinv", name)
    widget = viewer.window.add_plugin_dock_widget("napari-convinv", "Reconstruct")[1]
    # The canvas narrows once the dock is laid out.
    QTimer.singleShot(300, viewer.fit_to_view)
    return viewer, widget


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sample", choices=SAMPLE_NAMES)
    window = open_sample(parser.parse_args().sample)
    napari.run()
