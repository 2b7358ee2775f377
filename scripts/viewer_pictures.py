"""Make the manual's pictures of the viewer, by doing in a real window what the tutorial says.

xvfb-run -s "-screen 0 1366x768x24" python scripts/viewer_pictures.py
"""

from __future__ import annotations

import contextlib
import tempfile
import time
from typing import Any

import numpy as np
from PIL import Image
from qtpy.QtWidgets import QApplication

from mri_kfcs.viewer.canvas import cine
from mri_kfcs.viewer.content.opening import open_file
from mri_kfcs.viewer.content.rois import Roi
from mri_kfcs.viewer.controls.docking import dock
from mri_kfcs.viewer.window import open_window
from pages import DOCS, steps_of

_SYSTOLE = 7
_POOL = Roi("LV", "ellipse", np.array([[0.4, 0.51], [0.4, 0.63], [0.54, 0.63], [0.54, 0.51]]))
_ACROSS = Roi("line 1", "line", np.array([[0.3, 0.6], [0.62, 0.54]]))


def finish(widget: Any) -> None:
    """Let the window run until its workers are done, and it has drawn what they made."""
    quiet = 0
    while quiet < 20:
        QApplication.processEvents()
        time.sleep(0.01)
        workers = widget.jobs.background, widget.measure.worker.background, widget.shown.pending
        quiet = 0 if any(workers) or widget.manager.awaited() else quiet + 1


def save(widget: Any, name: str) -> None:
    viewer = widget.manager.viewer
    cine.go_to(viewer, time=_SYSTOLE)
    finish(widget)
    window = Image.fromarray(viewer.screenshot(canvas_only=False, flash=False))
    window.convert("RGB").save(DOCS / "images" / name, optimize=True)


def compare() -> None:
    """Two results and their errors, zoomed in on the heart, with an ROI and a line."""
    viewer = open_window(
        [open_file("cine.nii.gz"), open_file("tv.nii.gz")], open_file("truth.nii.gz")
    )
    widget, camera = dock(viewer), viewer.scene.camera
    camera.center, camera.zoom = (-17, 18), 2.1 * camera.zoom
    widget.tabs.setCurrentIndex(2)
    widget.measure.drawing.set_rois([_POOL, _ACROSS])
    save(widget, "viewer.png")
    viewer.close()


def check() -> None:
    """A run from the raw file, with its misfit and the maps of its validation."""
    viewer = open_window([open_file("scan.h5")])
    widget = dock(viewer)
    for step in (widget.run, widget.shown.ticks["misfit"].click, widget.validate):
        step()
        finish(widget)
    save(widget, "viewer-checks.png")
    viewer.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for step in steps_of((DOCS / "tutorial.md").read_text("utf-8")):
            if step.section in ("Make a raw file", "Reconstruct", "Compare with baselines"):
                step.run()
        compare()
        check()
