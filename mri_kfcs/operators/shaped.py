"""Operators that answer in the form in which they are asked."""

from __future__ import annotations

from typing import Any

import numpy as np
import pylops


class ShapedOperator(pylops.LinearOperator):
    """Takes an array of shape ``dims`` to one of ``dimsd``, and a flat vector to a flat vector.

    With ``dims`` alone, PyLops' solvers would reshape their results even for flat data. So the
    operator declares itself flat, and it, its adjoint and its products shape their own answers.
    """

    def __init__(self, dims: tuple[int, ...], dimsd: tuple[int, ...]) -> None:
        super().__init__(dtype=np.dtype(np.complex64), dims=dims, dimsd=dimsd, forceflat=True)

    def dot(self, x: Any) -> Any:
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
