"""How the napari window fares during a 16 x 256 x 256 run: stalls, first picture and memory.

    xvfb-run -a -s "-screen 0 1366x768x24" python benchmarks/window.py [--cold] [--prior NAME]

A timer on the window's thread asks to fire every 5 ms; the longest gap between two of its ticks
is the longest stall. The yardstick is the stall when napari adds a layer with nothing running.
With --cold, Numba starts from an empty cache and compiles during the run. With --without, one of
the process-wide settings of widgets/runtime.py is left as it is.
"""

import argparse
import itertools
import math
import os
import tempfile
import time

import numpy as np
import psutil


def adding_a_layer(viewer):
    """The seconds that napari itself takes to add and paint a layer of the result's size."""
    from qtpy.QtWidgets import QApplication

    image, began = np.ones((16, 256, 256), np.float32), time.perf_counter()
    viewer.add_image(image, contrast_limits=(0, 1))
    QApplication.processEvents()
    return time.perf_counter() - began


def starting_beside_paused_jobs(widget):
    """The seconds until a job ends while a paused one holds each core; infinite after three."""
    from qtpy.QtCore import QThread
    from qtpy.QtTest import QTest

    *held, last = (widget.new_job() for _ in range(QThread.idealThreadCount() + 1))
    for job in held:
        job.start(step for step in itertools.count())
        job.pause()
    began = time.perf_counter()
    last.start(int)
    while last.running and time.perf_counter() - began < 3:
        QTest.qWait(5)
    seconds = math.inf if last.running else time.perf_counter() - began
    for job in held:
        job.cancel()
    QTest.qWait(300)
    return seconds


def measure(widget):
    from qtpy.QtCore import QEventLoop, QTimer
    from qtpy.QtWidgets import QPushButton

    ticks, stages, memory, frames = [], [], [], []
    process, loop, timer = psutil.Process(), QEventLoop(), QTimer()

    def tick():
        ticks.append(time.perf_counter())
        stages.append(widget.status.text())
        if widget.session.curves:
            memory.append(process.memory_info().rss / 1e6)

    def drawn(event):
        if event.type in ("data", "inserted"):
            frames.append(time.perf_counter())

    widget.viewer.layers.events.connect(drawn)
    timer.timeout.connect(tick)
    timer.start(5)
    widget.job.ended.connect(lambda: QTimer.singleShot(200, loop.quit))
    began = time.perf_counter()
    widget.findChild(QPushButton, "run").click()
    loop.exec()
    timer.stop()
    widget.viewer.layers.events.disconnect(drawn)

    gaps, result = np.diff([began, *ticks]), widget.session.result
    later = gaps[np.array(ticks) > frames[0] + 1]
    _, early, _, late = (np.median(part) for part in np.array_split(memory, 4))
    print(
        f"Longest stall {1000 * gaps.max():.0f} ms (at {stages[gaps.argmax()]!r}), "
        f"{np.sum(gaps > 0.25)} over 250 ms, {1000 * later.max():.0f} ms once the layer is up; "
        f"first picture {frames[0] - began:.2f} s; "
        f"{len(frames)} frames for {result.iterations} iterations in {ticks[-1] - began:.1f} s; "
        f"memory {early:.0f} MB in the second quarter, {late:.0f} MB in the last"
    )


def main(prior, without):
    import napari
    from qtpy.QtTest import QTest

    from napari_convinv import Settings
    from napari_convinv.widgets.runtime import TWEAKS

    TWEAKS.pop(without, None)
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    viewer.open_sample("napari-convinv", "visible")
    widget = viewer.window.add_plugin_dock_widget("napari-convinv", "Reconstruct")[1]
    widget.set_settings(Settings(prior=prior, boundary="periodic"))
    QTest.qWait(2000)
    measure(widget)
    QTest.qWait(3000)
    print(f"napari alone adds a layer in {1000 * adding_a_layer(viewer):.0f} ms")
    print(f"Beside paused jobs, another takes {1000 * starting_beside_paused_jobs(widget):.0f} ms")
    viewer.close()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cold", action="store_true", help="Compile during the run.")
    parser.add_argument("--prior", default="wavelet")
    parser.add_argument("--without", choices=["collections", "threads"])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as cache:
        if arguments.cold:
            os.environ["NUMBA_CACHE_DIR"] = cache
        main(arguments.prior, arguments.without)
