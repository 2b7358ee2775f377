"""What a raw file's header says of the acquisition, and how ISMRMRD's XML is read into that."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field, replace
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from mri_kfcs.errors import InputError
from mri_kfcs.exam import Exam, Identity, stated_number

# The share of the sampled bandwidth that carries noise, where the header does not say.
DEFAULT_NOISE_BANDWIDTH = 0.793
# The format fixes no unit for time stamps. This is Siemens', which other programs have adopted.
TICK_SECONDS = 2.5e-3
_VENDORS_TICKS = {"osi2": 1e-3, **dict.fromkeys(("", "none", "unknown"), TICK_SECONDS)}
# With a pilot tone, so many samples at the start and at the end of a readout are spoilt.
_PILOT_TONE_SAMPLES = 3, 1
_CALIBRATION_MODES = {
    "embedded": "embedded",
    "interleaved": "interleaved",
    "separate": "separate",
    "external": "separate",
}
_MOST_SPACES = 64
_MOST_VALUES = 256
MOST_GATED_FRAMES = 1024
UNTRIGGERED = "KfcsUntriggered"
EPI = "EPI is not supported; give Cartesian, radial or spiral data"


@dataclass(frozen=True, kw_only=True)
class Protocol:
    """What a raw file's header says of one encoding space. Zero or None means not stated.

    Pairs are (x, y), lengths are millimetres, and times are seconds.

    Attributes:
        encoded, encoded_fov, thickness: The matrix and the FOV that were measured, with any
            oversampling. ``partitions`` is that matrix along z.
        recon, recon_fov, recon_thickness: Those of the image that is wanted.
        centre_line, centre_partition: The counters at ky = 0 and kz = 0.
        trajectory: "cartesian", "epi", or the name of any other.
        tick: The unit of the time stamps. Unless ``tick_is_certain``, TR may overrule it.
        frames, slices: How many were planned.
        untriggered: Whether the phase counter is plain time, as in files that we write.
        gated_frames: Into how many frames a heartbeat is to be sorted.
        noise_bandwidth: The share of the sampled bandwidth that carries noise.
        spoilt_samples: How many samples to drop at the start and at the end of each readout.
        calibration: How the ACS lines were measured: "embedded", "interleaved" or "separate".
        opposite_sign: Whether the signal is exp(+2πi k·r), as Siemens' is. Our transform's image
            then runs against the stated directions.
        bands: How many slices are excited at once.
        table_position: From the exam's origin to the isocentre, in LPS. Readouts count from there.
        space: The number of this encoding space among the header's ``spaces``.
    """

    encoded: tuple[int, int]
    recon: tuple[int, int] = (0, 0)
    encoded_fov: tuple[float, float] = (0.0, 0.0)
    recon_fov: tuple[float, float] = (0.0, 0.0)
    thickness: float = 0.0
    centre_line: int | None = None
    trajectory: str = "cartesian"
    partitions: int = 1
    centre_partition: int | None = None
    recon_thickness: float = 0.0
    repetition_time: float = 0.0
    echo_spacing: float = 0.0
    tick: float | None = TICK_SECONDS
    tick_is_certain: bool = False
    frames: int = 0
    slices: int = 0
    untriggered: bool = False
    gated_frames: int = 0
    noise_bandwidth: float = DEFAULT_NOISE_BANDWIDTH
    spoilt_samples: tuple[int, int] = (0, 0)
    calibration: str | None = None
    opposite_sign: bool = False
    bands: int = 1
    table_position: tuple[float, float, float] = (0.0, 0.0, 0.0)
    exam: Exam = field(default_factory=Exam)
    space: int = 0
    spaces: tuple[Protocol, ...] = ()

    def in_space(self, number: int) -> Protocol:
        """The protocol of another encoding space.

        A space that the header does not describe is taken to be like this one.
        """
        described = self.spaces[number] if number < len(self.spaces) else self
        return replace(described, space=number, spaces=self.spaces)

    def check_supported(self, source: str) -> None:
        """Refuse EPI and simultaneous multi-slice scans."""
        if self.trajectory == "epi":
            raise InputError(f"{source}: {EPI}")
        if self.bands > 1:
            raise InputError(
                f"{source}: simultaneous multi-slice (multiband {self.bands}) is not supported; "
                "separate the slices first, as with slice-GRAPPA, or measure one at a time"
            )


def parse_header(source: str, document: bytes | str) -> Protocol:
    """Read an ISMRMRD header. The ismrmrd package's parser refuses those of many real files."""
    text = document if isinstance(document, str) else bytes(document).decode("utf-8", "replace")
    try:
        if "<!DOCTYPE" in text:
            raise ValueError("it declares a document type")
        root = ElementTree.fromstring(text.strip("\0\ufeff \t\r\n"))
        encodings = root.findall("{*}encoding")[:_MOST_SPACES] or [root]
        exam = _exam(root)
        spaces = tuple(_protocol(root, encoding, exam) for encoding in encodings)
        return replace(spaces[0], spaces=spaces)
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(
            f"{source}: its ISMRMRD header cannot be read ({error}); convert the scan again"
        ) from error


