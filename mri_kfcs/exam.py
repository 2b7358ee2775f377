"""What a scan's header and time stamps say beside its images: whose, how and when they are."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

# What scanners and anonymisers leave in place of a value. It tells no two patients apart.
_PLACEHOLDER = re.compile(r"[x0\W_]*|anon[a-z]*|unknown|unidentified|none|n/?a", re.IGNORECASE)


def stated(text: str) -> str:
    """Return a header's text, or nothing if it is only a placeholder."""
    return "" if _PLACEHOLDER.fullmatch(text.strip()) else text.strip()


def stated_number(text: str | None) -> float:
    """Read a header's number on which no image depends. One that makes no sense gives 0."""
    try:
        value = float(text or 0)
    except ValueError:
        return 0.0
    return value if abs(value) < 1e9 else 0.0


class Digests(NamedTuple):
    """Hashes that are equal for scans of one patient, one study and one frame of reference.

    One that the header does not determine is empty. A short ID can be guessed from its hash, so
    these are never written: :mod:`mri_kfcs.io.images.pseudonyms` makes pseudonyms of them.
    The last two are the study's and the frame's again, with nothing of the patient in them.
    """

    patient: str = ""
    study: str = ""
    frame: str = ""
    study_alone: str = ""
    frame_alone: str = ""


@dataclass(frozen=True, kw_only=True, repr=False)
class Identity:
    """Who was scanned, and in which study. Dates are YYYYMMDD and times HHMMSS.

    ``study_id`` is whatever else the scanner calls the study by. What is not stated is empty.
    """

    patient_id: str = ""
    name: str = ""
    birth_date: str = ""
    sex: str = ""
    study_uid: str = ""
    study_id: str = ""
    accession: str = ""
    date: str = ""
    time: str = ""
    frame_uid: str = ""

    def digests(self) -> Digests:
        """Hash the fields that tell the patient, the study and the frame of reference."""
        person = stated(self.patient_id), stated(self.name)
        patient = _digest(*person, stated(self.birth_date)) if any(person) else ""
        frame_uid = stated(self.frame_uid)
        named = stated(self.study_uid) or stated(self.study_id) or stated(self.accession)
        # A date alone is no study: many patients are scanned on one day.
        visit = named or frame_uid or (patient and self.date and self.date + self.time)
        study = visit and _digest(patient, visit)
        return Digests(
            patient=patient or study,
            study=study,
            frame=_digest(patient, frame_uid) if frame_uid else study,
            study_alone=(named or frame_uid) and _digest(named or frame_uid),
            frame_alone=(frame_uid or named) and _digest(frame_uid or named),
        )


def _digest(*parts: str) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()


@dataclass(frozen=True, kw_only=True)
class Exam:
    """A scan's place in its exam, and its sequence. Zero or empty: not stated.

    Times are seconds, the field tesla and the flip angle degrees.
    echo_times: one for each contrast.
    vencs: in cm/s, the velocity that gives a phase of π, for each set after the first.
    scan_number: the scan's number within its exam.
    identity: a reader fills it in. It outlasts the reading only if the user asks for that.
    given_id, description: the user's own patient ID and series description, for DICOM.
    """

    protocol_name: str = ""
    vendor: str = ""
    model: str = ""
    patient_position: str = ""
    field_strength: float = 0.0
    repetition_time: float = 0.0
    echo_times: tuple[float, ...] = ()
    flip_angle: float = 0.0
    vencs: tuple[float, ...] = ()
    scan_number: int = 0
    identity: Identity | None = None
    digests: Digests = field(default=Digests(), repr=False)
    given_id: str = ""
    description: str = ""

    def concealed(self, keep_identity: bool) -> Exam:
        """Return the exam with its identity's digests, and without the identity unless kept."""
        if self.identity is None:
            return self
        kept = self.identity if keep_identity else None
        return replace(self, digests=self.identity.digests(), identity=kept)


# A plane has moved if it turned by over a degree, or shifted by over so many millimetres.
LEAST_TURN, LEAST_SHIFT = float(np.radians(1)), 1.0
DAY_SECONDS = 86_400


@dataclass(frozen=True, eq=False)
class Stamps:
    """When and where each image was measured. A time that is not known is NaN.

    clock: (slice, time), the seconds on the scanner's clock at the image's first readout.
    trigger: (slice, time), the seconds from the ECG trigger to the centre of its k-space.
    planes: (slice, time, 4, 4), its own affine, if any slice moved during the scan.
    """

    clock: np.ndarray
    trigger: np.ndarray
    planes: np.ndarray | None = None

    def part(self, slices: Sequence[int], times: Sequence[int]) -> Stamps:
        """Keep the stamps of these slices and times."""
        at = np.ix_(slices, times)
        planes = None if self.planes is None else self.planes[at]
        return Stamps(self.clock[at], self.trigger[at], planes)

    def moves(self) -> np.ndarray:
        """(slice, time): whether an image lies elsewhere than its slice's first."""
        if self.planes is None:
            return np.zeros(self.clock.shape, bool)
        axes = self.planes[..., :3, :3]
        axes = axes / np.linalg.norm(axes, axis=-2, keepdims=True)
        corners = self.planes[..., :3, 3]
        turned = np.linalg.norm(axes - axes[:, :1], axis=-2).max(axis=-1) > LEAST_TURN
        return np.asarray(
            turned | (np.linalg.norm(corners - corners[:, :1], axis=-1) > LEAST_SHIFT)
        )
