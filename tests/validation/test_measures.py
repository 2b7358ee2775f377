"""Each figure of ``validate``, against what is known of a simulated scan."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import mri_kfcs
from mri_kfcs import Frame, Geometry, ImageSeries, reconstruct, validate
from mri_kfcs.validation.held_out import hold_out
from mri_kfcs.validation.response import blur_of, body_of
from mri_kfcs.validation.runner import part_of
from mri_kfcs.validation.statements import cautions
from tests.scans import acquired, edited, heart
from tests.support import ser

OFF = {"held_out": 0, "spot_frames": 0, "replicas": 0}


def only(test, scan, methods, **options):
    """The results of one test, whose option keeps its default."""
    others = {name: 0 for name in OFF if name != test}
    results = validate(scan, methods=methods, **others | options)
    return results | results["slices"][0] | {"top": results}


def still(frames=14, **sampling):
    """An even disc that does not move."""
    disc = ndimage.gaussian_filter(1.0 * (np.hypot(*np.indices((32, 32)) - 16) < 13), 0.7)
    series = ImageSeries(np.tile(disc, (1, frames, 1, 1)), Geometry((2, 3, 8), frame_time=0.05))
    return mri_kfcs.simulate(series, **{"coils": 3} | sampling)


@pytest.mark.parametrize(
    "sampling",
    [{"view": 0.75}, {"pattern": "radial", "delay_x": 1, "delay_y": 1, "view": 0.8}],
    ids=["phase wrap", "radial with delays and a wide body"],
)
def test_held_out_samples_rank_methods_as_the_truth_does(sampling):
    scan = acquired(noise_correlation=0.4, **sampling)
    methods = ["kfcs", "sense", "zero-filled"]
    found, truth = only("held_out", scan, methods)["top"], scan.load_truth().images
    scores = {name: ser(reconstruct(scan, method=name).images, truth) for name in methods}
    assert sorted(methods, key=found["held_out"].get) == sorted(methods, key=lambda m: -scores[m])
    assert found["noise_alone"] < found["held_out"]["kfcs"] < 0.5 * found["held_out"]["zero-filled"]


def test_a_right_model_leaves_the_noise_and_wrong_maps_far_more():
    """Sharing the views of a still object predicts a line from a copy, which is averaged over the
    coils: that leaves the noise, and at most as much again."""
    scan = still(acceleration=1, snr=40, noise_correlation=0.5)
    right = only("held_out", scan, "view-sharing")["held_out"]
    ratios = np.divide(
        right["methods"]["view-sharing"]["per_frame"], right["noise_alone_per_frame"]
    )
    assert 1 < np.median(ratios) < 2**0.5
    shifted = replace(scan, load_maps=lambda _: np.roll(scan.load_maps(0), 10, axis=1))
    wrong = only("held_out", shifted, "view-sharing")["held_out"]["methods"]["view-sharing"]
    assert np.median(np.divide(wrong["per_frame"], right["noise_alone_per_frame"])) > 2


def test_no_method_sees_a_held_out_sample():
    """With one coil, a method that only keeps its samples predicts zero for all others."""
    found = only("held_out", acquired(coils=1), "zero-filled")["held_out"]
    assert found["methods"]["zero-filled"]["error"] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("pattern", ["variable-density", "tgrappa", "points", "radial"])
def test_a_tenth_is_held_out_and_the_centre_stays(pattern):
    scan = acquired(pattern=pattern)
    holding = hold_out(scan, 0.1, 4)
    assert holding.held == pytest.approx(0.1 * holding.readouts, abs=1)
    for time, (frame, chosen) in enumerate(zip(scan.frames_of(0), holding.chosen, strict=True)):
        assert 0 < part_of(frame, chosen).samples < 0.2 * frame.samples
        if frame.mask is not None:
            reach = 6 if time < 4 else 1
            assert not chosen[24 - reach : 25 + reach, 28].any()
            assert pattern == "points" or (chosen.any(axis=1) == chosen.all(axis=1)).all()


def test_a_readout_is_a_line_either_way_up_or_else_a_point():
    def readouts(mask):
        scan = mri_kfcs.read(np.tile(mask, (12, 1, 1, 1)).astype(np.complex64), centre="middle")
        return hold_out(scan, 0.1, 0).readouts / 12

    lines = np.outer(np.arange(24) % 2 == 0, np.arange(32) > 7)
    disc = np.hypot(*np.indices((24, 32)) - 12) < 9
    assert [readouts(each) for each in (lines, lines.T, disc)] == [12, 12, disc.sum()]


def test_embedded_acs_lines_stay():
    block = np.repeat((abs(np.arange(48) - 24) < 10)[:, None], 56, axis=1)
    scan = edited(
        acquired(acceleration=1), lambda f: replace(f, calibration=Frame(f.kspace * block, block))
    )
    assert not (np.any(hold_out(scan, 0.3, 0).chosen, axis=0) & block).any()


def test_a_test_that_is_too_kind_says_so():
    moving = hold_out(acquired(), 0.1, 0)
    assert not (moving.fixed or moving.shared)
    first = acquired().load_frame(0, 0)
    repeated = hold_out(edited(acquired(), lambda _: first), 0.1, 0)
    assert repeated.fixed and repeated.shared
    assert repeated.never_measured == pytest.approx(2 / 3)


def test_a_full_scan_passes_the_spots_whole_through_whitening_and_wrap():
    scan = still(acceleration=1, snr=50, noise_correlation=0.6, view=0.75, true_maps=True)
    found = only("spot_frames", scan, "sense")["response"]["methods"]["sense"]
    assert found["per_spot"] == pytest.approx([1] * len(found["per_spot"]), abs=0.05)
    assert max(*found["blur_pixels"], found["blur_frames"]) < 0.5
    assert max(abs(found["left_later"]), found["elsewhere"]) < 0.01


@pytest.mark.parametrize(("noise", "inside"), [(0.01, 1), (0.06, 0)])
def test_the_body_has_the_dim_tissue_within_a_bright_rim_but_no_noise(noise, inside):
    radius = np.hypot(*np.indices((64, 64)) - 32)
    image = np.select([radius < 20, radius < 24], [0.1, 1])
    image[:5, :5] = 0.1  # A streak's end, apart from the body.
    white = np.random.default_rng(0).standard_normal((8, 64, 64, 2)) @ [1, 1j]
    body = body_of(abs(image + noise * white))
    assert body[(radius > 21) & (radius < 23)].all()
    assert body[radius < 16].mean() == pytest.approx(inside, abs=0.1)
    assert not body[radius > 28].any()


def test_view_sharing_delays_the_spots_and_zero_filling_blurs_them_along_y(monkeypatch):
    # One spot alone, since with one coil its ghosts would fall on others a third of the FOV away.
    monkeypatch.setattr("mri_kfcs.validation.response._SPOTS", 1)
    scan = still(16, pattern="tgrappa", acceleration=3, snr=60, coils=1)
    shared = only("spot_frames", scan, "view-sharing")["response"]["methods"]["view-sharing"]
    # Each line is 0, 1 or 2 frames old, so the first frames have a third and two thirds.
    assert shared["response"] == pytest.approx(5 / 6, abs=0.06)
    assert shared["delay_ms"] == pytest.approx(50, abs=2)
    assert shared["blur_ms"] == pytest.approx(50 * 2.355 * (2 / 3) ** 0.5, rel=0.25)
    scan = still(acceleration=4, centre_lines=8, snr=60, coils=1)
    low = only("spot_frames", scan, "zero-filled")["response"]["methods"]["zero-filled"]
    assert low["blur_pixels"][0] < 1 < 2.5 < low["blur_pixels"][1]
    assert low["blur_mm"] == pytest.approx(np.multiply(low["blur_pixels"], [2, 3]))


def test_spots_that_show_too_early_or_fill_the_scan_are_pointed_out():
    scan = still(7, acceleration=4, snr=20)
    found = only("spot_frames", scan, "temporal-tv,sense", tv_weight=0.1, cs_threshold=0.001)
    assert found["response"]["methods"]["sense"]["shown_early"] == pytest.approx(0, abs=1e-3)
    long, early = cautions(found["top"], found)
    assert "last 6 of the 7 frames" in long
    assert early.startswith("temporal-tv") and early.endswith("before they begin.")


@pytest.mark.parametrize(("sigma", "delay"), [(0, 0), (0.8, 0), (1.5, 2)])
def test_a_known_blur_is_found(sigma, delay):
    box = np.repeat([0.0, 1, 0], [8, 6, 12])
    blurred = 0.6 * np.roll(ndimage.gaussian_filter(box, sigma), delay)
    found = blur_of(blurred, box, np.linspace(-2, 4, 61))
    assert found == pytest.approx((2.355 * sigma, delay), abs=0.12)


@pytest.mark.parametrize(("method", "tolerance"), [("view-sharing", 0.07), ("kfcs", 0.25)])
def test_the_snr_is_that_of_repeating_the_scan(method, tolerance):
    first, second = (
        acquired(
            heart(8), pattern="golden", snr=24, noise_correlation=0.4, seed=seed, true_maps=True
        )
        for seed in (0, 1)
    )
    one, other = (abs(reconstruct(each, method=method).images[0]) for each in (first, second))
    spread = ndimage.gaussian_filter(((one - other) ** 2).mean(axis=0) / 2, 1.5) ** 0.5
    wanted = np.median((one.mean(axis=0) / spread)[body_of(one)])
    assert only("replicas", first, method)["snr"][method] == pytest.approx(wanted, rel=tolerance)


def test_the_spots_stay_where_they_are_if_a_pixel_of_the_mask_changes(monkeypatch):
    from mri_kfcs.options.validation import ValidationOptions
    from mri_kfcs.validation import response

    def places(mask):
        monkeypatch.setattr(response, "body_of", lambda _: mask)
        return response.Spots.within(np.ones((4, 64, 64)), range(1, 3), ValidationOptions()).places

    whole = np.ones((64, 64), bool)
    nicked = whole.copy()
    nicked[2, 2] = False
    assert np.array_equal(places(whole), places(nicked))
