"""The work on one place in the body: its series, one after another, with one calibration."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

from mri_kfcs.calibration.calibrate import SliceCalibration
from mri_kfcs.calibration.packing import pack, unpack
from mri_kfcs.calibration.receiver import Receiver
from mri_kfcs.data import Scan
from mri_kfcs.errors import KfcsError
from mri_kfcs.pipeline.config import RunConfig
from mri_kfcs.pipeline.slice import SliceStream, Timed


@dataclass(frozen=True, eq=False)
class _Place:
    """What the work needs besides the frames. ``slices`` are the scan's that lie here."""

    source: str
    slices: list[int]
    frames: int
    receiver: Receiver
    config: RunConfig
    image_shape: tuple[int, int] | None
    gated: bool


@dataclass(frozen=True, eq=False)
class Ended:
    """Follows a slice's last frame: what was estimated, and why its images are in doubt, if so."""

    estimated: dict[str, Any]
    doubt: str | None


# A slice's index, with its next frame or its end.
Event = tuple[int, Timed | Ended]


def inputs_of(
    scan: Scan, slices: list[int], config: RunConfig, noise_std: float | None, packed: bool
) -> Iterator[Any]:
    """Read what :func:`reconstruct_place` takes. Frames that have to wait are better ``packed``."""
    receiver = Receiver.of(scan, slices[0], noise_std)
    shown = scan.image_shape, scan.geometry.gated
    yield _Place(scan.source, slices, scan.frames, receiver, config, *shown)
    for index in slices:
        for time, frame in enumerate(scan.frames_of(index)):
            numbered = replace(frame, index=(index, time))
            yield pack(numbered) if packed else numbered


def reconstruct_place(
    inputs: Iterator[Any], check_cancelled: Callable[[], None]
) -> Iterator[Event]:
    """The events of the place whose inputs these are. It may run in another process."""
    place: _Place = next(inputs)
    calibration = SliceCalibration(place.receiver, place.config.settings)
    for index in place.slices:
        doubts: list[str] = []
        given = calibration, place.config, place.image_shape, check_cancelled, doubts.append
        stream = SliceStream(*given, gated=place.gated)
        for frame in islice(inputs, place.frames):
            check_cancelled()
            yield from _named(place.source, index, stream.push(unpack(frame)))
        yield from _named(place.source, index, stream.finish())
        yield index, Ended(stream.estimated(), doubts[-1] if doubts else None)


def _named(source: str, index: int, results: Iterator[Timed]) -> Iterator[Event]:
    """The filters know no files, so their errors get the scan's name here."""
    try:
        for timed in results:
            yield index, timed
    except KfcsError as error:
        raise type(error)(f"{source}: {error}") from error


def in_order(events: Iterable[Event]) -> Iterator[Event]:
    """The events of one slice after another, each as soon as its turn has come."""
    waiting, due = defaultdict[int, deque[Timed | Ended]](deque), 0
    for index, event in events:
        waiting[index].append(event)
        while waiting[due]:
            yield due, (given := waiting[due].popleft())
            due += isinstance(given, Ended)
