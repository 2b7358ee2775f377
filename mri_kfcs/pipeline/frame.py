"""Any method, frame by frame, on k-space and coil maps of any scale."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from mri_kfcs.calibration.calibrate import Calibration, SliceCalibration
from mri_kfcs.calibration.receiver import Receiver
from mri_kfcs.data import Frame
from mri_kfcs.errors import SettingsError
from mri_kfcs.filters.base import Estimate, Extras
from mri_kfcs.filters.kfcs.composition import KFCS
from mri_kfcs.options.methods import not_frame_by_frame
from mri_kfcs.options.settings import Settings
from mri_kfcs.pipeline.arrival import Loaded
from mri_kfcs.pipeline.config import RunConfig, SeriesSetup, Wrapper
from mri_kfcs.pipeline.results import FrameResult, SliceWarning
from mri_kfcs.pipeline.series import SeriesReconstructor


class FrameFilter:
    """The recursive filter: ``step`` takes one frame and returns its estimate at once.

    ``maps`` is ([set,] coil, y, x); for one coil, ones. They are used as given, and never refined.
    ``support`` and ``uncertainty`` ask for those maps in each estimate. ``measured_noise`` is σ
    from a noise scan, if there is one. ``method`` and ``operator`` are as for :func:`reconstruct`.

    >>> running = FrameFilter(maps)
    >>> image = running.step(Frame.from_kspace(kspace)).image
    """

    def __init__(
        self,
        maps: np.ndarray,
        settings: Settings | None = None,
        *,
        support: bool = False,
        uncertainty: bool = False,
        measured_noise: float | None = None,
        method: str | KFCS | None = None,
        operator: Wrapper | None = None,
    ) -> None:
        config = RunConfig.of(
            settings or Settings(), Extras(support, uncertainty), method, operator
        )
        if config.settings.smooth:
            raise SettingsError("smoothing needs later frames; use reconstruct(scan, smooth=True)")
        if config.joint:
            raise SettingsError(not_frame_by_frame(config.settings.method))
        shape = np.shape(maps)
        given = Calibration(maps, measured_noise)
        receiver = Receiver(shape[-3] if len(shape) > 2 else 1, shape[-2:], maps)
        calibration = SliceCalibration(receiver, config.settings, given)
        self._series = SeriesReconstructor(SeriesSetup(config), calibration)
        self._series.warm_start([], [])
        self._time = -1

    def step(self, frame: Frame) -> Estimate:
        """The frame's estimate, from it and its past. A frame without data repeats the last."""
        self._time += 1
        *warnings, result = self._series.push([Loaded(frame, self._time)])
        for warning in warnings:
            assert isinstance(warning, SliceWarning)
            logging.getLogger("mri_kfcs").warning("FrameFilter: %s", warning.message)
        assert isinstance(result, FrameResult)
        return result.estimate

    def warm_start(self, frames: Sequence[Frame]) -> None:
        """Before the first ``step``, let KF-CS or view sharing take in the frames after it.

        The first images are then as good as later ones, but they are not causal.
        """
        self._series.warm_start([], frames)

    rehearse = warm_start

    def estimated(self) -> dict[str, Any]:
        """The scale, noise level and thresholds in use, by their settings' names."""
        return self._series.estimated()
