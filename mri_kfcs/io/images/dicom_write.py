"""DICOM cine series: classic MR Image Storage, a file for each slice and frame."""

from __future__ import annotations

import io
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid

from mri_kfcs.data import Geometry, ImageSeries, is_even_stack
from mri_kfcs.exam import DAY_SECONDS, Exam, Stamps
from mri_kfcs.io.display import white_level
from mri_kfcs.io.flow import NO_BACKGROUND, VELOCITY_UNIT
from mri_kfcs.io.images.dicom_exam import decimals, echo_time, exam_attributes, text
from mri_kfcs.io.orientation import RAS_TO_LPS
from mri_kfcs.io.upright import Turn, is_placed

# A scan's series are numbered from here on, by what they show, after the scan's own number.
_FIRST_NUMBERS = {"magnitude": 1, "phase": 1001, "uncertainty": 2001, "velocity": 3001}
_NUMBERS_A_SCAN, _MOST_SCANS = 10_000, 100_000
_BRIGHTEST = 32767
# Scanners store 2π of phase in 12 bits, and flow tools expect that.
_PHASE_LEVELS = 4096
# For each content: its unit in UCUM and in words, and the end of its ImageType.
_CONTENTS = {
    "phase": ("rad", "radian", ["PHASE MAP", "P", "PHASE"]),
    "velocity": (VELOCITY_UNIT, "centimetre per second", ["VELOCITY MAP"]),
}
_ON_DATA_SCALE = "[arb'U]", "arbitrary unit", ["OTHER"]


