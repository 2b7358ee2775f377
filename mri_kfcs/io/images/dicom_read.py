"""DICOM image series, classic or enhanced, sorted by position and time."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydicom

from mri_kfcs.data import Geometry, ImageSeries
from mri_kfcs.errors import InputError
from mri_kfcs.io.detect import Source, is_dicom
from mri_kfcs.io.faults import check_array_size, check_claim, check_finite, damaged, reading, warn
from mri_kfcs.io.orientation import LPS_TO_RAS, stack_order
from mri_kfcs.io.upright import Turn

# Where enhanced DICOM keeps what classic DICOM has at the top level.
_GROUPS = (
    "PlanePositionSequence",
    "PlaneOrientationSequence",
    "PixelMeasuresSequence",
    "PixelValueTransformationSequence",
    "FrameContentSequence",
    "CardiacSynchronizationSequence",
    "MRImageFrameTypeSequence",
    "MREchoSequence",
)
# The parts of complex images, by the names that enhanced DICOM and the vendors' ImageType use.
_COMPONENTS = {
    "magnitude": ("MAGNITUDE", "M"),
    "real": ("REAL", "R"),
    "imaginary": ("IMAGINARY", "I"),
    "phase": ("PHASE", "P"),
}
# Images that span more seconds than this, beyond their trigger times, are of several heartbeats.
_LONGEST_BEAT_SECONDS = 2.0


@dataclass(frozen=True, eq=False)
class _Picture:
    """One DICOM image.

    ``plane`` is its RAS affine, if it has a position; ``trigger`` is in milliseconds, and ``clock``
    in seconds. ``kind`` says what it shows, such as the magnitude or a computed map. ``position``
    is its place in time, if it states one.
    """

    pixels: np.ndarray
    series: str
    number: int
    plane: np.ndarray | None
    spacing: tuple[float, float, float] | None
    trigger: float | None
    order: tuple[int, ...]
    resolution: float | None
    kind: str
    echo: float
    position: int
    clock: float | None


def read_dicom(source: Source) -> ImageSeries:
    """Read a DICOM file, or all within a folder, as images (slice, time, y, x).

    Each series, position and echo becomes a slice. They must all have one size and length.
    """
    files = [source.path] if source.path.is_file() else sorted(source.path.rglob("*"))
    found: dict[str, list[_Picture]] = defaultdict(list)
    for file in files:
        name = source.name if file == source.path else str(file)
        with reading(name):
            for picture in _pictures(name, file):
                found[picture.series].append(picture)
    if not found:
        raise InputError(f"{source.name}: it holds no DICOM images; give a file, or their folder")
    stacks: dict[Any, list[_Picture]] = defaultdict(list)
    notes: list[str] = []
    for pictures in found.values():
        for picture in sorted(_of_one_kind(source.name, pictures, notes), key=lambda p: p.echo):
            place = None if picture.plane is None else (picture.plane.round(2) + 0).tobytes()
            stacks[picture.series, place, picture.echo].append(picture)
    slices = list(map(_in_time_order, stacks.values()))
    slices.sort(key=lambda stack: stack[0].number)
    shapes = sorted({(len(stack), *p.pixels.shape) for stack in slices for p in stack})
    if len(shapes) > 1:
        raise InputError(
            f"{source.name}: its slices differ in frames or size: {str(shapes)[1:-1]}; "
            "put one complete series in a folder of its own"
        )
    geometry = Geometry(slices[0][0].spacing, None, _frame_time(slices[0]))
    if all(stack[0].plane is not None for stack in slices):
        planes = np.array([stack[0].plane for stack in slices])
        order = _series_order(planes)
        slices = [slices[index] for index in order]
        geometry = Geometry.of_planes(planes[order], geometry.frame_time)
    images = np.array([[picture.pixels for picture in stack] for stack in slices])
    return ImageSeries(images, geometry, warnings=tuple(notes))


def _of_one_kind(name: str, pictures: list[_Picture], notes: list[str]) -> list[_Picture]:
    """A series' magnitudes, or else its commonest kind. The others are not further frames."""
    counts = Counter(picture.kind for picture in pictures)
    kept = max(counts, key=lambda kind: ("computed" not in kind, "magnitude" in kind, counts[kind]))
    if others := ", ".join(f"{counts[kind]} {kind}" for kind in counts if kind != kept):
        warn(name, notes, f"only its {kept} images are read; left out: {others}")
    return [picture for picture in pictures if picture.kind == kept]


def _in_time_order(stack: list[_Picture]) -> list[_Picture]:
    """Sort a slice's images. Trigger times order only those of one heartbeat."""
    if len({picture.position for picture in stack}) == len(stack):
        return sorted(stack, key=lambda p: p.position)
    if _spans_beats(stack):
        return sorted(stack, key=lambda p: (p.clock, p.trigger or 0, p.order))
    return sorted(stack, key=lambda p: (p.position, p.trigger or 0, p.order))


def _spans_beats(stack: list[_Picture]) -> bool:
    clocks = [picture.clock for picture in stack if picture.clock is not None]
    if len(set(clocks)) < len(stack):
        return False
    triggers = [picture.trigger or 0 for picture in stack]
    return bool(np.ptp(clocks) > np.ptp(triggers) / 1000 + _LONGEST_BEAT_SECONDS)


def _series_order(planes: np.ndarray) -> np.ndarray:
    """Order the series by position.

    Series that lie at the same places, such as sets, come one after another.
    """
    places = [plane.round(2).tolist() for plane in planes]
    repeats = np.array([places[:index].count(place) for index, place in enumerate(places)])
    order = stack_order(planes)
    return order[np.argsort(repeats[order], kind="stable")]


