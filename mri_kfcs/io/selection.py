"""Some slices and frames of a series, and the geometry that the user states."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mri_kfcs.data import Frame, Geometry, Interpolation, Scan
from mri_kfcs.errors import InputError, SettingsError
from mri_kfcs.exam import Exam, Stamps
from mri_kfcs.io.faults import warn
from mri_kfcs.options.reading import ReadOptions

# Seconds. A frame time as long as this was more likely meant in milliseconds.
_SLOWEST_FRAME = 10


@dataclass(frozen=True)
class Selection:
    """The indices of the slices and the frames that are kept, and the geometry of that part."""

    slices: list[int]
    frames: list[int]
    geometry: Geometry


def select(
    source: str, notes: list[str], sizes: tuple[int, ...], geometry: Geometry, options: ReadOptions
) -> Selection:
    """Choose the slices and the frames that the options ask for.

    ``sizes`` counts the slices and the frames. Warnings are added to ``notes``.
    """
    slices, frames = sizes
    tell = partial(warn, source, notes)
    kept = chosen_indices(source, "--slice", options.slice, slices, tell)
    times = chosen_indices(source, "--frames", options.frames, frames, tell)
    if (seconds := options.frame_time or 0) >= _SLOWEST_FRAME:
        tell(f"--frame-time {seconds:g} is in seconds; for {seconds:g} ms, give {seconds / 1e3:g}")
    labels = geometry.labels and tuple(geometry.labels[index] for index in kept)
    stamps = geometry.stamps_for(sizes)
    stamps = stamps and stamps.part(kept, times)
    if stamps and stamps.planes is not None:
        geometry = with_planes(geometry, stamps.planes[:, 0])
    elif options.slice and (geometry.affine is not None or geometry.planes is not None):
        geometry = with_planes(geometry, np.array([geometry.plane(index) for index in kept]))
    if options.voxel_size:
        geometry = _resized(geometry, options.voxel_size)
        stamps = stamps and replace(stamps, planes=None)
    frame_time, steps = options.frame_time or geometry.frame_time, set(np.diff(times).tolist())
    if frame_time and steps:
        frame_time = frame_time * abs(steps.pop()) or None if len(steps) == 1 else None
    gated = geometry.gated and times == list(range(frames))
    triggered = (geometry.triggered or geometry.gated) and times[0] == 0
    geometry = replace(
        geometry,
        frame_time=frame_time,
        labels=labels,
        gated=gated,
        triggered=triggered,
        stamps=_retimed(stamps) if options.frame_time else stamps,
        exam=_as_stated(geometry.exam, options),
    )
    return Selection(kept, times, geometry)


def with_planes(geometry: Geometry, planes: np.ndarray) -> Geometry:
    """Give a geometry other slices, whose affines are ``planes`` (slice, 4, 4)."""
    part = Geometry.of_planes(planes, geometry.frame_time)
    return replace(geometry, voxel_size=part.voxel_size, affine=part.affine, planes=planes)


def _retimed(stamps: Stamps | None) -> Stamps | None:
    """A frame time that the user states overrules the file's clocks."""
    if stamps is None:
        return None
    unknown = np.full_like(stamps.clock, np.nan)
    return replace(stamps, clock=unknown, trigger=unknown)


def _as_stated(exam: Exam, options: ReadOptions) -> Exam:
    return replace(
        exam,
        vencs=(options.venc,) if options.venc else exam.vencs,
        given_id=options.dicom_id or exam.given_id,
        description=options.dicom_series or exam.description,
    )


