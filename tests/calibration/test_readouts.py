"""Spikes, interference and the readouts' own gains are taken out, and nothing of the body is."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mri_kfcs import Frame, ImageSeries, reconstruct
from mri_kfcs.calibration.readouts import Readouts
from tests.scans import GRID, abrupt, acquired, edited, heart, scores
from tests.server.peer import CLOSE, Peer
from tests.server.test_scanners import attributes
from tests.server.test_server import OPENING, frames, recon, serving
from tests.support import distance, kspace_of, noise, ser

Y, X = np.indices(GRID)
FOUND = "readout_gain", "readout_phase", "spikes", "interference"


def against_twin(fault, **sampling):
    """The result with a fault, and the dB that its worst frame loses, corrected and not."""
    clean, faulty = acquired(coils=6, **sampling), acquired(coils=6, **sampling, **fault)
    usual, result = scores(reconstruct(clean), clean), reconstruct(faulty)
    plain = reconstruct(faulty, corrections=False)
    assert not any(any(plain.report[name]) for name in FOUND)
    return result, *(max(usual - scores(each, clean)) for each in (result, plain))


@pytest.mark.parametrize("pattern", ["variable-density", "radial", "spiral"])
@pytest.mark.parametrize(
    ("fault", "name", "word"),
    [
        ({"spike_rate": 0.5}, "spikes", "spike"),
        ({"interference": 5}, "interference", "interference"),
    ],
    ids=["spikes", "interference"],
)
def test_noise_that_is_not_white_is_removed_and_named(pattern, fault, name, word):
    result, lost, otherwise = against_twin(fault, pattern=pattern)
    assert lost < 1 and otherwise > lost + 2
    [warning] = result.report["warnings"]
    assert word in warning and "maps" not in warning and any(result.report[name])


@pytest.mark.parametrize("pattern", ["radial", "spiral"])
@pytest.mark.parametrize(
    ("fault", "name"),
    [({"eddy_phase": 0.3}, "readout_phase"), ({"recovery": 0.5}, "readout_gain")],
    ids=["eddy currents", "recovery"],
)
def test_the_gains_of_readouts_through_the_centre_are_taken_out(pattern, fault, name):
    result, lost, otherwise = against_twin(fault, pattern=pattern, true_maps=True)
    assert lost < 0.5 and otherwise > lost + 2
    assert np.median(result.report[name]) > 0.08


def test_the_phases_of_lines_are_partly_taken_out():
    _, lost, otherwise = against_twin({"eddy_phase": 0.4})
    assert otherwise > lost + 1.5


@given(st.integers(0, 999), st.sampled_from([1e-7, 1.0, 1e7]))
def test_gains_are_found_at_any_scale_but_for_what_all_share(seed, scale):
    expected = scale * noise(seed, 3, 8, 32)
    gains = np.exp(0.2 * noise(seed + 1, 8))
    values = expected * gains[:, None] * 2j + 0.01 * scale * noise(seed + 2, 3, 8, 32)
    readouts = Readouts.of(Frame(values, trajectory=np.zeros((8, 32, 2), "f4")), GRID)
    found = readouts.gains(expected)[0]
    assert abs(found).mean() == pytest.approx(1, abs=0.01) and abs(np.angle(found).mean()) < 0.01
    assert np.std(found / gains) < 0.01


def test_a_frames_own_brightness_and_phase_stay_in_its_image():
    course = np.array([1, 1, 1.3, 1.6j, 2j, -2, 1.5, 1], np.complex64)
    images = heart(1).images * course[:, None, None]
    result = reconstruct(
        acquired(ImageSeries(images), pattern="radial", eddy_phase=0.2, true_maps=True)
    )
    found = (result.images * images.conj()).sum(axis=(2, 3)) / (abs(images) ** 2).sum(axis=(2, 3))
    np.testing.assert_allclose(found, 1, atol=0.04)


def tagged(images):
    """Stripes that come in frame 4, and are sharp peaks away from k = 0."""
    images[:, 4:] *= np.cos(np.pi * X / 7) ** 2


def needle_tip(images):
    """One very bright pixel that moves, and has the same power in every line."""
    for time in range(3, 10):
        images[0, time, 15 + 2 * time, 12 + 3 * time] += 8


@pytest.mark.parametrize("change", [lambda images: None, tagged, needle_tip])
def test_what_is_new_in_the_body_is_not_taken_for_a_fault(change):
    images = heart().images.copy()
    change(images)
    scan = acquired(ImageSeries(images), coils=6, snr=40)
    result, plain = reconstruct(scan), reconstruct(scan, corrections=False)
    assert not any(result.report["spikes"]) and not any(result.report["interference"])
    assert min(scores(result, scan) - scores(plain, scan)) > -0.1


def test_no_correction_looks_at_a_later_frame():
    scan = acquired(pattern="radial", true_maps=True, eddy_phase=0.3, interference=4)
    other = edited(scan, lambda frame: replace(frame, kspace=2 * frame.kspace), times=range(5, 10))
    first, second = (reconstruct(each, fixed_maps=True) for each in (scan, other))
    assert first.report["causal"] and np.array_equal(first.images[:, :5], second.images[:, :5])


def test_given_maps_are_not_blamed_for_the_phases_of_arms():
    report = reconstruct(acquired(pattern="spiral", true_maps=True, eddy_phase=0.3)).report
    assert report["causal"] and report["estimated"][0]["maps"] == "given"


@pytest.fixture(scope="module")
def late():
    """Nine frames of pure noise, and then a body."""
    rises = (np.arange(19) >= 9)[:, None, None]
    body = heart(19).images[0, :, 12:36, 14:42]
    kspace = kspace_of(acquired(ImageSeries(body[None]), acceleration=2, snr=200))
    measured = kspace != 0
    return kspace * rises[:, None] + 0.005 * noise(3, *kspace.shape) * measured, body


@pytest.mark.parametrize("method", ["kfcs", "sense", "temporal-tv"])
def test_frames_of_noise_calibrate_nothing(late, method):
    kspace, body = late
    result = reconstruct(kspace, axes="t,coil,y,x", method=method)
    alone = reconstruct(kspace[9:], axes="t,coil,y,x", method=method)
    assert (
        np.array_equal(result.images[:, 9:], alone.images) and ser(alone.images[0], body[9:]) > 12
    )
    assert [each["frame"] for each in result.report["provisional_frames"]] == [*range(9)]
    assert 0 < abs(result.images[:, :9]).max() < 0.05 and not abrupt(result)


def test_they_set_no_scale_for_a_stream(late):
    kspace, _ = late
    with serving(whole_pixels=True) as port, Peer(port) as peer:
        peer.send(OPENING, *frames(kspace), CLOSE).read()
    scale = float(attributes(peer.pictures[-1])["KfcsScale"])
    assert peer.texts == [] and distance(scale * peer.images()[9:], recon(kspace)[9:]) < 0.01


def test_a_scan_of_noise_alone_is_named(late):
    [warning] = reconstruct(late[0][:9], axes="t,coil,y,x", centre="middle").report["warnings"]
    assert "no frame shows signal" in warning


@pytest.mark.parametrize("noise_scan", [True, False], ids=["after the noise scan", "without one"])
def test_a_noisy_channel_is_weighed_down_and_named(noise_scan):
    clean, faulty = (acquired(coils=8, noisy_channel=factor) for factor in (1, 12))
    faulty = faulty if noise_scan else replace(faulty, noise=None)
    usual, weighed, plain = (
        reconstruct(scan, corrections=on)
        for scan, on in ((clean, True), (faulty, True), (faulty, False))
    )
    assert scores(weighed, clean).mean() > scores(usual, clean).mean() - 1.5
    assert scores(weighed, clean).mean() > scores(plain, clean).mean() + 2
    [warning] = weighed.report["warnings"]
    assert warning.startswith("channel 0 has") and not usual.report["warnings"]
