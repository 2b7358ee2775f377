"""Checks that a scan's frames lack no readouts, and merge none that do not belong together.

They need only the readouts' headers, and serve files and streams alike.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mri_kfcs.exam import LEAST_SHIFT
from mri_kfcs.io.raw import readouts as sorting
from mri_kfcs.io.raw.framing import Framing
from mri_kfcs.io.raw.protocol import Protocol
from mri_kfcs.io.raw.readouts import groups
from mri_kfcs.io.raw.schedule import CENTRAL, Schedule
from mri_kfcs.text import listed

# Random sampling repeats a line within a frame now and then, but not this share of them.
_MANY_REPEATS = 0.3
# Slice tracking follows the breathing within a frame, by less than this many slice thicknesses.
_TRACKED = 0.5
# Millimetres. A table position beyond this is Siemens': micrometres from the table's own end.
_LONGEST_TABLE = 5000
# A series is short of lines if it has under this share of those that another has.
_FEW_LINES = 0.8
# Navigators and dummy scans stay on one line, or two. Readouts on more may be the images' own.
_FEWEST_FLAGGED = 3
# A gap about the centre is a hole if it spans so many lines, and so many of the usual gaps.
_HOLE_LINES = 4
_HOLE_GAPS = 2
# No partial Fourier scan has this much more on one side of the centre than on the other.
_LOPSIDED = 16


@dataclass(frozen=True, eq=False)
class Coverage:
    """A sorted scan, and the part of it that is wanted. Each method yields its warnings.

    Attributes:
        heads: The headers of all readouts, of any kind.
        plan: Which of those make which frame.
        framing: The frames' grid.
        slices: For each wanted series, the numbers by which the user knows its slices.
        frames: The indices of the wanted frames.
    """

    heads: np.ndarray
    plan: Schedule
    framing: Framing
    slices: Mapping[int, Sequence[int]]
    frames: Sequence[int]

    def warnings(self) -> Iterator[str]:
        """Run every check."""
        yield from self.missing_slices()
        yield from self._missing_frames()
        yield from self.mixed_planes()
        places = self.heads["patient_table_position"][self.plan.index[self._wanted]]
        yield from table_warnings(places, self.framing.protocol)
        yield from self._missing_spokes()
        yield from self.missing_lines()
        yield from self.repeats()

    def missing_slices(self) -> Iterator[str]:
        """Compare the slices with the number that the header states."""
        stated = self.framing.protocol.slices
        found = len({sorting.slice_of(int(key)) for key in np.unique(self.plan.series)})
        if found < stated:
            yield f"the header states {stated} slices, but the data have {found}; was it stopped?"

    def missing_lines(self) -> Iterator[str]:
        """Find the Cartesian series that lack the centre, half of k-space, or lines of others."""
        if self.framing.spokes:
            return
        rows = sorting.lines_of(self.heads) - self.framing.y.centre
        lines = groups(rows, sorting.partitions_of(self.heads))
        near = max(CENTRAL * self.framing.y.encoded, 2)
        series = self.plan.series
        parts = {key: self.plan.index[series == key] for key in np.unique(series).tolist()}
        centreless = [key for key in self.slices if _lacks_centre(rows[parts[key]], near)]
        if centreless:
            yield (
                f"the centre of k-space is missing in {self._named(centreless)}, so the images "
                f"are wrong; {self._why_no_centre(self.heads[abs(rows) <= near])}"
            )
        else:
            yield from self._flagged_lines(lines)
        counts = {key: len(np.unique(lines[own])) for key, own in parts.items()}
        most = max(counts.values())
        others = [key for key in self.slices if key not in centreless]
        if short := [key for key in others if counts[key] < _FEW_LINES * most]:
            yield (
                f"as few as {min(counts[key] for key in short)} lines were measured in "
                f"{self._named(short)}, and {most} in another; if the scan was stopped there, "
                "those images are blurred or aliased"
            )
        elif halved := [key for key in others if _ends_at_centre(rows[parts[key]])]:
            yield (
                f"the lines end at the centre of k-space in {self._named(halved)}, so the images "
                "are blurred; was the scan stopped?"
            )

    def repeats(self) -> Iterator[str]:
        """Find Cartesian lines that come again in a frame, with no counter to tell them apart."""
        if self.framing.spokes or self.plan.phases:
            return
        heads = self.heads[self.plan.index]
        counters = heads["idx"]
        steps = sorting.lines_of(heads), sorting.partitions_of(heads)
        calibrates = sorting.roles_of(heads, self.framing.protocol)[1]
        labels = *steps, counters["average"], counters["segment"], *counters["user"].T, calibrates
        varying = (each for each in labels if (each != each[0]).any())
        different = groups(self.plan.series, self.plan.time, *varying).max() + 1
        if different <= (1 - _MANY_REPEATS) * len(heads):
            yield (
                f"{len(heads) - different} of {len(heads)} readouts repeat a line with the very "
                "same counters, and are averaged; if they are other frames or slices, the "
                "sequence must count them"
            )

    def mixed_planes(self) -> Iterator[str]:
        """Find frames whose readouts do not all lie in the plane of their first."""
        heads = self.heads[self.plan.index]
        frames = groups(self.plan.series, self.plan.time)
        firsts = heads[np.unique(frames, return_index=True)[1]][frames]
        shift = max(_TRACKED * self.framing.z.pixel, LEAST_SHIFT)
        mixed = self._wanted & self.framing.in_other_plane(heads, firsts, shift)
        if mixed.any():
            yield (
                f"the readouts of a frame lie in different planes in "
                f"{self._named(np.unique(self.plan.series[mixed]).tolist())}, and are merged, so "
                "such frames are wrong; the plane was moved, or slices share one counter"
            )

    def _missing_frames(self) -> Iterator[str]:
        """Find frames without readouts. Their images are predicted, and look like any other."""
        if self.plan.interpolation:
            return
        wanted = self.plan.times[self.frames]
        empty = {
            key: ~np.isin(wanted, self.plan.time[self.plan.series == key]) for key in self.slices
        }
        if keys := [key for key in empty if empty[key].any()]:
            times = np.unique(np.compress(np.any(list(empty.values()), 0), self.frames)).tolist()
            last = times[-1] == len(self.plan.times) - 1
            yield (
                f"no readouts were measured for frame{'s' * (len(times) > 1)} {listed(times)} of "
                f"{self._named(keys)}{', which stopped early' * last}; those images are only "
                "predicted from the others, or in a stream left out"
            )

    def _missing_spokes(self) -> Iterator[str]:
        """Compare the series by their frames' numbers of spokes, which have no line to go by."""
        if not self.framing.spokes:
            return
        sizes: dict[int, list[int]] = {}
        for (key, _), (indices, _) in self.plan.members.items():
            sizes.setdefault(key, []).append(len(indices))
        usual = {key: int(np.median(counts)) for key, counts in sizes.items()}
        most = max(usual.values())
        # Gating gives a slice with a longer heartbeat more spokes to a frame.
        share = _FEW_LINES ** (2 if self.plan.phases else 1)
        if short := [key for key in self.slices if usual.get(key, 0) < share * most]:
            yield (
                f"a frame has as few as {min(usual.get(key, 0) for key in short)} readouts in "
                f"{self._named(short)}, and {most} in another; if the scan was stopped there, "
                "those images have streaks"
            )

    def _flagged_lines(self, lines: np.ndarray) -> Iterator[str]:
        """Find skipped readouts that have the images' size, and lines that their slice lacks."""
        kinds = sorting.kinds_of(self.heads, self.framing.protocol)
        imaging = kinds == sorting.IMAGING
        size = groups(self.heads["number_of_samples"], self.heads["encoding_space_ref"])
        places = groups(self.heads["idx"]["slice"], lines)
        lost = (kinds > sorting.NOISE) & np.isin(size, size[imaging])
        lost &= ~np.isin(places, places[imaging])
        if (count := len(np.unique(lines[lost]))) >= _FEWEST_FLAGGED:
            kind = sorting.KINDS[np.bincount(kinds[lost]).argmax()]
            yield (
                f"{count} lines that the images lack are left out, since their readouts are "
                f"flagged as {kind}; if they are image lines, clear that flag"
            )

    def _why_no_centre(self, central: np.ndarray) -> str:
        kinds = sorting.kinds_of(central, self.framing.protocol)
        if not len(skipped := kinds[kinds > sorting.NOISE]):
            return "probably the scan was stopped early"
        kind = sorting.KINDS[np.bincount(skipped).argmax()]
        return f"the scan was stopped early, or its central lines are wrongly flagged as {kind}"

    def _named(self, keys: Sequence[int]) -> str:
        numbers = sorted({index for key in keys for index in self.slices[key]})
        return f"slice{'s' * (len(numbers) > 1)} {listed(numbers)}"

    @cached_property
    def _wanted(self) -> np.ndarray:
        """Which of the plan's entries are in the wanted slices and frames."""
        wanted = np.isin(self.plan.series, np.array(list(self.slices), np.uint64))
        return np.asarray(wanted & np.isin(self.plan.time, self.plan.times[self.frames]))