def select_from_scan(scan: Scan, options: ReadOptions) -> Scan:
    """Take the slices and frames that the options ask for, and apply the geometry that they state.

    The options count the slices and frames of the result, which for a 3-D scan or an interpolated
    cine are not those that are reconstructed.
    """
    maps, restack, details = scan.load_maps, scan.restack, dict(scan.details)
    notes = details["warnings"]
    if interpolation := scan.interpolation:  # The cardiac phases draw on every frame.
        part = select(scan.source, notes, scan.shape[:2], interpolation.geometry, options)
        weights = tuple(interpolation.weights[index][part.frames] for index in part.slices)
        interpolation = Interpolation(weights, part.geometry)
        stored = details.get("phases_used", range(scan.shape[1]))
        details["phases_used"] = [stored[time] for time in part.frames]
        options = replace(options, frames=None, frame_time=None)
    if restack:  # Each plane crosses every slice, so all of them are needed.
        sizes = len(restack.slices), scan.frames
        part = select(scan.source, notes, sizes, restack.geometry, options)
        slices = tuple(restack.slices[index] for index in part.slices)
        restack = replace(restack, slices=slices, geometry=part.geometry)
        options = replace(options, slice=None, voxel_size=None)
    part = select(scan.source, notes, (scan.slices, scan.frames), scan.geometry, options)
    if options.slice:
        stored = details.get("slices_used", range(details.setdefault("slices_stored", scan.slices)))
        details["slices_used"] = [stored[index] for index in part.slices]
    if options.frames:
        stored = details.get("frames_used", range(scan.frames))
        details["frames_used"] = [stored[time] for time in part.frames]

    if moved := _moved((restack or part).geometry, details.get("frames_used", part.frames)):
        warn(scan.source, notes, moved)

    def load_frame(index: int, time: int) -> Frame:
        frame = scan.load_frame(part.slices[index], part.frames[time])
        if time or not part.frames[0] or frame.calibration is not None:
            return frame
        # A reference scan comes with the very first frame, and must not be lost with it.
        return replace(frame, calibration=scan.load_frame(part.slices[index], 0).calibration)

    return replace(
        scan,
        slices=len(part.slices),
        frames=len(part.frames),
        load_frame=load_frame,
        load_maps=None if maps is None else lambda index: maps(part.slices[index]),
        geometry=part.geometry,
        restack=restack,
        interpolation=interpolation,
        details=details,
    )


def _moved(geometry: Geometry, frames: list[int]) -> str | None:
    """The warning for a plane that turns or shifts from frame to frame."""
    if geometry.stamps is None or not (moves := geometry.stamps.moves().any(axis=0)).any():
        return None
    return (
        f"the plane turns or shifts during the scan, first at frame {frames[moves.argmax()]}, and "
        "the frames just after a move may be poor; only DICOM states each image's own position, "
        "so for other formats take one plane at a time with --frames"
    )


def chosen_indices(
    source: str,
    flag: str,
    text: str | None,
    count: int,
    tell: Callable[[str], None] = lambda _: None,
) -> list[int]:
    """Parse ``--slice`` or ``--frames`` into indices among ``count``. No ``text`` means all.

    ``tell`` is warned of a range that reaches past the end.
    """
    if text is None:
        return list(range(count))
    found: list[int] = []
    for piece in text.replace(" ", "").split(","):
        if not re.fullmatch(r"-?\d{1,9}|(-?\d{1,9})?:(-?\d{1,9})?(:[1-9]\d{0,8})?", piece):
            raise SettingsError(f"{flag} cannot be {text!r}; give indices such as 2, 0,3 or 1:4")
        ends = [int(word) if word else None for word in piece.split(":")]
        asked = slice(*ends) if len(ends) > 1 else slice(int(piece), int(piece) + 1 or None)
        part = range(count)[asked] if len(ends) > 1 or int(piece) >= -count else range(0)
        if not part:
            raise InputError(
                f"{source}: {flag} {piece} selects nothing; choose from 0 to {count - 1}"
            )
        if (asked.stop or 0) > part[-1] + part.step >= count:
            tell(f"{flag} {piece} ends early, at {part[-1]}: there are only {count}")
        found += part
    return found


def _resized(geometry: Geometry, text: str) -> Geometry:
    try:
        dx, dy, dz = (float(word) for word in re.split(r"[,x\s]+", text.strip()))
    except ValueError:
        dx = dy = dz = 0
    if not all(0 < size < math.inf for size in (dx, dy, dz)):
        raise SettingsError(f"--voxel-size cannot be {text!r}; give millimetres such as 1.5,1.5,8")
    affine = geometry.affine
    if affine is not None:
        affine = affine * [*(np.array([dx, dy, dz]) / np.linalg.norm(affine[:3, :3], axis=0)), 1]
    return replace(geometry, voxel_size=(dx, dy, dz), affine=affine, planes=None)
