"""What a reconstruction gives: the events of a series as they happen, and the whole result."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mri_kfcs.data import ImageSeries

if TYPE_CHECKING:  # The solver is loaded only once a scan has been opened.
    from mri_kfcs.filters.base import Estimate


@dataclass(frozen=True, eq=False)
class FrameResult:
    """One finished frame.

    Attributes:
        slice: The index of its slice. Each set and contrast counts as a further one.
        time: Its number in that slice, from 0.
        estimate: Its :class:`Estimate`, cropped to the FOV and on the data's own scale.
        seconds: The time from k-space in memory to this image, without any compiling.
        samples: How many samples each coil measured for it.
        frames: How many frames it stands for, up to its own. Only a live image can share several.
        provisional: Whether it came before the calibration had settled: a live image, or one of
            the frames of pure noise at a scan's start.
        hurried: Whether it is a live image that got less work, to be on time.
    """

    slice: int
    time: int
    estimate: Estimate
    seconds: float
    samples: int = 0
    frames: int = 1
    provisional: bool = False
    hurried: bool = False


@dataclass(frozen=True)
class SliceWarning:
    """A reason why images may be wrong.

    Attributes:
        slice: The index of their slice.
        message: The finding, its probable cause and the remedy.
        frames: The frames that show it, or None if it concerns them all.
    """

    slice: int
    message: str
    frames: range | None = None


@dataclass(frozen=True, eq=False)
class SliceEnd:
    """Follows a slice's last result. ``estimated`` is its entry in the report."""

    slice: int
    estimated: dict[str, Any]


Event = FrameResult | SliceWarning | SliceEnd


@dataclass(frozen=True, eq=False, repr=False)
class Reconstruction(ImageSeries):
    """The result of :func:`reconstruct`: an :class:`ImageSeries` with its report.

    Attributes:
        images: Complex (slice, time, y, x), on the data's own scale.
        geometry: Their :class:`Geometry`.
        report: Settings, estimates and timings, as plain JSON. Read its ``"warnings"`` first.
        uncertainty: If asked for, an :class:`ImageSeries` of each pixel's standard deviation.
        inputs: The files that :func:`write` will refuse to replace.
    """

    report: dict[str, Any] = field(default_factory=dict)
    uncertainty: ImageSeries | None = None
    inputs: tuple[Path, ...] = ()
