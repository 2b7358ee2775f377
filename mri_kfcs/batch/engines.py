"""Where the scans run: in local processes, or on a Dask cluster. Outcomes come as they end."""

from __future__ import annotations

import logging
from collections.abc import Generator, Sequence
from concurrent import futures
from contextlib import suppress
from typing import Any

from mri_kfcs.batch.tasks import FAILED, Outcome, Task
from mri_kfcs.batch.worker import close_children, run_isolated
from mri_kfcs.cores import available_threads
from mri_kfcs.errors import InputError, MissingExtraError

Outcomes = Generator[tuple[Task, Outcome], None, None]

_CONNECT_SECONDS = 10
log = logging.getLogger("mri_kfcs")


def run_locally(tasks: Sequence[Task], jobs: int, threads: int | None) -> Outcomes:
    jobs = min(jobs, len(tasks))
    threads = threads or max(available_threads() // jobs, 1)
    pool, pending = futures.ThreadPoolExecutor(jobs), {}
    try:
        for task in tasks:
            pending[pool.submit(run_isolated, task, threads)] = task
        for future in futures.as_completed(pending):
            yield pending[future], future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        while not all(future.done() for future in pending):
            close_children(busy_too=True)
            futures.wait([future for future in pending if not future.done()], 0.2)
        close_children()


def run_on_cluster(tasks: Sequence[Task], address: str, threads: int | None) -> Outcomes:
    """Each of a Dask worker's threads takes one scan at a time, by default on one core."""
    with _connect(address) as client:
        from distributed import as_completed

        if not client.nthreads():
            log.warning("%s has no workers yet; waiting for some", address)
        submitted = client.map(run_isolated, tasks, threads=threads or 1, pure=False)
        pending = dict(zip(submitted, tasks, strict=True))
        try:
            for future in as_completed(submitted, loop=client.loop):
                yield pending[future], _outcome(future, pending[future])
        finally:
            if client.status == "running":
                with suppress(Exception):  # Tidying a cluster that is going away may fail any way.
                    client.cancel(submitted)
                    client.run(close_children, on_error="ignore")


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
