"""One scan, from readouts as they arrive to images: ``recon``'s steps, with a filter a series."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mri_kfcs.calibration.calibrate import SliceCalibration
from mri_kfcs.calibration.receiver import Receiver
from mri_kfcs.filters.kfcs.tuning import Tuning
from mri_kfcs.io.raw import readouts as sorting
from mri_kfcs.io.raw import spokes
from mri_kfcs.io.raw.framing import Framing
from mri_kfcs.io.raw.protocol import Protocol
from mri_kfcs.io.raw.readouts import Readout
from mri_kfcs.io.raw.schedule import cardiac_phases
from mri_kfcs.io.raw.wire import StreamError
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.options.settings import Settings
from mri_kfcs.pipeline.config import RunConfig
from mri_kfcs.pipeline.slice import SliceStream, Timed
from mri_kfcs.server.collector import Collector, Complete
from mri_kfcs.server.intake import Intake
from mri_kfcs.server.labels import LabelWatch
from mri_kfcs.server.live import LiveScan
from mri_kfcs.server.pace import Pace
from mri_kfcs.server.results import ImageRun, Result
from mri_kfcs.server.waiting import SOURCE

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
    """``deliver`` takes each image and ``warn`` each warning; in a live scan, from another thread.

    ``check_cancelled`` is called now and then during long work, and an exception from it ends that
    work.
    """

    deliver: Callable[[Result], None]
    warn: Callable[[str], None]
    check_cancelled: Callable[[], None]


@dataclass(eq=False)
class _Series:
    """``sources`` are the headers of the frames that are in the stream, and have no image yet."""

    stream: SliceStream
    images: ImageRun
    whole: bool
    sources: deque[Any] = field(default_factory=deque)


class Reconstructor:
    """Gives every frame its full image, or in a live scan hands the frames to a ``LiveScan``.

    Frames that come whole, after they were held, are never live. It must be closed.
    """

    def __init__(self, protocol: Protocol, request: Request, callbacks: Callbacks) -> None:
        protocol.check_supported(SOURCE)
        self._config = RunConfig(request.settings)
        self._protocol, self.request, self._settings = protocol, request, request.settings
        self._deliver = callbacks.deliver
        self._warn = callbacks.warn
        self._check_cancelled = callbacks.check_cancelled
        self._pace = Pace(protocol, self._warn)
        self._labels = LabelWatch(protocol, self._warn)
        self._collector = Collector(
            protocol, request.options, request.memory_bytes, self._warn, self._add_live
        )
        self._series: dict[int, _Series] = {}
        self._places: dict[tuple[int, bool], SliceCalibration] = {}
        self._reserved: set[int] = set()
        self._series_made = 0
        self.framing: Framing | None = None
        self._noise: np.ndarray | None = None
        self._live = LiveScan(self._config, self._deliver, self._warn) if request.live else None

    def add(self, readout: Readout) -> bool:
        """Take the next readout, and say whether a frame has ended."""
        ended = False
        for complete in self._collector.add(self._labels.take(readout)):
            self._push(complete)
            ended = True
        return ended

    def work_ahead(self) -> None:
        """Use a pause between two messages."""
        if self._live:
            self._live.work_ahead()

    def finish(self) -> None:
        for complete in self._collector.finish():
            self._push(complete)
        self._labels.finish(self.framing)
        if self._live:
            self._live.finish(self._check_cancelled)
        for own in self._series.values():
            self._give(own, own.stream.finish(), paced=False)

    def check(self) -> None:
        """Raise what has gone wrong in a live scan's other threads."""
        if self._live:
            self._live.check()

    def close(self) -> None:
        if self._live:
            self._live.close()

    def _add_live(self, key: int, readout: Readout) -> None:
        if self._live:
            self._live.add(key, readout)

    def _push(self, complete: Complete) -> None:
        self._check_cancelled()
        self.framing = self.framing or self._fit(complete.readouts)
        if complete.series not in self._reserved:
            self._reserve(self.framing, complete.series)
        self._check(self.framing, complete.readouts)
        if self._live and not complete.whole:
            self._push_live(self._live, self.framing, complete)
        else:
            self._push_queued(self.framing, complete)

    def _push_live(self, live: LiveScan, framing: Framing, complete: Complete) -> None:
        if (key := complete.series) not in live:
            intake = Intake(framing, list(self._collector.reference(key)))
            live.start(key, self._receiver(framing), intake, self._images(framing, key))
        live.complete(key, complete.readouts)

    def _push_queued(self, framing: Framing, complete: Complete) -> None:
        if self._live:  # Whole images come after the live ones that they replace.
            self._live.drain()
        key, reference = complete.series, []
        if key not in self._series or complete.whole > self._series[key].whole:
            self._series[key] = self._start(framing, key, complete.whole)
            reference = self._collector.reference(key)
        own, frame = self._series[key], framing.partitions(complete.readouts, reference)(0)
        own.sources.append(complete.readouts[0].head)
        self._pace.measured(complete.readouts)
        # The wait for calibration passes, and a scan that was held is late by its nature.
        paced = own.images.count >= self._settings.calibration_frames and not complete.whole
        self._give(own, own.stream.push(frame), paced and not self._settings.smooth)

    def _fit(self, readouts: list[Readout]) -> Framing:
        heads, options = sorting.heads_of(readouts), self.request.options
        kinds = sorting.kinds_of(heads, sorting.with_mode(self._protocol, heads))
        first = [
            each for each, kind in zip(readouts, kinds, strict=True) if kind == sorting.IMAGING
        ]
        imaging = heads[kinds == sorting.IMAGING]
        protocol = spokes.with_stored_trajectory(self._protocol, first, self._warn)
        if options.spokes_per_frame and protocol.trajectory == "cartesian":
            raise StreamError("spokes_per_frame is for non-Cartesian scans; leave it out")
        stacked = spokes.stacked_kz(SOURCE, spokes.stored_points(first)) is not None
        if stacked or np.ptp(sorting.partitions_of(imaging)):
            raise _three_dimensional()
        self._noise = sorting.noise_samples(SOURCE, self._collector.noise, imaging[0], protocol)
        return Framing.fit(SOURCE, protocol, imaging, first, options, self._warn)

    def _check(self, framing: Framing, readouts: list[Readout]) -> None:
        """Refuse a frame that leaves the plane, or whose samples have no known places."""
        heads = sorting.heads_of(readouts)
        imaging = heads[sorting.kinds_of(heads, self._protocol) == sorting.IMAGING]
        if (sorting.partitions_of(imaging) != framing.z.centre).any():
            raise _three_dimensional()
        if framing.spokes:
            own = framing.imaging(readouts)
            if framing.spokes.units is None or len(spokes.stored_points(own)) < len(own):
                raise spokes.no_trajectory(SOURCE)

    def _reserve(self, framing: Framing, key: int) -> None:
        """Take a new filter's memory from the connection's, before it is allocated."""
        settings, coils = self._settings, framing.coils
        frames = _FRAME_COPIES + settings.calibration_frames
        frames += settings.smooth * (Tuning.window + Tuning.overlap)
        pixels = framing.x.filled * framing.y.filled
        needed = pixels * (_PIXEL_BYTES + 8 * coils * frames) + 128 * coils**2
        needed *= _LIVE_FACTOR if self._live else 1
        if needed > self._collector.room:
            raise StreamError(
                f"{len(self._reserved) + 1} slices of {coils} coils x {framing.grid[0]} x "
                f"{framing.grid[1]} pass the memory limit; send fewer, or raise --max-memory"
            )
        self._collector.room -= needed
        self._reserved.add(key)

    def _start(self, framing: Framing, key: int, whole: bool) -> _Series:
        """A slice's series share a calibration. Frames that come again, whole, calibrate anew."""
        receiver = self._receiver(framing)
        place = self._places.setdefault(
            (sorting.slice_of(key), whole), SliceCalibration(receiver, self._settings)
        )
        gated = bool(cardiac_phases(self._protocol, self.request.options))
        stream = SliceStream(
            place,
            self._config,
            framing.image_shape,
            self._check_cancelled,
            self._warn,
            gated=gated,
            streamed=not whole,
        )
        return _Series(stream, self._images(framing, key), whole)

    def _receiver(self, framing: Framing) -> Receiver:
        return Receiver(framing.coils, framing.grid, None, self._noise)

    def _images(self, framing: Framing, key: int) -> ImageRun:
        self._series_made += 1
        return ImageRun(framing, key, self._series_made, self.request.whole_pixels, self._warn)

    def _give(self, own: _Series, finished: Iterator[Timed], paced: bool) -> None:
        """Deliver the images. If they are ``paced``, their time counts against the scan's."""
        for timed in finished:
            self._pace.spent(timed.seconds * paced)
            self._deliver(own.images.result(timed.estimate, own.sources.popleft(), timed.seconds))
            self._check_cancelled()


def _three_dimensional() -> StreamError:
    return StreamError(
        "3-D scans are not reconstructed live; save the scan as a file, and run `mri-kfcs recon`"
    )
