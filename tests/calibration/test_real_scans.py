"""Cartesian scans as scanners deliver them, with no option given."""

from dataclasses import replace

import numpy as np
import pytest

from mri_kfcs import ImageSeries, Scan, coil_maps, reconstruct
from mri_kfcs.calibration.acs import without_spikes
from mri_kfcs.data import Geometry
from tests.scans import GRID, KY, abrupt, acquired, edited, estimated, heart, only_lines, scores
from tests.support import distance, kspace_of, ser


@pytest.fixture(scope="module")
def plain():
    return reconstruct(acquired())


@pytest.fixture(scope="module")
def usual(plain):
    return scores(plain, acquired())


@pytest.fixture(scope="module")
def causal():
    """The scores with the true maps, and so with no look ahead."""
    scan = acquired(true_maps=True)
    return scores(reconstruct(scan), scan)


def test_the_first_frame_is_as_good_as_later_ones(usual, causal):
    assert usual[0] > np.median(usual[1:]) - 1.5 and usual[0] > causal[0] + 3


def test_nothing_looks_further_ahead_than_the_report_says(plain):
    count = estimated(plain, "look_ahead_frames") + 1
    assert count == 8 and "first 8 frames" in plain.report["look_ahead"][0]
    part = reconstruct(replace(acquired(), frames=count))
    np.testing.assert_array_equal(part.images, plain.images[:, :count])


def test_one_coil_does_not_look_ahead():
    scan = acquired(coils=1, acceleration=2)
    whole, part = reconstruct(scan), reconstruct(replace(scan, frames=1))
    assert whole.report["causal"]
    np.testing.assert_array_equal(part.images, whole.images[:, :1])


@pytest.mark.parametrize(
    "scan",
    [
        lambda: acquired(pattern="tgrappa"),
        lambda: acquired(centre_lines=0),
        lambda: edited(acquired(), lambda frame: only_lines(frame, abs(KY) > 8), [9]),
    ],
    ids=["tgrappa", "no fixed centre", "outer lines only"],
)
def test_changing_samples_raise_no_alarm(scan, usual):
    result = reconstruct(scan())
    assert not abrupt(result) and not estimated(result, "recalibrations")
    assert not result.report["warnings"] and estimated(result, "map_sets") == 1
    assert scores(result, scan()).min() > usual.min() - 3


@pytest.mark.parametrize(("time", "smooth"), [(0, False), (3, False), (8, False), (3, True)])
def test_a_spike_spoils_neither_the_maps_nor_other_frames(time, smooth):
    scan = acquired(spike_frame=time)
    result = reconstruct(scan, smooth=smooth)
    assert set(abrupt(result)) <= {time} and not estimated(result, "recalibrations")
    named = [warning.split(" has a spike")[0] for warning in result.report["warnings"]]
    assert named == [f"frame {time}"]
    lost = edited(scan, lambda frame: only_lines(frame, np.zeros(len(KY), bool)), [time])
    without = scores(reconstruct(lost, smooth=smooth), scan)
    assert np.delete(scores(result, scan) - without, time).min() > -2


@pytest.mark.parametrize("pattern", ["variable-density", "radial"])
def test_only_the_readout_with_the_spike_is_left_out(pattern):
    clean, spiked = (acquired(pattern=pattern, spike_frame=t).load_frame(0, 0) for t in (None, 0))
    kept = without_spikes(spiked)
    assert without_spikes(clean).samples == clean.samples
    assert kept.samples == clean.samples - clean.kspace.shape[-1]
    assert np.isin(kept.kspace, clean.kspace).all()


@pytest.fixture(scope="module")
def folded():
    return acquired(view=0.75, coils=6)


def test_a_second_set_of_maps_is_found_only_where_the_body_folds(folded, plain):
    result = reconstruct(folded)
    assert [estimated(each, "map_sets") for each in (result, plain)] == [2, 1]
    assert scores(result, folded).min() > 20 and not result.report["warnings"]


