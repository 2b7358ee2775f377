"""Work in a thread, with its results handed over in the window's own."""

from __future__ import annotations

import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

from qtpy.QtCore import QEventLoop, QObject, Qt, QTimer
from qtpy.QtWidgets import QApplication, QProgressDialog

from mri_kfcs.viewer.controls.parts import plain_label, show_error

# Results are handed over this often, but so that drawing them takes at most a share of the time:
# the work needs the interpreter and the cores too.
_POLL_MILLISECONDS, _SLOWEST_MILLISECONDS, _DRAWING_SHARE = 25, 250, 0.15
_MOMENT = 0.4  # seconds that may pass without a word
Outcome = TypeVar("Outcome")
Work = Callable[[Callable[[Any], None], Callable[[], None]], Any]


class CancelledError(Exception):
    pass


class Background:
    """Runs ``work(emit, check_cancelled)``. The thread never touches Qt, so the window may close at
    any time.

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
