"""A scan's slices, shared among processes."""

import os
import threading
from dataclasses import replace

import numpy as np
import pytest

import mri_kfcs
from mri_kfcs.data import ImageSeries
from mri_kfcs.errors import KfcsError
from mri_kfcs.pipeline.results import FrameResult, SliceEnd
from mri_kfcs.pipeline.scan import in_order, reconstruct_group
from mri_kfcs.processes import scheduler, workers


def test_events_come_out_slice_by_slice():
    ends = [SliceEnd(index, {}) for index in range(3)]
    a0, a1, b0, c0 = (FrameResult(*at, None, 0.0) for at in ((0, 0), (0, 1), (1, 0), (2, 0)))
    events = [b0, a0, c0, ends[1], ends[2], a1, ends[0]]
    assert list(in_order(events)) == [a0, a1, ends[0], b0, ends[1], c0, ends[2]]


@pytest.fixture
def stack(truth):
    images = np.concatenate([truth.images, truth.images[..., ::-1] / 2])[:, :3]
    return mri_kfcs.simulate(ImageSeries(images), acceleration=2, coils=3, true_maps=False)


@pytest.fixture
def all_in_a_worker(monkeypatch):
    monkeypatch.setattr("mri_kfcs.pipeline.scan.processes_for", lambda jobs: 2)
    monkeypatch.setattr(scheduler._Board, "own_lane", lambda *_: None)


def test_a_worker_process_gives_the_same_images_and_report(stack, request):
    alone = mri_kfcs.reconstruct(stack, uncertainty=True)
    request.getfixturevalue("all_in_a_worker")
    calls = []

    def note(frame):
        calls.append((frame.slice, frame.time, threading.current_thread()))

    shared = mri_kfcs.reconstruct(stack, uncertainty=True, on_frame=note)
    np.testing.assert_array_equal(shared.images, alone.images)
    np.testing.assert_array_equal(shared.uncertainty.images, alone.uncertainty.images)
    for key in ("misfit", "estimated", "warnings"):
        assert shared.report[key] == alone.report[key]
    assert calls == [(*at, threading.current_thread()) for at in np.ndindex(2, 3)]


def test_a_workers_error_is_raised_here_and_its_end_is_one_line(stack, all_in_a_worker):
    with workers.workers(2) as (worker,):
        assert worker.comes_up()
        with pytest.raises(ValueError, match="unpack"):
            list(worker.run(reconstruct_group, iter(["no group"]), 1))
        worker.comes_up = lambda: True

        def load_frame(*index):
            worker.kill()
            return stack.load_frame(*index)

        with pytest.raises(KfcsError, match=r"a worker process was ended.*NUMBA_NUM_THREADS=1"):
            mri_kfcs.reconstruct(replace(stack, load_frame=load_frame), method="zero-filled")
    with pytest.raises(ProcessLookupError):
        os.kill(worker._process.pid, 0)
