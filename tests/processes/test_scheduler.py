"""Slices side by side."""

import threading

import pytest

from mri_kfcs.errors import InputError
from mri_kfcs.processes import scheduler, workers
from mri_kfcs.processes.scheduler import side_by_side


class Nearby:
    """A worker that is a thread."""

    def __init__(self, comes_up=True):
        self.comes_up, self.killed = lambda: comes_up, False

    def run(self, work, inputs, threads):
        return work(inputs, lambda: None)

    def kill(self):
        self.killed = True


def doubled(inputs, check_cancelled):
    for job, value in inputs:
        check_cancelled()
        yield job, 2 * value


def jobs_of(count, length, seen=None):
    def inputs(job):
        for value in range(length):
            if seen is not None:
                seen.append(threading.current_thread())
            yield job, value

    return [inputs(job) for job in range(count)]


@pytest.mark.parametrize("crew", [[], [True], [True, False, True], [False]])
def test_every_output_comes_once_and_in_its_jobs_order_and_only_the_caller_reads(crew):
    readers = []
    jobs = jobs_of(5, 40, readers)
    outputs = list(side_by_side(doubled, jobs, list(map(Nearby, crew)), lambda: None))
    for job in range(5):
        assert [value for own, value in outputs if own == job] == list(range(0, 80, 2))
    assert set(readers) == {threading.current_thread()}


def test_reading_stays_a_bounded_way_ahead_of_the_work():
    read, leads, taken = [], [], []

    def work(inputs, check_cancelled):
        for each in inputs:
            taken.append(each)
            leads.append(len(read) - len(taken))
        yield from ()

    list(side_by_side(work, jobs_of(6, 200, read), [Nearby()], lambda: None))
    # Two jobs run, and one more is about to.
    assert len(taken) == 1200 and max(leads) <= 3 * (scheduler._AHEAD + 1)


@pytest.mark.parametrize("where", ["work", "reading", "check_cancelled"])
def test_an_error_anywhere_ends_all_lanes(where):
    def fail(*_):
        raise InputError("broken")

    before, worker = set(threading.enumerate()), Nearby()
    jobs = [*jobs_of(3, 50), map(fail if where == "reading" else tuple, [(3, 0)])]
    work = (lambda inputs, _: map(fail, inputs)) if where == "work" else doubled
    with pytest.raises(InputError, match="broken"):
        list(
            side_by_side(work, jobs, [worker], fail if where == "check_cancelled" else lambda: None)
        )
    assert worker.killed and set(threading.enumerate()) <= before


def test_a_limit_on_threads_limits_the_processes_too(monkeypatch):
    monkeypatch.setattr("mri_kfcs.cores.available_cores", lambda: 6)
    for name in workers.THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    assert [workers.processes_for(jobs) for jobs in (1, 4, 20)] == [1, 4, 6]
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    assert workers.processes_for(20) == 1
    monkeypatch.delenv("NUMBA_NUM_THREADS")
    monkeypatch.setattr("multiprocessing.parent_process", lambda: "a pool")
    assert workers.processes_for(20) == 1
