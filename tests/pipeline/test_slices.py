"""A scan's slices, shared among processes."""

import os
import threading
from dataclasses import replace

import numpy as np
import pytest

import mri_kfcs
from mri_kfcs.data import ImageSeries
from mri_kfcs.errors import KfcsError
from mri_kfcs.pipeline import places
from mri_kfcs.processes import scheduler, workers


def test_events_come_out_slice_by_slice():
    end = places.Ended({}, None)
    events = [(1, "b0"), (0, "a0"), (2, "c0"), (1, end), (2, end), (0, "a1"), (0, end)]
    assert list(places.in_order(events)) == sorted(events, key=lambda event: event[0])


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
        with pytest.raises(AttributeError, match="receiver"):
            list(worker.run(places.reconstruct_place, iter(["no place"]), 1))
        worker.comes_up = lambda: True

        def load_frame(*index):
            worker.kill()
            return stack.load_frame(*index)

        with pytest.raises(KfcsError, match=r"a worker process was ended.*NUMBA_NUM_THREADS=1"):
            mri_kfcs.reconstruct(replace(stack, load_frame=load_frame), method="zero-filled")
    with pytest.raises(ProcessLookupError):
        os.kill(worker._process.pid, 0)
