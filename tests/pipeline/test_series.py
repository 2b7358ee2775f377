"""A series that waits for its maps, and tries new ones while images go on coming."""

import numpy as np
import pytest

import mri_kfcs
from mri_kfcs.calibration.calibrate import SliceCalibration
from mri_kfcs.calibration.receiver import Receiver
from mri_kfcs.errors import InputError
from mri_kfcs.pipeline.arrival import Loaded
from mri_kfcs.pipeline.config import RunConfig, SeriesSetup
from mri_kfcs.pipeline.results import FrameResult
from mri_kfcs.pipeline.series import SeriesReconstructor
from tests.pipeline.test_live_series import Background, jumping
from tests.support import ser

SETTINGS = mri_kfcs.Settings(preset="fast", calibration_frames=3)


def series_of(scan, background):
    setup = SeriesSetup(RunConfig(SETTINGS), background=background)
    return SeriesReconstructor(setup, SliceCalibration(Receiver(scan.coils, scan.grid), SETTINGS))


def pushed(series, scan, times):
    events = (each for t in times for each in series.push([Loaded(scan.load_frame(0, t), t)]))
    return [each.estimate for each in events if isinstance(each, FrameResult)]


def test_images_come_during_a_recalibration_and_are_better_after_it():
    scan, body = jumping(20, at=4)
    series = series_of(scan, background := Background())
    stale = pushed(series, scan, range(16))
    assert len(stale) == 16 and stale[4].abrupt
    assert len(background.jobs) == 1  # The second try waits for the first.
    background.work()
    [fresh] = pushed(series, scan, [16])
    assert series.estimated()["recalibrations"] == 1
    assert ser(fresh.image, body[16]) > ser(stale[-1].image, body[15]) + 3


def test_the_error_of_a_trial_is_raised_though_another_is_due(monkeypatch):
    def fail(*_):
        raise InputError("the coils are odd")

    scan, _ = jumping(20, at=4)
    series = series_of(scan, background := Background())
    pushed(series, scan, range(16))
    monkeypatch.setattr(SliceCalibration, "_calibrate", fail)
    background.work()
    monkeypatch.undo()
    with pytest.raises(InputError, match="coils are odd"):
        list(series.finish())


def test_a_prompt_background_adopts_the_maps_that_inline_work_does():
    scan, _ = jumping(14, at=4)
    inline, beside = series_of(scan, None), series_of(scan, background := Background())
    wanted = pushed(inline, scan, range(14))
    for time in range(14):
        found = pushed(beside, scan, [time])
        background.work()
    assert beside.estimated()["recalibrations"] == inline.estimated()["recalibrations"] > 0
    np.testing.assert_array_equal(found[0].image, wanted[-1].image)
