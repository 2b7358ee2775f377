"""Telling an abrupt change from ordinary motion, by the size of the innovation."""

from __future__ import annotations

# An innovation this many times the recent peak is abrupt: false alarms against slow recovery.
_JUMP = 2.5
# No smaller share of the data is abrupt, however still the past was. Heartbeats stay under it.
_LEAST = 0.15
# How much of the peak is left a frame later. It should outlast the pause between two beats.
_DECAY = 0.95


class InnovationWatch:
    def __init__(self) -> None:
        self._peak = 2 * _LEAST / _JUMP

    def is_abrupt(self, innovation: float) -> bool:
        """Take the next frame's innovation, less the noise, as a share of its data."""
        limit = max(_JUMP * self._peak, _LEAST)
        abrupt = innovation > limit
        # After a jump the limit rises a little, so that lasting unrest becomes the normal.
        self._peak = 1.2 * limit / _JUMP if abrupt else max(innovation, _DECAY * self._peak)
        return abrupt
