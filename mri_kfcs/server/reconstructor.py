"""One streamed scan: its readouts become frames for the engine, and its results MRD images."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mri_kfcs.calibration.receiver import Receiver
from mri_kfcs.filters.kfcs.tuning import Tuning
from mri_kfcs.io.raw import readouts as sorting
from mri_kfcs.io.raw.framing import Framing
from mri_kfcs.io.raw.protocol import TICK_SECONDS, Protocol
from mri_kfcs.io.raw.readouts import Readout
from mri_kfcs.io.raw.schedule import cardiac_phases
from mri_kfcs.io.raw.timing import LONGEST_LINE_SECONDS
from mri_kfcs.io.raw.wire import StreamError
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.options.settings import Settings
from mri_kfcs.pipeline.arrival import Loaded
from mri_kfcs.pipeline.config import RunConfig, SeriesSetup
from mri_kfcs.pipeline.results import Event, FrameResult, SliceWarning
from mri_kfcs.pipeline.series import ScanReconstructor
from mri_kfcs.server.collector import Collector, Complete
from mri_kfcs.server.images import ImageSender, SentImage
from mri_kfcs.server.intake import Intake
from mri_kfcs.server.live import Background, LiveScan

# A filter takes about so many bytes a pixel, and so many copies of a frame's k-space.
_PIXEL_BYTES, _FRAME_COPIES = 600 + 8 * Tuning.history_frames, 8
# A live series takes so many times that: a second filter, and the frames that wait.
_LIVE_FACTOR = 2


@dataclass(frozen=True)
class Request:
    """What is wanted of a scan, and the bytes that it may take."""

    settings: Settings
    options: ReadOptions
    live: bool
    whole_pixels: bool
    memory_bytes: int


@dataclass(frozen=True)
class Callbacks:
    """How a stream's reconstruction reaches its session. A live one calls from another thread.

    Attributes:
        deliver: Takes each image.
        warn: Takes each warning.
        record: Takes each of the engine's events, for the report.
        check_cancelled: Called now and then during long work, which an exception from it ends.
    """

    deliver: Callable[[SentImage], None]
    warn: Callable[[str], None]
    record: Callable[[Event], None]
    check_cancelled: Callable[[], None]


class StreamReconstructor:
    """Sorts a stream's readouts into frames, and hands those to the engine. It must be closed.

    The session's thread waits for each frame's image, unless the scan is live. Frames that come
    whole, after they were held, are never live.

    Attributes:
        framing: The layout of the readouts, once the first frame has shown it.
    """

    def __init__(self, protocol: Protocol, request: Request, callbacks: Callbacks) -> None:
        self.request = request
        self.framing: Framing | None = None
        self._config = RunConfig(request.settings)
        self._protocol = protocol
        self._callbacks = callbacks
        self._warn = callbacks.warn
        self._pace = Pace(protocol, self._warn)
        self._collector = Collector(
            protocol, request.options, request.memory_bytes, self._warn, self._add_live
        )
        self._engine = ScanReconstructor()
        # By a series' key and whether it came whole: its index in the engine, and in the senders.
        self._indices: dict[tuple[int, bool], int] = {}
        self._senders: list[ImageSender] = []
        self._background = Background()
        self._live = LiveScan(self._background, self._give, self._warn) if request.live else None

    def add(self, readout: Readout) -> bool:
        """Take the next readout, and say whether a frame has ended."""
        ended = False
        for complete in self._collector.add(readout):
            self._push(complete)
            ended = True
        return ended

    def work_ahead(self) -> None:
        """Use a pause between two messages."""
        if self._live:
            self._live.work_ahead()

    def finish(self) -> None:
        """End the scan, and deliver the images that are still owed."""
        for complete in self._collector.finish():
            self._push(complete)
        if self._live:
            self._live.drain()
        for event in self._engine.finish():
            self._give(event)
            self._callbacks.check_cancelled()

    def check(self) -> None:
        """Raise what has gone wrong in a live scan's other threads."""
        if self._live:
            self._live.check()

    def close(self) -> None:
        """End all threads. Frames that still wait get no image."""
        self._background.cancel()
        if self._live:
            self._live.close()
        self._background.shutdown(cancel_futures=True)

    def _add_live(self, key: int, readout: Readout) -> None:
        if self._live:
            self._live.add(key, readout)

    def _push(self, complete: Complete) -> None:
        self._callbacks.check_cancelled()
        key, readouts, whole = complete.series, complete.readouts, complete.whole
        self.framing = framing = self._collector.framing
        assert framing
        is_first = (key, whole) not in self._indices
        if is_first:
            self._start(framing, key, whole)
        if self._live and not whole:
            self._live.complete(key, readouts)
            return
        if self._live:  # Whole images come after the live ones that they replace.
            self._live.drain()
        index, settings = self._indices[key, whole], self.request.settings
        sender = self._senders[index]
        frame = framing.partitions(readouts, self._collector.reference(key) if is_first else [])(0)
        time = sender.expect(readouts[0].head)
        self._pace.measured(readouts)
        # The wait for calibration passes, and a scan that was held is late by its nature.
        paced = sender.count >= settings.calibration_frames and not (whole or settings.smooth)
        for event in self._engine[index].push([Loaded(frame, time)]):
            if paced and isinstance(event, FrameResult):
                self._pace.spent(event.seconds)
            self._give(event)
            self._callbacks.check_cancelled()

    def _start(self, framing: Framing, key: int, whole: bool) -> None:
        """Begin a series. Frames that come again, whole, replace theirs and calibrate anew."""
        request, index = self.request, len(self._senders)
        if (replaced := self._indices.get((key, not whole))) is None:
            self._reserve(framing)
        elif not self._live:
            del self._engine[replaced]
        inline = whole or request.settings.smooth
        setup = SeriesSetup(
            self._config,
            index,
            framing.image_shape,
            gated=bool(cardiac_phases(self._protocol, request.options)),
            at_once=request.live and not whole,
            background=None if inline else self._background,
            check_cancelled=self._callbacks.check_cancelled if inline else self._background.check,
        )
        receiver = Receiver(framing.coils, framing.grid, None, self._collector.noise_samples)
        self._engine.start(setup, (sorting.slice_of(key), whole), receiver)
        self._indices[key, whole] = index
        self._senders.append(
            ImageSender(framing, key, request.whole_pixels, setup.at_once, self._warn)
        )
        if self._live and not whole:
            intake = Intake(framing, list(self._collector.reference(key)))
            self._live.start(key, self._engine[index], intake, self._senders[index])

    def _give(self, event: Event) -> None:
        """Deliver an image or a warning. With several series, the warning names its slice."""
        self._callbacks.record(event)
        sender = self._senders[event.slice]
        if isinstance(event, FrameResult):
            self._callbacks.deliver(sender.image_of(event))
        elif isinstance(event, SliceWarning):
            several = len({sorting.slice_of(key) for key, _ in list(self._indices)}) > 1
            self._warn(f"in slice {sorting.slice_of(sender.key)}, " * several + event.message)

    def _reserve(self, framing: Framing) -> None:
        """Take a new filter's memory from the connection's, before it is allocated."""
        settings, coils = self.request.settings, framing.coils
        frames = _FRAME_COPIES + settings.calibration_frames
        frames += settings.smooth * (Tuning.window + Tuning.overlap)
        pixels = framing.x.filled * framing.y.filled
        needed = pixels * (_PIXEL_BYTES + 8 * coils * frames) + 128 * coils**2
        needed *= _LIVE_FACTOR if self._live else 1
        if needed > self._collector.room:
            raise StreamError(
                f"{len(self._senders) + 1} slices of {coils} coils x {framing.grid[0]} x "
                f"{framing.grid[1]} pass the memory limit; send fewer, or raise --max-memory"
            )
        self._collector.room -= needed


