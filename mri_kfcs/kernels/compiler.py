"""How kernels are compiled and launched."""

from __future__ import annotations

import contextlib
import functools
import os
import threading
import types
from collections.abc import Callable
from typing import Any

import numba

# OpenMP's threads spin between launches, by default for milliseconds. When another program wants
# the cores too, that makes each launch wait for a time slice, and a frame fifty times as slow.
# This many turns still bridge the gaps within a frame.
if "OMP_WAIT_POLICY" not in os.environ:
    os.environ.setdefault("GOMP_SPINCOUNT", "7000")

# Only fused multiply-adds are allowed. Numba optimises the cached copy of a parallel loop once more
# than the copy that it runs first, so with reordering the first run would round unlike later ones.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy", "nogil": True}
_compile: Any = numba.njit  # Its type stubs lack the options used here.
# Numba's fallback thread pool aborts the process when two threads launch work on it at once.
_launching = threading.Lock()
# Whether this process was forked from one whose threads cannot be used again, or started anew.
_alone = False


def _after_fork() -> None:
    """GNU OpenMP does not survive a fork, and numba ends a child that tries to use it."""
    global _launching, _alone
    _launching = threading.Lock()  # The thread that held it was left behind.
    with contextlib.suppress(ValueError):  # No threads were started yet.
        _alone = numba.threading_layer() == "omp"


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def routine(function: Callable[..., Any]) -> Any:
    """A serial piece that only kernels call."""
    return _compile(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A routine that is written into each caller, where its constant arguments fold."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return _compile(**options, **_OPTIONS)(function)


def serial_kernel(function: Callable[..., Any], **options: Any) -> Any:
    """An entry point, cached on disk."""
    compiled = _compile(no_cfunc_wrapper=True, **_OPTIONS, **options)(function)
    with contextlib.suppress(RuntimeError):  # No writable cache folder: compile in each process.
        compiled.enable_caching()
    return compiled


def kernel(function: Callable[..., Any]) -> Any:
    """An entry point, cached on disk, whose ``prange`` loops run on all cores."""
    loops_only = dict.fromkeys(("numpy", "setitem", "reduction", "inplace_binop", "fusion"), False)
    compiled = serial_kernel(function, parallel=loops_only)

    @functools.cache
    def serial() -> Any:
        twin = types.FunctionType(
            function.__code__,
            function.__globals__,
            None,
            function.__defaults__,
            function.__closure__,
        )
        twin.__qualname__ += "_serial"  # The cache tells functions apart by name, not by options.
        return serial_kernel(twin)

    @functools.wraps(function)
    def launch(*arguments: Any) -> Any:
        if _alone:
            return serial()(*arguments)
        with _launching:
            return compiled(*arguments)

    return launch


def thread_count() -> int:
    return 1 if _alone else int(numba.get_num_threads())
