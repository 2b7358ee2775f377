"""Whole reconstructions of one slice, by several methods, on samples that may have been changed."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mri_kfcs.data import Frame, Scan
from mri_kfcs.filters.base import Estimate
from mri_kfcs.options.methods import supports
from mri_kfcs.pipeline.config import RunConfig
from mri_kfcs.pipeline.scan import FrameResult, reconstruct_scan

# From a frame's time and the frame to the one that a method gets in its place.
Change = Callable[[int, Frame], Frame]
_WEIGHTS = "tv_weight", "cs_threshold"


class UnsuitableError(Exception):
    """The scan does not allow a test. The message says why, and the other tests go on."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """A test's ``figures`` as plain JSON, and the ``arrays`` that the page draws."""

    figures: dict[str, Any]
    arrays: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Result:
    """One run's ``magnitudes`` (t, y, x), and its report."""

    magnitudes: np.ndarray
    report: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Runner:
    """``scan`` has one slice, and ``configs`` are by the methods' labels.

    Each run calibrates, learns its maps and tunes itself anew, as ``recon`` would. So a difference
    of two runs holds all that a change of the samples sets off. ``advance`` is called for each
    finished frame.
    """

    scan: Scan
    configs: Mapping[str, RunConfig]
    advance: Callable[[], None]

    def run(
        self,
        label: str,
        change: Change = lambda _, frame: frame,
        on_estimate: Callable[[int, Estimate], None] = lambda *_: None,
        like: Result | None = None,
    ) -> Result:
        """Reconstruct. A joint method takes its weights from the run that it is to be ``like``."""
        scan, config = self.scan, self.configs[label]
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
        return Result(abs(result.images[0]), result.report)
