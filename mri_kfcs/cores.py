"""Sharing the machine's cores among processes."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading

THREAD_VARIABLES = (
    "NUMBA_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def available_threads() -> int:
    """The cores, or fewer if the environment limits the kernels' threads."""
    limits = (os.environ.get(name, "") for name in THREAD_VARIABLES[:2])
    return min([available_cores(), *(int(text) for text in limits if text.isdecimal())]) or 1


def start_worker(threads: int) -> None:
    """Set up a child process: so many threads, deaf to Ctrl-C, and gone when its parent is."""
    from threadpoolctl import threadpool_limits

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if "numba" in sys.modules:
        numba = sys.modules["numba"]
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
    else:
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(threads)))
    threadpool_limits(threads)
    threading.Thread(target=_follow_parent, daemon=True).start()


def _follow_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
