"""Each scan runs in a child process, so that one which crashes takes nothing else with it.

Children are kept for further scans, since starting one takes seconds. They are plain subprocesses,
which a Dask worker may have too. Run as a program, this module is the child.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from typing import IO, Any

from mri_kfcs.batch.tasks import FAILED, Outcome, Task
from mri_kfcs.cores import THREAD_VARIABLES

_GRACE_SECONDS = 5
_lock = threading.Lock()
_idle: list[_Child] = []
_busy: set[_Child] = set()


def run_isolated(task: Task, threads: int) -> Outcome:
    with _lock:
        fitting = (c for c in _idle if c.threads == threads and c.process.poll() is None)
        child = next(fitting, None) or _Child(threads)
        _idle[:] = [other for other in _idle if other is not child]
        _busy.add(child)
    try:
        outcome = child.run(task)
    except (OSError, EOFError, pickle.UnpicklingError):
        cause = f"its worker {_in_words(child.close())}"
        return Outcome(FAILED, f"{task.entry.path}: {cause}; check the file and the free memory")
    finally:
        with _lock:
            _busy.discard(child)
    with _lock:
        _idle.append(child)
    return outcome


def close_children(busy_too: bool = False) -> None:
    with _lock:
        idle, _idle[:] = _idle[:], []
        for child in (*idle, *(_busy if busy_too else ())):
            child.process.terminate()
    for child in idle:
        child.close()


class _Child:
    def __init__(self, threads: int) -> None:
        self.threads = threads
        self.process: Any = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={
                **os.environ,
                **dict.fromkeys(THREAD_VARIABLES, str(threads)),
                "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
            },
        )

    def run(self, task: Task) -> Outcome:
        pickle.dump(task, self.process.stdin)
        self.process.stdin.flush()
        outcome: Outcome = pickle.load(self.process.stdout)
        return outcome

    def close(self) -> int:
        """End it, and return its exit status."""
        for pipe in (self.process.stdin, self.process.stdout):
            with contextlib.suppress(OSError):
                pipe.close()
        try:
            return int(self.process.wait(_GRACE_SECONDS))
        except subprocess.TimeoutExpired:
            self.process.kill()
            return int(self.process.wait())


def _in_words(status: int) -> str:
    if status >= 0:
        return f"ended with status {status}"
    return f"was killed by signal {-status} ({signal.strsignal(-status)})"


def _listen(source: IO[bytes], tasks: queue.SimpleQueue[Task]) -> None:
    """When the parent is gone, leave by SIGTERM, which clears unfinished outputs away."""
    with contextlib.suppress(Exception):
        while True:
            tasks.put(pickle.load(source))
    os.kill(os.getpid(), signal.SIGTERM)
    threading.Event().wait(_GRACE_SECONDS)
    os._exit(1)


def _serve() -> None:
    def leave(number: int, _: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        sys.exit(128 + number)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, leave)
    source, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints must not get among the answers.
    tasks: queue.SimpleQueue[Task] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(source, tasks), daemon=True).start()
    try:
        from mri_kfcs.batch.work import run_task

        while True:
            with contextlib.suppress(queue.Empty):  # The timeout lets a signal in.
                pickle.dump(run_task(tasks.get(timeout=0.2)), answers)
                answers.flush()
    except SystemExit as leaving:
        os._exit(int(leaving.code or 0))


if __name__ == "__main__":
    _serve()
