"""The window of ``mri-kfcs send --view``."""

from __future__ import annotations

from typing import Any

import napari
from napari.utils.notifications import show_error
from qtpy.QtCore import QObject

from mri_kfcs.data import Scan
from mri_kfcs.viewer.background import Background, Work, in_words
from mri_kfcs.viewer.cine import play
from mri_kfcs.viewer.live import LiveLayers
from mri_kfcs.viewer.window import new_viewer, settle


def watch(scan: Scan, work: Work) -> None:
    """Show the (time, slice, image) that ``work`` emits, until the window is closed."""
    viewer, owner, outcomes = new_viewer(), QObject(), []
    shape = scan.frames, scan.slices, *(scan.image_shape or scan.grid)
    live = LiveLayers(viewer, "from the server", shape, scan.geometry)
    settle(viewer)

    def on_items(items: list[Any]) -> None:
        for item in items:
            live.put(*item)
        live.show_newest()

    def on_end(outcome: Any) -> None:
        outcomes.append(outcome)
        if isinstance(outcome, Exception):
            show_error(in_words(outcome))
        else:
            live.finish()
            play(viewer)

    background = Background(owner, work, on_items, on_end)
    napari.run()
    background.cancel()
    background.thread.join()
    if outcomes and isinstance(outcomes[0], Exception):
        raise outcomes[0]
