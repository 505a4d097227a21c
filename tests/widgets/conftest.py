import pytest
from napari.utils.notifications import notification_manager
from qtpy.QtCore import QThreadPool
from qtpy.QtWidgets import QAbstractButton, QFileDialog

from napari_convinv.widgets.job import BackgroundJob

# Long enough for the kernels to compile on a slow machine.
PATIENCE_MS = 180_000


@pytest.fixture
def viewer(make_napari_viewer_proxy, qtbot):
    """A real viewer, behind the proxy that plugins get. Its jobs are stopped after the test."""
    made = make_napari_viewer_proxy()
    yield made
    qtbot.wait(100)  # Pending redraws land, as they would while a user looks at the window.
    docks = made.window.dock_widgets.values()
    jobs = [job for dock in docks for job in dock.findChildren(BackgroundJob)]
    for job in jobs:
        job.cancel()
    pool = QThreadPool.globalInstance()
    qtbot.waitUntil(
        lambda: not any(job.running for job in jobs) and not pool.activeThreadCount(),
        timeout=PATIENCE_MS,
    )


@pytest.fixture
def dock(viewer):
    """``dock("Reconstruct")`` opens a widget as the Plugins menu does."""
    from npe2 import PluginManager

    manager = PluginManager.instance()
    if "napari-convinv" not in manager:
        manager.register("napari-convinv")
    return lambda name: viewer.window.add_plugin_dock_widget("napari-convinv", name)[1]


@pytest.fixture
def settle(qtbot):
    """``settle(widget)`` waits until none of the widget's jobs is running."""

    def wait(widget):
        def idle():
            return not any(job.running for job in widget.findChildren(BackgroundJob))

        qtbot.waitUntil(idle, timeout=PATIENCE_MS)

    return wait


@pytest.fixture
def click(settle):
    """``click(widget, "run")`` presses a button by its object name and waits for its work."""

    def press(widget, name, wait=True):
        found = widget.findChild(QAbstractButton, name)
        assert found is not None, f"there is no button {name}"
        assert found.isEnabled(), f"the button {name} is disabled"
        found.click()
        if wait:
            settle(widget)

    return press


@pytest.fixture
def answer(monkeypatch):
    """``answer(path)`` is what the user picks in every file dialog from then on."""

    def pick(path, *more):
        names = [str(each) for each in (path, *more)]
        monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_, **__: (str(path), ""))
        monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_: (names, ""))
        monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_, **__: (str(path), ""))
        monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_, **__: str(path))

    return pick


class User:
    """Presses only what is on show. A file dialog counts as one click."""

    def __init__(self, widget, click, answer):
        self.widget, self.clicks, self._click, self._answer = widget, 0, click, answer

    def press(self, name, *files):
        assert self.widget.findChild(QAbstractButton, name).isVisibleTo(self.widget), name
        if files:
            self._answer(*files)
        self.clicks += 1 + bool(files)
        self._click(self.widget, name)


@pytest.fixture
def user(dock, click, answer):
    return User(dock("Reconstruct"), click, answer)


@pytest.fixture
def notices(monkeypatch):
    """The text of each notification that napari is asked to show."""
    seen = []
    monkeypatch.setattr(notification_manager, "dispatch", lambda note: seen.append(note.message))
    return seen
