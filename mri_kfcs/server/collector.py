"""Gather a stream's readouts into frames as they arrive, by the rules that sort a file's.

A frame is complete at a readout flagged as the last, or when its series goes on to a later frame.
A series that returns to an earlier frame is segmented: none of its frames is complete before the
scan ends, so from then on it is held, and all of it is given again at the end. A gated cine is
known to be segmented, and is held from the start.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mri_kfcs.io.raw import readouts as sorting
from mri_kfcs.io.raw import relabel, schedule, spokes
from mri_kfcs.io.raw.framing import Framing
from mri_kfcs.io.raw.protocol import Protocol
from mri_kfcs.io.raw.readouts import Readout, Warn
from mri_kfcs.io.raw.wire import StreamError
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.server.buffers import SOURCE, GatedBuffer
from mri_kfcs.server.checks import StreamChecks
from mri_kfcs.server.limits import MAX_SERIES

_LAST = sorting.flag_bits(*sorting.LAST_FLAGS)
# No heartbeat has more frames. A series that passes this many is not segmented, and is forgotten.
_MOST_PHASES = 128
_OBJECT_BYTES = 1024  # what a readout takes besides its samples


@dataclass(frozen=True, eq=False)
class Complete:
    """One frame's readouts. ``whole`` marks those of a segmented series, given at its end."""

    series: int
    readouts: list[Readout]
    whole: bool = False


@dataclass(eq=False)
class _OpenSeries:
    """What is held of one image series.

    Attributes:
        time: The time of its newest frame.
        open: That frame's readouts, until it is complete.
        calibration: The ACS lines that wait for a frame, each with its own time.
        past: The finished frames by time, in case it proves segmented. None once forgotten.
        segmented: Whether it has returned to a finished frame.
        size: The (coil, sample) shape of its latest imaging readout.
        spokes: How many readouts it has had, if frames are cut by counting.
        passed_over: How many frames other series have begun since its last readout.
    """

    time: int = -1
    open: list[Readout] = field(default_factory=list)
    calibration: list[tuple[int, Readout]] = field(default_factory=list)
    past: dict[int, list[Readout]] | None = field(default_factory=dict)
    segmented: bool = False
    size: tuple[int, ...] = ()
    spokes: int = 0
    passed_over: int = 0


