"""Make the manual's animation and screenshots from a real run on the synthetic visible sample.

xvfb-run -a -s "-screen 0 1366x768x24" python scripts/record_run.py
"""

import tempfile
from pathlib import Path

import numpy as np
from napari.utils.notifications import notification_manager
from open_sample import open_sample
from PIL import Image
from practice import write_files
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QPushButton

import napari_convinv as ci
from napari_convinv.samples import make_sample
from napari_convinv.widgets.job import BackgroundJob

IMAGES = Path(__file__).parents[1] / "docs" / "images"
RUN_FRAMES = 9


def main():
    # napari's own notices would cover the image.
    notification_manager.dispatch = print
    viewer, widget = open_sample("visible")
    viewer.window.resize(1366, 768)
    QTest.qWait(3000)
    viewer.fit_to_view()

    def grab():
        QTest.qWait(150)
        return Image.fromarray(viewer.window.screenshot(flash=False)[..., :3])

    before, during = grab(), []
    widget.findChild(QPushButton, "run").click()
    while widget.job.running:
        QTest.qWait(500)
        frame = grab()
        if widget.session.picture is not None:
            during.append(frame)
    after = grab()
    bands = []
    for band in (0, 5, 10, 15):
        viewer.dims.set_current_step(0, band)
        bands.append(grab())
    photograph_tabs(viewer, widget, grab)
    photograph_guides(viewer, widget, grab)
    viewer.close()

    kept = np.unique(np.linspace(0, len(during) - 1, RUN_FRAMES).round().astype(int))
    frames = [before, *(during[index] for index in kept), after, *bands]
    milliseconds = [1500, *[400] * len(kept), 1500, *[700] * len(bands)]
    small = [frame.resize((854, 480), Image.Resampling.LANCZOS) for frame in frames]
    palette = small[-2].quantize(96)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in small)
    first.save(IMAGES / "run.gif", save_all=True, append_images=rest, duration=milliseconds, loop=0)
    save(after, "reconstruct")


def save(picture, name):
    picture.quantize(256, dither=Image.Dither.NONE).save(IMAGES / f"{name}.png", optimize=True)


def press(page, name):
    page.findChild(QPushButton, name).click()
    while any(job.running for job in page.findChildren(BackgroundJob)):
        QTest.qWait(300)


def photograph_guides(viewer, widget, grab):
    """The microscope's and the telescope's guide, as their reader ends them."""

    def finish(name):
        press(widget, "use_points")
        press(widget, "run")
        viewer.fit_to_view()
        QTest.qWait(1000)
        save(grab(), f"dock-{name}")

    with tempfile.TemporaryDirectory() as name:
        write_files(folder := Path(name))
        viewer.layers.clear()
        for file in ("beads", "stack"):
            data = ci.read_cube(folder / f"{file}.ome.tif").data
            names = [f"{file} {channel}" for channel in ("nuclei", "filaments")]
            viewer.add_image(data, channel_axis=0, name=names, scale=(0.2, 0.09, 0.09), units="µm")
        press(widget, "offer_points")
        press(widget, "find_points")
        finish("channels")
        viewer.layers.clear()
        widget.open([folder / "sky.fits"])
        QTest.qWait(2000)
        press(widget, "find_points")
        finish("sky")


def photograph_tabs(viewer, widget, grab):
    def keep(name, whole=False, height=768):
        QTest.qWait(2500)
        picture, left = grab(), widget.mapTo(widget.window(), widget.rect().topLeft()).x()
        save(picture if whole else picture.crop((left, 0, picture.width, height)), f"dock-{name}")

    press(widget, "uncertainty")
    press(widget.steps.turn_to("Inspect"), "pin")
    viewer.layers[-1].add([(70, 80), (170, 180)])
    keep("inspect", whole=True)
    press(widget.steps.turn_to("Learn"), "run")
    keep("learn")
    widget.steps.turn_to("PSF").pages.turn_to("Sieve")
    keep("psf")
    with tempfile.TemporaryDirectory() as folder:
        sample = make_sample("solar")
        files = {"night.fits": sample.measurements, "psf.npz": sample.psf}
        files["dark.fits"] = np.zeros(sample.measurements.data.shape[1:])
        for name, cube in files.items():
            ci.write_cube(Path(folder) / name, cube)
        widget.open([Path(folder)])
        QTest.qWait(3000)
        widget.steps.turn_to("Data")
        keep("data", height=340)


if __name__ == "__main__":
    main()
