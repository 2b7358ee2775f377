"""Buffers for readouts that cannot be sorted yet: a stream's opening, and its gated slices."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from mri_kfcs.io.raw import readouts as sorting
from mri_kfcs.io.raw import spokes
from mri_kfcs.io.raw.protocol import TICK_SECONDS, Protocol
from mri_kfcs.io.raw.readouts import Readout, Warn, ismrmrd
from mri_kfcs.io.raw.schedule import schedule
from mri_kfcs.io.raw.wire import StreamError
from mri_kfcs.options.reading import ReadOptions

SOURCE = "the stream"
# No prescan has more readouts.
_LONGEST_PRESCAN = 4096


class Opening:
    """Holds a stream's first readouts until they show which encoding space is the scan.

    That takes one readout if the header has one space, and otherwise until a space has a second
    frame. ``room`` is the bytes that may be held.
    """

    def __init__(self, protocol: Protocol, room: int) -> None:
        self._protocol = protocol
        self._room = room
        self._times: dict[int, int] = {}
        self.readouts: list[Readout] = []

    def add(self, readout: Readout) -> bool:
        """Hold a readout, and tell whether the wait is over."""
        self.readouts.append(readout)
        self._room -= readout.data.nbytes + np.asarray(readout.trajectory).nbytes
        head = readout.head
        space = int(readout.head["encoding_space_ref"])
        if sorting.kinds_of(head, self._protocol.in_space(space)) == sorting.IMAGING:
            time = int(sorting.series_and_time(head, None)[1])
            if self._times.setdefault(space, time) != time:
                return True
        full = self._room < 0 or len(self.readouts) > _LONGEST_PRESCAN
        return full or len(self._protocol.spaces) < 2

    def protocol(self) -> Protocol:
        """Return the protocol of the encoding space that is to be reconstructed."""
        if len(self._protocol.spaces) < 2:
            return self._protocol
        return sorting.main_space(self._protocol, sorting.heads_of(self.readouts))


@dataclass(eq=False)
class _HeldSlice:
    """A slice that is held back. ``beats`` have begun since its last readout."""

    readouts: list[Readout] = field(default_factory=list)
    beats: int = 0


class GatedBuffer:
    """Holds each slice of a gated cine, since a frame takes lines from all of its beats."""

    def __init__(self, protocol: Protocol, options: ReadOptions, warn: Warn) -> None:
        self._protocol = protocol
        self._options = options
        self._warn = warn
        self._slices: dict[int, _HeldSlice] = {}
        self._done: set[int] = set()
        self._since = 0

    def add(self, readout: Readout) -> Iterator[list[Readout]]:
        """Hold a readout, and yield the readouts of each slice that is now finished.

        A slice is finished if it has flagged its end, and the scan has left it for a whole beat.
        """
        number = int(readout.head["idx"]["slice"])
        since = readout.head["physiology_time_stamp"][0]
        if number in self._done:
            raise StreamError("the scan returns to a gated slice that it had flagged as finished")
        own = self._slices.setdefault(number, _HeldSlice())
        own.readouts.append(readout)
        began = since < self._since
        self._since = since
        for other, held in list(self._slices.items()) if began else ():
            held.beats = 0 if held is own else held.beats + 1
            if held.beats > 1 and sorting.has_flag(
                held.readouts[-1].head, ismrmrd.ACQ_LAST_IN_SLICE
            ):
                self._done.add(other)
                yield self._slices.pop(other).readouts
        own.beats = 0

    def finish(self) -> Iterator[list[Readout]]:
        """Yield the readouts of each slice that is still held."""
        while self._slices:
            yield self._slices.pop(next(iter(self._slices))).readouts

    def frames(self, readouts: list[Readout]) -> Iterator[tuple[int, list[Readout]]]:
        """Gate a finished slice as a file's is, and yield each frame's series and readouts.

        A frame's first readout gets the counters and the trigger time that its image is to have.
        """
        heads = sorting.heads_of(readouts)
        protocol = sorting.with_mode(self._protocol, heads)
        if not len(sorting.imaging_of(heads, protocol)):
            return
        protocol = spokes.with_stored_trajectory(protocol, readouts[-64:], self._warn)
        plan = schedule(SOURCE, protocol, heads, self._options, self._warn)
        gating = plan.details.get("gating")
        if gating and gating["beats_left_out"]:
            self._warn(
                f"{gating['beats_left_out']} of {gating['beats']} heartbeats of slice "
                f"{heads[0]['idx']['slice']} are left out, for their unusual length"
            )
        for (key, time), (indices, weights) in plan.members.items():
            pairs = zip(indices, weights.tolist(), strict=True)
            frame = [replace(readouts[index], weight=weight) for index, weight in pairs]
            if gating and not plan.interpolation:
                head = heads[indices[:1]][0]
                head["idx"]["repetition"], head["idx"]["phase"] = divmod(time, 1 << 16)
                ticks = (plan.frame_time or 0) / (protocol.tick or TICK_SECONDS)
                head["physiology_time_stamp"][0] = min(round(time % (1 << 16) * ticks), 2**32 - 1)
                frame[0] = replace(frame[0], head=head)
            yield key, frame
