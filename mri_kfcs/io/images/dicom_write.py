"""A DICOM cine series: classic MR Image Storage, a file for each slice and frame."""

from __future__ import annotations

from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid
from pydicom.valuerep import DSfloat

from mri_kfcs import __version__
from mri_kfcs.data import ImageSeries
from mri_kfcs.display import white_level
from mri_kfcs.io.orientation import RAS_TO_LPS

_BRIGHTEST = 32767
_EMPTY = (
    "PatientName PatientBirthDate PatientSex PatientPosition AccessionNumber EchoTime "
    "ReferringPhysicianName Manufacturer PositionReferenceIndicator Laterality EchoTrainLength"
)


def write_dicom(folder: Path, series: ImageSeries) -> None:
    """Pixels are magnitudes on one scale; a real-world value map leads to the data's own."""
    folder.mkdir()
    slices, frames = series.images.shape[:2]
    slope = max(float(abs(images).max()) for images in series.images) / _BRIGHTEST or 1.0
    milliseconds = 1000 * (series.geometry.frame_time or 1.0)
    common = _common(series, slope, milliseconds)
    for index, time in np.ndindex(slices, frames):
        plane = (RAS_TO_LPS @ series.geometry.plane(index))[:3]
        sizes = np.linalg.norm(plane[:, :3], axis=0)
        dataset = Dataset()
        dataset.file_meta = FileMetaDataset()
        dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        own = {
            "ImagePositionPatient": _decimals(*plane[:, 3]),
            "ImageOrientationPatient": _decimals(*(plane[:, :2] / sizes[:2]).T.ravel()),
            "PixelSpacing": _decimals(sizes[1], sizes[0]),
            "SliceThickness": _decimals(sizes[2]),
            "TriggerTime": _decimals(time * milliseconds),
            "InstanceNumber": time * slices + index + 1,
            "TemporalPositionIdentifier": time + 1,
        }
        for keyword, value in {**common, **own}.items():
            setattr(dataset, keyword, value)
        pixels = np.rint(abs(series.images[index, time]) / slope).astype(np.uint16)
        dataset.set_pixel_data(pixels, "MONOCHROME2", 16)
        dataset.save_as(folder / f"slice{index:03}_frame{time:04}.dcm", enforce_file_format=True)


def _common(series: ImageSeries, slope: float, milliseconds: float) -> dict[str, Any]:
    frames, now = series.images.shape[1], datetime.now()
    white = max(white_level(series.images) / slope, 1)
    return {
        **dict.fromkeys(_EMPTY.split()),
        "PatientID": "unidentified",
        "StudyID": "1",
        "StudyDate": f"{now:%Y%m%d}",
        "StudyTime": f"{now:%H%M%S}",
        "WindowCenter": _decimals(white / 2),
        "WindowWidth": _decimals(white),
        "RealWorldValueMappingSequence": [_value_map(slope)],
        "SOPClassUID": uid.MRImageStorage,
        "StudyInstanceUID": uid.generate_uid(),
        "SeriesInstanceUID": uid.generate_uid(),
        "FrameOfReferenceUID": uid.generate_uid(),
        "SeriesNumber": 1,
        "SeriesDescription": "mri-kfcs, research only, not for diagnosis",
        "SoftwareVersions": f"mri-kfcs {__version__}",
        "Modality": "MR",
        "ImageType": ["DERIVED", "PRIMARY", "OTHER"],
        "ScanningSequence": "RM",
        "SequenceVariant": "NONE",
        "ScanOptions": "CG",
        "MRAcquisitionType": "2D",
        "CardiacNumberOfImages": frames,
        "NominalInterval": min(round(frames * milliseconds), 2**31 - 1),
        "NumberOfTemporalPositions": frames,
        "TemporalResolution": _decimals(milliseconds),
        "RepetitionTime": _decimals(milliseconds),
    }


def _value_map(slope: float) -> Dataset:
    """Classic MR images may have no RescaleSlope, but they may have this."""
    unit, item = Dataset(), Dataset()
    unit.CodeValue, unit.CodingSchemeDesignator = "[arb'U]", "UCUM"
    unit.CodeMeaning = "arbitrary unit"
    item.add_new("RealWorldValueFirstValueMapped", "US", 0)
    item.add_new("RealWorldValueLastValueMapped", "US", _BRIGHTEST)
    item.RealWorldValueSlope, item.RealWorldValueIntercept = slope, 0.0
    item.LUTLabel, item.LUTExplanation = "MAGNITUDE", "Magnitude on the scale of the k-space"
    item.MeasurementUnitsCodeSequence = [unit]
    return item


def _decimals(*values: float) -> list[DSfloat]:
    return [DSfloat(float(value), auto_format=True) for value in values]
