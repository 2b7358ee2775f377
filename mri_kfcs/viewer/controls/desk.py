"""What a viewer needs once it holds anything of ours, whoever opened it."""

from __future__ import annotations

from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel

from mri_kfcs.viewer.canvas import cine
from mri_kfcs.viewer.canvas.board import Board, board_of
from mri_kfcs.viewer.controls.saving import take_over_saving


def settle_in(viewer: Any) -> Board:
    board = board_of(viewer)
    take_over_saving(board.viewer)
    if qt := cine.qt_viewer(board.viewer):
        # The status bar names a layer's file, which is the user's text.
        for label in qt.window().statusBar().findChildren(QLabel):
            label.setTextFormat(Qt.TextFormat.PlainText)
    return board


def dock(viewer: Any) -> Any:
    """The Reconstruct widget, which is opened if it is not yet."""
    return viewer.window.add_plugin_dock_widget("mri-kfcs", "Reconstruct")[1]
