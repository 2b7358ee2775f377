"""Work in a thread, with its results handed over in the window's own, and its progress bar."""

from __future__ import annotations

import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

from qtpy.QtCore import QEventLoop, QObject, Qt, QTimer, Signal
from qtpy.QtWidgets import QApplication, QProgressBar, QProgressDialog, QWidget

from mri_kfcs.errors import KfcsError
from mri_kfcs.viewer.content.words import in_words
from mri_kfcs.viewer.controls.parts import button, dismiss_pop_ups, fill, plain_label, show_error

# Results are handed over this often, but so that drawing them takes at most a share of the time:
# the work needs the interpreter and the cores too.
_POLL_MILLISECONDS, _SLOWEST_MILLISECONDS, _DRAWING_SHARE = 25, 250, 0.15
_MOMENT = 0.4  # seconds that may pass without a word
Outcome = TypeVar("Outcome")
Work = Callable[[Callable[[Any], None], Callable[[], None]], Any]


class CancelledError(Exception):
    """Ends a thread's work, once the user or the window has given it up."""


class Background:
    """Runs ``work(emit, check_cancelled)`` in a thread.

    The thread never touches Qt, so the window may close at any time.

    ``on_items`` gets what was emitted since its last call. ``on_end`` gets the result, or the
    exception: CancelledError once ``check_cancelled`` has noticed ``cancel`` or the end of
    ``parent``.
    """

    def __init__(
        self,
        parent: QObject,
        work: Work,
        on_end: Callable[[Any], None],
        on_items: Callable[[list[Any]], None] = lambda _: None,
    ) -> None:
        self._on_items, self._on_end = on_items, on_end
        self._items: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._outcome: Any = None
        self._busy = time.thread_time()
        cancelled = self._cancelled = threading.Event()
        self._timer = QTimer(parent)
        self._timer.timeout.connect(self._deliver)
        self._timer.destroyed.connect(lambda: cancelled.set())
        self.thread = threading.Thread(target=self._run, args=(work,), name="mri-kfcs")
        self.thread.start()
        self._timer.start(_POLL_MILLISECONDS)

    def cancel(self) -> None:
        """Ask the work to end. It does so at its next ``check_cancelled``."""
        self._cancelled.set()

    def _check_cancelled(self) -> None:
        if self._cancelled.is_set() or not threading.main_thread().is_alive():
            raise CancelledError

    def _run(self, work: Work) -> None:
        try:
            self._outcome = work(self._items.put, self._check_cancelled)
        except Exception as error:
            self._outcome = error

    def _deliver(self) -> None:
        ended, before, self._busy = not self.thread.is_alive(), self._busy, time.thread_time()
        pause = 1000 * (self._busy - before) / _DRAWING_SHARE
        pause = max(pause, _POLL_MILLISECONDS, 0.8 * self._timer.interval())
        self._timer.setInterval(round(min(pause, _SLOWEST_MILLISECONDS)))
        if items := [self._items.get() for _ in range(self._items.qsize())]:
            self._on_items(items)
        if ended:
            self._timer.stop()
            self._timer.deleteLater()
            self._on_end(self._outcome)


class Latest:
    """Runs ``work(check_cancelled)`` in the background, and gives it up for newer work."""

    def __init__(self, parent: QObject) -> None:
        self._parent = parent
        self.background: Background | None = None

    def start(self, work: Callable[[Callable[[], None]], Any], show: Callable[[Any], None]) -> None:
        """``show`` gets the result, or None after a failure, which the user is told of."""

        def on_end(outcome: Any) -> None:
            if self.background is started:
                self.background = None
                if failed := isinstance(outcome, Exception):
                    show_error(outcome)
                show(None if failed else outcome)

        self.cancel()
        started = self.background = Background(
            self._parent, lambda _, check_cancelled: work(check_cancelled), on_end
        )

    def cancel(self) -> None:
        if self.background:
            self.background.cancel()
        self.background = None


def waiting(title: str, work: Callable[[], Outcome]) -> Outcome:
    """Run work in a thread, and return its result.

    Meanwhile the window draws on, and says what it awaits.
    """
    if QApplication.instance() is None or threading.current_thread() is not threading.main_thread():
        return work()
    dialog = QProgressDialog("", "", 0, 0, QApplication.activeWindow())
    dialog.setLabel(plain_label(title))
    dialog.setCancelButton(None)
    dialog.setWindowTitle("mri-kfcs")
    dialog.setWindowModality(Qt.WindowModality.ApplicationModal)
    with ThreadPoolExecutor(1) as pool:
        future, start = pool.submit(work), time.monotonic()
        while not wait([future], _POLL_MILLISECONDS / 1000).done:
            if time.monotonic() - start > _MOMENT:
                dialog.show()
            # Clicks and keys wait their turn: they could close what the caller is about to use.
            QApplication.processEvents(QEventLoop.ProcessEventsFlag.ExcludeUserInputEvents)
    dialog.reset()
    dialog.deleteLater()
    return future.result()


class JobBar(QWidget):
    """Runs one long job at a time, and shows its progress, a Cancel button and its outcome."""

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
        """Set the bar to ``done`` of ``total``, and the status to the words, if there are any."""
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
        """Show an error, both as the status and as a pop-up."""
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