def _frame_time(stack: list[_Picture]) -> float | None:
    steps = np.diff([picture.trigger or 0 for picture in stack])
    milliseconds = stack[0].resolution
    if _spans_beats(stack):
        clocks = np.array([picture.clock for picture in stack])
        milliseconds = milliseconds or 1000 * float(np.median(np.diff(clocks)))
    elif steps.any() and (steps >= 0).all():
        milliseconds = float(steps.mean())
    return milliseconds / 1000 if milliseconds and 0 < milliseconds < np.inf else None


def _pictures(name: str, file: Path) -> Iterator[_Picture]:
    if not file.is_file() or file.name.startswith("."):
        return
    with file.open("rb") as stream:
        if not is_dicom(stream.read(132)):
            if file.suffix.lower() in (".dcm", ".ima"):
                raise damaged(name, "it lacks the DICOM mark")
            return
    dataset = pydicom.dcmread(file)
    if "PixelData" not in dataset:
        if "Image Storage" in getattr(
            dataset.file_meta.get("MediaStorageSOPClassUID"), "name", "Image Storage"
        ):
            raise damaged(name, "it has no pixels")
        return
    if dataset.get("SamplesPerPixel", 1) != 1:
        raise InputError(f"{name}: it is a colour picture; move it out of the series")
    shape = int(dataset.get("NumberOfFrames") or 1), dataset.Rows, dataset.Columns
    check_array_size(name, shape, 4)
    syntax = dataset.file_meta.TransferSyntaxUID
    if not syntax.is_compressed:
        check_claim(name, int(np.prod(shape)) * dataset.BitsAllocated // 8, len(dataset.PixelData))
    elif not pydicom.pixels.get_decoder(syntax).is_available:
        raise InputError(f"{name}: {syntax.name} needs a decoder; pip install 'pylibjpeg[all]'")
    for index, pixels in enumerate(dataset.pixel_array.reshape(shape)):
        yield _picture(name, dataset, index, pixels)


def _picture(name: str, dataset: Any, index: int, pixels: np.ndarray) -> _Picture:
    groups = [
        *dataset.get("PerFrameFunctionalGroupsSequence", [])[index : index + 1],
        *dataset.get("SharedFunctionalGroupsSequence", []),
    ]
    places = [item for group in groups for key in _GROUPS for item in group.get(key, [])]
    places += [dataset, *dataset.get("RealWorldValueMappingSequence", [])[:1]]

    def find(*keywords: str, default: Any = None) -> Any:
        values = (place.get(keyword) for keyword in keywords for place in places)
        return next((value for value in values if value not in (None, "")), default)

    spacing = plane = None
    if find("PixelSpacing"):
        dy, dx = map(float, find("PixelSpacing"))
        spacing = dx, dy, float(find("SliceThickness") or 1)
    if find("ImagePositionPatient") and find("ImageOrientationPatient"):
        along, down = np.array(find("ImageOrientationPatient"), float).reshape(2, 3)
        plane = np.eye(4)
        plane[:3, :3] = np.array([along, down, np.cross(along, down)]).T * (spacing or 1)
        plane[:3, 3] = find("ImagePositionPatient")
        plane = LPS_TO_RAS @ check_finite(name, plane, "its position")
        plane = plane if np.linalg.det(plane) else None
    scale = "Rescale" if find("RescaleSlope") else "RealWorldValue"
    values = pixels * float(find(f"{scale}Slope", default=1))
    values += float(find(f"{scale}Intercept", default=0))
    trigger, resolution = (
        find("NominalCardiacTriggerDelayTime", "TriggerTime"),
        find("TemporalResolution", "FrameTime"),
    )
    position = find("TemporalPositionIndex", "TemporalPositionIdentifier", default=0)
    turn = Turn.described(str(dataset.get("DerivationDescription") or "")).inverse
    if plane is not None and spacing and turn != Turn():
        values, plane = turn(values, plane)
        plane[:3, 2] *= np.sign(np.linalg.det(plane))
        spacing = (spacing[1], spacing[0], spacing[2]) if turn.transposed else spacing
    return _Picture(
        check_finite(name, values.astype(np.float32), "its image"),
        str(dataset.get("SeriesInstanceUID", "")),
        int(find("SeriesNumber", default=0)),
        plane,
        spacing,
        None if trigger is None else float(trigger),
        (int(find("InstanceNumber", default=0)), index),
        None if resolution is None else float(resolution),
        _kind(find("FrameType", "ImageType", default=()), find("ComplexImageComponent")),
        float(np.ravel(find("EffectiveEchoTime", "EchoNumbers", default=0))[0]),
        int(position),
        _seconds(str(find("FrameAcquisitionDateTime", default=""))[8:] or find("AcquisitionTime")),
    )


def _kind(image_type: Any, component: str | None) -> str:
    """What an image shows: a part of the complex image, or a map that was computed from others."""
    words = [image_type] if isinstance(image_type, str) else [str(word) for word in image_type]
    stated = [component] if component else words[2:]
    parts = (part for part, names in _COMPONENTS.items() if set(names) & set(stated))
    part = next(parts, "magnitude")
    computed = words[:1] == ["DERIVED"] or any(word.endswith("MAP") for word in words)
    return f"computed {part}" if computed else part


def _seconds(time: Any) -> float | None:
    """The seconds since midnight of HHMMSS.FFFFFF."""
    found = re.match(r"(\d\d):?(\d\d):?(\d\d(\.\d+)?)", str(time or ""))
    return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3]) if found else None
