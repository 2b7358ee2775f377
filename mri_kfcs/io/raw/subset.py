"""Copy an ISMRMRD file without some of its lines. Its header and its other readouts stay."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mri_kfcs.data import Label, Scan
from mri_kfcs.io.detect import identify
from mri_kfcs.io.faults import reading
from mri_kfcs.io.hdf5_survey import BLOCK
from mri_kfcs.io.raw import readouts as sorting
from mri_kfcs.io.raw.mrd import MrdWriter
from mri_kfcs.io.raw.opening import open_readouts
from mri_kfcs.io.raw.readouts import StoredReadouts, ismrmrd
from mri_kfcs.io.raw.scan import sort_readouts
from mri_kfcs.options.fields import changed
from mri_kfcs.options.reading import ReadOptions

# A stream's reader waits for these, so those of a dropped readout pass to a kept one.
_FIRSTS = sorting.flag_bits(
    ismrmrd.ACQ_FIRST_IN_SLICE, ismrmrd.ACQ_FIRST_IN_PHASE, ismrmrd.ACQ_FIRST_IN_REPETITION
)
_LASTS = sorting.flag_bits(*sorting.LAST_FLAGS)


@dataclass(frozen=True, eq=False)
class Original:
    """The ISMRMRD file that a scan was read from, with each readout in one of the scan's frames."""

    stored: StoredReadouts
    name: str
    options: ReadOptions

    @classmethod
    def of(cls, scan: Scan, options: ReadOptions) -> Original | None:
        """Open the scan's file, if it can be copied readout by readout.

        Returns None for another format, for a part of a file, or where ECG times made the frames.
        """
        plain = changed(options).keys() <= {"variable"} and not scan.geometry.volume
        counted = scan.details.get("time_counter") != "ECG times" and "sequence" not in scan.details
        if not (plain and counted and scan.details.get("format") in ("ismrmrd", "mrd-stream")):
            return None
        return cls(open_readouts(identify(scan.source), options.variable), scan.source, options)

    def write(self, path: Path, scan: Scan) -> None:
        """Write the readouts whose lines the frames of ``scan`` still have."""
        with reading(self.name):
            heads, kept = self._chosen(scan)
        flagged = self.stored.with_heads(heads)
        with closing(MrdWriter(path, self.stored.document)) as writer:
            for start in range(0, len(kept), BLOCK):
                with reading(self.name):
                    block = flagged.load(kept[start : start + BLOCK])
                writer.extend(block)

    def _chosen(self, scan: Scan) -> tuple[np.ndarray, np.ndarray]:
        """Return all headers with the flags that the copy needs, and the indices to keep."""
        # The reader has given the warnings already.
        measured, plan, framing = sort_readouts(
            self.name, self.stored, self.options, lambda _: None
        )
        heads = measured.heads.copy()
        rows = sorting.lines_of(heads) - framing.y.centre + framing.y.filled // 2
        slices = {scan.geometry.label(index): index for index in range(scan.slices)}
        kept = np.ones(len(heads), bool)
        for (_, time), (members, _) in plan.members.items():
            label = Label(*(heads["idx"][name][members[0]] for name in Label._fields))
            frame = scan.load_frame(slices[label], int(plan.times.searchsorted(time)))
            lines = np.flatnonzero(np.any(np.asarray(frame.mask), axis=1))
            kept[members] = np.isin(rows[members], lines)
            _pass_flags_on(heads, members, kept)
        return heads, np.flatnonzero(kept)


def _pass_flags_on(heads: np.ndarray, frame: np.ndarray, kept: np.ndarray) -> None:
    """Give a frame's first and last kept readouts the marks of its start and its end."""
    if len(left := frame[kept[frame]]):
        lost = np.bitwise_or.reduce(heads["flags"][frame[~kept[frame]]])
        heads["flags"][left[0]] |= lost & _FIRSTS
        heads["flags"][left[-1]] |= lost & _LASTS
