"""Sharing the machine's cores among processes and threads."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

THREAD_VARIABLES = (
    "NUMBA_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
)
own_thread_limit = ContextVar("own_thread_limit", default=sys.maxsize)


def available_cores() -> int:
    """Count the cores that this process may use, within its affinity and its CPU quota."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return min(cores, cpu_quota() or cores)


def cpu_quota(root: Path = Path("/")) -> int | None:
    """Return the tightest CPU quota of this process's cgroups and their parents, if there is one.

    It is in whole cores and at least one. It is rounded down, since threads that spin would use up
    a fraction and have the whole process throttled.
    """
    quotas = []
    for folder in _cgroup_folders(root):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            # No quota is "max" in cgroup v2, and -1 in v1.
            with contextlib.suppress(OSError, ValueError):
                text = " ".join((folder / name).read_text() for name in files)
                quota, period = map(int, text.split())
                if quota > 0 and period > 0:
                    quotas.append(max(quota // period, 1))
    return min(quotas, default=None)


def _cgroup_folders(root: Path) -> Iterator[Path]:
    """Yield this process's CPU cgroups and their parents. A container may see only the topmost."""
    try:
        lines = os.fsdecode((root / "proc/self/cgroup").read_bytes()).splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers and "cpu" not in controllers.split(","):
            continue
        group = Path(path.lstrip("/"))
        for mount in {controllers, "cpu"} if controllers else {""}:
            for each in (group, *group.parents):
                yield root / "sys/fs/cgroup" / mount / each


def available_threads() -> int:
    """Count the cores, or fewer if the environment limits the kernels' threads."""
    limits = (os.environ.get(name, "") for name in THREAD_VARIABLES[:2])
    return min([available_cores(), *(int(text) for text in limits if text.isdecimal())]) or 1


@contextlib.contextmanager
def thread_limit(threads: int) -> Iterator[None]:
    """Let the kernels that this thread launches use at most so many threads, itself included."""
    token = own_thread_limit.set(threads)
    try:
        yield
    finally:
        own_thread_limit.reset(token)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, since its others spin after a call and take the kernels' cores.

    Blocks may nest, and overlap in any number of threads. BLAS gets its old thread count back when
    the last one ends.
    """
    holder = object()
    own: list[tuple[Any, int]] = []
    try:
        with _blas.lock:
            shared, per_thread = _blas_libraries()
            _blas.holders[holder] = threading.get_ident()
            if _blas.old_counts is None:
                _blas.old_counts = _limit_to_one(shared)
            own = _limit_to_one(per_thread)
        yield
    finally:
        with _blas.lock:
            _set_counts(own)
            _blas.holders.pop(holder, None)
            if not _blas.holders:
                _set_counts(_blas.old_counts or [])
                _blas.old_counts = None


class _BlasLimit:
    """The open blocks of :func:`one_blas_thread` with their threads, and the counts to restore."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders: dict[object, int] = {}
        self.old_counts: list[tuple[Any, int]] | None = None

    def after_fork(self) -> None:
        """Forget the other threads, which a forked child does not have."""
        self.lock = threading.Lock()
        own = threading.get_ident()
        self.holders = {holder: thread for holder, thread in self.holders.items() if thread == own}


_blas = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_blas.after_fork)


@functools.cache
def _blas_libraries() -> tuple[list[Any], list[Any]]:
    """Find the BLAS libraries with one thread count a process, and those with one a thread."""
    import scipy.linalg  # noqa: F401  (It loads numpy's BLAS and its own.)
    from threadpoolctl import ThreadpoolController

    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    per_thread = [each for each in libraries if _counts_per_thread(each)]
    return [each for each in libraries if each not in per_thread], per_thread


def _counts_per_thread(library: Any) -> bool:
    if library.internal_api != "mkl" and getattr(library, "threading_layer", "") != "openmp":
        return False
    try:
        return bool(library.info(debugging_info=True)["thread_limit_scope"] == "current_thread")
    except (TypeError, KeyError):  # An older threadpoolctl, which cannot tell.
        return False


def _limit_to_one(libraries: list[Any]) -> list[tuple[Any, int]]:
    """Set the libraries to one thread, and return the counts that they had."""
    counts = [(library, library.get_num_threads() or 1) for library in libraries]
    counts = [(library, count) for library, count in counts if count > 1]
    _set_counts([(library, 1) for library, _ in counts])
    return counts


def _set_counts(counts: list[tuple[Any, int]]) -> None:
    for library, count in counts:
        library.set_num_threads(count)
        # Else threadpoolctl would ignore every thread but this one, which may not leave last.
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()
