"""Make the README's animation and screenshot from a real run on the synthetic visible sample.

xvfb-run -a -s "-screen 0 1366x768x24" python scripts/record_run.py
"""

from pathlib import Path

import numpy as np
from napari.utils.notifications import notification_manager
from open_sample import open_sample
from PIL import Image
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QPushButton

RESOURCES = Path(__file__).parents[1] / "resources"
LARGEST_BYTES = 1_000_000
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
    viewer.close()

    kept = np.unique(np.linspace(0, len(during) - 1, RUN_FRAMES).round().astype(int))
    frames = [before, *(during[index] for index in kept), after, *bands]
    milliseconds = [1500, *[400] * len(kept), 1500, *[700] * len(bands)]
    small = [frame.resize((854, 480), Image.Resampling.LANCZOS) for frame in frames]
    palette = small[-2].quantize(96)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in small)
    first.save(
        RESOURCES / "run.gif", save_all=True, append_images=rest, duration=milliseconds, loop=0
    )
    after.save(RESOURCES / "reconstruct.png", optimize=True)
    for name in ("run.gif", "reconstruct.png"):
        size = (RESOURCES / name).stat().st_size
        print(f"{name}: {size / 1000:.0f} kB")
        if size > LARGEST_BYTES:
            raise SystemExit(f"{name} is over 1 MB: keep fewer frames or colours.")


if __name__ == "__main__":
    main()
