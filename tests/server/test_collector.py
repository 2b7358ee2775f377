"""A stream is sorted as the file of the same scan is, and draws the same warnings."""

import tracemalloc

import numpy as np
import pytest

from mri_kfcs.errors import InputError
from mri_kfcs.io.raw.protocol import parse_header
from mri_kfcs.io.raw.readouts import HEAD, Readout
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.server import checks
from mri_kfcs.server.collector import Collector
from tests.io.raw.scanner import (
    AXIAL,
    BOTH,
    REFERENCE,
    described,
    messages,
    opened,
    spokes,
    two_spaces,
)
from tests.io.raw.test_nothing_silent import (
    CORONAL,
    KSPACE,
    NAVIGATOR,
    SIZE,
    SURFACE,
    flagged,
    with_user,
)
from tests.io.raw.test_time import BEATS, cine
from tests.io.saving import lines, readout
from tests.server.test_scanners import FLAT, ask
from tests.server.test_server import serving
from tests.support import noise

pytestmark = pytest.mark.usefixtures("here")


@pytest.fixture(scope="module")
def port():
    with serving() as port:
        yield port


def streamed(port, readouts):
    return ask(port, FLAT, messages(described(SIZE), readouts))


def test_image_lines_with_the_surface_coil_flag_are_used_and_a_prescan_is_not(port):
    plain = streamed(port, lines(KSPACE))
    prescan = flagged(lines(np.ones((1, 1, 16, 8))), SURFACE, range(16))
    peer = streamed(port, prescan + flagged(lines(KSPACE), SURFACE))
    assert len(plain.pictures) == 3 and np.array_equal(peer.images(), plain.images())
    used, left_out = peer.texts
    assert "15 image lines are flagged for a gain correction" in used and not plain.texts
    assert "16 readouts are flagged" in left_out


def test_central_lines_under_another_flag_are_named(port):
    texts = streamed(port, flagged(lines(KSPACE), NAVIGATOR)).texts
    assert any("wrongly flagged as navigator" in text for text in texts)


