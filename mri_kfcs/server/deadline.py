"""The frames of a live series that wait, and how much work they can have and still be on time."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

from mri_kfcs.pipeline.arrival import MOST_MERGED
from mri_kfcs.server.intake import DecodedFrame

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
