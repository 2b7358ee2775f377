"""One scan, from readouts as they arrive to images: ``recon``'s steps, with a filter a slice."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mri_kfcs.calibration.calibrate import Receiver
from mri_kfcs.calibration.place import Place
from mri_kfcs.display import white_level
from mri_kfcs.filters.base import Extras
from mri_kfcs.filters.kfcs import smoother
from mri_kfcs.io.raw import readouts as sorting
from mri_kfcs.io.raw.framing import Framing, no_trajectory
from mri_kfcs.io.raw.protocol import Protocol
from mri_kfcs.io.raw.readouts import Readout
from mri_kfcs.io.raw.wire import Image, StreamError
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.options.settings import Settings
from mri_kfcs.pipeline.frame import check_settings
from mri_kfcs.pipeline.slice import SliceStream, Timed
from mri_kfcs.server.collector import Collector, Complete
from mri_kfcs.server.images import image_of

SOURCE = "the stream"
# A filter takes about so many bytes a pixel, and so many copies of a frame's k-space.
_PIXEL_BYTES, _FRAME_COPIES = 400, 8


@dataclass(frozen=True, eq=False)
class Result:
    """``source`` is the header of the frame's first readout."""

    image: Image
    series: int
    source: Any
    seconds: float


@dataclass(eq=False)
class _Slice:
    """``sources`` are the headers of the frames that are in the stream, and have no image yet."""

    stream: SliceStream
    index: int
    again: bool
    sources: deque[Any] = field(default_factory=deque)
    images: int = 0
    white: float | None = None


class Reconstructor:
    def __init__(
        self,
        protocol: Protocol,
        settings: Settings,
        options: ReadOptions,
        memory_bytes: int,
        warn: Callable[[str], None],
        pulse: Callable[[], None],
    ) -> None:
        protocol.check_supported(SOURCE)
        check_settings(settings, Extras())
        if options.spokes_per_frame and protocol.trajectory == "cartesian":
            raise StreamError("spokes_per_frame is for non-Cartesian scans; leave it out")
        self._protocol, self._settings, self._options = protocol, settings, options
        self._warn, self._pulse = warn, pulse
        self._collector = Collector(protocol, options, memory_bytes, warn)
        self._slices: dict[int, _Slice] = {}
        self._places: dict[tuple[int, bool], Place] = {}
        self._series_made = 0
        self.framing: Framing | None = None
        self._noise: np.ndarray | None = None

    def add(self, readout: Readout) -> Iterator[Result]:
        for complete in self._collector.add(readout):
            yield from self._push(complete)

    def finish(self) -> Iterator[Result]:
        for complete in self._collector.finish():
            yield from self._push(complete)
        for key, own in self._slices.items():
            yield from self._results(key, own.stream.finish())

    def _push(self, complete: Complete) -> Iterator[Result]:
        self._pulse()
        self.framing = self.framing or self._fit(complete.readouts)
        key = complete.series
        if key not in self._slices:
            self._reserve(self.framing)
        reference = []
        if key not in self._slices or complete.again > self._slices[key].again:
            self._slices[key] = self._start(self.framing, key, complete.again)
            reference = self._collector.reference(key)
        frame = self.framing.frame(complete.readouts, reference)
        if frame.mask is None and frame.trajectory is None:
            raise no_trajectory(SOURCE)
        self._slices[key].sources.append(complete.readouts[0].head)
        yield from self._results(key, self._slices[key].stream.push(frame))

    def _fit(self, readouts: list[Readout]) -> Framing:
        heads, notes = sorting.heads_of(readouts), list[str]()
        imaging = heads[sorting.kinds_of(heads, self._protocol) == sorting.IMAGING]
        framing = Framing.fit(SOURCE, self._protocol, imaging, notes)
        for note in notes:
            self._warn(note)
        noise = self._collector.noise
        self._noise = sorting.noise_samples(SOURCE, noise, imaging[0], self._protocol)
        return framing.with_units(readouts, self._options.trajectory_units)

    def _reserve(self, framing: Framing) -> None:
        """Take a new filter's memory from the connection's, before it is allocated."""
        settings, coils = self._settings, framing.coils
        frames = _FRAME_COPIES + settings.calibration_frames
        frames += settings.smooth * (smoother.WINDOW + smoother.OVERLAP)
        needed = math.prod(framing.filled) * (_PIXEL_BYTES + 8 * coils * frames) + 128 * coils**2
        if needed > self._collector.room:
            raise StreamError(
                f"{len(self._slices) + 1} slices of {coils} coils x {framing.grid[0]} x "
                f"{framing.grid[1]} pass the memory limit; send fewer, or raise --max-memory"
            )
        self._collector.room -= needed

    def _start(self, framing: Framing, key: int, again: bool) -> _Slice:
        """A slice's series share a place. Frames that come again, whole, calibrate anew."""
        receiver = Receiver(framing.coils, framing.grid, None, self._noise)
        place = self._places.setdefault(
            (sorting.slice_of(key), again), Place(receiver, self._settings)
        )
        stream = SliceStream(
            place, self._settings, Extras(), framing.image_shape, self._pulse, self._warn
        )
        self._series_made += 1
        return _Slice(stream, self._series_made, again)

    def _results(self, key: int, finished: Iterator[Timed]) -> Iterator[Result]:
        own = self._slices[key]
        assert self.framing is not None
        for timed in finished:
            own.images, source = own.images + 1, own.sources.popleft()
            # One window for the whole series, or it would flicker.
            if own.white is None and timed.estimate.image.any():
                own.white = white_level(timed.estimate.image)
            image = image_of(
                timed.estimate, source, self.framing, own.index, own.images, own.white or 1.0
            )
            yield Result(image, key, source, timed.seconds)
            self._pulse()
