import os
import shutil
import subprocess
import sys
from importlib.util import find_spec

import pytest

from tests.support import needs, wait_until


@pytest.fixture(scope="session")
def display(tmp_path_factory):
    """A virtual screen on Linux, so that no window pops up. It lasts as long as Qt does."""
    needs(find_spec("napari"), "napari")
    home = tmp_path_factory.mktemp("napari")
    os.environ.update(NAPARI_CONFIG=str(home / "settings.yaml"), XDG_CACHE_HOME=str(home))
    if sys.platform != "linux" or not shutil.which("Xvfb"):
        needs(sys.platform != "linux" or os.environ.get("DISPLAY"), "Xvfb or a display")
        return
    reading, writing = os.pipe()
    # With -terminate the server ends by itself when its last client, this process, has gone.
    command = f"Xvfb -displayfd {writing} -screen 0 1366x768x24 -nolisten tcp -terminate &"
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    subprocess.run(command, shell=True, executable="bash", pass_fds=[writing], check=True, **quiet)
    os.close(writing)
    with os.fdopen(reading) as answer:
        os.environ.update(DISPLAY=f":{answer.readline().strip()}", QT_QPA_PLATFORM="xcb")


@pytest.fixture(scope="session")
def application(display):
    from napari.qt import get_qapp

    return get_qapp()


@pytest.fixture(autouse=True)
def no_slot_fails(monkeypatch):
    """Qt hands an exception in a slot to this hook, and goes on."""
    errors = []
    monkeypatch.setattr(sys, "excepthook", lambda _, error, __: errors.append(error))
    yield
    if errors:
        raise errors[0]


@pytest.fixture
def until(application):
    return lambda condition: wait_until(lambda: application.processEvents() or condition())


@pytest.fixture
def bench(application, here):
    """The widget on napari's model of a viewer, which has no canvas to draw."""
    from napari.components import ViewerModel
    from qtpy.QtCore import QEvent

    from mri_kfcs.viewer.controls.widget import ReconstructWidget
    from tests.viewer.bench import Bench

    viewer = ViewerModel()
    made = Bench(viewer, ReconstructWidget(viewer))
    yield made
    made.widget.jobs.cancel()
    made.settle()
    # Or else the garbage collector might free them in a later test's worker thread.
    for each in (made.widget, made.manager):
        each.deleteLater()
    application.sendPostedEvents(None, QEvent.Type.DeferredDelete)


@pytest.fixture
def messages(application):
    """Returns the notifications since the test began."""
    from napari.utils.notifications import notification_manager

    start = len(notification_manager.records)
    return lambda: [each.message for each in notification_manager.records[start:]]


@pytest.fixture
def typing(monkeypatch):
    """Call it with the name that the user types into the next dialog that saves."""
    from qtpy.QtWidgets import QFileDialog

    def answer(name):
        monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_, **__: (name, ""))

    return answer
