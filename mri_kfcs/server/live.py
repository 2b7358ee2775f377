"""A live scan: its threads, and how much work each waiting frame can have and still be on time."""

from __future__ import annotations

import math
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from mri_kfcs.cores import available_threads, one_blas_thread, thread_limit
from mri_kfcs.io.raw.readouts import Readout
from mri_kfcs.io.raw.wire import StreamError
from mri_kfcs.pipeline.arrival import MOST_MERGED
from mri_kfcs.pipeline.results import Event, FrameResult
from mri_kfcs.pipeline.series import SeriesReconstructor
from mri_kfcs.server.images import ImageSender
from mri_kfcs.server.intake import DecodedFrame, Intake
from mri_kfcs.server.link import TICK_SECONDS

# Readouts that come within so long are decoded together, which costs little more than one does.
_DECODING_SECONDS = 0.004


class Background(ThreadPoolExecutor):
    """The threads that calibrate beside a stream. They take a core each, and leave one free."""

    def __init__(self) -> None:
        super().__init__(max(available_threads() - 1, 1), "calibration")
        self._running: set[object] = set()
        self._cancelled = False

    @property
    def busy(self) -> int:
        """How many jobs are running."""
        return len(self._running)

    def submit(self, work: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        def run() -> Any:
            self._running.add(job := object())
            try:
                # Overflow needs no warning: a result that is not finite is refused.
                with thread_limit(1), one_blas_thread(), np.errstate(all="ignore"):
                    return work(*args, **kwargs)
            finally:
                self._running.remove(job)

        return super().submit(run)

    def cancel(self) -> None:
        """Let :meth:`check` raise from now on."""
        self._cancelled = True

    def check(self) -> None:
        """For jobs to call now and then, so that they end with their session."""
        if self._cancelled:
            raise StreamError("the session has ended")


@dataclass(eq=False)
class _LiveSeries:
    """A series' stages, in the order in which its frames pass them."""

    intake: Intake
    backlog: Backlog
    engine: SeriesReconstructor
    sender: ImageSender


class LiveScan:
    """The live series of one connection, by their keys. It must be closed.

    The session's thread calls the methods, and none that takes readouts waits for the filter. A
    second thread makes the images, always for the series that has waited longest.

    Args:
        background: Where the series calibrate. The filter leaves it the cores that it is using.
        give: Takes the engine's events, in that second thread.
        warn: Told if the server cannot keep the pace.
    """

    def __init__(
        self, background: Background, give: Callable[[Event], None], warn: Callable[[str], None]
    ) -> None:
        self._background = background
        self._give = give
        self._warn = warn
        self._series: dict[int, _LiveSeries] = {}
        self._newest: _LiveSeries | None = None
        self._decoded_at = -math.inf
        self._changed = threading.Condition()
        self._idle = True
        self._closed = False
        self._cores = available_threads()
        self._foreground = ThreadPoolExecutor(1, "live")
        self._filtering = self._foreground.submit(self._filter)

    def start(
        self, key: int, engine: SeriesReconstructor, intake: Intake, sender: ImageSender
    ) -> None:
        """Take on a series."""
        with self._changed:
            self._series[key] = _LiveSeries(intake, Backlog(), engine, sender)

    def add(self, key: int, readout: Readout) -> None:
        """Take an imaging readout of an open frame. Those of a series' first frame wait for it."""
        if series := self._series.get(key):
            series.intake.add(readout)
            self._newest = series

    def work_ahead(self) -> None:
        """Decode, whiten and compress what was just added, so that its frame's end need not."""
        now = perf_counter()
        if self._newest and now >= self._decoded_at + _DECODING_SECONDS:
            self._newest.intake.decode(self._newest.engine.mix)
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

    def close(self) -> None:
        """End the filter's thread. Frames that still wait get no image."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        self._foreground.shutdown()

    def _filter(self) -> None:
        with np.errstate(all="ignore"):
            while work := self._next():
                self._update(*work)

    def _next(self) -> tuple[_LiveSeries, Turn] | None:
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

    def _update(self, series: _LiveSeries, turn: Turn) -> None:
        start = perf_counter()
        series.sender.expect(turn.frames[-1].readouts[0].head)
        # A kernel's helper that shared its core with calibration would hold the filter up.
        with thread_limit(max(self._cores - self._background.busy, 1)):
            *_, result = events = list(series.engine.push(turn.frames, turn.hurried))
        assert isinstance(result, FrameResult)
        series.backlog.spent(perf_counter() - start, result.hurried)
        if result.frames > 1 or result.hurried:
            self._warn(
                "the server cannot always keep the scan's pace, so some frames get less work or "
                "share an image; use the preset fast, fewer virtual coils or more cores"
            )
        for event in events:
            self._give(event)


# Frame times after its last readout at which an image is due: quality against latency.
_DUE = 1.3
# The same for the oldest of merged frames.
_MERGED_DUE = 4.0
# So many waiting frames are merged. Fewer get an image each, so that a hitch loses none.
_MERGE_FROM = 3
# The most frames that wait with their samples: memory against what calibration gets to see.
_MOST_WAITING = 16
# Frames over which the frame time is the mean.
_PACE_FRAMES = 8
# Factor on the time that a full step is expected to take, for each hurried one: how soon a full one
# is tried again.
_DOUBT = 0.98


@dataclass(frozen=True, eq=False)
class Turn:
    """The ``frames`` of one update, and whether it must be ``hurried`` to be on time."""

    frames: list[DecodedFrame]
    hurried: bool


class Backlog:
    """Follows when one series' frames come and what its updates take, in seconds on any clock.

    It is true while a frame waits. No frame waits for more than a few updates, however long those
    take, since one update can take all that wait.
    """

    def __init__(self) -> None:
        self._waiting: list[tuple[DecodedFrame, float]] = []
        self._arrivals = deque[float](maxlen=_PACE_FRAMES + 1)
        # The last two full steps, of which the shorter counts, so that one hitch does not.
        self._full_seconds = deque([0.0], maxlen=2)
        self._hurried_in_a_row = 0

    def __bool__(self) -> bool:
        return bool(self._waiting)

    @property
    def since(self) -> float:
        """When the oldest frame that waits was complete."""
        return self._waiting[0][1]

    def add(self, frame: DecodedFrame, now: float) -> None:
        """Take a complete frame. If too many wait, pass over one that is of the least use.

        The oldest frames of a plane calibrate it, and the newest make the next image.
        """
        self._arrivals.append(now)
        self._waiting.append((frame, now))
        if len(self._waiting) > _MOST_WAITING:
            moved = any(each.new_plane for each, _ in self._waiting[1:])
            del self._waiting[0 if moved else -MOST_MERGED - 1]

    def take(self, now: float) -> Turn:
        """Take the frames for the next update: the oldest, or all if many wait."""
        length = len(self._waiting) if len(self._waiting) >= _MERGE_FROM else 1
        hurried = self._would_be_late(now, _DUE if length == 1 else _MERGED_DUE)
        frames = [frame for frame, _ in self._waiting[:length]]
        del self._waiting[:length]
        return Turn(frames, hurried)

    def spent(self, seconds: float, hurried: bool) -> None:
        """Note what an update took."""
        self._hurried_in_a_row = self._hurried_in_a_row + 1 if hurried else 0
        if not hurried:
            self._full_seconds.append(seconds)

    def _would_be_late(self, now: float, frame_times: float) -> bool:
        """Whether a full step would end more than so many frame times after the oldest frame."""
        if len(self._arrivals) < 2:
            return False
        frame_time = (self._arrivals[-1] - self._arrivals[0]) / (len(self._arrivals) - 1)
        done = now + min(self._full_seconds) * _DOUBT**self._hurried_in_a_row
        return done > self.since + frame_times * frame_time
