"""Frame times, and sorting by the heartbeat."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mri_kfcs.errors import InputError
from mri_kfcs.io.raw import gating
from tests.io.raw.scanner import described, opened, spokes
from tests.io.saving import readout
from tests.support import kspace_of

pytestmark = pytest.mark.usefixtures("here")
SIZE, LINE = (4, 16), np.ones((1, 4))
# Each is the counters of readouts in their order, and how many of those a frame lasts.
ORDERS = {
    "plain": ([{"repetition": t, "line": y} for t, y in np.ndindex(4, 16)], 16),
    "segmented": ([{"phase": t, "line": 4 * b + y} for b, t, y in np.ndindex(4, 5, 4)], 4),
    "slices in turn": (
        [{"repetition": t, "slice": s, "line": y} for t, s, y in np.ndindex(4, 3, 16)],
        48,
    ),
}


def frame_time(order, ticks, **header):
    readouts = [
        readout(LINE, acquisition_time_stamp=int(n * ticks), **counters)
        for n, counters in enumerate(ORDERS[order][0])
    ]
    return opened(described(SIZE, **header), readouts).geometry.frame_time


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(
    ("vendor", "tr", "tick"),
    [
        ("Siemens Healthineers", 50, 2.5),
        ("", 0, 2.5),
        ("", 3.3, 1),
        ("GE", 3.3, 0.1),
        ("OSI2", 0, 1),
    ],
)
def test_stamps_give_the_frame_time_in_their_own_unit(order, vendor, tr, tick):
    found = frame_time(order, 3.3 / tick, vendor=vendor, tr=tr)
    assert found == pytest.approx(ORDERS[order][1] * 0.0033, rel=0.03)


@pytest.mark.parametrize(
    ("order", "ticks", "header", "seconds"),
    [
        ("plain", 0, {"tr": 3}, 0.048),
        ("segmented", 0, {"tr": 3}, 0.012),
        ("slices in turn", 0, {"tr": 3}, None),
        ("plain", 0, {"tr": 20}, None),
        ("plain", 0, {"tr": 0}, None),
        ("plain", 7, {"tr": 0, "vendor": "Philips"}, None),
        ("plain", 700, {"tr": 3}, None),
    ],
)
def test_a_time_that_the_file_does_not_bear_out_is_unknown(order, ticks, header, seconds):
    assert frame_time(order, ticks, **header) == pytest.approx(seconds)


@pytest.mark.parametrize("stored", [True, False], ids=["in the file", "beside it"])
def test_a_continuous_radial_scan_is_timed_by_its_spokes(stored):
    points = spokes(23, 16, 0.5).astype(np.float32)
    np.save("k.npy", points)
    readouts = [
        readout(
            np.full((1, 16), n + 1), n, (), each if stored else None, acquisition_time_stamp=2 * n
        )
        for n, each in enumerate(points)
    ]
    options = {} if stored else {"trajectory": "k.npy"}
    scan = opened(described((8, 8), kind="radial", tr=5), readouts, spokes_per_frame=5, **options)
    assert scan.geometry.frame_time == pytest.approx(0.025) and scan.frames == 4
    assert scan.load_frame(0, 3).kspace[0, :, 0].tolist() == [16, 17, 18, 19, 20]
    assert scan.details["spokes_left_over"] == 3


def motion(share):
    return 3 + np.exp(2j * np.pi * share)


def cine(beats, pause=0, clock=True, **fields):
    """``beats`` are (length in ticks, first of the four lines). Lines follow each other by 3."""
    readouts, trigger = [], 5000
    for length, first in beats:
        for n, since in enumerate(range(0, length, 3)):
            stamp = (trigger + since) * clock
            made = readout(
                LINE * motion(since / length),
                first + n % 4,
                phase=n // 4,
                acquisition_time_stamp=stamp,
                **fields,
            )
            made.physiology_time_stamp[0] = since
            readouts.append(made)
        trigger += length + pause
    return readouts


BEATS = [(300, 0), (240, 4), (348, 8), (288, 12)]


@pytest.mark.parametrize(
    ("timing", "options", "count"),
    [({}, {}, 24), ({"pause": 300}, {"cardiac_phases": 40}, 40), ({"clock": False}, {}, 24)],
)
def test_every_line_lies_at_its_share_of_its_own_beat(timing, options, count):
    scan = opened(described(SIZE, vendor="SIEMENS", gated=24), cine(BEATS, **timing), **options)
    wanted = motion(np.arange(count) / count)[:, None, None, None]
    assert abs(kspace_of(scan) - wanted).max() < 0.02
    assert scan.geometry.gated and scan.geometry.frame_time == pytest.approx(0.75 / count)
    assert not scan.details["warnings"]


def test_odd_beats_are_left_out_and_counted():
    beats = [*BEATS[:2], (150, 8), (510, 8), *BEATS[2:]]
    readouts = cine(beats)
    for each in readouts[180:400]:
        each.data[:] = 100
    scan = opened(described(SIZE, gated=24), readouts)
    assert abs(kspace_of(scan)).max() < 4.01 and not scan.details["warnings"]
    assert scan.details["gating"] == {
        "beats": 6,
        "beats_left_out": 2,
        "beat_s": pytest.approx(0.72, 0.05),
    }


@pytest.mark.parametrize(("odd", "kept"), [(0, False), (2, True)])
def test_an_odd_beat_that_was_not_repeated_is_named_and_kept_for_the_centre(odd, kept):
    beats = [(150 if n == odd else length, first) for n, (length, first) in enumerate(BEATS)]
    scan = opened(described(SIZE, gated=10), cine(beats))
    assert scan.load_frame(0, 3).mask[4 * odd].all() == kept
    assert ("is kept" if kept else "is left out") in scan.details["warnings"][0]


def test_free_running_spokes_go_to_their_nearest_frame():
    readouts = cine([(300, 0), (270, 0), (300, 0), (300, 0)])[:-40]
    points = spokes(len(readouts), 4, 0.5).astype(np.float32)
    radial = [readout(a.data, 0, (), k) for a, k in zip(readouts, points, strict=True)]
    for made, timed in zip(radial, readouts, strict=True):
        made.physiology_time_stamp = timed.physiology_time_stamp
        made.acquisition_time_stamp = timed.acquisition_time_stamp
    frames = list(opened(described((4, 4), kind="radial"), radial, cardiac_phases=10).frames_of(0))
    assert sum(frame.kspace.shape[1] for frame in frames) == len(radial)
    for n, frame in enumerate(frames):
        assert abs(frame.kspace - motion(n / 10)).max() < 0.32


def test_without_ecg_times_the_header_is_overruled_and_the_user_refused():
    readouts = [readout(LINE, **counters) for counters in ORDERS["segmented"][0]]
    scan = opened(described(SIZE, gated=24), readouts)
    assert scan.frames == 5 and "no ECG times" in scan.details["warnings"][0]
    assert scan.geometry.triggered and not scan.geometry.gated
    with pytest.raises(InputError, match="no ECG times"):
        opened(described(SIZE), readouts, cardiac_phases=8)


@settings(derandomize=True, deadline=None, max_examples=30, database=None)
@given(st.integers(4, 40), st.integers(2, 60), st.floats(0, 0.99))
def test_a_line_measured_in_every_phase_reaches_every_frame(phases, count, start):
    share = (np.arange(phases) + start) / phases
    _, frames, weights = gating.spread(np.zeros(phases, int), share, np.full(phases, phases), count)
    assert set(frames) == set(range(count)) and weights.min() > 0