def table_warnings(places: np.ndarray, protocol: Protocol) -> Iterator[str]:
    """Check the patient table's positions (readout, 3) for a move, or an offset that is ignored."""
    offset = abs(places[:1]).max(initial=0)
    least = LEAST_SHIFT * (1000 if offset > _LONGEST_TABLE else 1)
    if (abs(places - places[:1]) > least).any():
        yield "the table moved during the scan, so the later images do not lie where is stated"
    elif LEAST_SHIFT < offset <= _LONGEST_TABLE and not any(protocol.table_position):
        yield (
            f"its readouts have the table at {', '.join(f'{mm:g}' for mm in places[0])} mm, "
            "but its header has no relativeTablePosition; positions count from the isocentre, "
            "so they do not match those of a scan with the table elsewhere"
        )


def _lacks_centre(rows: np.ndarray, near: float) -> bool:
    """Tell whether ``rows``, which count from the centre of k-space, leave a hole there."""
    rows = np.unique(rows)
    if not rows[0] <= 0 <= rows[-1] or abs(rows).min() > near:
        return True
    if 0 in rows:
        return False
    gaps = np.diff(rows)
    gap = gaps[rows.searchsorted(0) - 1]
    return bool(gap >= _HOLE_LINES and gap > _HOLE_GAPS * np.median(gaps))


def _ends_at_centre(rows: np.ndarray) -> bool:
    shorter, longer = sorted((-int(rows.min()), int(rows.max())))
    return _LOPSIDED * max(shorter, 1) <= longer
