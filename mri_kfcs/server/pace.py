"""Whether the server keeps up with the scanner, by the scan's own clock."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from mri_kfcs.io.raw.protocol import TICK_SECONDS, Protocol
from mri_kfcs.io.raw.readouts import Readout
from mri_kfcs.io.raw.timing import LONGEST_LINE_SECONDS

# A smaller backlog is a passing hitch.
_BEHIND_SECONDS = 0.5


class Pace:
    """Adds up the backlog that the work would cause at the scanner's pace.

    It goes by the scan's time stamps, so it holds however fast a client sends.
    """

    def __init__(self, protocol: Protocol, warn: Callable[[str], None]) -> None:
        self._protocol, self._warn = protocol, warn
        self._stamp: int | None = None
        self._backlog, self._timed, self._told = 0.0, False, False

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
