"""A ParaVision scan's parameter files, parsed by brukerapi: its kind, its subject and its study."""

from __future__ import annotations

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mri_kfcs.errors import InputError, MissingExtraError
from mri_kfcs.exam import Exam, Identity
from mri_kfcs.io.faults import damaged, reading

# Of a parameter file, with its repeated values written out. Long sampling tables take a few MiB.
_MOST_BYTES = 1 << 25
# ParaVision 360 shortens a run of values to @count*(value).
_RUN = re.compile(rb"@(\d+)\*\(([^()]*)(\(?)")
_SELF_GATED = re.compile(r"(^|[:_ ])ig(flash|ute|fisp)|intragate", re.IGNORECASE)
_EPI = re.compile(r"epi(?![a-z])|epsi|grase", re.IGNORECASE)
_NON_CARTESIAN = re.compile(r"UTE|ZTE|(?i:radial|spiral|(^|[:_ ])[uz]te)")


class Parameters:
    """The values of JCAMP-DX ``files``, such as ``acqp`` and ``method``, by name.

    A number that is missing, and has no default, is refused as damage.
    """

    def __init__(self, source: str, files: tuple[Path, ...]) -> None:
        try:
            from brukerapi.jcampdx import JCAMPDX
        except ModuleNotFoundError as error:
            raise MissingExtraError(
                f'{source}: Bruker scans need brukerapi; run `pip install "mri-kfcs[bruker]"`'
            ) from error
        self.source = source
        self._parsed: dict[str, Any] = {}
        for file in files:
            _check_whole(source, file)
            self._parsed |= JCAMPDX(file).get_parameters()

    def __contains__(self, name: str) -> bool:
        return name in self._parsed

    def names(self) -> list[str]:
        """List all parameters."""
        return list(self._parsed)

    def text(self, name: str) -> str:
        """Return a value as words, or nothing."""
        return " ".join(map(str, np.ravel(self._parsed[name].value))) if name in self else ""

    def is_on(self, name: str) -> bool:
        """Tell whether a switch is on."""
        return self.text(name) in ("Yes", "On")

    def records(self, name: str) -> list[list[Any]]:
        """Return an array of structures, each as a list of its fields."""
        return list(self._parsed[name].nested) if name in self else []

    def numbers(self, name: str, default: Any = None) -> np.ndarray:
        """Return a value as a flat array of floats."""
        if name not in self and default is None:
            raise damaged(self.source, f"the parameter {name} is missing")
        values = np.ravel(self._parsed[name].value if name in self else default)
        if values.dtype.kind not in "iuf" or not (abs(values) < 1e12).all():
            raise damaged(self.source, f"the parameter {name} holds no sensible numbers")
        return values.astype(float)

    def number(self, name: str, default: float | None = None) -> float:
        """Return a value's first number."""
        return float(self.numbers(name, default)[0])

    def count(self, name: str, default: int | None = None) -> int:
        """A whole number that fits a readout's counters."""
        value = self.number(name, default)
        if not (value.is_integer() and 0 < value < 1 << 16):
            raise damaged(self.source, f"the parameter {name} is {value:g}")
        return int(value)

    @property
    def release(self) -> int:
        """ParaVision's major version: 5, 6, 7 or 360."""
        found = re.search(r"\d+", self.text("ACQ_sw_version"))
        return int(found[0]) if found else 6

    @property
    def method(self) -> str:
        """The names of the method and of its pulse program."""
        return f"{self.text('Method')} {self.text('PULPROG')}"

    @property
    def is_cartesian(self) -> bool:
        """Whether neither the method's name nor its parameters tell of spokes or spirals."""
        return not ("NPro" in self or _NON_CARTESIAN.search(self.method))


def _check_whole(source: str, file: Path) -> None:
    """Refuse a file that is cut off, or whose runs of values would fill the memory."""
    with file.open("rb") as stream:
        content = stream.read(_MOST_BYTES + 1)
    runs = _RUN.findall(content.replace(b"\r", b"").replace(b"\n", b""))
    size = len(content) + sum(int(count[:12]) * (len(value) + 1) for count, value, _ in runs)
    if size > _MOST_BYTES or any(b"@" in value for _, value, _ in runs):
        raise damaged(source, f"its {file.name} holds over {_MOST_BYTES >> 20} MiB of values")
    if b"##END=" not in content:
        raise damaged(source, f"its {file.name} has no end mark")


