"""Images that do not explain their data get one warning, and right ones get none."""

from dataclasses import replace

import numpy as np
import pytest

from mri_kfcs import ImageSeries, reconstruct
from tests.io.raw.scanner import described, messages
from tests.io.saving import lines
from tests.scans import GRID, KY, acquired, edited, heart, only_lines
from tests.server.peer import CLOSE, Peer
from tests.server.test_server import serving
from tests.support import kspace_of


def short(**sampling):
    return acquired(heart(6), **sampling)


def with_maps(scan, change):
    return replace(scan, load_maps=lambda index: change(scan.load_maps(index)))


def even_lines():
    return edited(short(acceleration=1), lambda frame: only_lines(frame, KY % 2 == 0))


def warning_of(scan, caplog, **options):
    """The only one, which must be in the log too."""
    (warning,) = reconstruct(scan, **options).report["warnings"]
    assert caplog.messages == [f"{scan.source}: {warning}"]
    return warning


@pytest.mark.parametrize(
    "change",
    [np.conj, lambda maps: maps[:, ::-1], lambda maps: maps[[1, 0, 2, 3]]],
    ids=["conjugated", "flipped", "two coils swapped"],
)
@pytest.mark.parametrize("options", [{}, {"preset": "fast"}, {"smooth": True}], ids=str)
def test_wrong_maps_are_named(caplog, change, options):
    warning = warning_of(with_maps(short(true_maps=True), change), caplog, **options)
    assert "coil maps are wrong" in warning and "--maps" in warning


def test_wrong_maps_are_named_in_a_single_frame_without_a_noise_scan(caplog):
    scan = replace(with_maps(short(true_maps=True), np.conj), frames=1, noise=None)
    assert "coil maps are wrong" in warning_of(scan, caplog)


def test_one_warning_names_all_the_slices_in_doubt(caplog):
    scan = acquired(ImageSeries(heart(6).images.repeat(3, axis=0)), true_maps=True)
    maps = [scan.load_maps(0).conj(), scan.load_maps(1), scan.load_maps(2).conj()]
    warning = warning_of(replace(scan, load_maps=maps.__getitem__), caplog, preset="fast")
    assert warning.startswith("in slices 0, 2, ")


def other_angles(points):
    """The golden angle of a whole turn, where that of half a turn was used."""
    turns = np.exp(1j * np.radians(137.51 - 111.25) * np.arange(len(points)))[:, None]
    turned = (points[..., 0] + 1j * points[..., 1]) * turns
    return np.stack([turned.real, turned.imag], axis=-1).astype("f4")


@pytest.mark.parametrize("true_maps", [False, True])
@pytest.mark.parametrize(
    "change", [lambda points: points[::-1], other_angles], ids=["order", "angles"]
)
def test_a_wrong_trajectory_is_named(caplog, change, true_maps):
    scan = short(pattern="radial", acceleration=6, true_maps=true_maps)
    wrong = edited(scan, lambda frame: replace(frame, trajectory=change(frame.trajectory)))
    assert "trajectory" in warning_of(replace(wrong, noise=None), caplog, preset="fast")


def test_a_scan_with_nothing_to_calibrate_from_says_so(caplog):
    assert "nothing to calibrate" in warning_of(even_lines(), caplog, preset="fast")


def test_a_servers_client_is_warned_once(here):
    scan = described(GRID[::-1]), lines(kspace_of(even_lines()))
    with serving() as port, Peer(port) as peer:
        peer.send(messages(*scan), CLOSE).read()
    assert len(peer.pictures) == 6
    assert sum("nothing to calibrate" in text for text in peer.texts) == 1


@pytest.mark.parametrize("snr", [0, 100])
@pytest.mark.parametrize(
    "sampling", [{}, {"true_maps": True}, {"pattern": "radial"}, {"view": 0.75}], ids=str
)
def test_right_scans_get_no_warning_at_any_noise_level(caplog, snr, sampling):
    scan = short(snr=snr, **sampling)
    assert not reconstruct(scan).report["warnings"]
    assert not reconstruct(replace(scan, noise=None), preset="fast").report["warnings"]
    assert not caplog.messages


def test_the_misfit_is_about_one_where_the_model_is_right():
    scan = short(true_maps=True)
    right, wrong = (reconstruct(s).report["misfit"] for s in (scan, with_maps(scan, np.conj)))
    assert len(right) == 6 and min(right) > 0.5 and max(right) < 1.5 and min(wrong) > 5


def test_given_delays_that_the_spokes_contradict_are_warned_of(caplog):
    scan = short(pattern="radial", acceleration=2, delay_x=0.9, delay_y=-0.3)
    options = {"method": "zero-filled", "gradient_delays": "0.9,-0.3,0"}
    assert not reconstruct(scan, **options).report["warnings"]
    options["gradient_delays"] = "0.6,-0.3,0"
    assert "delays of 0.9,-0.3,0," in warning_of(scan, caplog, **options)


@pytest.mark.parametrize("noise_scan", [True, False])
def test_a_given_noise_level_far_above_the_scans_is_warned_of(caplog, noise_scan):
    scan = short(acceleration=2, snr=20)
    scan = scan if noise_scan else replace(scan, noise=None)
    own = reconstruct(scan, method="sense").report["estimated"][0]["noise_std"]
    assert not reconstruct(scan, method="sense", noise_std=2 * own).report["warnings"]
    assert "too smooth" in warning_of(scan, caplog, method="sense", noise_std=5 * own)


def test_each_slice_is_named_with_its_own_causes_and_all_of_them():
    scan = acquired(ImageSeries(heart(12).images.repeat(2, axis=0)), true_maps=True)

    def load_frame(index, time):
        frame = scan.load_frame(index, time)
        kspace = frame.kspace.copy()
        if index == 1 and time == 3:
            kspace[:, frame.mask.any(axis=1).argmax(), 9] = 3 * abs(kspace).max()
        return replace(frame, kspace=kspace[::-1] if index == 0 or time > 5 else kspace)

    report = reconstruct(replace(scan, load_frame=load_frame), corrections=False).report
    found = [(each["slice"], each["frames"]) for each in report["slice_warnings"]]
    assert found == [(0, [0, 1, 2, 3]), (1, [3]), (1, [6, 7, 8, 9])]
    maps, spike = report["warnings"]
    assert maps.startswith("in slices 0, 1, the images do not fit") and "of slice 0)" in maps
    assert spike.startswith("in slice 1, frame 3 ")
