"""Save a layer as data, or the canvas as a moving picture."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QFileDialog, QMessageBox

from mri_kfcs.errors import KfcsError
from mri_kfcs.io.writing import IMAGE_WRITERS
from mri_kfcs.viewer.canvas import cine
from mri_kfcs.viewer.content.export import write_stack
from mri_kfcs.viewer.content.stack import stack_of
from mri_kfcs.viewer.content.words import inert, plain
from mri_kfcs.viewer.controls.background import waiting
from mri_kfcs.viewer.controls.parts import show_error, show_warning


def ask(
    parent: Any, title: str, name: str, endings: Sequence[str], save: Callable[[Path], Any]
) -> None:
    """Ask for a file and save to it. A name with none of the endings gets the first."""
    offered = re.sub(r"[^\w.-]+", "_", plain(name)).strip("_") + endings[0]
    pattern = " ".join(f"*{ending}" for ending in endings)
    if not (typed := QFileDialog.getSaveFileName(parent, title, offered, f"Files ({pattern})")[0]):
        return
    path = Path(typed if typed.lower().endswith(tuple(endings)) else typed + endings[0])
    if path != Path(typed) and path.exists():  # The dialog has asked about another name.
        answer = QMessageBox.question(parent, title, inert(f"Replace {path.name}?"))
        if answer != QMessageBox.StandardButton.Yes:
            return
    try:
        save(path)
    except KfcsError as error:
        show_error(error)


def ask_to_save_layer(parent: Any, layer: Any) -> None:
    """Ask for a file, save one of our layers to it, and show any warnings."""

    def save(path: Path) -> None:
        for warning in waiting(f"Saving {path.name}", lambda: write_stack(layer.data, path)):
            show_warning(warning)

    ask(parent, "Save the layer", layer.name, [*IMAGE_WRITERS, ".tif", ".tiff"], save)


def take_over_saving(viewer: Any) -> None:
    """Make File > Save Selected Layers go by the name that is typed, for a layer of ours.

    napari gives the file to whichever writer heads its list, and offers no hook to change that.
    """
    qt = cine.qt_viewer(viewer)
    if not hasattr(qt, "_save_layers_dialog") or "_save_layers_dialog" in vars(qt):
        return
    usual = qt._save_layers_dialog

    def dialog(selected: bool = False) -> None:
        layer = viewer.layers.selection.active
        if selected and layer is not None and stack_of(layer) is not None:
            ask_to_save_layer(qt, layer)
        else:
            usual(selected)

    qt._save_layers_dialog = dialog
