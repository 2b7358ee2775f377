"""The prediction step: what a frame is expected to look like, from the frames before it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mri_kfcs.filters.kfcs.data_term import DataTerm


@dataclass(frozen=True, eq=False)
class Prediction:
    """What a :class:`Predictor` expects of a frame.

    Attributes:
        image: Complex (y, x), the paper's Φ x̂_{t|t−1}.
        memory: Anything that the predictor wants back in its next call.
        phase: exp(iφ) for the smooth phase φ of the phase constraint, complex (y, x). With None,
            it is that of the blurred image.
        recall: The share of the image that came from frames before the last one.
    """

    image: np.ndarray
    memory: Any = None
    phase: np.ndarray | None = None
    recall: float = 0.0


class Predictor:
    """The Kalman filter's prediction step. This base class is a random walk: the last image again.

    Derive from it and override :meth:`predict`; the other methods are optional. Images are complex
    (y, x), scaled to a root-mean-square value near 1, and must not be changed in place. Keep any
    state in ``memory``, not in ``self``: one predictor serves every slice, and also the runs
    backwards in time of the warm start and the smoother. The first memory is None.
    """

    def predict(self, last: np.ndarray, memory: Any, data: DataTerm) -> Prediction:
        """Return the :class:`Prediction` of a frame, from the ``last`` image.

        ``data`` is the new frame's :class:`~mri_kfcs.filters.kfcs.data_term.DataTerm`.
        """
        return Prediction(last, memory)

    def relinearise(
        self, prediction: Prediction, estimate: np.ndarray, data: DataTerm
    ) -> Prediction:
        """Predict the frame again, given an ``estimate`` of it, as in an iterated Kalman filter."""
        return prediction

    def remember(self, prediction: Prediction, image: np.ndarray, reliable: bool) -> Any:
        """The memory for the next frame, once this one's ``image`` is final.

        An image is not ``reliable`` during the warm start, or if its frame may be corrupt.
        """
        return prediction.memory

    def interrupt(self, memory: Any) -> Any:
        """The memory after an abrupt change or a reversal of time, across which no trend holds."""
        return memory

    def interpolate(
        self,
        neighbours: Sequence[np.ndarray],
        estimate: np.ndarray,
        alike: Callable[[], Sequence[np.ndarray]],
        data: DataTerm,
    ) -> Prediction:
        """For the smoother: predict a frame from its one or two ``neighbours`` in time.

        ``alike()`` gives the frames from other times that are most like the ``estimate``.
        """
        return Prediction(np.mean(neighbours, axis=0))
