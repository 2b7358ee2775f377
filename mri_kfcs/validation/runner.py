"""Whole reconstructions of one slice by several methods, and the changes made to its samples.

Every test of a validation reconstructs the slice again with samples removed or added, and compares
the result with the plain reconstruction.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mri_kfcs.data import Frame, Scan, separate_reference
from mri_kfcs.filters.base import Estimate
from mri_kfcs.options.methods import supports
from mri_kfcs.options.settings import Settings
from mri_kfcs.pipeline.config import RunConfig
from mri_kfcs.pipeline.scan import FrameResult, reconstruct_scan
from mri_kfcs.simulation.undersample import restricted

# From a frame's time and the frame to the one that a method gets in its place.
Change = Callable[[int, Frame], Frame]
_WEIGHTS = "tv_weight", "cs_threshold"


class UnsuitableError(Exception):
    """The scan does not allow a test. The message says why, and the other tests go on."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """What one test found: its ``figures`` as plain JSON, and the ``arrays`` that are drawn."""

    figures: dict[str, Any]
    arrays: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class MethodImages:
    """One method's reconstruction of the slice: its ``magnitudes`` (t, y, x) and its report."""

    magnitudes: np.ndarray
    report: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Runner:
    """Reconstructs a ``scan`` of one slice with any of the ``configs``, named by their labels.

    Each run calibrates, learns its maps and tunes itself anew, as ``recon`` would. So a difference
    of two runs holds all that a change of the samples sets off. ``advance`` is called for each
    finished frame.
    """

    scan: Scan
    configs: Mapping[str, RunConfig]
    advance: Callable[[], None]

    @property
    def settings(self) -> Settings:
        """The first method's, for what all methods share: the noise level and the calibration."""
        return next(iter(self.configs.values())).settings

    def run(
        self,
        label: str,
        change: Change = lambda _, frame: frame,
        on_estimate: Callable[[int, Estimate], None] = lambda *_: None,
        like: MethodImages | None = None,
    ) -> MethodImages:
        """Reconstruct the slice with one method.

        Args:
            label: The method's key in ``configs``.
            change: Gives the frame that the method gets in place of the measured one.
            on_estimate: Called with each frame's index and its estimate.
            like: An earlier run, whose regularisation weights a method that takes all frames at
                once then keeps, so that the two runs differ only by their samples.
        """
        scan = self.scan
        config = self.configs[label]
        if like and config.joint:
            weights = {name: like.report["estimated"][0].get(name) for name in _WEIGHTS}
            config = replace(config, settings=replace(config.settings, **weights))

        def load_frame(index: int, time: int) -> Frame:
            return change(time, scan.load_frame(index, time))

        def on_frame(result: FrameResult) -> None:
            on_estimate(result.time, result.estimate)
            self.advance()

        training = scan.training if supports(config.settings.method, "training") else None
        changed = replace(scan, load_frame=load_frame, training=training)
        result = reconstruct_scan(changed, config, on_frame, lambda: None)
        return MethodImages(abs(result.images[0]), result.report)


def values_of(frame: Frame) -> np.ndarray:
    """All samples that a frame measured, as (coil, sample)."""
    if frame.is_cartesian:
        return frame.kspace[:, frame.mask]
    return frame.kspace.reshape(len(frame.kspace), -1)


def with_added(frame: Frame, values: np.ndarray) -> Frame:
    """The frame with (coil, sample) added to its samples, and so to ACS lines among them."""
    kspace = frame.kspace.astype(np.complex64)
    if frame.is_cartesian:
        kspace[:, frame.mask] += values
    else:
        kspace += values.reshape(kspace.shape)
    lines = frame.calibration
    if lines is not None and lines.mask is not None and separate_reference(frame) is None:
        lines = replace(lines, kspace=kspace * lines.mask)
    return replace(frame, kspace=kspace, calibration=lines)


def part_of(frame: Frame, chosen: np.ndarray) -> Frame:
    """The frame within a (y, x) mask; or if it is non-Cartesian, with the chosen readouts."""
    if frame.trajectory is None:
        return restricted(frame, chosen)
    return replace(frame, kspace=frame.kspace[:, chosen], trajectory=frame.trajectory[chosen])