def test_two_given_sets_unfold_what_one_cannot():
    scan = acquired(view=0.75, coils=6, true_maps=True)
    both, one = (
        reconstruct(scan),
        reconstruct(replace(scan, load_maps=lambda i: scan.load_maps(i)[0]), fixed_maps=True),
    )
    assert both.report["causal"] and not both.report["warnings"]
    assert scores(both, scan)[5:].mean() > max(22, scores(one, scan)[5:].mean() + 5)


def test_estimated_maps_can_be_given_back(folded):
    maps = coil_maps(folded)
    assert maps.shape == (1, 2, 6, *folded.grid)
    assert not maps[0, 1, :, folded.grid[0] // 2].any() and maps[0, 1, :, 0].all()
    given = Scan.from_arrays(kspace_of(folded), maps[0])
    np.testing.assert_array_equal(coil_maps(given), maps)
    assert scores(reconstruct(given), folded)[5:].min() > 20


def test_the_phase_of_flow_between_sets_is_true():
    flow = heart(8, flow=100)
    result = reconstruct(acquired(flow))

    def lead(images, name):
        return np.angle(np.sum(images[1] * images[0].conj() * flow.region(name), axis=(1, 2)))

    wanted = lead(flow.images, "aorta")
    assert wanted.max() > 1.5 and abs(lead(result.images, "aorta") - wanted).max() < 0.2
    assert abs(lead(result.images, "liver")).max() < 0.03


def test_sets_keep_a_phase_between_them_that_maps_of_their_own_would_take_up():
    flow = heart(8, flow=100)
    turned = flow.images[:1] * np.exp([0, 1j], dtype="c8")[:, None, None, None]
    first, second = reconstruct(acquired(ImageSeries(turned, flow.geometry)), preset="fast").images
    assert np.angle(np.vdot(first, second)) == pytest.approx(1, abs=0.02)


def test_a_reference_scan_gives_the_maps_but_not_its_contrast(causal):
    other = 3 * abs(heart().images[:, :1]) ** 0.3 * np.exp(1j * KY[:, None] / 8).astype("c8")
    lines = only_lines(acquired(ImageSeries(other), acceleration=1).load_frame(0, 0), abs(KY) <= 8)
    scan = edited(acquired(), lambda frame: replace(frame, calibration=lines), [0])
    result = reconstruct(scan)
    assert result.report["causal"] and estimated(result, "maps") == "from calibration lines"
    assert (scores(result, scan) > causal - 2).all()


def test_nothing_bright_appears_where_given_maps_fade_to_zero():
    scan, (y, x) = acquired(true_maps=True), np.indices(GRID)
    fade = np.clip(np.hypot(y - 16, x - 42) / 5 - 0.3, 0, 1).astype("f4") ** 3
    result = reconstruct(replace(scan, load_maps=lambda index: scan.load_maps(index) * fade))
    found, truth = result.images[0, 3:], heart().images[0, 3:]
    assert abs(found[:, fade < 0.5]).max() < 3 * abs(truth[:, fade < 0.5]).max()
    assert (fade == 0).any() and not found[:, fade == 0].any()
    assert ser(found[:, fade == 1], truth[:, fade == 1]) > 20


def test_the_planes_of_a_volume_share_one_scale_and_one_noise_level():
    images = heart(3).images * np.array([1, 0.3, 0.01], "f4")[:, None, None, None]
    scan = replace(acquired(ImageSeries(images), true_maps=True), noise=None)
    volume, stack = (reconstruct(replace(scan, geometry=Geometry(volume=v))) for v in (True, False))
    for name in ("signal_scale", "noise_std"):
        levels = [each[name] for each in volume.report["estimated"]]
        assert levels == pytest.approx([levels[0]] * 3, rel=1e-3)
    assert levels[0] == pytest.approx(scan.details["noise_std"], rel=0.25)
    scales = [each["signal_scale"] for each in stack.report["estimated"]]
    assert scales[0] > 10 * scales[2]
    assert distance(volume.images[:2], images[:2]) < 1.1 * distance(stack.images[:2], images[:2])
