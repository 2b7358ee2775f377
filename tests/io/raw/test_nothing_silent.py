"""No readout is dropped, merged or invented without a word."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mri_kfcs import read, reconstruct
from mri_kfcs.io.raw import gating
from mri_kfcs.io.raw.export import header_of, readouts_of
from mri_kfcs.io.raw.mrd import MrdWriter
from tests.io.raw.scanner import AXIAL, described, opened, spokes
from tests.io.saving import lines, readout, save_twix
from tests.support import distance, kspace_of, noise

pytestmark = pytest.mark.usefixtures("here")
SIZE, SURFACE, NAVIGATOR = (8, 16), 29, 23
SPOT = np.exp(-((np.arange(16)[:, None] - 8) ** 2 + (np.arange(8) - 4) ** 2) / 20)
KSPACE = (SPOT * (3 + 0.1 * noise(0, 3, 1, 16, 8))).astype(np.complex64)
CORONAL = {"read_dir": (1, 0, 0), "phase_dir": (0, 0, -1), "slice_dir": (0, 1, 0)}


def only_warning(scan):
    [warning] = scan.details["warnings"]
    return warning


def with_user(readouts, values, number=0):
    for each, value in zip(readouts, np.resize(values, len(readouts)), strict=True):
        each.idx.user[number] = value
    return readouts


def flagged(readouts, flag, rows=range(6, 11)):
    for each in readouts:
        if each.idx.kspace_encode_step_1 in rows:
            each.set_flag(flag)
    return readouts


@pytest.mark.parametrize(("vendor", "name"), [("SIEMENS", "Idc"), ("", "user[2]")])
def test_a_user_counter_that_repeats_the_lines_parts_sets(vendor, name):
    readouts = lines(KSPACE) + with_user(lines(2 * KSPACE), 7, 2)
    scan = opened(described(SIZE, vendor=vendor), readouts)
    assert np.array_equal([kspace_of(scan, 0), kspace_of(scan, 1)], [KSPACE, 2 * KSPACE])
    assert name in only_warning(scan) and scan.geometry.label(1).set == 1
    merged = read("a.mrd", free_counters="merged")
    assert distance(kspace_of(merged), 1.5 * KSPACE) < 1e-6 and not merged.details["warnings"]


@pytest.mark.parametrize("slower", [True, False])
def test_a_user_counter_may_count_frames(slower):
    readouts = []
    for time in range(6):
        free, known = divmod(time, 3) if slower else divmod(time, 2)[::-1]
        readouts += with_user(lines((time + 1) * KSPACE[:1], repetition=known), free)
    scan = opened(described(SIZE), readouts, free_counters="frames")
    assert np.array_equal(kspace_of(scan), [n * KSPACE[0] for n in range(1, 7)])


def test_a_user_counter_that_only_numbers_the_lines_is_merged_and_named():
    scan = opened(described(SIZE), with_user(lines(KSPACE), np.arange(48)))
    assert np.array_equal(kspace_of(scan), KSPACE) and "user[0] varies" in only_warning(scan)
    by_frame = with_user(lines(KSPACE), np.arange(48) // 16)
    assert not opened(described(SIZE), by_frame).details["warnings"]


def test_frames_that_no_counter_tells_apart_are_named():
    readouts = [each for frame in KSPACE for each in lines(frame[None])]
    assert only_warning(opened(described(SIZE), readouts)).startswith("32 of 48 readouts repeat")


def test_image_lines_with_the_surface_coil_flag_are_used_and_a_prescan_is_not():
    prescan = flagged(lines(np.ones((1, 1, 16, 4))), SURFACE, range(16))
    scan = opened(described(SIZE), prescan + flagged(lines(KSPACE), SURFACE))
    assert np.array_equal(kspace_of(scan), KSPACE)
    assert only_warning(scan).startswith("15 image lines are flagged")
    alike = flagged(lines(np.ones((1, 1, 16, 8))), SURFACE, range(16))
    scan = opened(described(SIZE), alike + lines(KSPACE))
    assert np.array_equal(kspace_of(scan), KSPACE) and "left out" in only_warning(scan)


def test_central_lines_under_another_flag_are_named():
    scan = opened(described(SIZE), flagged(lines(KSPACE), NAVIGATOR))
    assert "wrongly flagged as navigator" in only_warning(scan)


@pytest.mark.parametrize("flag", [NAVIGATOR, 24, 26, 27, 28, 31])
def test_image_lines_under_any_flag_are_named_and_true_navigators_are_not(flag):
    tall = np.repeat(KSPACE, 4, axis=2)
    for rows, words in ((range(28, 36), "centre of k-space"), (range(5, 9), "4 lines that the")):
        assert words in only_warning(opened(described((8, 64)), flagged(lines(tall), flag, rows)))
    tall[:, :, 1::2] = 0
    navigators = [readout(tall[0, :, 32], line, [flag]) for line in (1, 32, 33)]
    assert not opened(described((8, 64)), navigators + lines(tall)).details["warnings"]


def test_twix_names_its_gain_lines_and_a_table_that_moves():
    def gain(block):
        if block.mdh.Counter.Lin == 8:
            block.add_flag("RAWDATACORRECTION")

    def table(block, step):
        block.mdh.PTABPosZ = -1_040_000 + step * block.mdh.Counter.Phs

    save_twix("a.dat", KSPACE, change=gain)
    assert "3 image lines are flagged" in only_warning(read("a.dat"))
    assert distance(kspace_of(read("a.dat")), KSPACE) < 1e-5
    save_twix("b.dat", KSPACE, change=lambda block: table(block, 20_000))
    assert "the table moved" in only_warning(read("b.dat"))
    save_twix("c.dat", KSPACE, change=lambda block: table(block, 15))
    assert not read("c.dat").details["warnings"]


def test_an_only_slice_that_stops_at_the_centre_is_named_and_partial_fourier_is_not():
    tall = np.repeat(KSPACE, 4, axis=2)
    assert not opened(described((8, 64)), lines(tall[:, :, :37])).details["warnings"]
    assert "end at the centre" in only_warning(opened(described((8, 64)), lines(tall[:, :, :34])))


def test_a_radial_slice_with_too_few_spokes_is_named():
    paths = spokes(8, 16, 0.5).astype(np.float32)
    readouts = [
        readout(np.ones((1, 16)), n, trajectory=paths[n], slice=number, phase=time)
        for number, count in enumerate((8, 4))
        for n, time in np.ndindex(count, 2)
    ]
    scan = opened(described((16, 16), kind="radial"), readouts)
    assert "as few as 4 readouts in slice 1, and 8" in only_warning(scan)


def test_the_frames_clock_runs_on_through_midnight():
    readouts = lines(KSPACE, "repetition")
    for each in readouts:
        each.acquisition_time_stamp = 400 * (each.idx.repetition - 2) % (400 * 86_400)
    scan = opened(described(SIZE, vendor="SIEMENS"), readouts)
    assert np.allclose(np.diff(scan.geometry.stamps.clock), 1)


@pytest.mark.parametrize(
    ("part", "words"),
    [
        (np.s_[:, :, :7], "centre of k-space is missing in slice 1"),
        (np.s_[:, :, ::2], "as few as 8 lines were measured in slice 1, and 16"),
        (np.s_[:1], "frames 1, 2 of slice 1, which stopped early"),
        (np.s_[::2], "frame 1 of slice 1; those"),
    ],
)
def test_a_slice_that_was_cut_short_is_named_if_it_is_wanted(part, words):
    short = np.zeros_like(KSPACE)
    short[part] = KSPACE[part]
    assert words in only_warning(opened(described(SIZE), lines(KSPACE) + lines(short, slice=1)))
    assert not read("a.mrd", slice=0).details["warnings"]


def test_slices_that_were_never_measured_are_counted():
    document = described(SIZE, more="<slice><maximum>2</maximum></slice>")
    assert "states 3 slices, but the data have 1" in only_warning(opened(document, lines(KSPACE)))


@pytest.mark.parametrize("moved", [CORONAL, AXIAL | {"position": (0, 0, 30)}])
def test_a_plane_that_moves_is_named_and_each_part_is_placed(moved):
    later = lines(KSPACE, **moved)
    wanted = opened(described(SIZE), later).geometry.affine
    scan = opened(described(SIZE), lines(KSPACE, **AXIAL)[:16] + later[16:])
    assert "first at frame 1" in only_warning(scan)
    part = read("a.mrd", frames="1:")
    assert np.allclose(part.geometry.affine, wanted) and not part.details["warnings"]
    assert not np.allclose(scan.geometry.affine, wanted)
    mixed = lines(KSPACE, **AXIAL)[:40] + later[40:]
    assert "different planes" in opened(described(SIZE), mixed).details["warnings"][0]


def test_the_table_moves_the_images_and_a_move_within_the_scan_is_named():
    table = "<relativeTablePosition><x>1</x><y>2</y><z>-90</z></relativeTablePosition>"
    more = f"<measurementInformation>{table}</measurementInformation><encoding>"
    moved = opened(described(SIZE).replace("<encoding>", more), lines(KSPACE, **AXIAL))
    wanted = opened(described(SIZE), lines(KSPACE, position=(1, 2, -90), **AXIAL))
    assert np.allclose(moved.geometry.affine, wanted.geometry.affine)
    readouts = lines(KSPACE)[:16] + lines(KSPACE, patient_table_position=(0, 0, 50))[16:]
    assert "the table moved" in only_warning(opened(described(SIZE), readouts))
    assert "the table at 0, 0, 50 mm" in only_warning(read("a.mrd", frames="1:"))


@pytest.mark.parametrize(
    ("more", "pixel"),
    [
        ("sKSpace.dPhaseOversamplingForDialog = 0.3\n", 10),  # The lines make it a third.
        ("sKSpace.dPhaseOversamplingForDialog = 0.3\nflPhaseOS = 0.5\n", 10),
    ],
    ids=["by the lines", "as stated"],
)
def test_twix_phase_oversampling_is_the_scanners_and_not_the_dialogs(more, pixel):
    slab = "sSliceArray.asSlice[0]"
    save_twix(
        "a.dat",
        np.ones((1, 1, 64, 48)),
        f"{more}{slab}.dReadoutFOV = 480\n{slab}.dPhaseFOV = 480\n",
    )
    scan = read("a.dat")
    assert scan.grid == (72 if "flPhaseOS" in more else 64, 48) and scan.shape[2:] == (48, 48)
    assert scan.geometry.voxel_size[:2] == pytest.approx((pixel, pixel))


def test_discarded_samples_do_not_decide_the_trajectorys_unit():
    points = spokes(5, 16, 0.5).astype(np.float32)
    spoilt = np.concatenate([points, 3 * points[:, :1]], axis=1)
    readouts = [readout(np.ones((1, 17)), 0, (), each, discard_post=1) for each in spoilt]
    frame = opened(described((8, 8), kind="radial"), readouts).load_frame(0, 0)
    assert np.allclose(frame.trajectory, points, atol=1e-6)


def test_a_siemens_scan_is_exported_with_its_sign_and_its_directions():
    scan = opened(described(SIZE, vendor="SIEMENS"), lines(KSPACE, **CORONAL))
    assert all(np.allclose(r.head["phase_dir"], (0, 0, -1)) for r in readouts_of(scan))
    writer = MrdWriter(Path("b.h5"), header_of(scan))
    writer.extend(readouts_of(scan))
    writer.close()
    assert np.allclose(read("b.h5").geometry.affine, scan.geometry.affine)


def level(share):
    return 2 + np.cos(2 * np.pi * share + 1)


def real_time(frames=12, slices=1):
    """One beat of 12 frames for each slice. A frame has all lines, and the level of its middle."""
    readouts = []
    for number, time, line in np.ndindex(slices, frames, 16):
        data = (1 + number) * level((time + 0.5) / 12) * KSPACE[0, :, line]
        since = 2 * (16 * time + line) + 1
        made = readout(data, line, phase=time, slice=number)
        made.physiology_time_stamp[0] = since
        made.acquisition_time_stamp = 1000 * (1 + number) + since
        readouts.append(made)
    return readouts


def test_a_real_time_cine_is_gated_by_interpolating_its_images():
    scan = opened(described(SIZE, vendor="SIEMENS", gated=20), real_time(slices=2))
    assert (scan.frames, scan.shape[1], scan.details["gating"]["interpolated_from"]) == (12, 20, 12)
    result = reconstruct(scan, method="zero-filled")
    found = np.linalg.norm(result.images, axis=(2, 3)) / np.linalg.norm(KSPACE[0])
    assert distance(found, np.outer([1, 2], level(np.arange(20) / 20))) < 0.02
    assert result.geometry.gated and result.geometry.frame_time == pytest.approx(0.048, rel=0.01)
    assert not result.report["causal"] and not result.report["warnings"]
    part = reconstruct("a.mrd", method="zero-filled", slice=1, frames="15:")
    assert distance(part.images, result.images[1:, 15:]) < 1e-6 and not part.geometry.gated
    assert read("a.mrd", cardiac_phases=6).interpolation is None


@given(st.integers(3, 40), st.integers(2, 60), st.floats(0, 0.99), st.floats(0.01, 0.3))
def test_interpolation_keeps_a_still_image(frames, count, start, step):
    cine = gating.Cine(np.arange(frames), start + step * np.arange(frames), np.ones(frames, bool))
    weights, whole = cine.weights(count)
    assert np.allclose(weights.sum(axis=1), 1) and weights.min() >= 0
    assert whole or frames * step < 1


@pytest.mark.parametrize(
    ("second", "words"),
    [
        ({"set": 1, **AXIAL}, "2 sets or contrasts"),
        ({"slice": 1, **CORONAL}, "not one even stack"),
    ],
)
def test_nifti_alone_warns_of_what_it_cannot_place(run, second, words):
    opened(described(SIZE), lines(KSPACE, **AXIAL) + lines(KSPACE, **second))
    common = "recon", "a.mrd", "--method", "zero-filled", "--report", "a.json"
    assert words in run(*common, "-o", "a.nii").succeeded().err
    assert words in json.loads(Path("a.json").read_text())["warnings"][0]
    assert not run(*common, "-o", "a.nii", "--slice", 1, "-q").succeeded().err
    assert not run(*common, "-o", "a.npy", "-q").succeeded().err


def test_missed_heartbeats_keep_their_time_in_the_report(run):
    readouts = lines(np.tile(KSPACE, (2, 1, 1, 1)), "repetition")
    for each in readouts:
        each.acquisition_time_stamp = 400 * (5, 6, 7, 9, 10, 11)[each.idx.repetition]
    opened(described(SIZE, vendor="SIEMENS"), readouts)
    said = run("recon", "a.mrd", "--method", "zero-filled", "-o", "a.nii", "--report", "a.json")
    assert "not evenly 1 s apart" in said.succeeded().err
    assert json.loads(Path("a.json").read_text())["input"]["frame_clock_s"] == [[0, 1, 2, 4, 5, 6]]
