"""In a stream, the maps are learned again while images go on coming."""

import threading

import numpy as np

import mri_kfcs
from mri_kfcs.calibration.calibrate import SliceCalibration
from mri_kfcs.calibration.receiver import Receiver
from mri_kfcs.pipeline.config import RunConfig
from mri_kfcs.pipeline.slice import SliceStream
from tests.support import ser, wait_until


def test_images_come_during_a_recalibration_and_are_better_after_it():
    still = mri_kfcs.phantom((32, 40), 1).images
    body = np.zeros((1, 20, 72, 40), np.complex64)
    body[:, :4, 2:34], body[:, 4:, 38:70] = still, still
    scan = mri_kfcs.simulate(mri_kfcs.ImageSeries(body), acceleration=3, coils=6)
    settings, go = mri_kfcs.Settings(preset="fast", calibration_frames=3), threading.Event()

    class Slow(SliceCalibration):
        def again(self, frames):
            assert go.wait(180)
            return super().again(frames)

    place = Slow(Receiver(scan.coils, scan.grid), settings)
    stream, threads = (
        SliceStream(place, RunConfig(settings), None, streamed=True),
        set(threading.enumerate()),
    )
    stale = [each for time in range(16) for each in stream.push(scan.load_frame(0, time))]
    assert len(stale) == 16 and stale[4].estimate.abrupt
    go.set()
    # The kernels' helpers are daemons, and stay.
    wait_until(lambda: all(each.daemon for each in set(threading.enumerate()) - threads))
    [fresh] = stream.push(scan.load_frame(0, 16))
    assert stream.estimated()["recalibrations"] == 1
    assert ser(fresh.estimate.image, body[0, 16]) > ser(stale[-1].estimate.image, body[0, 15]) + 3
