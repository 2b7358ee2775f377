"""The DICOM attributes of the patient, the study and the sequence."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import datetime
from typing import Any

from pydicom.valuerep import DSfloat

from mri_kfcs import __version__
from mri_kfcs.exam import Exam, Identity, stated
from mri_kfcs.io.images.pseudonyms import Pseudonyms

_EMPTY = (
    "PatientBirthDate PatientSex PatientPosition AccessionNumber StudyDate StudyTime EchoTime "
    "ReferringPhysicianName Manufacturer PositionReferenceIndicator Laterality EchoTrainLength "
    "RepetitionTime ScanOptions SliceThickness"
)
_POSITION = re.compile(r"(HF|FF)(S|P|DR|DL)|(LF|RF)[SP]|(AF|PF)D[RL]")
_UID = re.compile(r"[012](\.(0|[1-9]\d*)){2,}")
_LONG_TEXT, _SHORT_TEXT = 64, 16


def exam_attributes(exam: Exam, run: str) -> dict[str, Any]:
    """What all images of a scan share. ``run`` is a text that only one result's outputs share."""
    names = Pseudonyms.of(exam, run)
    patient = exam.given_id or f"KFCS{names.patient[:12].upper()}"
    found = {
        **dict.fromkeys(_EMPTY.split()),
        "SpecificCharacterSet": "ISO_IR 192",
        "PatientID": patient,
        "PatientName": _name(patient),
        "StudyID": names.study[:8].upper(),
        "StudyInstanceUID": f"2.25.{int(names.study, 16)}",
        "FrameOfReferenceUID": f"2.25.{int(names.frame, 16)}",
        "SoftwareVersions": f"mri-kfcs {__version__}",
        "Modality": "MR",
        "ScanningSequence": "RM",
        "SequenceVariant": "NONE",
    }
    known = _sequence(exam) | (_identity(exam.identity) if exam.identity else {})
    if exam.given_id:
        known["PatientID"] = exam.given_id
    return found | {keyword: value for keyword, value in known.items() if value}


def echo_time(exam: Exam, contrast: int) -> dict[str, Any]:
    """The EchoTime attribute of one contrast, in milliseconds, if the header states it."""
    if contrast >= len(exam.echo_times):
        return {}
    return {"EchoTime": decimals(1000 * exam.echo_times[contrast])}


def text(value: str, length: int = _LONG_TEXT) -> str:
    """One value of at most so many bytes. A backslash would part it into several."""
    plain = "".join(each if each.isprintable() and each != "\\" else " " for each in value)
    return plain.encode()[:length].decode(errors="ignore").strip()


def decimals(*values: float) -> list[DSfloat]:
    """Numbers in the 16 characters that DICOM allows, without the noise of their last digits."""
    return [DSfloat(float(f"{value:.10g}"), auto_format=True) for value in values]


def _sequence(exam: Exam) -> dict[str, Any]:
    position = exam.patient_position.upper()
    return {
        "ProtocolName": text(exam.protocol_name),
        "Manufacturer": text(exam.vendor),
        "ManufacturerModelName": text(exam.model),
        "PatientPosition": _POSITION.fullmatch(position) and position,
        "MagneticFieldStrength": exam.field_strength and decimals(exam.field_strength),
        "RepetitionTime": exam.repetition_time and decimals(1000 * exam.repetition_time),
        "FlipAngle": exam.flip_angle and decimals(exam.flip_angle),
    }


def _identity(identity: Identity) -> dict[str, Any]:
    """The header's own values, as far as they are valid in DICOM."""
    return {
        "PatientID": text(stated(identity.patient_id)),
        "PatientName": stated(identity.name) and _name(identity.name),
        "PatientBirthDate": _moment(identity.birth_date, "%Y%m%d"),
        "PatientSex": identity.sex in ("F", "M", "O") and identity.sex,
        "StudyInstanceUID": _uid(identity.study_uid),
        "StudyID": text(identity.study_id[-_SHORT_TEXT:], _SHORT_TEXT),
        "AccessionNumber": text(identity.accession, _SHORT_TEXT),
        "StudyDate": _moment(identity.date, "%Y%m%d"),
        "StudyTime": _moment(identity.time, "%H%M%S"),
        "FrameOfReferenceUID": _uid(identity.frame_uid),
    }


def _name(value: str) -> str:
    """A person's name has up to five parts. One without any caret is a retired form."""
    parts = text(value.replace("=", " "), _LONG_TEXT - 1).split("^")[:5]
    return "^".join(parts) + "^" * (len(parts) == 1)


def _uid(value: str) -> str:
    return value if _UID.fullmatch(value) and len(value) <= _LONG_TEXT else ""


def _moment(value: str, form: str) -> str:
    with suppress(ValueError):
        if datetime.strptime(value, form).strftime(form) == value:
            return value
    return ""
