"""Abuse that must leave no exception, no live worker and no growth in memory."""

import gc
import random
import subprocess
import sys
import tracemalloc

import numpy as np
from napari.utils.notifications import ErrorNotification, notification_manager
from qtpy.QtCore import QThreadPool
from qtpy.QtWidgets import QAbstractButton, QComboBox, QLineEdit, QListWidget, QSlider

import napari_convinv as ci
from napari_convinv.pipeline.reconstruction import Reconstruction

ENDLESS = {"prior": "tv", "weight": 1e-3, "max_iterations": 10**8, "tolerance": 0}
BUTTONS = ["run"] * 6 + ["pause", "cancel", "cancel", "continue", "preview", "restore", "compare"]
BUTTONS += ["before_after"]


def live_runs():
    gc.collect()
    return sum(type(thing) is Reconstruction for thing in gc.get_objects())


def wait_for_workers(qtbot):
    qtbot.waitUntil(lambda: not QThreadPool.globalInstance().activeThreadCount(), timeout=60_000)


def test_two_hundred_random_actions(viewer, dock, qtbot, settle, monkeypatch):
    crashes, others = [], live_runs()
    monkeypatch.setattr(
        notification_manager,
        "dispatch",
        lambda note: crashes.append(note.exception) if type(note) is ErrorNotification else None,
    )
    widget, chance = dock("Reconstruct"), random.Random(8)
    widget.set_settings(ci.Settings(**ENDLESS))
    viewer.open_sample("napari-convinv", "solar", size=32)

    def pick(name):
        box = widget.findChild(QComboBox, name)
        box.setCurrentIndex(chance.randrange(box.count()))

    def with_a_layer(action):
        return lambda: action(chance.choice(list(viewer.layers))) if viewer.layers else None

    def odd_layer():
        shape = chance.choice([(5, 5), (32, 32), (3, 32, 32), (3, 2, 5, 5), (40, 40, 3)])
        viewer.add_image(np.random.default_rng(0).integers(0, 200, shape, np.uint8))

    def start_over():
        viewer.layers.clear()
        viewer.open_sample("napari-convinv", "solar", size=32)
        widget.set_settings(ci.Settings(**ENDLESS))

    def type_in():
        name = chance.choice(["weight", "dark", "psf_crop", "compare_smoothing"])
        widget.findChild(QLineEdit, name).setText(chance.choice(["", "", "3", "0.01", "-1", "x"]))

    actions = [
        lambda name=name: widget.findChild(QAbstractButton, name).click() for name in BUTTONS
    ]
    actions += [
        lambda: pick(
            chance.choice(["measurements", "psf", "truth", "support", "boundary", "axes"])
        ),
        lambda: widget.findChild(QSlider, "smoothing").setValue(chance.randint(-8, 8)),
        lambda: viewer.dims.set_current_step(0, chance.randrange(3)),
        with_a_layer(lambda layer: setattr(layer, "name", f"layer {chance.random():.3f}")),
        lambda: widget.findChild(QListWidget, "history").setCurrentRow(chance.randrange(3)),
        type_in,
    ]
    slow_actions = [
        lambda: setattr(viewer.dims, "ndisplay", 5 - viewer.dims.ndisplay),
        lambda: viewer.add_shapes([[[4, 4], [20, 24]]], shape_type="rectangle"),
        with_a_layer(viewer.layers.remove),
        odd_layer,
        start_over,
    ]
    sessions = 0
    for _ in range(200):
        before = id(widget.session)
        chance.choice(actions if chance.random() < 0.85 else slow_actions)()
        qtbot.wait(chance.choice([1, 1, 30]))
        sessions += id(widget.session) != before
    widget.cancel()
    settle(widget)
    wait_for_workers(qtbot)
    assert sessions >= 5
    assert not crashes
    assert live_runs() <= others + 1


def test_fifty_run_and_cancel_cycles(viewer, dock, qtbot, click, notices):
    widget = dock("Reconstruct")
    viewer.open_sample("napari-convinv", "solar")
    widget.set_settings(ci.Settings(boundary="periodic", **ENDLESS))

    def cycle(count):
        for index in range(count):
            click(widget, "run", wait=False)
            if index % 2:
                qtbot.waitUntil(lambda: bool(widget.session.curves), timeout=180_000)
            click(widget, "cancel")
        wait_for_workers(qtbot)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    cycle(4)
    tracemalloc.start()
    try:
        early, late = cycle(6), cycle(40)
    finally:
        tracemalloc.stop()
    assert not notices
    assert len(viewer.layers) == 5
    # One image kept by each cycle that drew one would come to twenty.
    assert late - early < 10 * widget.session.result.image.nbytes


def test_quitting_with_one_run_going_and_one_paused_exits_cleanly():
    script = f"""
import napari
from qtpy.QtCore import QTimer
import napari_convinv as ci
from napari_convinv.widgets.reconstruct import ReconstructWidget

viewer = napari.Viewer()
viewer.open_sample("napari-convinv", "solar", size=32)
widgets = [ReconstructWidget(viewer) for _ in range(2)]
for index, widget in enumerate(widgets):
    viewer.window.add_dock_widget(widget, name=str(index))
    widget.set_settings(ci.Settings(**{ENDLESS}))
    widget.run()

def quit_once_under_way():
    if all(widget.session.curves for widget in widgets):
        timer.stop()
        widget.job.pause()
        print("quitting")
        widget.window().close()

timer = QTimer(timeout=quit_once_under_way)
timer.start(50)
napari.run()
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=240
    )
    assert (done.returncode, done.stdout.split()[-1:]) == (0, ["quitting"]), done.stderr
    assert "Traceback" not in done.stderr