def _number(parent: Element, path: str) -> float:
    """Read a number on which the images depend. It is 0 if absent, and refused if absurd."""
    try:
        value = float(_text(parent, path) or 0)
    except ValueError:
        value = -1
    if not (value == 0 or 1e-6 <= value <= 1e9):
        raise ValueError(f"{path} is no sensible number")
    return value


def _user_count(root: Element, name: str) -> int:
    for parameter in root.iterfind("{*}userParameters/{*}userParameterLong"):
        value = _text(parameter, "value")
        if _text(parameter, "name") == name and value.isdecimal():
            return int(value)
    return 0


def _protocol(root: Element, encoding: Element, exam: Exam) -> Protocol:
    def pair(path: str) -> tuple[float, float]:
        return _number(encoding, f"{path}/x"), _number(encoding, f"{path}/y")

    def count(counter: str) -> int:
        return int(_number(encoding, f"encodingLimits/{counter}/maximum")) + 1

    def centre(step: int) -> int | None:
        return int(_number(encoding, f"encodingLimits/kspace_encoding_step_{step}/center")) or None

    (nx, ny), (recon_x, recon_y) = pair("encodedSpace/matrixSize"), pair("reconSpace/matrixSize")
    if min(nx, ny) < 1:
        raise ValueError("it gives no encoded matrix size")
    vendor = exam.vendor.lower()
    siemens = "siemens" in vendor
    frames = math.prod(map(count, ("phase", "repetition")))
    return Protocol(
        encoded=(int(nx), int(ny)),
        recon=(int(recon_x), int(recon_y)),
        encoded_fov=pair("encodedSpace/fieldOfView_mm"),
        recon_fov=pair("reconSpace/fieldOfView_mm"),
        thickness=_number(encoding, "encodedSpace/fieldOfView_mm/z"),
        centre_line=centre(1),
        trajectory=_text(encoding, "trajectory").lower() or "cartesian",
        partitions=int(_number(encoding, "encodedSpace/matrixSize/z")),
        centre_partition=centre(2),
        recon_thickness=_number(encoding, "reconSpace/fieldOfView_mm/z"),
        repetition_time=_number(root, "sequenceParameters/TR") / 1000,
        echo_spacing=_number(root, "sequenceParameters/echo_spacing") / 1000,
        tick=TICK_SECONDS if siemens else _VENDORS_TICKS.get(vendor),
        tick_is_certain=siemens,
        gated_frames=min(_user_count(root, "RetroGatedImages"), MOST_GATED_FRAMES),
        untriggered=_user_count(root, UNTRIGGERED) == 1,
        frames=frames if frames > 1 else 0,
        slices=count("slice") - int(_number(encoding, "encodingLimits/slice/minimum")),
        table_position=_table_position(root),
        exam=exam,
        noise_bandwidth=_number(root, "acquisitionSystemInformation/relativeReceiverNoiseBandwidth")
        or DEFAULT_NOISE_BANDWIDTH,
        spoilt_samples=_PILOT_TONE_SAMPLES if _user_count(root, "PilotTone") == 1 else (0, 0),
        opposite_sign=siemens,
        bands=int(_number(encoding, "parallelImaging/multiband/multiband_factor"))
        or _user_count(root, "MultiBandFactor"),
        calibration=_CALIBRATION_MODES.get(
            _text(encoding, "parallelImaging/calibrationMode").lower()
        ),
    )


