"""Jobs side by side: one at a time in a thread of this process, and one in each worker.

The calling thread reads every input, a few ahead of the work, and gets every output. So readers and
callbacks never meet a second thread, and memory does not grow with the number of jobs.
"""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from mri_kfcs.cores import available_threads, thread_limit
from mri_kfcs.processes.workers import Work, Worker

# Inputs that wait for each job: enough for the frames that a calibration takes in one go.
_AHEAD = 9
# Seconds after which the caller's check_cancelled is called, if nothing else has happened.
_CANCEL_CHECK_SECONDS = 0.05


def side_by_side(
    work: Work,
    jobs: Sequence[Iterator[Any]],
    workers: list[Worker],
    check_cancelled: Callable[[], None],
) -> Generator[Any, None, None]:
    """Run ``work`` on each job, and yield all outputs as they come. A job's own are in order.

    The first exception, from ``check_cancelled`` too, ends all the work.

    Args:
        work: A generator function of a job's inputs. For workers it must be picklable.
        jobs: Each job's inputs, of which none is None.
        workers: The processes that help this one. They are killed afterwards.
        check_cancelled: Called often, in the calling thread. It raises to stop the work.
    """
    if not workers:
        for inputs in jobs:
            yield from work(inputs, check_cancelled)
        return
    board = _Board(work, jobs)
    threads = max(available_threads() // (len(workers) + 1), 1)
    lanes = [threading.Thread(target=board.own_lane, args=(threads,))]
    lanes += [threading.Thread(target=board.workers_lane, args=(each, threads)) for each in workers]
    try:
        for lane in lanes:
            lane.start()
        yield from board.outputs(check_cancelled)
    finally:
        board.stop()
        for each in workers:
            each.kill()
        for lane in filter(threading.Thread.is_alive, lanes):
            lane.join()


class _StoppedError(Exception):
    """Unwinds a lane whose work is no longer wanted."""


@dataclass(eq=False)
class _Job:
    """A job's inputs. ``read`` holds those that were read ahead, and None after the last."""

    inputs: Iterator[Any]
    read: deque[Any] = field(default_factory=deque)
    exhausted: bool = False


class _Board:
    """The state that the calling thread shares with the lanes.

    A lane is a thread that takes one job after another, and runs it here or in its worker.
    """

    def __init__(self, work: Work, jobs: Sequence[Iterator[Any]]) -> None:
        self._work = work
        self._waiting = deque(map(_Job, jobs))
        self._running: list[_Job] = []
        self._outputs: deque[Any] = deque()
        self._error: BaseException | None = None
        self._stopped = False
        self._changed = threading.Condition()

    def outputs(self, check_cancelled: Callable[[], None]) -> Iterator[Any]:
        """For the calling thread: feed the jobs, and give their outputs until all are done."""
        while True:
            check_cancelled()
            with self._changed:
                self._changed.wait_for(self._has_news, _CANCEL_CHECK_SECONDS)
                made = self._outputs
                self._outputs = deque()
                job = self._hungriest()
                error = self._error
                done = self._is_done()
            yield from made
            if error:
                raise error
            if done:
                return
            if job:
                item = next(job.inputs, None)
                with self._changed:
                    job.read.append(item)
                    job.exhausted = item is None
                    self._changed.notify_all()

    def stop(self) -> None:
        with self._changed:
            self._stopped = True
            self._changed.notify_all()

    def own_lane(self, threads: int) -> None:
        with thread_limit(threads):
            self._lane(lambda inputs: self._work(inputs, self._check))

    def workers_lane(self, worker: Worker, threads: int) -> None:
        if worker.comes_up():
            self._lane(lambda inputs: worker.run(self._work, inputs, threads))

    def _lane(self, run: Callable[[Iterator[Any]], Iterator[Any]]) -> None:
        try:
            while job := self._next_job():
                for output in run(self._inputs_of(job)):
                    with self._changed:
                        self._outputs.append(output)
                        self._changed.notify_all()
                with self._changed:
                    self._running.remove(job)
                    self._changed.notify_all()
        except BaseException as error:
            with self._changed:
                self._error = self._error or error
                self._changed.notify_all()

    def _next_job(self) -> _Job | None:
        with self._changed:
            if self._stopped or not self._waiting:
                return None
            self._running.append(self._waiting.popleft())
            self._changed.notify_all()
            return self._running[-1]

    def _inputs_of(self, job: _Job) -> Iterator[Any]:
        def take() -> Any:
            with self._changed:
                self._changed.wait_for(lambda: job.read or self._stopped)
                self._check()
                self._changed.notify_all()
                return job.read.popleft()

        return iter(take, None)

    def _check(self) -> None:
        if self._stopped:
            raise _StoppedError

    def _hungriest(self) -> _Job | None:
        """The job to read for: a running one, or else the next to start."""
        for jobs in (self._running, [self._waiting[0]] if self._waiting else []):
            if hungry := [job for job in jobs if not job.exhausted and len(job.read) < _AHEAD]:
                return min(hungry, key=lambda job: len(job.read))
        return None

    def _is_done(self) -> bool:
        return not (self._running or self._waiting)

    def _has_news(self) -> bool:
        return bool(self._outputs or self._error or self._is_done() or self._hungriest())
