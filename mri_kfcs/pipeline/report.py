"""The report of a reconstruction: plain JSON, with a version."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import astuple, replace
from itertools import zip_longest
from typing import Any

import numpy as np

from mri_kfcs import __version__
from mri_kfcs.data import Scan
from mri_kfcs.options.fields import changed, flag_of, options_of
from mri_kfcs.options.methods import TRAITS, supports
from mri_kfcs.options.settings import Settings
from mri_kfcs.pipeline.results import Event, FrameResult, SliceWarning

REPORT_VERSION = 1
# The report's lists with a figure for each frame, and those that name frames.
_FIGURES: tuple[str, ...] = "frame_seconds", "support_size", "innovation", "misfit", "recall"
_FIGURES += "readout_gain", "readout_phase", "spikes", "interference"
_MARKS = "abrupt_frames", "empty_frames", "provisional_frames", "hurried_frames"
# The slices that a warning names, before it only counts the others.
_NAMED_SLICES = 8


class Recorder:
    """Gathers the engine's events, of a file or a stream, into the report.

    Args:
        settings: The run's.
        custom: What the settings alone would not repeat: see ``RunConfig.custom``.

    Attributes:
        samples: How many each coil has measured so far.
    """

    def __init__(self, settings: Settings, custom: dict[str, Any]) -> None:
        self._settings = settings
        self._custom = custom
        # By slice: a row for each frame, with its figures and then its marks.
        self._rows = defaultdict[int, list[tuple[Any, ...]]](list)
        self._estimated: dict[int, dict[str, Any]] = {}
        self._warnings: dict[tuple[int, str], SliceWarning] = {}
        self.samples = 0

    def add(self, event: Event) -> None:
        """Take the next event of any slice. A live image counts for all frames that share it."""
        if isinstance(event, FrameResult):
            self.samples += event.samples
            own = event.estimate
            figures = (
                event.seconds,
                own.support_size,
                own.innovation,
                own.misfit or None,
                own.recall,
            )
            marks = own.abrupt, not event.samples, event.provisional, event.hurried
            self._rows[event.slice] += [
                (*figures, *astuple(own.corrections), *marks)
            ] * event.frames
        elif isinstance(event, SliceWarning):
            self._warnings.setdefault((event.slice, event.message), event)
        else:
            self._estimated[event.slice] = event.estimated

    def report(self, scan: Scan, order: Sequence[int] | None = None) -> dict[str, Any]:
        """Make the report. ``order`` has the events' index of each slice, if that is another."""
        order = range(scan.slices) if order is None else order
        estimated = [self._estimated.get(index, {}) for index in order]
        warnings = [
            replace(warning, slice=at)
            for at, index in enumerate(order)
            for warning in self._warnings.values()
            if warning.slice == index
        ]
        look_ahead = self._look_ahead(scan, estimated)
        settings = self._settings
        unused = [
            f"{flag_of(name)} has no effect with --method {settings.method}; leave it out"
            for name in changed(settings)
            if not supports(settings.method, name)
        ]
        acceleration = scan.slices * scan.frames * math.prod(scan.grid) / (self.samples or math.inf)
        return {
            "format": "mri-kfcs report",
            "version": REPORT_VERSION,
            "mri_kfcs_version": __version__,
            "input": describe(scan) | {"acceleration": acceleration} | _restacked(scan),
            "settings": {o.name: o.plain(getattr(settings, o.name)) for o in options_of(settings)},
            "custom": self._custom,
            "estimated": estimated,
            "causal": not look_ahead,
            "look_ahead": look_ahead,
            "warnings": [*scan.warnings, *_by_cause(warnings, scan), *unused],
            "slice_warnings": [
                vars(each) | {"frames": each.frames and list(each.frames)} for each in warnings
            ],
            **self._frame_lists(order, scan.frames),
        }

    def _look_ahead(self, scan: Scan, estimated: list[dict[str, Any]]) -> list[str]:
        """The reasons why images depend on later frames."""
        reasons, method = [], self._settings.method
        if ahead := max(each.get("look_ahead_frames", 0) for each in estimated):
            reasons.append(
                f"the coil calibration and the first images use the first {ahead + 1} frames"
            )
        if self._settings.smooth:
            reasons.append("smoothing uses later frames, so the result is not causal")
        if TRAITS[method].joint:
            reasons.append(f"{method} uses all frames, so the result is not causal")
        if scan.interpolation:
            reasons.append(
                f"the {scan.shape[1]} cardiac phases are interpolated from {scan.frames} real-time "
                "frames, earlier and later ones"
            )
        return reasons

    def _frame_lists(self, order: Sequence[int], frames: int) -> dict[str, list[Any]]:
        """They run through one slice after another. A slice that was cut short has None."""
        lists: dict[str, list[Any]] = {name: [] for name in _FIGURES + _MARKS}
        for at, index in enumerate(order):
            for time, row in zip_longest(range(frames), self._rows[index], fillvalue=()):
                for name, value in zip_longest(lists, row):
                    if name in _FIGURES:
                        lists[name].append(value)
                    elif value:
                        lists[name].append({"slice": at, "frame": time})
        return lists


def _by_cause(warnings: list[SliceWarning], scan: Scan) -> list[str]:
    """One line for each cause, with all the slices that have it."""
    causes = defaultdict[str, list[SliceWarning]](list)
    for warning in warnings:
        causes[re.sub(r"-?\d[\d.]*", "", warning.message)].append(warning)
    lines = []
    for alike in causes.values():
        first, slices = alike[0], sorted({each.slice for each in alike})
        line = first.message if scan.slices == 1 else f"in {_named(slices, scan)}, {first.message}"
        if len(slices) > 1 and any(each.message != first.message for each in alike):
            line += f" (the numbers are those of {_named([first.slice], scan)})"
        lines.append(line)
    return lines


def _named(slices: list[int], scan: Scan) -> str:
    names = ", ".join(map(str, slices[:_NAMED_SLICES]))
    if more := len(slices[_NAMED_SLICES:]):
        names += f" and {more} more"
    plural = "s" * (len(slices) > 1)
    if scan.restack:  # These planes are not the result's slices.
        return f"the plane{plural} at {'zyx'[scan.restack.axis]} = {names}"
    return f"slice{plural} {names}"


def _restacked(scan: Scan) -> dict[str, Any]:
    """The result's sizes, for a 3-D scan whose planes are not its slices."""
    if not scan.restack:
        return {}
    size = scan.image_geometry.voxel_size
    return {
        "planes": scan.slices,
        "slices": scan.shape[0],
        "matrix": list(scan.shape[:1:-1]),
        "voxel_size_mm": size and list(size),
    }


def describe(scan: Scan) -> dict[str, Any]:
    """Give a scan's sizes and geometry, and what its reader found. Sizes are given as (x, y)."""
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