def test_a_user_counter_is_named_only_if_it_varies_within_a_frame(port):
    [warning] = streamed(port, with_user(lines(KSPACE), np.arange(48), 2)).texts
    assert "user[2] varies within frames" in warning
    assert not streamed(port, with_user(lines(KSPACE), np.arange(48) // 16)).texts


def test_a_table_that_moves_is_named(port):
    readouts = lines(KSPACE)
    for each in readouts[16:]:
        each.patient_table_position[2] = 30
    [warning] = streamed(port, readouts).texts
    assert "the table moved" in warning


def radial(*counts):
    """So many spokes in each slice."""
    paths = spokes(max(counts), 16, 0.5).astype(np.float32)
    return [
        readout(noise(n, 1, 16), n, trajectory=paths[n], slice=number)
        for number, count in enumerate(counts)
        for n in range(count)
    ]


def without(part):
    kspace = KSPACE.copy()
    kspace[part] = 0
    return kspace


PLAIN = described(SIZE)
RADIAL = described((16, 16), kind="radial")
PRESCAN = flagged(lines(np.ones((1, 1, 16, 8))), SURFACE, range(16))
# Each is a header, its readouts, the options, and words of each warning that it should draw.
SCANS = {
    "plain": (PLAIN, lines(KSPACE) + lines(2 * KSPACE, contrast=1), {}, []),
    "segmented": (
        PLAIN,
        lines(without(np.s_[:, :, 8:])) + lines(without(np.s_[:, :, :8])),
        {},
        [],
    ),
    "repetitions as series": (
        PLAIN,
        lines(KSPACE) + lines(2 * KSPACE, repetition=1),
        {"time_counter": "phase"},
        [],
    ),
    "reference scan": (
        described(SIZE, mode="separate"),
        flagged(lines(2 * KSPACE[:1])[6:11], REFERENCE) + lines(KSPACE),
        {},
        [],
    ),
    "gated": (described((4, 16), gated=6), cine(BEATS) + cine(BEATS, slice=1), {}, []),
    "gated without an ECG": (described(SIZE, gated=6), lines(KSPACE), {}, ["no ECG times"]),
    "gain lines": (PLAIN, flagged(lines(KSPACE), SURFACE), {}, ["15 image lines"]),
    "prescan": (PLAIN, PRESCAN + lines(KSPACE), {}, ["16 readouts are flagged"]),
    "user counter": (PLAIN, with_user(lines(KSPACE), np.arange(48)), {}, ["user[0] varies"]),
    "centre flagged": (PLAIN, flagged(lines(KSPACE), NAVIGATOR), {}, ["centre of k-space"]),
    "uncounted frames": (PLAIN, lines(KSPACE[:1]) * 3, {}, ["32 of 48 readouts repeat"]),
    "two planes in a frame": (
        PLAIN,
        lines(KSPACE, **AXIAL)[:44] + lines(KSPACE, **CORONAL)[44:],
        {},
        ["different planes"],
    ),
    "table moves": (
        PLAIN,
        lines(KSPACE)[:16] + lines(KSPACE, patient_table_position=(0, 0, 50))[16:],
        {},
        ["table moved"],
    ),
    "table off centre": (
        PLAIN,
        lines(KSPACE, patient_table_position=(0, 0, 9)),
        {},
        ["at 0, 0, 9"],
    ),
    "stopped": (
        described(
            SIZE, more="<slice><maximum>2</maximum></slice><phase><maximum>3</maximum></phase>"
        ),
        lines(KSPACE) + lines(KSPACE[:1, :, :10], slice=1),
        {},
        ["4 frames", "3 slices", "frames 1, 2 of slice 1", "as few as 10 lines"],
    ),
    "another space with ACS lines": (
        two_spaces(PLAIN, described((8, 12))),
        lines(KSPACE)[:8]
        + flagged(lines(2 * KSPACE[:1, :, :12], encoding_space_ref=1), BOTH)
        + lines(KSPACE)[8:],
        {},
        ["--encoding-space 1"],
    ),
    "spokes left over": (RADIAL, radial(14, 11), {"spokes_per_frame": 4}, ["last 2 spokes"]),
    "few spokes": (RADIAL, radial(8, 4), {}, ["as few as 4 readouts"]),
}


def collected(document, readouts, **options):
    """A stream's last version of each frame, series by series, and its warnings."""
    said = []
    collector = Collector(
        parse_header("a", document), ReadOptions(**options), 1 << 30, said.append, lambda *_: None
    )
    done = []
    for each in readouts:
        head = np.frombuffer(bytes(each.getHead()), HEAD)[0]
        done += collector.add(Readout(head, each.data, each.traj if each.traj.size else None))
    done += collector.finish()
    again = {each.series for each in done if each.whole}
    final = [each for each in done if each.whole or each.series not in again]
    final.sort(key=lambda each: each.series)
    frames = [collector.framing.partitions(each.readouts)(0) for each in final]
    return frames, {each for each in said if "returns to finished frames" not in each}


def findings(warnings):
    """The remedies differ, since a stream lacks some of a file's options."""
    return sorted(each.split(";")[0] for each in warnings)


@pytest.mark.parametrize("name", SCANS)
def test_a_stream_and_a_file_give_the_same_frames_and_warnings(name):
    document, readouts, options, words = SCANS[name]
    scan = opened(document, readouts, **options)
    frames, warnings = collected(document, readouts, **options)
    stored = [
        each for index in range(scan.slices) for each in scan.frames_of(index) if each.samples
    ]
    for ours, theirs in zip(frames, stored, strict=True):
        assert np.array_equal(ours.kspace, theirs.kspace)
        assert np.array_equal(ours.trajectory, theirs.trajectory)
        assert (ours.calibration is None) == (theirs.calibration is None)
    assert findings(warnings) == findings(scan.details["warnings"])
    assert len(warnings) == len(words)
    assert all(any(word in each for each in warnings) for word in words)


@pytest.mark.parametrize(
    "name", ["plain", "gated", "user counter", "centre flagged", "table moves", "spokes left over"]
)
def test_a_stream_too_long_to_remember_keeps_its_warnings_and_gains_none(monkeypatch, name):
    document, readouts, options, _ = SCANS[name]
    wanted = collected(document, readouts, **options)[1]
    monkeypatch.setattr(checks, "MOST_HEADS", 3)
    monkeypatch.setattr(checks, "BLOCK", 5)
    assert collected(document, readouts, **options)[1] == wanted


def test_a_long_stream_warns_before_it_ends_and_its_memory_stops_growing(monkeypatch):
    monkeypatch.setattr(checks, "MOST_HEADS", 500)
    said = set()
    watch = checks.StreamChecks(parse_header("a", PLAIN), ReadOptions(), said.add)
    head = np.zeros(1, HEAD)[0]
    sizes = []
    tracemalloc.start()
    for number in range(8192):
        head["idx"]["repetition"], head["idx"]["kspace_encode_step_1"] = divmod(number, 16)
        head["patient_table_position"][2] = 30 * (number > 4000)
        watch.add(head, 0)
        if number % 4096 == 4095:
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 4096 * HEAD.itemsize / 10
    assert ["table moved" in each for each in said] == [True]


def test_a_later_spoke_without_a_trajectory_is_refused_in_a_file_and_in_a_stream():
    readouts = [*radial(7), readout(np.ones((1, 16)), 7)]
    with pytest.raises(InputError, match="stores no trajectory"):
        opened(RADIAL, readouts, spokes_per_frame=4).load_frame(0, 1)
    with pytest.raises(InputError, match="stores no trajectory"):
        collected(RADIAL, readouts, spokes_per_frame=4)
