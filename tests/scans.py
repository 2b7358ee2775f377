"""Small simulated scans, and ways to spoil them."""

import functools
from dataclasses import replace

import numpy as np

import mri_kfcs
from mri_kfcs import Frame
from tests.support import ser

GRID = 48, 56
KY = np.arange(GRID[0]) - GRID[0] // 2


@functools.cache
def heart(frames=10, **course):
    """Shared between tests, which must not change it."""
    return mri_kfcs.phantom(GRID, frames, **{"beat_frames": 12} | course)


def acquired(series=None, **sampling):
    """As a scanner gives it: without coil maps, unless ``true_maps`` asks for them."""
    usual = {"coils": 4, "acceleration": 3, "true_maps": False}
    return mri_kfcs.simulate(series or heart(), **usual | sampling)


def edited(scan, change, times=None):
    """With ``change(frame)`` in place of the frames at these times, or of all."""

    def load_frame(index, time):
        frame = scan.load_frame(index, time)
        return change(frame) if times is None or time in times else frame

    return replace(scan, load_frame=load_frame)


def only_lines(frame, kept):
    mask = frame.mask & kept[:, None]
    return Frame(frame.kspace * mask, mask)


def scores(result, scan):
    """The SER of each frame that the result has."""
    return np.array(list(map(ser, result.images[0], scan.load_truth().images[0])))


def estimated(result, name):
    return result.report["estimated"][0][name]


def abrupt(result):
    return [each["frame"] for each in result.report["abrupt_frames"]]


def with_ecg(file):
    """Add triggers 0.1 s apart, two parts of ECG and one of breathing. Returns the ECG's leads."""
    import ismrmrd

    leads = np.random.default_rng(0).integers(0, 4096, (3, 100), np.uint32)
    with ismrmrd.Dataset(file, "dataset") as stored:
        for number in range(stored.number_of_acquisitions()):
            readout = stored.read_acquisition(number)
            readout.physiology_time_stamp[0] = number % 40
            stored.write_acquisition(readout, number)
        for kind, stamp, data in ((0, 4, leads[:, :50]), (2, 4, leads[:1]), (0, 44, leads[:, 50:])):
            facts = {"waveform_id": kind, "time_stamp": stamp, "sample_time_us": 2000}
            stored.append_waveform(ismrmrd.Waveform.from_array(data.copy(), **facts))
    return leads
