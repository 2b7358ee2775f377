"""The napari viewer and plugin. Importing this package loads neither napari nor Qt."""

from __future__ import annotations

import os
import subprocess
import sys
from importlib.util import find_spec
from typing import Any

from mri_kfcs.errors import MissingExtraError

_TRY_QT = "from qtpy.QtWidgets import QApplication; QApplication([])"


def require() -> None:
    """Say in one line what is missing for a window, before any work is done for it."""
    if not (find_spec("napari") and find_spec("qtpy")):
        raise MissingExtraError(
            'the viewer needs napari; in the checkout, run pip install ".[viewer]"'
        )
    if sys.platform != "linux":
        return
    if not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        raise MissingExtraError("the viewer needs a display; use a desktop, ssh -X or xvfb-run")
    # Qt aborts the process that it cannot start in, so it is tried in another one first.
    if subprocess.run([sys.executable, "-c", _TRY_QT], capture_output=True).returncode:
        raise MissingExtraError(
            "Qt cannot open a window; check DISPLAY, and install the packages in docs/viewer.md"
        )


def show(*arguments: Any, **options: Any) -> None:
    """See :func:`mri_kfcs.viewer.window.show`."""
    from mri_kfcs.viewer import window

    window.show(*arguments, **options)