@dataclass(frozen=True)
class _PixelScale:
    """How values are stored: value = slope * pixel + intercept, for pixels up to ``top``."""

    content: str
    slope: float
    intercept: float
    top: int
    window_maximum: float

    @classmethod
    def of(cls, series: ImageSeries, content: str) -> _PixelScale:
        """The scale for phases or velocities, or else that which fits the largest magnitude."""
        if content == "phase":
            step = 2 * math.pi / _PHASE_LEVELS
            return cls(content, step, -math.pi, _PHASE_LEVELS - 1, _PHASE_LEVELS)
        if content == "velocity":
            venc = max(series.geometry.exam.vencs)
            return cls(content, venc / (_BRIGHTEST // 2), -venc, _BRIGHTEST // 2 * 2, venc)
        slope = max(float(abs(each).max()) for each in series.images) / _BRIGHTEST or 1.0
        return cls(content, slope, 0.0, _BRIGHTEST, max(white_level(series.images) / slope, 1))

    def pixels(self, image: np.ndarray) -> np.ndarray:
        values = image - self.intercept if self.intercept else abs(image)
        return np.rint(values / self.slope).clip(0, self.top).astype(np.uint16)

    def attributes(self) -> dict[str, Any]:
        """The display window, and the way back to the values.

        Classic MR images have a real-world value map, and no RescaleSlope. Few viewers read the
        former, so velocities get both, as scanners' do.
        """
        unit, item = Dataset(), Dataset()
        unit.CodeValue, unit.CodeMeaning, kind = _CONTENTS.get(self.content, _ON_DATA_SCALE)
        unit.CodingSchemeDesignator = "UCUM"
        item.add_new("RealWorldValueFirstValueMapped", "US", 0)
        item.add_new("RealWorldValueLastValueMapped", "US", self.top)
        item.RealWorldValueSlope, item.RealWorldValueIntercept = self.slope, self.intercept
        item.LUTLabel = self.content.upper()
        scaled = " on the scale of the k-space" * (self.content not in _CONTENTS)
        item.LUTExplanation = self.content.capitalize() + scaled
        item.MeasurementUnitsCodeSequence = [unit]
        found = {
            "ImageType": ["DERIVED", "PRIMARY", *kind],
            "ImageComments": "Research software, not for diagnosis",
            "WindowCenter": decimals(self.window_maximum / 2),
            "WindowWidth": decimals(self.window_maximum),
            "RealWorldValueMappingSequence": [item],
        }
        if self.content != "velocity":
            return found
        return found | {
            "ImageComments": f"{found['ImageComments']}; {NO_BACKGROUND}",
            "RescaleSlope": decimals(self.slope),
            "RescaleIntercept": decimals(self.intercept),
            "RescaleType": VELOCITY_UNIT,
            "WindowCenter": decimals(0),
            "WindowWidth": decimals(max(2 * self.window_maximum, 1)),
        }


def write_dicom(folder: Path, series: ImageSeries, content: str, run: str) -> None:
    """Write a folder of DICOM files: a series for each set and contrast, all on one scale.

    ``content`` is magnitude, phase (in radians), uncertainty or velocity (in cm/s). Where no header
    names the exam, folders that are written with the same ``run``, any unique text, make one.
    """
    folder.mkdir()
    geometry, (slices, frames) = series.geometry, series.images.shape[:2]
    exam, stacks = geometry.exam, geometry.stacks(slices)
    scale, stamps = _PixelScale.of(series, content), _stamps(geometry, slices, frames)
    common = exam_attributes(exam, run) | scale.attributes()
    common |= {"SOPClassUID": uid.MRImageStorage, **_timing(geometry, stamps)}
    first = exam.scan_number % _MOST_SCANS * _NUMBERS_A_SCAN + _FIRST_NUMBERS[content]
    for number, ((_, contrast, encoding), stack) in enumerate(stacks.items()):
        part = f" set {encoding} contrast {contrast}" if len(stacks) > 1 else ""
        own = {
            "SeriesInstanceUID": uid.generate_uid(),
            "SeriesNumber": first + number,
            "SeriesDescription": _description(exam, content, part),
            **({"EchoNumbers": contrast + 1} if len(stacks) > 1 else {}),
            **echo_time(exam, contrast),
            **_spacing(geometry, stack),
        }
        for position, time in np.ndindex(len(stack), frames):
            index = stack[position]
            plane = geometry.plane(index) if stamps.planes is None else stamps.planes[index, time]
            turn = Turn.upright(plane) if is_placed(geometry) else Turn()
            pixels, plane = turn(scale.pixels(series.images[index, time]), plane)
            image = {
                **_place(plane, geometry.is_sized),
                **_moment(geometry, stamps, index, time),
                **({"DerivationDescription": turn.description} if turn.description else {}),
                "InstanceNumber": time * len(stack) + position + 1,
                "TemporalPositionIdentifier": time + 1,
            }
            if common["ScanOptions"]:  # DICOM allows a trigger time only with gating.
                image.setdefault("TriggerTime", None)
            _save(folder / f"slice{index:03}_frame{time:04}.dcm", common | own | image, pixels)


def _save(path: Path, elements: dict[str, Any], pixels: np.ndarray) -> None:
    dataset = Dataset()
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    for keyword, value in elements.items():
        setattr(dataset, keyword, value)
    dataset.set_pixel_data(np.ascontiguousarray(pixels), "MONOCHROME2", 16)
    content = io.BytesIO()  # pydicom would turn a failure of the disk into a traceback as text.
    dataset.save_as(content, enforce_file_format=True)
    path.write_bytes(content.getvalue())


def _description(exam: Exam, content: str, part: str) -> str:
    """The user's own description or the protocol's name, cut so that what follows it fits."""
    if exam.description:
        name, ending = exam.description, f" {content}" * (content != "magnitude") + part
    else:
        name, ending = exam.protocol_name or "mri-kfcs", f" {content}{part}, not for diagnosis"
    return text(text(name, max(64 - len(ending), 0)) + ending)


def _stamps(geometry: Geometry, slices: int, frames: int) -> Stamps:
    """The file's own stamps. Frames that count from the ECG without them are evenly spaced."""
    unknown = np.full((slices, frames), np.nan)
    stamps = geometry.stamps_for(unknown.shape) or Stamps(unknown, unknown)
    if not ((geometry.gated or geometry.triggered) and geometry.frame_time):
        return stamps
    even = geometry.frame_time * np.arange(frames)
    return Stamps(
        stamps.clock, np.where(np.isnan(stamps.trigger), even, stamps.trigger), stamps.planes
    )


def _timing(geometry: Geometry, stamps: Stamps) -> dict[str, Any]:
    """The timing attributes that are known; those of a heartbeat only if the scan was gated."""
    frames = stamps.clock.shape[1]
    found: dict[str, Any] = {"NumberOfTemporalPositions": frames}
    if geometry.gated or geometry.triggered:
        found |= {"ScanOptions": "CG", "CardiacNumberOfImages": frames}
    elif np.isfinite(stamps.trigger).any():
        found["ScanOptions"] = "CG"
    if geometry.frame_time:
        found["TemporalResolution"] = decimals(1000 * geometry.frame_time)
        # Converters such as dcm2niix take their time step from the repetition time.
        if not geometry.exam.repetition_time:
            found["RepetitionTime"] = found["TemporalResolution"]
    return found


def _moment(geometry: Geometry, stamps: Stamps, index: int, time: int) -> dict[str, Any]:
    """One image's time of day, its time since the trigger, and its slice's heartbeat."""
    found: dict[str, Any] = {}
    clock, triggers = stamps.clock[index, time], 1000 * stamps.trigger[index]
    if np.isfinite(clock):
        minutes, microseconds = divmod(round(clock * 1e6) % (DAY_SECONDS * 10**6), 60 * 10**6)
        found["AcquisitionTime"] = f"{minutes // 60:02}{minutes % 60:02}{microseconds / 1e6:09.6f}"
    if np.isfinite(triggers[time]):
        found["TriggerTime"] = decimals(triggers[time])
    if geometry.gated and geometry.frame_time:
        step = triggers[1] - triggers[0] if len(triggers) > 1 else 1000 * geometry.frame_time
        found["NominalInterval"] = min(round(len(triggers) * step), 2**31 - 1)
    return found


def _spacing(geometry: Geometry, stack: list[int]) -> dict[str, Any]:
    found: dict[str, Any] = {"MRAcquisitionType": "3D" if geometry.volume else "2D"}
    planes = np.array([geometry.plane(index) for index in stack])
    if len(stack) > 1 and geometry.is_sized and is_even_stack(planes):
        found["SpacingBetweenSlices"] = decimals(abs(_location(planes[1]) - _location(planes[0])))
    return found


def _place(affine: np.ndarray, is_sized: bool) -> dict[str, Any]:
    plane = RAS_TO_LPS @ affine
    sizes = np.linalg.norm(plane[:3, :3], axis=0)
    found = {
        "ImagePositionPatient": decimals(*plane[:3, 3]),
        "ImageOrientationPatient": decimals(*(plane[:3, :2] / sizes[:2]).T.ravel()),
        "PixelSpacing": decimals(sizes[1], sizes[0]),
    }
    if is_sized:
        found |= {
            "SliceThickness": decimals(sizes[2]),
            "SliceLocation": decimals(_location(plane)),
        }
    return found


def _location(plane: np.ndarray) -> float:
    """A slice's distance from the origin, along its normal."""
    normal = np.cross(plane[:3, 0], plane[:3, 1])
    return float(plane[:3, 3] @ normal / np.linalg.norm(normal))
