"""What all our operators share: answers in the form of the question, and checked arrays.

The kernels check no shapes, so public methods check what they hand on.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pylops

from mri_kfcs.errors import InputError
from mri_kfcs.kernels import planes


class ShapedOperator(pylops.LinearOperator):
    """Takes an array of shape ``dims`` to one of ``dimsd``, and a flat vector to a flat vector.

    With ``dims`` alone, PyLops' solvers would reshape their results even for flat data. So the
    operator declares itself flat, and it, its adjoint and its products shape their own answers.
    """

    def __init__(self, dims: tuple[int, ...], dimsd: tuple[int, ...]) -> None:
        super().__init__(dtype=np.dtype(np.complex64), dims=dims, dimsd=dimsd, forceflat=True)

    def dot(self, x: Any) -> Any:
        """Apply the operator to an array, a stack of them along a last axis, or an operator."""
        if isinstance(x, np.ndarray) and x.ndim > 2 and x.shape[:-1] == self.dims:
            return super().dot(x.reshape(self.shape[1], -1)).reshape(*self.dimsd, -1)
        result = super().dot(x)
        if isinstance(result, pylops.LinearOperator):
            return _Derived(result)
        return result.reshape(self.dimsd) if x.ndim > 1 and x.shape == self.dims else result

    def _adjoint(self) -> ShapedOperator:
        return _Derived(super()._adjoint())


class _Derived(ShapedOperator):
    def __init__(self, operator: pylops.LinearOperator) -> None:
        pylops.LinearOperator.__init__(self, operator)


def as_planes(values: np.ndarray, *shapes: tuple[int, ...]) -> np.ndarray:
    """Give real values as contiguous float32 in the first shape that fits, or refuse them."""
    values = np.asarray(values)
    for shape in shapes:
        fits = values.shape[-2:] == shape[-2:] and values.size == math.prod(shape)
        if fits and not np.iscomplexobj(values):
            return np.ascontiguousarray(values, np.float32).reshape(shape)
    raise InputError(
        f"an array of {values.dtype} {values.shape} cannot be used here; give real and imaginary "
        f"parts as {shapes[0]}, or apply the operator to a complex array with @"
    )


def filled(
    out: np.ndarray,
    shape: tuple[int, ...],
    source: np.ndarray,
    fill: Callable[[np.ndarray], object],
) -> np.ndarray:
    """Let ``fill`` write float32 planes of this shape into ``out``, through a copy if it must."""
    if out.size != math.prod(shape) or out.shape[-2:] != shape[-2:]:
        raise InputError(f"an output of shape {out.shape} cannot be used here; give {shape}")
    direct = out.dtype == np.float32 and out.flags.c_contiguous and out.flags.writeable
    if direct and not np.may_share_memory(source, out):
        fill(out.reshape(shape))
    else:
        made = planes.empty(*shape)
        fill(made)
        out[...] = made.reshape(out.shape)
    return out
