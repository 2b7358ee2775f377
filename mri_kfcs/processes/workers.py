"""Worker processes: for work on further cores, and for work that may crash or hang.

Each is a fresh interpreter, not a fork, so it is safe beside a window or a notebook, the calling
script is not run again, and a Dask worker may start one. It ends when this process does.
"""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from mri_kfcs.cores import THREAD_VARIABLES, available_threads
from mri_kfcs.errors import KfcsError
from mri_kfcs.processes import child

# A job's work: from its inputs, and a function that raises if it is cancelled, to its outputs.
Work = Callable[[Iterator[Any], Callable[[], None]], Iterator[Any]]

# Each process takes about 300 MB, and one reader cannot feed more.
MOST_PROCESSES = 8
# Bytes from which a file probably has several slices.
_LARGE_FILE = 2**27
_running: ContextVar[list[Worker] | None] = ContextVar("workers", default=None)


class WorkerEndedError(KfcsError):
    """A worker has gone in the middle of a job."""


class Worker:
    """One child process, which does one thing at a time. Another thread may end it.

    Args:
        preload: The module that the child imports at once, while this process goes on. Name it by
            its absolute path to spare the child the import of its package.
        threads: The threads of its kernels and of its BLAS. By default BLAS has one, and
            :meth:`run` sets the kernels' for each job.
    """

    def __init__(self, preload: str = "", threads: int | None = None) -> None:
        self.threads = threads
        self._ready = False
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-m", child.__name__, preload],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={
                **os.environ,
                **dict.fromkeys(THREAD_VARIABLES, str(threads or 1)),
                "NUMBA_NUM_THREADS": str(threads or available_threads()),
                "PYTHONPATH": _import_path(),
            },
        )

    @property
    def is_alive(self) -> bool:
        """Whether it is running, and has not been told to stop."""
        return not self._process.stdin.closed and self._process.poll() is None

    def comes_up(self) -> bool:
        """Wait until it has loaded. Returns False if it has ended instead."""
        with contextlib.suppress(WorkerEndedError):
            self._ready = self._ready or self._exchange()[0] == child.READY
        return self._ready

    def run(self, work: Work, inputs: Iterator[Any], threads: int) -> Iterator[Any]:
        """Run ``work`` in a worker that has come up, on so many threads, and yield its outputs.

        Each input is read here when the work asks for it. What the work raises is raised here.
        """
        kind, content = self._exchange((child.RUN, work, threads))
        while kind != child.DONE:
            if kind == child.OUTPUT:
                yield content
                kind, content = self._exchange()
            else:
                kind, content = self._exchange(next(inputs, None))

    def call(self, function: str, *arguments: Any, time_limit: float | None = None) -> Any:
        """Call a function of the preloaded module, by its name, and return its result.

        What it raises is raised here. If the worker ends instead, ``WorkerEndedError`` says how.
        After ``time_limit`` seconds, not counting its start, it is ended with a ``TimeoutError``.
        """
        overdue = threading.Event()

        def give_up() -> None:
            overdue.set()
            self.close()

        alarm = threading.Timer(time_limit or 0, give_up)
        alarm.daemon = True
        try:
            if self.comes_up() and time_limit:
                alarm.start()
            return self._exchange((child.CALL, function, arguments))[1]
        except WorkerEndedError as error:
            ending = _in_words(self.close())
            raise TimeoutError if overdue.is_set() else WorkerEndedError(ending) from error
        finally:
            alarm.cancel()

    def kill(self) -> None:
        """End it at once. This suits work that writes no file."""
        self._ready = False
        self._process.kill()

    def dismiss(self) -> None:
        """Tell it to clear its unfinished outputs away and leave, without waiting for that."""
        with contextlib.suppress(OSError):
            self._process.stdin.close()
        if not self._ready:
            self.kill()

    def close(self) -> int:
        """Dismiss it, kill it if it does not leave in time, and return its exit status."""
        self.dismiss()
        try:
            self._process.wait(child.GRACE_SECONDS)
        except subprocess.TimeoutExpired:
            self.kill()
        status = int(self._process.wait())
        self._process.stdout.close()
        return status

    def _exchange(self, *messages: Any) -> tuple[int, Any]:
        """Send these messages, and receive one as its kind and its content."""
        try:
            for each in messages:
                child.send(self._process.stdin, each)
            kind, content = pickle.load(self._process.stdout)
        except (OSError, ValueError, EOFError, pickle.UnpicklingError) as error:
            raise WorkerEndedError(
                "a worker process was ended, probably for want of memory; "
                "set NUMBA_NUM_THREADS=1 to do all the work in one process"
            ) from error
        if kind == child.FAILED:
            raise content
        return kind, content


def processes_for(jobs: int) -> int:
    """Count the processes, this one included, that so many jobs can keep busy.

    A process of someone's own pool stays alone, since its siblings have the other cores.
    """
    if multiprocessing.parent_process() or getattr(sys, "frozen", False):
        return 1
    return min(jobs, available_threads(), MOST_PROCESSES)


@contextlib.contextmanager
def new_workers(processes: int, preload: str = "") -> Iterator[list[Worker]]:
    """Start workers, so that there are so many processes with this one, until the block ends.

    Each imports the module ``preload`` before it takes a job.
    """
    started: list[Worker] = []
    try:
        _resize(started, processes, preload)
        yield started
    finally:
        _resize(started, 1, preload)


@contextlib.contextmanager
def workers(processes: int, preload: str = "") -> Iterator[list[Worker]]:
    """As :func:`new_workers`, but take over those of an enclosing block, which have a lead."""
    if (outer := _running.get()) is not None:
        _resize(outer, processes, preload)
        yield outer
        return
    with new_workers(processes, preload) as started:
        token = _running.set(started)
        try:
            yield started
        finally:
            _running.reset(token)


def early_worker(file: str, preload: str = "") -> contextlib.AbstractContextManager[list[Worker]]:
    """If a file is large, start a worker while it is opened. :func:`workers` takes that over."""
    try:
        large = Path(file).stat().st_size >= _LARGE_FILE
    except (OSError, ValueError):
        large = False
    return workers(processes_for(2 if large else 1), preload)


def _resize(crew: list[Worker], processes: int, preload: str) -> None:
    while len(crew) >= processes:
        crew[-1].kill()
        crew.pop().close()
    with contextlib.suppress(OSError):  # This process can do all the work itself.
        while len(crew) < processes - 1:
            crew.append(Worker(preload))


def _import_path() -> str:
    """Give a child this process's modules, and first of all this copy of the package.

    Imports pass over entries that are not text. The empty one, for the working folder, is left out
    too: that may be a folder of data by now, whose scripts would hide the modules of their names.
    """
    folders = [each for each in sys.path if each and isinstance(each, str)]
    home = str(Path(__file__).parents[2])
    return os.pathsep.join(folders if home in folders else [home, *folders])


def _in_words(status: int) -> str:
    if status >= 0:
        return f"ended with status {status}"
    return f"was killed by signal {-status} ({signal.strsignal(-status)})"
