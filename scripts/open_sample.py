"""Open napari on a synthetic sample, with the Reconstruct widget ready to run."""

import argparse

import napari

from napari_convinv.samples import SAMPLE_NAMES


def open_sample(name):
    """The viewer and its Reconstruct widget."""
    viewer = napari.Viewer(title="napari-convinv")
    viewer.open_sample("napari-convinv", name)
    return viewer, viewer.window.add_plugin_dock_widget("napari-convinv", "Reconstruct")[1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sample", choices=SAMPLE_NAMES)
    window = open_sample(parser.parse_args().sample)
    napari.run()
