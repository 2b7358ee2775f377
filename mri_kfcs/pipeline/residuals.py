"""What a reconstruction leaves unexplained of each frame's samples."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mri_kfcs.data import Frame, Scan
from mri_kfcs.filters.base import Estimate, Extras
from mri_kfcs.options.settings import Settings
from mri_kfcs.pipeline import places
from mri_kfcs.pipeline.config import RunConfig
from mri_kfcs.pipeline.model import ModelledEstimate
from mri_kfcs.pipeline.scan import for_all_slices, slices_at


def residuals(scan: Scan, settings: Settings, index: int) -> Iterator[Frame]:
    """A slice's frames less the samples that its images predict, over the noise's σ.

    The slice is reconstructed again, which gives the same images, but this time with each frame's
    model: its sets of maps as learned so far, its corrected trajectory, and the body beyond the
    FOV. The frames are in the whitened and compressed coils that the method saw.
    """
    config, noise_std = for_all_slices(scan, RunConfig(settings, Extras(model=True)))
    shared = slices_at(scan, index)
    inputs = places.inputs_of(scan, shared[: shared.index(index) + 1], config, noise_std, False)
    *frames, end = (
        event for at, event in places.reconstruct_place(inputs, lambda: None) if at == index
    )
    assert isinstance(end, places.Ended)
    for frame, timed in zip(scan.frames_of(index), frames, strict=True):
        assert not isinstance(timed, places.Ended)
        yield _residual(frame, timed.estimate, end.estimated.get("noise_std") or 1.0)


def _residual(frame: Frame, estimate: Estimate, noise_std: float) -> Frame:
    if not (frame.samples and isinstance(estimate, ModelledEstimate) and estimate.calibration):
        return replace(frame, kspace=np.zeros_like(frame.kspace))
    seen = estimate.calibration.corrected(frame)
    left, predicted = np.array(seen.kspace), estimate.predicted(frame)
    if seen.mask is None:
        left -= predicted.reshape(left.shape)
    else:
        left[:, seen.mask] -= predicted
    return replace(seen, kspace=left / noise_std)
