"""The report of a reconstruction: plain JSON, with a version."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mri_kfcs import __version__
from mri_kfcs.data import Scan
from mri_kfcs.options.fields import changed, flag_of, options_of
from mri_kfcs.options.methods import TRAITS, supports
from mri_kfcs.options.settings import Settings
from mri_kfcs.pipeline.slice import Timed

REPORT_VERSION = 1


class Recorder:
    """Gathers the report. Lists over frames run through one slice after another."""

    def __init__(self, scan: Scan, settings: Settings, custom: dict[str, Any]) -> None:
        self._scan, self._settings = scan, settings
        self._custom = custom
        self._slices: list[dict[str, Any]] = []
        names = (
            "frame_seconds",
            "support_size",
            "innovation",
            "misfit",
            "recall",
            "abrupt_frames",
            "empty_frames",
        )
        self._lists: dict[str, list[Any]] = {name: [] for name in names}
        self._doubts: dict[int, str] = {}
        self.samples = 0

    def add_frame(self, slice_index: int, time: int, timed: Timed) -> None:
        self.samples += timed.samples
        self._lists["frame_seconds"].append(timed.seconds)
        self._lists["support_size"].append(timed.estimate.support_size)
        self._lists["innovation"].append(timed.estimate.innovation)
        self._lists["misfit"].append(timed.estimate.misfit or None)
        self._lists["recall"].append(timed.estimate.recall)
        for name, holds in (
            ("abrupt_frames", timed.estimate.abrupt),
            ("empty_frames", not timed.samples),
        ):
            if holds:
                self._lists[name].append({"slice": slice_index, "frame": time})

    def end_slice(self, slice_index: int, estimated: dict[str, Any], doubt: str | None) -> None:
        self._slices.append(estimated)
        if doubt:
            self._doubts[slice_index] = doubt

    def warning(self) -> str | None:
        """One line for all slices whose images are in doubt."""
        if not self._doubts:
            return None
        numbers, cause = list(map(str, self._doubts)), next(iter(self._doubts.values()))
        if self._scan.slices == 1:
            return cause
        named = ", ".join(numbers[:8]) + (f" and {len(numbers) - 8} more" if numbers[8:] else "")
        plural = "s" * (len(numbers) > 1)
        if restack := self._scan.restack:  # These planes are not the result's slices.
            return f"in the plane{plural} at {'zyx'[restack.axis]} = {named}, {cause}"
        return f"in slice{plural} {named}, {cause}"

    def report(self) -> dict[str, Any]:
        scan, settings = self._scan, self._settings
        ahead = max(each.get("look_ahead_frames", 0) for each in self._slices)
        reasons = [f"the coil calibration and the first images use the first {ahead + 1} frames"]
        reasons = reasons if ahead else []
        if settings.smooth:
            reasons.append("smoothing uses later frames, so the result is not causal")
        if TRAITS[settings.method].joint:
            reasons.append(f"{settings.method} uses all frames, so the result is not causal")
        if scan.interpolation:
            reasons.append(
                f"the {scan.shape[1]} cardiac phases are interpolated from {scan.frames} real-time "
                "frames, earlier and later ones"
            )
        unused = [
            f"{flag_of(name)} has no effect with --method {settings.method}; leave it out"
            for name in changed(settings)
            if not supports(settings.method, name)
        ]
        size = scan.image_geometry.voxel_size
        restacked = {
            "planes": scan.slices,
            "slices": scan.shape[0],
            "matrix": list(scan.shape[:1:-1]),
            "voxel_size_mm": size and list(size),
        }
        return {
            "format": "mri-kfcs report",
            "version": REPORT_VERSION,
            "mri_kfcs_version": __version__,
            "input": {
                **describe(scan),
                "acceleration": scan.slices * scan.frames * math.prod(scan.grid) / self.samples,
                **(restacked if scan.restack else {}),
            },
            "settings": {o.name: o.plain(getattr(settings, o.name)) for o in options_of(settings)},
            "custom": self._custom,
            "estimated": self._slices,
            "causal": not reasons,
            "look_ahead": reasons,
            "warnings": [
                *scan.details.get("warnings", ()),
                *filter(None, [self.warning()]),
                *unused,
            ],
            **self._lists,
        }


def describe(scan: Scan) -> dict[str, Any]:
    """A scan's sizes and geometry, and what its reader found. Sizes are given as (x, y)."""
    geometry = scan.geometry
    return {
        "file": scan.source,
        **scan.details,
        "slices": scan.slices,
        "frames": scan.frames,
        "coils": scan.coils,
        "matrix": list((scan.image_shape or scan.grid)[::-1]),
        "voxel_size_mm": geometry.voxel_size and list(geometry.voxel_size),
        "frame_time_s": geometry.frame_time,
        **_clock(scan),
    }


def _clock(scan: Scan) -> dict[str, Any]:
    """For each slice, its frames' seconds from the scan's first, if time stamps tell them."""
    stamps = scan.geometry.stamps_for((scan.slices, scan.frames))
    if stamps is None or scan.geometry.gated or np.isnan(stamps.clock).all():
        return {}
    rows = (stamps.clock - np.nanmin(stamps.clock)).round(6).tolist()
    return {"frame_clock_s": [[None if math.isnan(each) else each for each in row] for row in rows]}
