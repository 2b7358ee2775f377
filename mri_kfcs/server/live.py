"""The threads of a live scan: its frames are filtered while the next readouts are being read."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter

from mri_kfcs.calibration.receiver import Receiver
from mri_kfcs.cores import available_threads, thread_limit
from mri_kfcs.io.raw.readouts import Readout
from mri_kfcs.io.raw.wire import StreamError
from mri_kfcs.pipeline.config import RunConfig
from mri_kfcs.pipeline.live.growth import LiveSetup
from mri_kfcs.pipeline.live.series import LiveSeries
from mri_kfcs.server.deadline import Backlog, Turn
from mri_kfcs.server.images import LiveMarks
from mri_kfcs.server.intake import Intake
from mri_kfcs.server.link import TICK_SECONDS
from mri_kfcs.server.results import ImageRun, Result
from mri_kfcs.server.workers import Workers

# Readouts that come within so long are decoded together, which costs little more than one does.
_DECODING_SECONDS = 0.004


@dataclass(eq=False)
class _Series:
    intake: Intake
    filtered: LiveSeries
    images: ImageRun
    backlog: Backlog = field(default_factory=Backlog)


class LiveScan:
    """The live series of one connection, by their keys. It must be closed.

    The session's thread calls the methods, and none that takes readouts waits for the filter. A
    second thread makes the images and calls ``deliver``, always for the series that has waited
    longest. Calibration runs in yet others.
    """

    def __init__(
        self, config: RunConfig, deliver: Callable[[Result], None], warn: Callable[[str], None]
    ) -> None:
        self._config = config
        self._deliver = deliver
        self._warn = warn
        self._series: dict[int, _Series] = {}
        self._newest: _Series | None = None
        self._decoded_at = -math.inf
        self._changed = threading.Condition()
        self._idle = True
        self._closed = False
        self._cores = available_threads()
        self._background = Workers(max(self._cores - 1, 1), "calibration")
        self._foreground = Workers(1, "live")
        self._filtering = self._foreground.submit(self._filter)

    def __contains__(self, key: int) -> bool:
        return key in self._series

    def start(self, key: int, receiver: Receiver, intake: Intake, images: ImageRun) -> None:
        setup = LiveSetup(receiver, self._config, self._background, self._check_open)
        with self._changed:
            self._series[key] = _Series(intake, LiveSeries(setup, self._warn), images)

    def add(self, key: int, readout: Readout) -> None:
        """Take an imaging readout of an open frame. Those of a series' first frame wait for it."""
        if series := self._series.get(key):
            series.intake.add(readout)
            self._newest = series

    def work_ahead(self) -> None:
        """Decode, whiten and compress what was just added, so that its frame's end need not."""
        now = perf_counter()
        if self._newest and now >= self._decoded_at + _DECODING_SECONDS:
            self._newest.intake.decode(self._newest.filtered.mix)
            self._decoded_at = now

    def complete(self, key: int, readouts: list[Readout]) -> None:
        """Take a frame that is complete."""
        series = self._series[key]
        frame = series.intake.complete(readouts)
        with self._changed:
            series.backlog.add(frame, perf_counter())
            self._idle = False
            self._changed.notify_all()

    def check(self) -> None:
        """Raise what has ended the filtering, if anything has."""
        if self._filtering.done():
            self._filtering.result()

    def drain(self) -> None:
        """Wait for the images of all frames so far."""
        with self._changed:
            while not self._idle:
                self.check()
                self._changed.wait(TICK_SECONDS)

    def finish(self, check_cancelled: Callable[[], None]) -> None:
        """Wait for the last images, and complete the checks of all."""
        self.drain()
        for series in self._series.values():
            check_cancelled()
            series.filtered.finish()

    def close(self) -> None:
        """End all threads. Frames that still wait get no image."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        self._foreground.shutdown()
        self._background.shutdown(cancel_futures=True)

    def _check_open(self) -> None:
        if self._closed:
            raise StreamError("the session has ended")

    def _filter(self) -> None:
        while work := self._next():
            self._update(*work)

    def _next(self) -> tuple[_Series, Turn] | None:
        """Wait for the next update. None once the scan is closed."""
        with self._changed:
            while not self._closed:
                if due := [series for series in self._series.values() if series.backlog]:
                    series = min(due, key=lambda each: each.backlog.since)
                    return series, series.backlog.take(perf_counter())
                self._idle = True
                self._changed.notify_all()
                self._changed.wait()
        return None

    def _update(self, series: _Series, turn: Turn) -> None:
        start = perf_counter()
        # A kernel's helper that shared its core with calibration would hold the filter up.
        with thread_limit(max(self._cores - self._background.busy, 1)):
            update = series.filtered.push(turn.frames, turn.hurried)
        seconds = perf_counter() - start
        series.backlog.spent(seconds, update.hurried)
        if turn.count > 1 or update.hurried:
            self._warn(
                "the server cannot always keep the scan's pace, so some frames get less work or "
                "share an image; use the preset fast, fewer virtual coils or more cores"
            )
        marks = LiveMarks(update.provisional, update.hurried, turn.count)
        source = turn.frames[-1].readouts[0].head
        self._deliver(series.images.result(update.estimate, source, seconds, marks))
