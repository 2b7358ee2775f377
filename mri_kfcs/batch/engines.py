"""Where the scans run: on this machine, or on a Dask cluster.

Either way each scan runs in a worker process, so that one which crashes or hangs takes nothing else
with it. Workers are kept for further scans, since starting one takes seconds.
"""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Generator, Sequence
from concurrent import futures
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from mri_kfcs.batch.tasks import FAILED, Outcome, Task
from mri_kfcs.cores import available_threads
from mri_kfcs.errors import InputError, MissingExtraError
from mri_kfcs.processes.workers import Worker, WorkerEndedError

Outcomes = Generator[tuple[Task, Outcome], None, None]

_CONNECT_SECONDS = 10
# Waits are short, since Ctrl-C does not end one on Windows.
_WAIT_SECONDS, _ROLL_CALL_SECONDS = 0.2, 2
log = logging.getLogger("mri_kfcs")
# This process's workers. They belong to the module, since Dask calls only functions.
_lock = threading.Lock()
_idle: set[Worker] = set()
_busy: set[Worker] = set()


@dataclass(frozen=True, kw_only=True)
class Resources:
    """What the scans may use. ``time_limit`` is in seconds, for each scan."""

    jobs: int = 1
    threads: int | None = None
    scheduler: str | None = None
    time_limit: float | None = None


def run_tasks(tasks: Sequence[Task], resources: Resources, trial: bool = False) -> Outcomes:
    """Run the tasks, on this machine or on a Dask cluster, and yield the outcomes as they come.

    A ``trial`` only opens each scan, and does so on this machine.
    """
    if tasks and resources.scheduler and not trial:
        yield from _on_cluster(tasks, resources.scheduler, resources)
    elif tasks:
        yield from _locally(tasks, resources, trial)


def run_isolated(
    task: Task, threads: int, time_limit: float | None = None, trial: bool = False
) -> Outcome:
    """Run one task in a worker process with so many threads, for at most ``time_limit`` seconds."""
    with _lock:
        fitting = (each for each in _idle if each.threads == threads and each.is_alive)
        worker = next(fitting, None) or Worker("mri_kfcs.batch.work", threads)
        _idle.discard(worker)
        _busy.add(worker)
    try:
        outcome: Outcome = worker.call("run_task", task, trial, time_limit=time_limit)
        return outcome
    except TimeoutError:
        cause = f"it was stopped at the time limit of {time_limit:g} s; raise --time-limit"
    except WorkerEndedError as ending:
        cause = f"its worker {ending}; check the file and the free memory"
    finally:
        with _lock:
            _busy.discard(worker)
            _idle.add(worker)
    return Outcome(FAILED, f"{task.entry.path}: {cause}")


def close_workers(busy_too: bool = False) -> None:
    """End this process's idle workers, or all of them."""
    with _lock:
        leaving = [*_idle, *(_busy if busy_too else ())]
        _idle.clear()
    for worker in leaving:
        worker.dismiss()
    for worker in leaving:
        worker.close()


def _locally(tasks: Sequence[Task], resources: Resources, trial: bool) -> Outcomes:
    jobs = min(resources.jobs, len(tasks))
    threads = resources.threads or max(available_threads() // jobs, 1)
    pool = futures.ThreadPoolExecutor(jobs)
    pending = {}
    try:
        for task in tasks:
            pending[pool.submit(run_isolated, task, threads, resources.time_limit, trial)] = task
        while pending:
            ended = futures.wait(pending, _WAIT_SECONDS, futures.FIRST_COMPLETED).done
            for future in [each for each in pending if each in ended]:
                yield pending.pop(future), future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        while not all(future.done() for future in pending):
            close_workers(busy_too=True)
            futures.wait([future for future in pending if not future.done()], _WAIT_SECONDS)
        close_workers()


def _on_cluster(tasks: Sequence[Task], address: str, resources: Resources) -> Outcomes:
    """Run the tasks on a Dask cluster.

    Each of a Dask worker's threads takes one scan at a time, by default on one core.
    """
    with _connect(address) as client:
        limits = {"threads": resources.threads or 1, "time_limit": resources.time_limit}
        submitted = client.map(run_isolated, tasks, pure=False, **limits)
        pending = dict(zip(submitted, tasks, strict=True))
        try:
            for future in _as_they_end(client, submitted, address):
                yield pending[future], _outcome(future, pending[future])
        finally:
            if client.status == "running":
                with suppress(Exception):  # Tidying a cluster that is going away may fail any way.
                    client.cancel(submitted)
                    client.run(close_workers, on_error="ignore")


def _as_they_end(client: Any, submitted: list[Any], address: str) -> Generator[Any, None, None]:
    """Yield the cluster's results as they come.

    It goes on waiting without workers, since a queue may send new ones, but says so.
    """
    from distributed import as_completed

    waiting = as_completed(submitted, loop=client.loop)
    staffed = True
    next_call = 0.0
    while not waiting.is_empty():
        yield from waiting.next_batch(block=False)
        if time.monotonic() > next_call and not waiting.is_empty():
            with suppress(Exception):  # The loss of the scheduler shows in the scans' outcomes.
                before = staffed
                staffed = bool(client.nthreads())
                if before and not staffed:
                    log.warning(
                        "%s has no workers%s; waiting for some, with %d scans to go (Ctrl-C stops)",
                        address,
                        " left" if next_call else " yet",
                        waiting.count(),
                    )
            next_call = time.monotonic() + _ROLL_CALL_SECONDS
        time.sleep(_WAIT_SECONDS)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise MissingExtraError("--scheduler needs Dask; install the [cluster] extra") from error
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"{address}: no Dask scheduler answers there; give the address that it printed, such "
            "as tcp://127.0.0.1:8786"
        ) from error


def _outcome(future: Any, task: Task) -> Outcome:
    try:
        outcome: Outcome = future.result()
    except Exception as error:
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:160]}"
        remedy = "check that it is up, and that its workers have this version of mri-kfcs"
        return Outcome(FAILED, f"{task.entry.path}: the cluster failed ({cause}); {remedy}")
    return outcome
