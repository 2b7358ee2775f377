"""A live series, with a background whose jobs run only when the test says so."""

import gc
import weakref
from concurrent.futures import Executor, Future
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mri_kfcs
from mri_kfcs import Frame, Settings, reconstruct
from mri_kfcs.calibration.calibrate import SliceCalibration
from mri_kfcs.calibration.receiver import Receiver
from mri_kfcs.cores import one_blas_thread
from mri_kfcs.filters.gridding import merge_frames
from mri_kfcs.pipeline.arrival import Loaded
from mri_kfcs.pipeline.config import RunConfig, SeriesSetup
from mri_kfcs.pipeline.results import FrameResult, SliceWarning
from mri_kfcs.pipeline.series import ScanReconstructor, SeriesReconstructor
from tests.calibration.test_agreement import other_angles, with_maps
from tests.scans import KY, acquired, edited, heart, only_lines
from tests.support import distance, noise, ser


class Background(Executor):
    def __init__(self):
        self.jobs = []

    def submit(self, work, /, *args):
        self.jobs.append((future := Future(), work, args))
        return future

    def work(self):
        while self.jobs:
            future, work, args = self.jobs.pop(0)
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(work(*args))
                except Exception as error:
                    future.set_exception(error)


def messages(events):
    return [each.message for each in events if isinstance(each, SliceWarning)]


class Played:
    """A scan in a live series. The background catches up after each of the ``busy`` frames."""

    @one_blas_thread()
    def __init__(self, scan, busy=range(99), planes=(), group=1, hurried=False, **settings):
        background = Background()
        config = RunConfig(Settings(**{"preset": "fast", "calibration_frames": 4} | settings))
        series = SeriesReconstructor(
            SeriesSetup(config, at_once=True, background=background),
            SliceCalibration(Receiver.of(scan, 0), config.settings),
        )
        came = [Loaded(frame, time, time in planes) for time, frame in enumerate(scan.frames_of(0))]
        events = []
        for time in range(0, len(came), group):
            events += series.push(came[time : time + group], hurried)
            if time in busy:
                background.work()
        self.early_warnings = messages(events)
        events += series.finish()
        self.warnings = messages(events)
        self.updates = [each for each in events if isinstance(each, FrameResult)]
        self.images = np.array([each.estimate.image for each in self.updates])
        self.provisional = [time for time, each in enumerate(self.updates) if each.provisional]


def jumping(frames, at):
    """A still body that jumps to where there was none."""
    still = mri_kfcs.phantom((32, 40), 1).images
    body = np.zeros((1, frames, 72, 40), np.complex64)
    body[:, :at, 2:34] = still
    body[:, at:, 38:70] = still
    return acquired(mri_kfcs.ImageSeries(body), coils=6), body[0]


@pytest.mark.parametrize(
    "sampling", [{}, {"pattern": "radial"}, {"coils": 14}], ids=["lines", "spokes", "many coils"]
)
def test_images_get_better_from_the_first_frame_until_they_are_like_recons(sampling):
    scan = acquired(heart(14), **sampling)
    truth = scan.load_truth().images[0]
    played = Played(scan)
    wanted = reconstruct(scan, preset="fast", calibration_frames=4).images[0]
    scores = list(map(ser, played.images, truth))
    assert played.provisional == [0, 1, 2, 3] and not played.warnings
    assert 5 < scores[0] < scores[3] - 3
    assert ser(played.images[8:], truth[8:]) > ser(wanted[8:], truth[8:]) - 1.5


@pytest.mark.parametrize("pattern", ["variable-density", "radial"])
def test_without_any_calibration_images_still_come_in_place_and_on_scale(pattern):
    still = mri_kfcs.ImageSeries(mri_kfcs.phantom((45, 51), 1).images.repeat(8, axis=1))
    played = Played(acquired(still, pattern=pattern, acceleration=2), busy=())
    assert played.provisional == [*range(8)]
    image, truth = abs(played.images[-1]), abs(still.images[0, 0])
    # Gridding leaves a haze, so the contrast is compared.
    assert np.corrcoef(image.ravel(), truth.ravel())[0, 1] > 0.95
    assert image.std() == pytest.approx(truth.std(), rel=0.25)