class Collector:
    """Sorts and checks a stream's readouts, and gives them back as frames.

    Args:
        protocol: The header's, for the encoding space to reconstruct.
        options: How frames are made, as for a file.
        room: The bytes of readouts that may be held. The caller may lower it later.
        warn: Takes each warning, and may be told the same many times.
        on_readout: Takes each imaging readout, with its series, as it joins an open frame.

    Attributes:
        framing: The frames' grid, from the first complete frame on.
        noise_samples: (coil, sample) or None, the noise scan before that frame, as ``Scan.noise``.
    """

    def __init__(
        self,
        protocol: Protocol,
        options: ReadOptions,
        room: int,
        warn: Warn,
        on_readout: Callable[[int, Readout], None],
    ) -> None:
        protocol.check_supported(SOURCE)
        self.room = room
        self.framing: Framing | None = None
        self._noise: list[Readout] = []
        self.noise_samples: np.ndarray | None = None
        self._protocol = protocol
        self._options = options
        self._warn = warn
        self._on_readout = on_readout
        self._checks = StreamChecks(protocol, options, warn)
        gated = schedule.cardiac_phases(protocol, options)
        self._gated = GatedBuffer(protocol, options, warn) if gated else None
        self._series: dict[int, _OpenSeries] = {}
        self._references: dict[int, tuple[tuple[int, int], list[Readout]]] = {}
        self._sorted: dict[Any, tuple[int, int, int]] = {}
        self._other_spaces: list[int] = []
        self._noise_counts = Counter[int]()
        self._held = 0

    def add(self, readout: Readout) -> Iterator[Complete]:
        """Take the next readout, and yield the frames that it completes."""
        return map(self._checked, self._add(readout))

    def finish(self) -> Iterator[Complete]:
        """Yield the frames that are still held, and then warn of what the whole scan lacks."""
        yield from map(self._checked, self._remaining())
        if self.framing:
            self._checks.finish(self.framing)

    def reference(self, key: int) -> list[Readout]:
        """Return the first reference scan of a series' slice, whatever its set and contrast."""
        found = self._references.get(sorting.slice_of(key))
        return found[1] if found else []

    def _add(self, readout: Readout) -> Iterator[Complete]:
        kind, key, time = self._sort(readout.head)
        if kind == sorting.SURFACE_COIL and self._is_gain_line(readout, key):
            head = relabel.without_surface_flag(sorting.heads_of([readout]))[0]
            readout = replace(readout, head=head)
            kind = self._sort(head)[0]
            self._checks.gain_lines += 1
        self._checks.add(readout.head, kind)
        if kind == sorting.NOISE:
            coils, samples = readout.data.shape
            self._noise_counts[coils] += samples
            if self._noise_counts[coils] <= sorting.NOISE_SAMPLES_READ:
                self._noise.append(self._hold(readout))
        if kind > sorting.CALIBRATION:
            return
        if key not in self._series:
            if len(self._series) == MAX_SERIES:
                raise StreamError(f"the scan has over {MAX_SERIES} slices and contrasts; split it")
            self._series[key] = _OpenSeries()
        series = self._series[key]
        series.passed_over = 0
        if kind == sorting.CALIBRATION:
            first, lines = self._references.setdefault(sorting.slice_of(key), ((key, time), []))
            if first == (key, time):
                lines.append(self._hold(readout))
        else:
            series.size = readout.data.shape
        if self._gated:
            yield from self._gated_frames(self._gated, self._gated.add(self._hold(readout)))
        elif kind == sorting.CALIBRATION:
            series.calibration.append((time, self._hold(readout)))
        elif count := self._options.spokes_per_frame:
            time, rank = divmod(series.spokes, count)
            series.spokes += 1
            yield from self._add_line(key, time, readout, rank == count - 1)
        else:
            yield from self._add_line(key, time, readout, bool(readout.head["flags"] & _LAST))

    def _sort(self, head: Any) -> tuple[int, int, int]:
        """Return a readout's kind, series and time.

        The rules are slow for one readout, so their answer is kept for the rest of its frame.
        """
        space = int(head["encoding_space_ref"])
        labels = int(head["flags"]), space, head["idx"].item()[3:8]
        if labels not in self._sorted:
            if len(self._sorted) > 4 * MAX_SERIES:
                self._sorted.clear()
            own = relabel.without_others_acs(np.array([head]), self._protocol, self._other_spaces)
            kind = int(sorting.kinds_of(own, self._protocol)[0])
            if kind == sorting.OTHER_ENCODING and space not in self._other_spaces:
                self._other_spaces.append(space)
                self._sorted.clear()
                if self._options.encoding_space is None:
                    self._warn(sorting.other_series(self._protocol, [space]))
            key, time = sorting.series_and_time(head, self._options.time_counter)
            self._sorted[labels] = kind, int(key), int(time)
        return self._sorted[labels]

    def _is_gain_line(self, readout: Readout, key: int) -> bool:
        """Tell an image line with the surface-coil flag from a prescan, which comes first.

        It is an image line if its slice has had imaging readouts of its size.
        """
        return any(
            series.size == readout.data.shape and sorting.slice_of(other) == sorting.slice_of(key)
            for other, series in self._series.items()
        )

    def _checked(self, complete: Complete) -> Complete:
        """Fit the grid to the first frame, and refuse any frame that leaves its plane of kz."""
        heads = sorting.heads_of(complete.readouts)
        imaging = sorting.imaging_of(heads, sorting.with_mode(self._protocol, heads))
        heads = heads[imaging]
        if self.framing is None:
            first = [complete.readouts[index] for index in imaging]
            protocol = spokes.with_stored_trajectory(self._protocol, first, self._warn)
            if self._options.spokes_per_frame:
                schedule.check_has_spokes(SOURCE, protocol)
            if spokes.is_stack(SOURCE, first, protocol) or np.ptp(sorting.partitions_of(heads)):
                raise _three_dimensional()
            self.noise_samples = sorting.noise_samples(SOURCE, self._noise, heads[0], protocol)
            self.framing = Framing.fit(SOURCE, protocol, heads, first, self._options, self._warn)
        if (sorting.partitions_of(heads) != self.framing.z.centre).any():
            raise _three_dimensional()
        return complete

    def _remaining(self) -> Iterator[Complete]:
        if self._gated:
            yield from self._gated_frames(self._gated, self._gated.finish())
        frames = None
        if count := self._options.spokes_per_frame:
            longest = max((series.spokes for series in self._series.values()), default=0)
            frames = schedule.frames_of_spokes(longest, count, self._warn)
        for key, series in self._series.items():
            if series.segmented:
                assert series.past is not None
                for time in sorted(series.past):
                    readouts = series.past.pop(time) + self._calibration(series, time)
                    yield Complete(key, readouts, whole=True)
            elif frames is None or series.time < frames:
                yield from self._complete(key)

    def _gated_frames(
        self, buffer: GatedBuffer, slices: Iterator[list[Readout]]
    ) -> Iterator[Complete]:
        for readouts in slices:
            yield from (Complete(*frame, whole=True) for frame in buffer.frames(readouts))
            self._held -= sum(map(_size, readouts))

    def _add_line(self, key: int, time: int, readout: Readout, is_last: bool) -> Iterator[Complete]:
        series = self._series[key]
        returns = time < series.time or (time == series.time and not series.open)
        if returns and not series.segmented:
            self._turn_segmented(series)
        if series.segmented:
            assert series.past is not None
            series.past.setdefault(time, []).append(self._hold(readout))
            return
        if time > series.time:
            yield from self._complete(key)
            series.time = time
            yield from self._complete_abandoned(key)
        series.open.append(self._hold(readout))
        self._on_readout(key, readout)
        if is_last:
            yield from self._complete(key)

    def _complete(self, key: int) -> Iterator[Complete]:
        series = self._series[key]
        if not series.open:
            return
        readouts = series.open + self._calibration(series, series.time)
        series.open = []
        if series.past is None:
            self._held -= sum(map(_size, readouts))
        else:
            series.past[series.time] = readouts
            if len(series.past) > _MOST_PHASES:
                self._forget(series)
        yield Complete(key, readouts)

    def _complete_abandoned(self, key: int) -> Iterator[Complete]:
        """End the last frame of a slice that the scan has left, which nothing else would."""
        for other, series in self._series.items():
            series.passed_over += other != key
            if series.passed_over > 2 * len(self._series):
                yield from self._complete(other)

    def _calibration(self, series: _OpenSeries, time: int) -> list[Readout]:
        """Take the ACS lines that belong to this frame or to none before it."""
        taken = [readout for own, readout in series.calibration if own <= time]
        series.calibration = [each for each in series.calibration if each[0] > time]
        return taken

    def _turn_segmented(self, series: _OpenSeries) -> None:
        if series.past is None:
            raise StreamError(
                "the scan returns to a frame that is long finished; send frames in order, or keep "
                "the scan with --save and run `mri-kfcs recon`"
            )
        if series.open:
            series.past[series.time] = series.open
            series.open = []
        series.segmented = True
        self._warn(
            "the scan returns to finished frames, so the images so far lack lines; whole ones "
            "follow as a new series when the scan ends"
        )

    def _hold(self, readout: Readout) -> Readout:
        """Count a readout against the room. Finished frames are forgotten before it is refused."""
        self._held += _size(readout)
        if self._held > self.room:
            for series in self._series.values():
                if not series.segmented:
                    self._forget(series)
        if self._held > self.room:
            raise StreamError(
                "the readouts that wait for their frames to end pass the memory limit; send "
                "frames in order, or raise --max-memory"
            )
        return readout

    def _forget(self, series: _OpenSeries) -> None:
        self._held -= sum(_size(each) for frame in (series.past or {}).values() for each in frame)
        series.past = None


def _size(readout: Readout) -> int:
    points = 0 if readout.trajectory is None else readout.trajectory.nbytes
    return int(readout.data.nbytes + points + _OBJECT_BYTES)


def _three_dimensional() -> StreamError:
    return StreamError(
        "3-D scans are not reconstructed live; save the scan as a file, and run `mri-kfcs recon`"
    )