# A smaller backlog is a passing hitch.
_BEHIND_SECONDS = 0.5


class Pace:
    """Adds up the backlog that the work would cause at the scanner's pace.

    It goes by the scan's time stamps, so it holds however fast a client sends.
    """

    def __init__(self, protocol: Protocol, warn: Callable[[str], None]) -> None:
        self._protocol = protocol
        self._warn = warn
        self._stamp: int | None = None
        self._backlog = 0.0
        self._timed = self._told = False

    def measured(self, readouts: Sequence[Readout]) -> None:
        """Count the scan time of a frame that has come."""
        stamp = max(int(each.head["acquisition_time_stamp"]) for each in readouts)
        stated = self._protocol.repetition_time
        if stamp:
            ticks = 0 if self._stamp is None else max(stamp - self._stamp, 0)
            seconds = ticks * (self._protocol.tick or TICK_SECONDS)
        else:
            seconds = stated * len(readouts) if stated < LONGEST_LINE_SECONDS else stated
        self._stamp, self._timed = stamp, self._timed or seconds > 0
        self._backlog = max(self._backlog - seconds, 0)

    def spent(self, seconds: float) -> None:
        """Count the seconds that an image took, and warn once if the server has fallen behind."""
        self._backlog += seconds * self._timed
        if self._backlog > _BEHIND_SECONDS and not self._told:
            self._told = True
            self._warn(
                f"the server falls behind the scan's pace, by {self._backlog:.1f} s so far, so "
                "images come ever later; use --live, the preset fast, fewer virtual coils or "
                "more cores"
            )
