"""The window of ``mri-kfcs send --view``."""

from __future__ import annotations

from typing import Any

import napari
from napari.utils.notifications import notification_manager, show_console_notification

from mri_kfcs.data import Scan
from mri_kfcs.viewer.canvas import cine
from mri_kfcs.viewer.canvas.running import Live
from mri_kfcs.viewer.content.dataset import Dataset, Run
from mri_kfcs.viewer.controls.background import Background, Work
from mri_kfcs.viewer.controls.docking import set_up
from mri_kfcs.viewer.controls.parts import show_error, show_warning
from mri_kfcs.viewer.window import new_viewer


def watch(scan: Scan, work: Work) -> None:
    """Show the (time, slice, image) that ``work`` emits, until the window is closed.

    The warnings that ``work`` returns pop up when it ends, and so does its error.
    """
    manager = set_up(new_viewer(docked=False))
    # The command prints them itself, and napari would do so again.
    notification_manager.notification_ready.disconnect(show_console_notification)
    outcomes = []
    sent = Dataset(
        source="from the server",
        geometry=scan.geometry,
        shape=scan.image_shape or scan.grid,
        slices=list(range(scan.slices)),
        times=list(range(scan.frames)),
        inputs=scan.files,
    )
    run = Run.of(sent)
    live = Live(manager, run)

    def on_items(items: list[Any]) -> None:
        for time, slice_index, image in items:
            run.put(slice_index, time, image)
        live.show(slice_index, time)

    def on_end(outcome: Any) -> None:
        outcomes.append(outcome)
        if run.done is not None and run.done.all():
            run.done = None
        live.end(run)
        if isinstance(outcome, Exception):
            show_error(outcome)
        else:
            for warning in outcome:
                show_warning(warning)
            cine.play(manager.viewer)

    background = Background(manager, work, on_end, on_items)
    napari.run()
    background.cancel()
    background.thread.join()
    if outcomes and isinstance(outcomes[0], Exception):
        raise outcomes[0]
