"""The list of files, each with the options that belong to it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QComboBox, QFileDialog, QWidget

from mri_kfcs.errors import InputError
from mri_kfcs.io.detect import identify
from mri_kfcs.io.headers import series_of
from mri_kfcs.options.fields import options_of
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.options.settings import LEVELS
from mri_kfcs.viewer.content.dataset import Dataset
from mri_kfcs.viewer.content.opening import IMAGES, KSPACE, true_path
from mri_kfcs.viewer.content.words import inert, short_name
from mri_kfcs.viewer.controls.form import OptionForm
from mri_kfcs.viewer.controls.parts import button, fill

# How a file is read, and the settings on its own scale, mean nothing for another file.
_OWN = (*(option.name for option in options_of(ReadOptions)), *LEVELS, "signal_scale")
_KINDS = None, KSPACE, IMAGES


@dataclass(eq=False)
class Entry:
    """One file in the list.

    ``kind`` is what the user says that it holds; ``values`` are its options, as typed.
    """

    source: str
    path: Path
    kind: str | None = None
    holds_images: bool = False
    values: dict[str, Any] = field(default_factory=dict)


class Chooser(QWidget):
    """Swaps the chosen file's own options into ``form``."""

    chosen = Signal()
    open_wanted = Signal()

    def __init__(self, form: OptionForm) -> None:
        super().__init__()
        self._form, self._entries = form, list[Entry]()
        self._defaults = {name: value for name, value in form.defaults.items() if name in _OWN}
        self.entry: Entry | None = None
        self.files, self.kind = QComboBox(), QComboBox()
        self.files.setPlaceholderText("Drop a scan on the window")
        self.files.setSizeAdjustPolicy(
            QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )
        self.kind.addItems(["Guess what it holds", "Read as k-space", "Read as images"])
        self.files.currentIndexChanged.connect(self._switch)
        self.kind.activated.connect(self._kind_picked)
        fill(self, [self.files, button("Open…", self._browse)])

    def current(self) -> Entry:
        if self.entry is None:
            raise InputError("There is no scan yet; drop one on the window, or use Open…")
        return self.entry

    def choose(self, source: str) -> None:
        """Offer a file, if it is not there yet, and choose it."""
        self.files.setCurrentIndex(self._entries.index(self._entry(source, true_path(source))))

    def receive(self, dataset: Dataset) -> None:
        """A file that was opened. Images do not take the choice from a scan."""
        if dataset.path is None or dataset.label:
            return
        entry = self._entry(dataset.source, dataset.path)
        entry.holds_images = not dataset.is_scan
        given = {name: value for name, value in vars(dataset.options).items() if value is not None}
        entry.values |= given
        if entry is self.entry:
            self._form.set_values(given)
        if dataset.is_scan or self.entry is None or self.entry.holds_images:
            self.files.setCurrentIndex(self._entries.index(entry))
        self.chosen.emit()

    def _entry(self, source: str, path: Path) -> Entry:
        if known := next((each for each in self._entries if each.path == path), None):
            return known
        self._entries.append(Entry(source, path))
        self.files.addItem("")
        for at, each in enumerate(self._entries):
            self.files.setItemText(at, short_name(each.path, (e.path for e in self._entries)))
            self.files.setItemData(at, inert(str(each.path)), Qt.ItemDataRole.ToolTipRole)
        return self._entries[-1]

    def _switch(self, index: int) -> None:
        typed = {name: value for name, value in self._form.typed().items() if name in _OWN}
        left, self.entry = self.entry, self._entries[index]
        if left:
            left.values = typed
        # What was typed before there was any file is meant for the first.
        self._form.set_values((self._defaults if left else typed) | self.entry.values)
        self.kind.setCurrentIndex(_KINDS.index(self.entry.kind))
        self.chosen.emit()

    def _kind_picked(self, index: int) -> None:
        if self.entry:
            if self.entry.kind == KSPACE and self._form.typed()["centre"] == "middle":
                self._form.set_values({"centre": None})  # It was what made the file k-space.
            self.entry.kind = _KINDS[index]
            self.open_wanted.emit()

    def _browse(self) -> None:
        if source := QFileDialog.getOpenFileName(self, "Open a scan or images")[0]:
            with suppress(InputError):  # Opening it will say what is wrong.
                source = series_of(identify(source))
            self.choose(source)
            self.open_wanted.emit()