def test_no_image_depends_on_a_later_frame():
    scan = acquired()
    other = edited(scan, lambda frame: replace(frame, kspace=2 * frame.kspace), times=range(3, 10))
    first, second = Played(scan).images, Played(other).images
    assert np.array_equal(first[:3], second[:3]) and distance(first[3], second[3]) > 0.1


def test_a_late_calibration_takes_over_without_a_dip():
    scan = acquired(heart(16))
    late, never = Played(scan, busy=(1, 11)), Played(scan, busy=(1,))
    assert late.provisional == [*range(12)] and never.provisional == [*range(16)]
    for time, truth in enumerate(scan.load_truth().images[0]):
        assert ser(late.images[time], truth) > ser(never.images[time], truth) - 1


@pytest.mark.parametrize("told", [True, False], ids=["by its header", "by its samples alone"])
def test_a_new_plane_is_provisional_and_then_settles_again(told):
    scan, body = jumping(18, at=7)
    played = Played(scan, planes=[7] * told)
    later = played.provisional[4:]
    assert later == [*range(7, 7 + len(later))] and 4 <= len(later) <= 7
    assert ser(played.images[-1], body[-1]) > ser(played.images[6], body[6]) - 2
    if told:
        assert abs(played.images[7, :30]).mean() < 0.4 * abs(played.images[7, 40:]).mean()
        assert not played.warnings


@pytest.mark.parametrize(("planes", "warnings"), [((1, 2, 3), 0), (range(1, 10), 1)])
def test_a_slice_that_never_rests_is_named_once(planes, warnings):
    played = Played(acquired(), planes=planes, method="zero-filled")
    assert sum("moves too often" in each for each in played.warnings) == warnings


def test_hurried_frames_lose_little_and_draw_no_warning():
    scan = acquired(heart(14))
    truth = scan.load_truth().images[0]
    played = Played(scan, hurried=True)
    full, hurried = (ser(each.images[8:], truth[8:]) for each in (Played(scan), played))
    assert full - 3 < hurried < full and not played.warnings
    assert [each.hurried for each in played.updates] == [False] * 2 + [True] * 12


@pytest.mark.parametrize("pattern", ["variable-density", "radial"])
def test_an_update_of_several_frames_uses_the_samples_of_all(pattern):
    still = mri_kfcs.ImageSeries(heart(1).images.repeat(9, axis=1))
    scan = acquired(still, pattern=pattern, acceleration=6, true_maps=True)
    thirds = replace(scan, frames=3, load_frame=lambda _, time: scan.load_frame(0, 3 * time + 2))
    together, alone = Played(scan, group=3), Played(thirds)
    truth = still.images[0, 0]
    assert ser(together.images[-1], truth) > ser(alone.images[-1], truth) + 2
    assert not together.warnings


@given(st.integers(0, 999), st.integers(2, 4))
def test_merged_lines_have_their_newest_samples(seed, count):
    rng = np.random.default_rng(seed)
    masks = rng.random((count, 6, 5)) < 0.4
    kspace = noise(rng, count, 2, 6, 5) * masks[:, None]
    frame = merge_frames(list(map(Frame, kspace, masks)))
    newest = count - 1 - masks[::-1].argmax(axis=0)
    assert np.array_equal(frame.mask, masks.any(axis=0))
    assert np.array_equal(frame.kspace, np.take_along_axis(kspace, newest[None, None], 0)[0])


def wrong_maps():
    return with_maps(acquired(heart(12), true_maps=True), np.conj)


