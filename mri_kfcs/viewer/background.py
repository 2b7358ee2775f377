"""Work in a thread, with its results handed over in the window's own."""

from __future__ import annotations

import queue
import threading
import time
from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QObject, QTimer

from mri_kfcs.errors import KfcsError

# Results are handed over this often, but so that drawing them takes at most a share of the time:
# the work needs the interpreter and the cores too.
_POLL_MILLISECONDS, _SLOWEST_MILLISECONDS, _DRAWING_SHARE = 25, 250, 0.15
Work = Callable[[Callable[[Any], None], Callable[[], None]], Any]


class CancelledError(Exception):
    pass


class Background:
    """Runs ``work(emit, pulse)``. The thread never touches Qt, so the window may close at any time.

    ``on_items`` gets what was emitted since its last call. ``on_end`` gets the result, or the
    exception: CancelledError once ``pulse`` has noticed ``cancel`` or the end of ``parent``.
    """

    def __init__(
        self,
        parent: QObject,
        work: Work,
        on_items: Callable[[list[Any]], None],
        on_end: Callable[[Any], None],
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

    def _pulse(self) -> None:
        if self._cancelled.is_set() or not threading.main_thread().is_alive():
            raise CancelledError

    def _run(self, work: Work) -> None:
        try:
            self._outcome = work(self._items.put, self._pulse)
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
            self._on_end(self._outcome)


def in_words(error: Exception) -> str:
    return (
        str(error)
        if isinstance(error, KfcsError)
        else f"Unexpected {type(error).__name__}: {error}"
    )
