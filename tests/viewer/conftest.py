import os
import shutil
import subprocess
import sys
from importlib.util import find_spec

import pytest

from tests.support import needs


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
    command = f"Xvfb -displayfd {writing} -screen 0 1400x900x24 -nolisten tcp -terminate &"
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    subprocess.run(command, shell=True, executable="bash", pass_fds=[writing], check=True, **quiet)
    os.close(writing)
    with os.fdopen(reading) as answer:
        os.environ.update(DISPLAY=f":{answer.readline().strip()}", QT_QPA_PLATFORM="xcb")


@pytest.fixture(scope="session")
def application(display):
    from napari.qt import get_qapp

    return get_qapp()