def check_supported(parameters: Parameters) -> None:
    """Refuse, by name, the scans whose samples are not plain readouts of an image."""
    dimensions = parameters.count("ACQ_dim")
    epi = parameters.is_on("PVM_IsEpiScan") or "PVM_EpiNShots" in parameters
    if parameters.is_on("SelfGating") or _SELF_GATED.search(parameters.method):
        cause = (
            "self-gated (IntraGate) scans are not supported, since their readouts are not sorted "
            "into frames; sort them first, as with Retrospective, and give the k-space as an array"
        )
    elif epi or _EPI.search(parameters.method):
        cause = "EPI is not supported; give Cartesian or radial data"
    elif dimensions not in (2, 3) or "Spectroscopic" in parameters.text("ACQ_dim_desc"):
        cause = "it is spectroscopy or a profile, and no image; give an imaging scan"
    elif dimensions == 3 and not parameters.is_cartesian:
        cause = "3-D radial scans are not supported; use a 3-D reconstruction such as BART's pics"
    elif parameters.text("AQ_mod") in ("qf", "qseq"):
        cause = "its samples are not complex pairs; measure with AQ_mod qdig"
    else:
        return
    raise InputError(f"{parameters.source}: {cause}")


_PROTON_MEGAHERTZ_A_TESLA = 42.577
_FIRST = {"Head": "HF", "Foot": "FF"}
_LYING = {"Supine": "S", "Prone": "P", "Left": "DL", "Right": "DR"}
# For each part of the identity, its names in the study's ``subject`` and in a ``visu_pars``.
_IDENTITY = {
    "patient_id": "SUBJECT_id VisuSubjectId SUBJECT_patient_instance_uid VisuSubjectUid",
    "name": "SUBJECT_name_string VisuSubjectName",
    "study_uid": "SUBJECT_study_instance_uid VisuStudyUid",
}
_MOST_ECHOES = 256


def exam_of(parameters: Parameters, folder: Path) -> Exam:
    """Read the subject, the study and the sequence of the scan in ``folder``.

    No image depends on these, so a value or a file that makes no sense counts as not stated.
    """

    def positive(name: str) -> list[float]:
        with suppress(InputError), reading(parameters.source):
            return [max(each, 0.0) for each in parameters.numbers(name)[:_MOST_ECHOES].tolist()]
        return []

    first, _, lying = _text(parameters, "ACQ_patient_pos").partition("_")
    protons = _text(parameters, "NUC1") == "1H"
    return Exam(
        protocol_name=_text(parameters, "ACQ_protocol_name"),
        vendor="Bruker",
        patient_position=_FIRST.get(first, "") + _LYING.get(lying, ""),
        field_strength=protons * round(sum(positive("BF1")[:1]) / _PROTON_MEGAHERTZ_A_TESLA, 2),
        repetition_time=sum(positive("PVM_RepetitionTime")[:1]) / 1000,
        echo_times=tuple(each / 1000 for each in positive("ACQ_echo_time") if each),
        flip_angle=sum(positive("ACQ_flip_angle")[:1]),
        scan_number=int(folder.name) if re.fullmatch(r"[0-9]{1,9}", folder.name) else 0,
        identity=_identity(parameters.source, folder),
    )


def _identity(source: str, folder: Path) -> Identity:
    """From the first file that names the subject or the study."""
    for file in (folder.parent / "subject", folder / "visu_pars", folder / "pdata/1/visu_pars"):
        with suppress(InputError), reading(source):
            if not file.is_file():
                continue
            stated = Parameters(source, (file,))
            found = {part: _text(stated, *names.split()) for part, names in _IDENTITY.items()}
            if any(found.values()):
                return Identity(**found)
    return Identity()


def _text(parameters: Parameters, *names: str) -> str:
    """The first of these values that is not empty."""
    with suppress(InputError), reading(parameters.source):
        return next(filter(None, (parameters.text(name).strip("<> ") for name in names)), "")
    return ""
