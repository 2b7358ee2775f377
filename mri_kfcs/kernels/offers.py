"""How a kernel's tasks reach other threads: each is offered to one, and taken back if it is late.

A *desk* is one helper's row of integers. Its state is FREE; or the address of a job on offer, which
lies on the caller's stack; or TAKEN and then DONE, until that caller has read the result. Only the
caller that made an offer frees the desk, so any number of threads may launch kernels at once.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from mri_kfcs.kernels.compiler import routine, serial_kernel
from mri_kfcs.kernels.simd import address, intrinsic

# Integers in a desk, which keep each state on cache lines of its own.
DESK = 32
_FREE, _TAKEN, _DONE = range(3)
# A helper leaves after looking so many times in vain, which takes a few milliseconds.
_PATIENCE = 5000
_WHOLE = ir.IntType(64)
_TASK = ir.FunctionType(ir.DoubleType(), [_WHOLE, _WHOLE])
_give_way = types.ExternalFunction(
    "SwitchToThread" if sys.platform == "win32" else "sched_yield", types.intc()
)


@intrinsic
def _read(_: Any, state: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(values[0], "seq_cst", 8)

    return types.int64(state), build


@intrinsic
def _change(_: Any, state: Any, old: Any, new: Any) -> Any:
    """Set the state to ``new`` if it is ``old``, in one step, and say whether it was."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_value(builder.cmpxchg(*values, "seq_cst"), 1)

    return types.boolean(state, types.int64, types.int64), build


@intrinsic
def _result(_: Any, state: Any) -> Any:
    """The place of a task's result, just after the state."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(builder.gep(values[0], [_WHOLE(1)]), ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(state), build


@intrinsic
def _run(_: Any, job: Any, task: Any) -> Any:
    """A job begins with the function that runs its tasks."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        entry = builder.load(builder.inttoptr(values[0], _WHOLE.as_pointer()))
        return builder.call(builder.inttoptr(entry, _TASK.as_pointer()), values)

    return types.float64(types.int64, types.int64), build


@routine
def claim(mark: Any) -> bool:
    """True for only the first thread that asks, of a mark that was zero."""
    return bool(_read(mark) == _FREE and _change(mark, _FREE, _TAKEN))


@routine
def _share(desks: np.ndarray, job: int, tasks: int) -> float:
    """Run the job's tasks, and add up their results in order. Task 1 goes to the first desk."""
    offered = 0
    for task in range(1, min(tasks, len(desks) + 1)):
        offered |= _change(address(desks[task - 1]), _FREE, job) << task
    total = _run(job, 0)
    for task in range(1, tasks):
        asked = task <= len(desks) and offered >> task & 1 > 0
        if not asked or _change(address(desks[task - 1]), job, _FREE):
            total += _run(job, task)
        else:
            state = address(desks[task - 1])
            while _read(state) != _DONE:
                _give_way()
            total += _result(state)[0]
            _change(state, _DONE, _FREE)
    return float(total)


@serial_kernel
def attend(desk: np.ndarray, task: int) -> None:
    """Run this task of every job that is offered at the desk, until none comes for a while."""
    state, looks = address(desk), 0
    while looks < _PATIENCE:
        job = _read(state)
        if job > _DONE and _change(state, job, _TAKEN):
            _result(state)[0], looks = _run(job, task), 0
            _change(state, _TAKEN, _DONE)
        else:
            _give_way()
            looks += 1


def sharing(function: Callable[..., Any]) -> Any:
    """An intrinsic (desks, tasks, arguments): the sum of ``function(task, *arguments)``."""
    # Counting references to an array from two cores would cost more than a short task.
    compiled = routine(function, _nrt=False)

    @intrinsic
    def share(_: Any, desks: Any, tasks: Any, arguments: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            layout = ir.LiteralStructType([_WHOLE, values[2].type])
            entry = _entry(context, builder.module, compiled, arguments, layout)
            job = cgutils.alloca_once(builder, layout)
            builder.store(builder.ptrtoint(entry, _WHOLE), cgutils.gep_inbounds(builder, job, 0, 0))
            builder.store(values[2], cgutils.gep_inbounds(builder, job, 0, 1))
            given = values[0], builder.ptrtoint(job, _WHOLE), values[1]
            return _call(context, builder, _share, (desks, types.int64, types.int64), given)

        return types.float64(desks, types.int64, arguments), build

    return share


def _entry(context: Any, module: Any, compiled: Any, arguments: Any, layout: Any) -> Any:
    """Write the function that unpacks a job and runs one task of it."""
    entry = ir.Function(module, _TASK, module.get_unique_name("task"))
    entry.linkage = "internal"
    builder, (job, task) = ir.IRBuilder(entry.append_basic_block()), entry.args
    place = cgutils.gep_inbounds(builder, builder.inttoptr(job, layout.as_pointer()), 0, 1)
    values = cgutils.unpack_tuple(builder, builder.load(place), len(arguments))
    builder.ret(_call(context, builder, compiled, (types.int64, *arguments), (task, *values)))
    return entry


def _call(context: Any, builder: Any, compiled: Any, kinds: tuple[Any, ...], values: Any) -> Any:
    """Write a call of a routine that cannot raise. Gives its result as a double; 0 for None."""
    compiled.compile(kinds)
    made = compiled.overloads[kinds]
    context.add_linking_libs([made.library])
    _, result = context.call_internal_no_propagate(builder, made.fndesc, made.signature, values)
    if made.signature.return_type == types.none:
        return ir.DoubleType()(0)
    return context.cast(builder, result, made.signature.return_type, types.float64)
