"""How kernels are compiled and launched."""

from __future__ import annotations

import contextlib
import functools
import os
import threading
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
_LAUNCH = threading.Lock()


def routine(function: Callable[..., Any]) -> Any:
    """A serial piece that only kernels call."""
    return _compile(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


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

    @functools.wraps(function)
    def launch(*arguments: Any) -> Any:
        with _LAUNCH:
            return compiled(*arguments)

    return launch


def thread_count() -> int:
    return int(numba.get_num_threads())
