"""The heartbeat during a raw scan: the recorded ECG, and the triggers that the readouts note."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mri_kfcs.io.detect import RAW_FORMATS, Source
from mri_kfcs.io.faults import reading
from mri_kfcs.io.raw import mrd, timing
from mri_kfcs.io.raw.opening import open_readouts
from mri_kfcs.io.raw.readouts import Waveform, has_flag, ismrmrd

_ECG_ID = 0  # ISMRMRD's waveform_id for it


@dataclass(frozen=True, eq=False)
class Ecg:
    """A scan's ECG and triggers. Times are seconds on the scanner's clock, as in :class:`Stamps`.

    Attributes:
        times: (sample,), when the ECG was sampled. Empty if the file stores none.
        leads: (channel, sample), in the scanner's own units.
        readouts: (readout,), when each readout was measured.
        since_trigger: (readout,), the seconds since the last trigger, or NaN.
    """

    times: np.ndarray
    leads: np.ndarray
    readouts: np.ndarray
    since_trigger: np.ndarray


def read_ecg(source: Source, group: str | None = None) -> Ecg | None:
    """Read a file's ECG. None if it has neither waveform nor triggers, or no known unit of time."""
    if source.format not in RAW_FORMATS:
        return None
    stored = open_readouts(source, group)
    heads = stored.heads[~has_flag(stored.heads, ismrmrd.ACQ_IS_NOISE_MEASUREMENT)]
    tick = len(heads) and timing.tick_of(stored.protocol, heads, heads["idx"]["slice"])
    if not tick:
        return None
    since = tick * heads["physiology_time_stamp"][:, 0]
    if not (triggered := np.ptp(since) and since.min() < timing.LONGEST_PAUSE_SECONDS):
        since = np.full(len(heads), np.nan)
    with reading(source.name):
        waveforms = mrd.read_waveforms(source, group) if stored.document else []
        parts = [each for each in waveforms if each.head["waveform_id"] == _ECG_ID]
        times = [_times(each, tick) for each in parts]
        leads = np.hstack([each.data for each in parts] or [np.zeros((0, 0))]).astype(float)
    if not (parts or triggered):
        return None
    return Ecg(np.concatenate([[], *times]), leads, tick * heads["acquisition_time_stamp"], since)


def _times(part: Waveform, tick: float) -> np.ndarray:
    step = 1e-6 * float(part.head["sample_time_us"])
    return tick * int(part.head["time_stamp"]) + step * np.arange(part.data.shape[1])