def _text(parent: Element, path: str) -> str:
    return parent.findtext(_in_any_namespace(path), "").strip()


def _exam(root: Element) -> Exam:
    """Read the patient, the study and the sequence. What makes no sense counts as not stated."""

    def positive(path: str) -> list[float]:
        found = root.findall(_in_any_namespace(path))[:_MOST_VALUES]
        return [max(stated_number(each.text), 0.0) for each in found] or [0.0]

    counted = _text(root, "measurementInformation/initialSeriesNumber")
    counted = counted or _text(root, "measurementInformation/measurementID").split("_")[-1]
    return Exam(
        protocol_name=_text(root, "measurementInformation/protocolName")
        or _text(root, "measurementInformation/seriesDescription"),
        vendor=_text(root, "acquisitionSystemInformation/systemVendor"),
        model=_text(root, "acquisitionSystemInformation/systemModel"),
        patient_position=_text(root, "measurementInformation/patientPosition"),
        field_strength=positive("acquisitionSystemInformation/systemFieldStrength_T")[0],
        repetition_time=positive("sequenceParameters/TR")[0] / 1000,
        echo_times=tuple(each / 1000 for each in positive("sequenceParameters/TE") if each),
        flip_angle=positive("sequenceParameters/flipAngle_deg")[0],
        vencs=_vencs(root),
        scan_number=max(int(stated_number(counted)), 0),
        identity=_identity(root),
    )


def _table_position(root: Element) -> tuple[float, float, float]:
    """LPS millimetres from the exam's origin to the isocentre, from which readouts count."""
    path = "measurementInformation/relativeTablePosition"
    x, y, z = (stated_number(_text(root, f"{path}/{axis}")) for axis in "xyz")
    return x, y, z


def _identity(root: Element) -> Identity:
    def digits(path: str, count: int) -> str:
        return re.sub(r"\D", "", _text(root, path))[:count]

    # Siemens' converter joins the scanner's, the patient's, the study's and the scan's numbers.
    parts = _text(root, "measurementInformation/measurementID").split("_")
    siemens = "siemens" in _text(root, "acquisitionSystemInformation/systemVendor").lower()
    joined = siemens and len(parts) in (3, 4)
    return Identity(
        patient_id=_text(root, "subjectInformation/patientID") or "_".join(parts[:-2]) * joined,
        name=_text(root, "subjectInformation/patientName"),
        birth_date=digits("subjectInformation/patientBirthdate", 8),
        sex=_text(root, "subjectInformation/patientGender"),
        study_uid=_text(root, "studyInformation/studyInstanceUID"),
        study_id=_text(root, "studyInformation/studyID") or "_".join(parts[:-1]) * joined,
        accession=_text(root, "studyInformation/accessionNumber"),
        date=digits("studyInformation/studyDate", 8)
        or digits("measurementInformation/seriesDate", 8),
        time=digits("studyInformation/studyTime", 6),
        frame_uid=_text(root, "measurementInformation/frameOfReferenceUID"),
    )


def _vencs(root: Element) -> tuple[float, ...]:
    """The user parameters VENC_0, VENC_1 and so on of Siemens' converter, or a plain VENC."""
    found = {}
    for each in root.iterfind("{*}userParameters/*"):
        if named := re.fullmatch(r"venc_?(\d?)", _text(each, "name"), re.IGNORECASE):
            found[named[1]] = abs(stated_number(_text(each, "value")))
    return tuple(found[name] for name in sorted(found) if found[name])


def _in_any_namespace(path: str) -> str:
    return "/".join("{*}" + step for step in path.split("/"))
