"""Radial scans as measured: with gradient delays, and a body that is wider than the view."""

from dataclasses import replace

import numpy as np
import pytest

from mri_kfcs import reconstruct
from mri_kfcs.calibration.calibrate import SliceCalibration
from mri_kfcs.calibration.extent import body_grid
from mri_kfcs.calibration.receiver import Receiver
from mri_kfcs.calibration.spokes import delayed, estimate_delays
from mri_kfcs.errors import SettingsError
from mri_kfcs.options.settings import Settings
from tests.scans import GRID, acquired, estimated, heart, scores

DELAYS = 1.2, -0.6, 0.2


def spokes(delays=(0, 0, 0), frames=4, **sampling):
    delays = dict(zip(("delay_x", "delay_y", "delay_xy"), delays, strict=True))
    return acquired(heart(frames), pattern="radial", **delays | sampling)


def with_gains(frames):
    """Each readout with a random size, and a phase that goes with its direction."""
    random, spoilt = np.random.default_rng(0), []
    for frame in frames:
        ends = frame.trajectory[:, -1]
        gains = random.uniform(0.7, 1.3, len(ends)) * np.exp(1j * ends @ [0.5, -0.4])
        spoilt.append(replace(frame, kspace=(frame.kspace * gains[:, None]).astype(np.complex64)))
    return spoilt


@pytest.fixture(scope="module")
def usual():
    result = reconstruct(spokes())
    assert estimated(result, "gradient_delays") == [0, 0, 0]
    return scores(result, spokes())


@pytest.mark.parametrize("delays", [DELAYS, (0.3, 0.3, 0), (-2.4, 1.7, -0.3)])
@pytest.mark.parametrize("sampling", [{}, {"coils": 1}, {"snr": 10}, {"view": 0.7}], ids=str)
def test_delays_are_estimated_and_a_corrected_trajectory_is_left_alone(delays, sampling):
    frames = list(spokes(delays, **sampling).frames_of(0))
    assert estimate_delays(frames) == pytest.approx(delays, abs=0.05)
    assert estimate_delays([delayed(frame, delays) for frame in frames]) == (0, 0, 0)


@pytest.mark.parametrize("delays", [DELAYS, (0, 0, 0)])
def test_the_spokes_gains_do_not_pass_for_delays(delays):
    frames = with_gains(spokes(delays).frames_of(0))
    assert estimate_delays(frames) == pytest.approx(delays, abs=0.02)


def test_the_second_echo_of_spokes_has_its_own_delays():
    shared = SliceCalibration(Receiver(4, GRID), Settings())
    first, second = (shared.first(list(spokes(d).frames_of(0)), 0) for d in ((0.3, 0.3, 0), DELAYS))
    assert first.delays == pytest.approx((0.3, 0.3, 0), abs=0.05) and second.maps is first.maps
    assert second.delays == pytest.approx(DELAYS, abs=0.05)


@pytest.mark.parametrize("true_maps", [False, True])
def test_delays_are_corrected_and_reported(usual, true_maps):
    scan = spokes(DELAYS, true_maps=true_maps)
    result = reconstruct(scan)
    assert estimated(result, "gradient_delays") == pytest.approx(DELAYS, abs=0.05)
    assert scores(result, scan)[-1] > usual[-1] - 1.5 and not result.report["warnings"]


def test_delays_can_be_given_or_turned_off():
    scan = spokes(DELAYS, true_maps=True)
    given, off = (reconstruct(scan, gradient_delays=text) for text in ("1.21, -0.61,0.2", "off"))
    assert estimated(given, "gradient_delays") == [1.21, -0.61, 0.2]
    assert estimated(off, "gradient_delays") == [0, 0, 0]
    assert scores(given, scan).min() > scores(off, scan).max() + 10
    assert "gradient delays of 1.2,-0.6,0.2," in off.report["warnings"][0]


@pytest.mark.parametrize("text", ["1", "0,8", "1,2,3,4", "a,b,c", "1;2;0", "nan,0,0", "99,0,0"])
def test_malformed_delays_are_refused(scan, text):
    with pytest.raises(SettingsError, match="--gradient-delays cannot be"):
        reconstruct(scan, gradient_delays=text)


def test_delays_are_refused_for_lines(scan):
    with pytest.raises(SettingsError, match="for straight radial spokes"):
        reconstruct(scan, gradient_delays="1,1,0")


def test_a_spike_spoils_neither_the_delays_nor_other_frames(usual):
    scan = spokes(DELAYS, spike_frame=1)
    result = reconstruct(scan)
    assert estimated(result, "gradient_delays") == pytest.approx(DELAYS, abs=0.05)
    assert "frame 1 has a spike" in result.report["warnings"][0]
    assert np.delete(scores(result, scan) - usual, 1).min() > -3.25


@pytest.mark.parametrize("coils", [1, 4])
def test_a_body_outside_the_view_leaves_no_streaks_and_the_scale_is_right(coils):
    scan = spokes(view=0.7, coils=coils, acceleration=3 if coils > 1 else 1)
    result, truth = reconstruct(scan), abs(scan.load_truth().images)
    assert result.images.shape == truth.shape and scores(result, scan).min() > 21
    assert np.vdot(truth, abs(result.images)) / np.vdot(truth, truth) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("frames", "sampling"),
    [(8, {}), (8, {"snr": 0}), (8, {"snr": 15, "acceleration": 8}), (1, {"coils": 1})],
    ids=str,
)
def test_the_grid_widens_for_tissue_but_not_for_noise_or_streaks(frames, sampling):
    clear = np.pad(heart(frames).images, [(0, 0), (0, 0), (4, 4), (4, 4)])
    whole = acquired(replace(heart(frames), images=clear), pattern="radial", **sampling)
    assert body_grid(list(whole.frames_of(0)), whole.grid) == whole.grid
    part = spokes(frames=frames, view=0.65, **sampling)
    ratios = np.divide(body_grid(list(part.frames_of(0)), part.grid), GRID)
    assert ratios.min() > 0.85 and ratios.max() < 1.25