def wrong_trajectory():
    scan = replace(acquired(heart(12), pattern="radial", acceleration=6), noise=None)
    return edited(scan, lambda frame: replace(frame, trajectory=other_angles(frame.trajectory)))


@pytest.mark.parametrize(
    "how", [{}, {"hurried": True}, {"group": 2}, {"busy": ()}], ids=lambda how: str([*how])
)
@pytest.mark.parametrize(
    ("spoilt", "cause"), [(wrong_maps, "maps are wrong"), (wrong_trajectory, "trajectory")]
)
def test_wrong_images_are_named_also_in_haste_or_if_the_scan_ends_first(spoilt, cause, how):
    played = Played(spoilt(), **how)
    assert sum(cause in each for each in played.warnings) == 1
    assert how or played.early_warnings == played.warnings


def test_a_spike_stays_out_of_the_preview_and_is_later_named_by_its_frame():
    def spiked(frame):
        kspace = frame.kspace.copy()
        kspace[:, frame.mask.any(axis=1).argmax(), 9] = 3 * abs(kspace).max()
        return replace(frame, kspace=kspace)

    scan = acquired()
    played = Played(edited(scan, spiked, times=(1, 7)))
    assert distance(played.images[1], Played(scan).images[1]) < 0.1
    assert len(played.warnings) == 1 and "frame 7 " in played.warnings[0]


def test_frames_without_samples_get_an_image_at_any_stage():
    def empty(frame):
        return Frame(0 * frame.kspace, np.zeros_like(frame.mask))

    scan = acquired(heart(12))
    played = Played(edited(scan, empty, times=(0, 2, 4, 9)))
    assert not played.images[0].any() and np.array_equal(played.images[9], played.images[8])
    assert ser(played.images[-1], Played(scan).images[-1]) > 18


def live_scan(scan, series=1):
    """The engine with so many live series at one location, and their background."""
    running, background = ScanReconstructor(), Background()
    config = RunConfig(Settings(preset="fast", calibration_frames=4))
    for index in range(series):
        setup = SeriesSetup(config, index, at_once=True, background=background)
        running.start(setup, 0, Receiver.of(scan, 0))
    return running, background


@pytest.mark.parametrize("planes", [(), (3,)], ids=["one plane", "after a move"])
def test_live_sets_keep_the_phase_between_them(planes):
    ramp = np.linspace(-1, 1, heart().images.shape[-1])
    sets = [heart(12).images, heart(12).images * np.exp(1j * (0.5 + ramp))]
    scans = [acquired(mri_kfcs.ImageSeries(each.astype(np.complex64))) for each in sets]
    running, background = live_scan(scans[0], 2)
    for time in range(12):
        arrivals = [Loaded(scan.load_frame(0, time), time, time in planes) for scan in scans]
        first, second = (list(running[at].push([each]))[-1] for at, each in enumerate(arrivals))
        background.work()
    turned = (second.estimate.image * first.estimate.image.conj()).sum(axis=0)
    assert not second.provisional
    assert np.angle(turned)[12:-12] == pytest.approx(0.5 + ramp[12:-12], abs=0.03)


def test_a_new_plane_has_its_own_calibration_judged():
    full = acquired(heart(12), acceleration=1)
    scan = edited(full, lambda frame: only_lines(frame, KY % 2 == 1), times=range(6, 12))
    assert sum("nothing to calibrate" in each for each in Played(scan, planes=[6]).warnings) == 1


def test_a_plane_that_is_left_keeps_no_image_and_no_frame():
    scan = acquired(heart(9))
    running, background = live_scan(scan)
    left = []
    for time, frame in enumerate(scan.frames_of(0)):
        [result] = running[0].push([Loaded(frame, time, new_plane=time in (3, 6))])
        left += [weakref.ref(frame), weakref.ref(result.estimate.image.base)] * (time < 6)
        background.work()
    gc.collect()
    assert len(left) == 12 and not any(each() is not None for each in left)
