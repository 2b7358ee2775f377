"""Retrospective undersampling of a fully sampled scan, which keeps its own coils and noise."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mri_kfcs import fourier
from mri_kfcs.calibration.shading import Shading
from mri_kfcs.data import Frame, ImageSeries, Scan, separate_reference
from mri_kfcs.errors import InputError, SettingsError
from mri_kfcs.options.fields import changed, flag_of
from mri_kfcs.simulation.acquire import SimulatedScan
from mri_kfcs.simulation.masks import cartesian_mask
from mri_kfcs.simulation.sampling import MASK_OPTIONS, Sampling

# A frame is fully sampled if it has this share of the samples between its first and its last.
# The rest allows for elliptical scanning's corners and for a lost line.
_FULL_LINES, _FULL_POINTS = 0.95, 0.7


def undersample(scan: Scan, sampling: Sampling) -> SimulatedScan:
    """The scan with only those samples that ``sampling`` would have measured.

    The pattern spans the lines that the scan has, mirrored about the centre, so partial Fourier
    stays as it is. The truth is the root sum of squares of the fully sampled coil images.
    """
    for name in changed(sampling):
        if name not in MASK_OPTIONS:
            raise SettingsError(
                f"{scan.source}: k-space keeps its own coils, noise and motion; leave out "
                f"{flag_of(name)}"
            )
    if not sampling.is_cartesian:
        raise SettingsError(
            f"{scan.source}: lines cannot become spokes or arms; choose another --pattern"
        )
    scan = replace(scan, interpolation=None)  # The truth is of the measured frames.
    ny, nx = scan.grid
    first = _check_full(scan, scan.load_frame(0, 0), 0)
    offsets = np.flatnonzero(first.any(axis=1)) - ny // 2
    span = min(max(-2 * int(offsets[0]), 2 * int(offsets[-1]) + 1), ny)

    def mask_of(index: int, time: int) -> np.ndarray:
        """The sets and contrasts of a slice, and the planes of a volume, share their lines."""
        place = 0 if scan.geometry.volume else scan.geometry.label(index).slice
        mask = np.zeros(scan.grid, bool)
        mask_rng = np.random.default_rng([sampling.seed, place, time])
        mask[fourier.centre_window(ny, span)] = cartesian_mask(sampling, (span, nx), time, mask_rng)
        return mask

    def load_frame(index: int, time: int) -> Frame:
        frame = scan.load_frame(index, time)
        _check_full(scan, frame, time)
        return restricted(frame, mask_of(index, time))

    kept = sum(np.count_nonzero(mask_of(0, time) & first) for time in range(scan.frames))
    if not kept:
        raise SettingsError(f"{scan.source}: no line is left of it; lower --acceleration")
    achieved = {"achieved_acceleration": scan.frames * int(first.sum()) / kept}
    fields = vars(replace(scan, load_frame=load_frame, details={**scan.details, **achieved}))
    return SimulatedScan(**fields | dict[str, Any](load_truth=lambda: reference_of(scan)))


def restricted(frame: Frame, kept: np.ndarray) -> Frame:
    """A Cartesian frame with only the samples within the (y, x) mask.

    ACS lines that are among its own go too, if any is lost. A separate reference scan stays.
    """
    assert frame.mask is not None
    lines, mask = frame.calibration, frame.mask & kept
    if lines is not None and lines.mask is not None and (lines.mask & ~mask).any():
        lines = separate_reference(frame)
    return replace(frame, kspace=frame.kspace * mask, mask=mask, calibration=lines)


def reference_of(scan: Scan) -> ImageSeries:
    """The coils' root sum of squares, shaded as a reconstruction with the scan's own maps is."""
    images = np.empty(scan.shape, np.float32)
    for index in range(scan.slices):
        gain = np.ones(scan.grid)
        if scan.load_maps:
            shading = Shading(scan.load_maps(index).reshape(-1, scan.coils, *scan.grid)[0])
            gain = abs(shading.image(gain, np.float32(1))).astype(float) / shading.gain
        for time, frame in enumerate(scan.frames_of(index)):
            combined = np.linalg.norm(abs(fourier.to_images(frame.kspace)).astype(float), axis=0)
            images[index, time] = fourier.crop_centre(combined * gain, scan.image_shape)
    return ImageSeries(images, scan.geometry)


def _check_full(scan: Scan, frame: Frame, time: int) -> np.ndarray:
    """Refuse a frame that can be no reference. Gives its mask."""
    if frame.mask is None:
        raise InputError(
            f"{scan.source}: only Cartesian k-space can be undersampled; for spokes, lower "
            "--spokes-per-frame and run `mri-kfcs validate` without --accelerations"
        )
    rows, columns = (np.flatnonzero(frame.mask.any(axis=axis)) for axis in (1, 0))
    lines = int(np.ptp(rows)) + 1 if len(rows) else len(frame.mask)
    gaps = len(rows) < _FULL_LINES * lines or frame.samples < _FULL_POINTS * lines * len(columns)
    if gaps or scan.restack:
        raise InputError(
            f"{scan.source}: it is not fully sampled (frame {time} has {frame.samples} of "
            f"{lines * frame.mask.shape[1]} samples), so it holds no reference; give a fully "
            "sampled scan, or run `mri-kfcs validate` on this one without --accelerations"
        )
    return frame.mask
