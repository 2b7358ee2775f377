"""The one long job that the window runs at a time, with its progress and its outcome in words."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QProgressBar, QWidget

from mri_kfcs.errors import KfcsError
from mri_kfcs.viewer.content.words import in_words
from mri_kfcs.viewer.controls.background import Background, CancelledError, Work
from mri_kfcs.viewer.controls.parts import button, dismiss_pop_ups, fill, plain_label, show_error


class Jobs(QWidget):
    busy = Signal(bool)
    failed = Signal(str)

    def __init__(self) -> None:
        super().__init__()
        self.background: Background | None = None
        self.progress, self.status = QProgressBar(textVisible=False), plain_label("Ready")
        self.cancel_button, self._last = button("Cancel", self.cancel), "Ready"
        self.cancel_button.setEnabled(False)
        fill(self, [self.progress, self.cancel_button], [self.status])

    def start(
        self,
        words: str,
        work: Work,
        on_end: Callable[[Any], str | None],
        on_items: Callable[[list[Any]], None],
    ) -> None:
        """``on_end`` gets the result and gives the words for it, or gets None after a failure."""
        if self.background:
            raise KfcsError("Another job is at work; wait for it, or press Cancel")

        def end(outcome: Any) -> None:
            self.background, begun = None, self.progress.value() > 0
            self._set_busy(False)
            said = on_end(None if isinstance(outcome, Exception) else outcome)
            if isinstance(outcome, CancelledError):
                self.say("Cancelled" + f" after {self._last}" * begun)
            elif isinstance(outcome, Exception):
                self.fail(outcome)
            else:
                self.say(said or "Done")

        dismiss_pop_ups()
        self.say(words)
        self._set_busy(True)
        self.background = Background(self, work, end, on_items)

    def advance(self, done: float, total: int, words: str = "") -> None:
        self.progress.setRange(0, total)
        self.progress.setValue(round(done))
        self.say(words or self._last)

    def meanwhile(self, words: str) -> None:
        """Say what the panels are waiting for, or with no words that they are not."""
        if not self.background:
            self.status.setText(words or self._last)
            self.progress.setRange(0, int(not words))

    def say(self, words: str) -> None:
        self._last = words
        self.status.setText(words)

    def fail(self, error: Exception) -> None:
        self.say(in_words(error))
        show_error(error)
        self.failed.emit(str(error))

    def cancel(self) -> None:
        if self.background:
            self.background.cancel()

    def _set_busy(self, busy: bool) -> None:
        self.progress.setRange(0, int(not busy))
        self.progress.reset()
        self.cancel_button.setEnabled(busy)
        self.busy.emit(busy)
