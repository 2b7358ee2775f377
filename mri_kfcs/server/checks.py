"""Run a raw file's checks on a stream, in memory that does not grow with the scan.

The readouts' headers are noted as they come. When the scan ends, they are sorted and checked by
the very code that checks a file. A moving table and a user counter are also looked for on the way.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import numpy as np

from mri_kfcs.errors import InputError
from mri_kfcs.io.raw import readouts as sorting
from mri_kfcs.io.raw import relabel
from mri_kfcs.io.raw.coverage import Coverage, table_warnings
from mri_kfcs.io.raw.framing import Framing
from mri_kfcs.io.raw.protocol import Protocol
from mri_kfcs.io.raw.readouts import Warn
from mri_kfcs.io.raw.schedule import schedule
from mri_kfcs.options.reading import ReadOptions

# So many first headers are kept, which take 12 MB. A longer scan gets fewer checks.
MOST_HEADS = 1 << 15
# So many different lines are remembered, and so many values of the user counters.
_MOST_DIFFERENT = 1 << 13
# The checks on the way run after so many imaging readouts. Fewer warn sooner, and cost more.
BLOCK = 256


class StreamChecks:
    """Notes a stream's headers, and warns of what they show. A warning may be given many times.

    Attributes:
        gain_lines: How many readouts are used in spite of their surface-coil flag.
    """

    def __init__(self, protocol: Protocol, options: ReadOptions, warn: Warn) -> None:
        self._protocol = protocol
        self._options = options
        self._warn = warn
        self.gain_lines = 0
        self._told_of_gain = False
        self._first: list[bytes] = []
        self._recent: list[bytes] = []
        self._lines: dict[Hashable, bytes] = {}
        self._users: dict[bytes, bytes] = {}

    def add(self, head: np.void, kind: int) -> None:
        """Note a readout's header. ``kind`` is its index in ``KINDS``."""
        record = head.tobytes()
        line, _, _, slice_, contrast, _, _, set_, _, users = head["idx"].item()
        if len(self._first) < MOST_HEADS:
            self._first.append(record)
        if len(self._lines) < _MOST_DIFFERENT:
            key = kind, slice_, contrast, set_, line, int(head["number_of_samples"])
            self._lines.setdefault(key, record)
        if kind != sorting.IMAGING:
            return
        if len(self._users) < _MOST_DIFFERENT:
            self._users.setdefault(users.tobytes(), record)
        self._recent.append(record)
        if len(self._recent) > BLOCK:
            self._check_imaging(self._recent)
            # The first stays for its table position, and the last since its frame may go on.
            del self._recent[1:-1]

    def finish(self, framing: Framing) -> None:
        """Check the whole scan, or of a long one its start and its different lines."""
        heads = _joined(self._first)
        protocol = sorting.with_mode(framing.protocol, heads)
        framing = replace(framing, protocol=protocol)
        imaging = [self._first[index] for index in sorting.imaging_of(heads, protocol)]
        self._check_imaging(chain(imaging, self._recent, self._users.values()))
        left_out = relabel.possible_gain_lines(heads, protocol).sum()
        relabel.warn_of_gain_lines(0, left_out, self._warn)
        if len(heads) < MOST_HEADS:
            warnings = list(_coverage(heads, framing, self._options, self._warn).warnings())
        else:
            warnings = []
            with suppress(InputError):  # The start alone may make no frame.
                start = _coverage(heads, framing, self._options, lambda _: None)
                warnings += chain(start.mixed_planes(), start.repeats())
            if len(self._lines) < _MOST_DIFFERENT:
                ungated = replace(framing, protocol=replace(protocol, gated_frames=0))
                different = _joined(self._lines.values())
                lines = _coverage(different, ungated, ReadOptions(), lambda _: None)
                warnings += chain(lines.missing_slices(), lines.missing_lines())
        for message in warnings:
            self._warn(message)

    def _check_imaging(self, records: Iterable[bytes]) -> None:
        """Run the checks that hold for any part of the imaging readouts that has their first."""
        heads = _joined(records)
        if self.gain_lines and not self._told_of_gain:
            relabel.warn_of_gain_lines(self.gain_lines, 0, self._warn)
            self._told_of_gain = True
        remedy = "count them with set, or keep the scan with --save and run `mri-kfcs recon`"
        for number in relabel.varying_user_counters(heads):
            self._warn(relabel.merged_counter(number, self._protocol, remedy))
        for message in table_warnings(heads["patient_table_position"], self._protocol):
            self._warn(message)


def _joined(records: Iterable[bytes]) -> np.ndarray:
    return np.frombuffer(b"".join(records), sorting.HEAD)


def _coverage(heads: np.ndarray, framing: Framing, options: ReadOptions, warn: Warn) -> Coverage:
    """Sort headers as a file's are. All frames are wanted, and slices go by their counter."""
    plan = schedule(framing.source, framing.protocol, heads, options, warn)
    slices = {key: [sorting.slice_of(key)] for key in np.unique(plan.series).tolist()}
    return Coverage(heads, plan, framing, slices, range(len(plan.times)))
