"""What a viewer needs once it holds anything of ours, whoever opened it."""

from __future__ import annotations

from typing import Any

from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QLabel

from mri_kfcs.viewer.canvas import cine
from mri_kfcs.viewer.canvas.drawing import drawing_of
from mri_kfcs.viewer.canvas.layers import LayerManager, manager_of
from mri_kfcs.viewer.canvas.overlay import CaptionOverlay
from mri_kfcs.viewer.controls.saving import take_over_saving

_NARROW = 1700  # pixels: in such a window, docks on both sides leave the images under 60%


def set_up(viewer: Any) -> LayerManager:
    """Give a viewer our saving, captions and ROIs, if it lacks them. Returns its manager."""
    manager = manager_of(viewer)
    take_over_saving(manager.viewer)
    if qt := cine.qt_viewer(manager.viewer):
        # The status bar names a layer's file, which is the user's text.
        for label in qt.window().statusBar().findChildren(QLabel):
            label.setTextFormat(Qt.TextFormat.PlainText)
        if not qt.findChild(CaptionOverlay):
            CaptionOverlay(manager, qt.canvas.native)
    drawing_of(manager)
    return manager


def dock(viewer: Any) -> Any:
    """The Reconstruct widget, which is opened if it is not yet.

    In a narrow window, napari's layer controls and list become tabs behind it.
    """
    is_new = not any("Reconstruct (mri-kfcs)" in name for name in viewer.window.dock_widgets)
    ours, widget = viewer.window.add_plugin_dock_widget("mri-kfcs", "Reconstruct")
    qt = cine.qt_viewer(viewer)
    if is_new and qt.window().width() < _NARROW:
        for each in (qt.dockLayerList, qt.dockLayerControls):
            qt.window().tabifyDockWidget(ours, each)
        QTimer.singleShot(0, ours, ours.raise_)
    return widget
