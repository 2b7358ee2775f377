"""Worker processes that take whole slices, since threads would wait for Python's lock.

Each is a fresh interpreter, not a fork, so it is safe beside a window or a notebook, and the
calling script is not run again. It reads no scan: it asks for each input, and answers with each
output.
"""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import traceback
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from importlib import import_module
from pathlib import Path
from typing import IO, Any

from mri_kfcs.cores import THREAD_VARIABLES, available_threads, thread_limit
from mri_kfcs.errors import KfcsError

# A job's work: from its inputs, and a function to call now and then, to its outputs.
Work = Callable[[Iterator[Any], Callable[[], None]], Iterator[Any]]

# Each process takes about 300 MB, and one reader cannot feed more.
MOST_PROCESSES = 8
# Bytes from which a file probably has several slices.
_LARGE_FILE = 2**27
_READY, _HUNGRY, _OUTPUT, _DONE, _FAILED = range(5)
_running: ContextVar[list[Worker] | None] = ContextVar("workers", default=None)


class WorkerEndedError(KfcsError):
    """A worker has gone in the middle of a job."""


def processes_for(jobs: int) -> int:
    """Count the processes, this one included, that so many jobs can keep busy.

    A process of someone's own pool stays alone, since its siblings have the other cores.
    """
    if multiprocessing.parent_process() or getattr(sys, "frozen", False):
        return 1
    return min(jobs, available_threads(), MOST_PROCESSES)


@contextlib.contextmanager
def workers(processes: int) -> Iterator[list[Worker]]:
    """Give workers, so that there are so many processes with this one.

    Those of an enclosing block are taken over, since they have had more time to load.
    """
    if (outer := _running.get()) is not None:
        _resize(outer, processes)
        yield outer
        return
    with new_workers(processes) as started:
        token = _running.set(started)
        try:
            yield started
        finally:
            _running.reset(token)


def early_worker(file: str) -> contextlib.AbstractContextManager[list[Worker]]:
    """For a large file, a worker that loads while that is opened. A later block takes it over."""
    try:
        large = Path(file).stat().st_size >= _LARGE_FILE
    except (OSError, ValueError):
        large = False
    return workers(processes_for(2 if large else 1))


@contextlib.contextmanager
def new_workers(processes: int) -> Iterator[list[Worker]]:
    """Likewise, but always start them. They end with the block."""
    started: list[Worker] = []
    try:
        _resize(started, processes)
        yield started
    finally:
        _resize(started, 1)


def _resize(crew: list[Worker], processes: int) -> None:
    while len(crew) >= processes:
        crew.pop().close()
    with contextlib.suppress(OSError):  # This process can do all the work itself.
        while len(crew) < processes - 1:
            crew.append(Worker())


class Worker:
    """One process, which runs one job at a time. Only ``kill`` may come from a second thread."""

    def __init__(self) -> None:
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={
                **os.environ,
                **dict.fromkeys(THREAD_VARIABLES, "1"),
                "NUMBA_NUM_THREADS": str(available_threads()),
                "PYTHONPATH": os.pathsep.join(each or os.curdir for each in sys.path),
            },
        )

    def comes_up(self) -> bool:
        """Wait until it has loaded. False if it has ended instead."""
        try:
            return bool(pickle.load(self._process.stdout) == _READY)
        except (OSError, ValueError, EOFError, pickle.UnpicklingError):
            return False

    def run(self, work: Work, inputs: Iterator[Any], threads: int) -> Iterator[Any]:
        """The outputs of ``work`` over there, on so many threads. What it raises is raised here."""
        kind, content = self._exchange((work, threads))
        while kind != _DONE:
            if kind == _FAILED:
                raise content
            if kind == _OUTPUT:
                yield content
                kind, content = self._exchange()
            else:
                kind, content = self._exchange(next(inputs, None))

    def kill(self) -> None:
        """End it at once. It has written nothing that could be left half done."""
        self._process.kill()

    def close(self) -> None:
        self.kill()
        self._process.wait()
        for pipe in (self._process.stdin, self._process.stdout):
            with contextlib.suppress(OSError):
                pipe.close()

    def _exchange(self, *messages: Any) -> Any:
        """Send these, and receive one."""
        try:
            for each in messages:
                _send(self._process.stdin, each)
            return pickle.load(self._process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            raise WorkerEndedError(
                "a worker process was ended, probably for want of memory; "
                "set NUMBA_NUM_THREADS=1 to take one slice at a time"
            ) from error


def _send(pipe: IO[bytes], message: Any) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def _serve() -> None:
    """Be a worker, until the parent's end of a pipe closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    source, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints must not get among the answers.
    import_module("mri_kfcs.pipeline.series")  # The solver, which takes seconds to load.

    def ask() -> Any:
        _send(answers, (_HUNGRY, None))
        return pickle.load(source)

    _send(answers, _READY)
    while True:
        work, threads = pickle.load(source)
        try:
            with thread_limit(threads):
                for output in work(iter(ask, None), lambda: None):
                    _send(answers, (_OUTPUT, output))
        except Exception as error:
            error.add_note(f"In a worker process:\n{traceback.format_exc()}")
            _send(answers, (_FAILED, error))
        else:
            _send(answers, (_DONE, None))


if __name__ == "__main__":
    _serve()
