"""The protocol, the patient and the study in the header of a Siemens twix measurement."""

from __future__ import annotations

import re
import struct
from dataclasses import replace
from typing import Any

from mri_kfcs.exam import Exam, Identity, stated, stated_number
from mri_kfcs.io.faults import damaged
from mri_kfcs.io.raw.protocol import MOST_GATED_FRAMES, Protocol

READOUT_OVERSAMPLING = 2
_TRAJECTORIES = {1: "cartesian", 2: "radial", 4: "spiral"}
_CALIBRATION_MODES = {
    2: "embedded",
    **dict.fromkeys((4, 8), "separate"),
    **dict.fromkeys((16, 32, 64), "interleaved"),
}
_THREE_DIMENSIONAL = 4
_RETROSPECTIVE_GATING = 8
_NO_HEARTBEAT = 1, 16  # The codes for no signal, and for the breathing.
# Rounding the number of lines to whole segments changes the encoded FOV by less than this share.
_ROUNDING = 0.15
_MOST_LISTED = 128
_ADJUSTMENT_DWELL_MICROSECONDS = {"AdjCoilSens": 5.0, "AdjQuietCoilSens": 4.0}
_SEXES = {"1": "F", "2": "M", "3": "O"}
# Up to XA, the frame of reference's UID holds the date on which it was made.
_DATE_IN_UID = re.compile(r"\.((?:19|20)\d\d[01]\d[0-3]\d)\d{9}\.")


def measurement_text(source: str, content: bytes) -> str:
    """Cut the MeasYaps section, which holds the protocol, out of a header's ``content``."""
    at = content.find(b"MeasYaps\0") + len(b"MeasYaps\0")
    if at < len(b"MeasYaps\0"):
        raise damaged(source, "it has no MeasYaps section")
    size = struct.unpack_from("<I", content, at)[0]
    return content[at + 4 : at + 4 + size].decode("latin-1")


class TwixHeader:
    """One measurement's header.

    Only its MeasYaps section is parsed, since the others take seconds. The few values that are
    needed of those are searched for in their text.
    """

    def __init__(self, source: str, content: bytes, twixtools: Any) -> None:
        self._yaps = twixtools.twixprot.parse_buffer(measurement_text(source, content))
        self._sections = content.decode("latin-1")

    def text(self, path: str) -> str:
        """Return a MeasYaps value, or nothing. A list's index is a step of the path: ``alTR.0``."""
        tree = self._yaps
        try:
            for step in path.split("."):
                tree = tree[int(step) if step.isdecimal() else step]
        except (LookupError, TypeError):
            return ""
        return str(tree).strip('" ')

    def number(self, path: str) -> float:
        """Return a MeasYaps number, or 0."""
        text = self.text(path)
        try:
            return float(int(text, 16) if text.startswith("0x") else text)
        except ValueError:
            return 0.0

    def search(self, *names: str) -> str:
        """Return the first value that any section gives to one of these names, in either syntax."""
        value = r'(?:"([^"\n]{0,256})"|(-?[\d.]+(?:e[-+]?\d+)?))'
        for name in names:
            openings = rf'\."{name}">\s*\{{\s*(?:<\w+>\s*[\d.]+\s+)*', rf"\n{name}[ \t]*=[ \t]*"
            for opening in openings:
                for found in re.finditer(opening + value, self._sections):
                    if text := (found[1] or found[2] or "").strip():
                        return text
        return ""

    @property
    def is_pulseq(self) -> bool:
        """Whether the sequence is Pulseq's interpreter."""
        return any("pulseq" in self.text(n).lower() for n in ("tSequenceFileName", "tProtocolName"))

    def noise_dwell(self, title: str) -> float | None:
        """Return the noise readouts' dwell time in µs, if the name or the software fixes it."""
        for name in (title, self.text("tProtocolName")):
            if name in _ADJUSTMENT_DWELL_MICROSECONDS:
                return _ADJUSTMENT_DWELL_MICROSECONDS[name]
        software = self.text("sProtConsistencyInfo.tBaselineString")
        software += self.text("sProtConsistencyInfo.tMeasuredBaselineString")
        return 5.0 if "NXVA" in software or "XA" in software else None

    def protocol(self, mdh: Any) -> Protocol:
        """Describe the scan. ``mdh`` is its first imaging block's header, or None."""
        number = self.number
        line, partition, scan_number = (
            0 if mdh is None else int(getattr(mdh, name))
            for name in ("CenterLin", "CenterPar", "MeasUID")
        )
        base = int(self._yaps["sKSpace"]["lBaseResolution"])
        lines = int(number("sKSpace.lPhaseEncodingLines")) or 2 * (line or base // 2)
        fov_x = number("sSliceArray.asSlice.0.dReadoutFOV")
        fov_y = number("sSliceArray.asSlice.0.dPhaseFOV")
        thickness = number("sSliceArray.asSlice.0.dThickness")
        oversampling = 1 + self._phase_oversampling(base * fov_y / fov_x if fov_x else 0)
        trajectory = _TRAJECTORIES.get(int(number("sKSpace.ucTrajectory")) or 1, "other")
        slab = number("sKSpace.ucDimension") == _THREE_DIMENSIONAL
        protocol = Protocol(
            encoded=(READOUT_OVERSAMPLING * base, lines),
            recon=(base, round(base * fov_y / fov_x) if fov_x and fov_y else lines),
            encoded_fov=(READOUT_OVERSAMPLING * fov_x, oversampling * fov_y),
            recon_fov=(fov_x, fov_y),
            thickness=thickness * (1 + slab * number("sKSpace.dSliceOversamplingForDialog")),
            recon_thickness=thickness,
            centre_line=line or None,
            trajectory="epi" if number("sFastImaging.lEPIFactor") > 1 else trajectory,
            partitions=int(number("sKSpace.lPartitions")) if slab else 1,
            centre_partition=partition or None,
            gated_frames=self._gated_frames(),
            slices=int(number("sSliceArray.lSize")),
            table_position=(self._table("Sag"), self._table("Cor"), self._table("Tra")),
            tick_is_certain=True,
            repetition_time=number("alTR.0") / 1e6,
            opposite_sign=True,
            bands=int(number("sSliceAcceleration.lMultiBandFactor")),
            calibration=_CALIBRATION_MODES.get(int(number("sPat.ucRefScanMode"))),
            exam=self._exam(scan_number),
        )
        if not self.is_pulseq:
            return protocol
        # The interpreter states these of itself, and not of the sequence that it plays.
        exam = replace(protocol.exam, repetition_time=0.0, echo_times=(), flip_angle=0.0)
        return replace(protocol, repetition_time=0.0, slices=0, exam=exam)

    def _phase_oversampling(self, lines_in_fov: float) -> float:
        """Return the share by which the encoded FOV exceeds the image's.

        The scanner rounds the number of lines, so it differs from what the operator asked for.
        """
        if (used := stated_number(self.search("phaseOversampling", "flPhaseOS"))) > 0:
            return used
        asked = self.number("sKSpace.dPhaseOversamplingForDialog")
        lines_in_fov *= self.number("sKSpace.dPhaseResolution") or 1
        if not (asked and lines_in_fov):
            return asked
        counted = self.number("sKSpace.lPhaseEncodingLines") / lines_in_fov - 1
        return counted if counted > 0 and abs(counted - asked) < _ROUNDING * (1 + asked) else asked

    def _gated_frames(self) -> int:
        """Count the cardiac phases. Every protocol states some, but only gating makes them so."""
        gated = self.number("sPhysioImaging.lMethod1") == _RETROSPECTIVE_GATING
        if not gated or self.number("sPhysioImaging.lSignal1") in _NO_HEARTBEAT:
            return 0
        return min(max(int(self.number("sPhysioImaging.lRetroGatedImages")), 0), MOST_GATED_FRAMES)

    def _table(self, axis: str) -> float:
        """Return the millimetres from the exam's origin to the isocentre, along one axis."""
        place = stated_number(self.search(f"lGlobalTablePos{axis}", f"GlobalTablePos{axis}"))
        return place or stated_number(self.search(f"lScanRegionPos{axis}"))

    def _exam(self, scan_number: int) -> Exam:
        def listed(path: str, count: float = 1) -> list[float]:
            values = (self.number(path.format(at)) for at in range(int(min(count, _MOST_LISTED))))
            return [abs(value) for value in values if 0 < abs(value) < 1e9]

        encodings = self.number("sAngio.sFlowArray.lSize") or 1
        echoes = listed("alTE.{}", self.number("lContrasts") or 1)
        return Exam(
            protocol_name=self.text("tProtocolName"),
            vendor="SIEMENS",
            model=self.search("ManufacturersModelName"),
            patient_position=self.search("tPatientPosition", "PatientPosition"),
            field_strength=stated_number(self.search("flMagneticFieldStrength"))
            or stated_number(self.search("sProtConsistencyInfo.flNominalB0")),
            repetition_time=sum(listed("alTR.0")) / 1e6,
            echo_times=tuple(each / 1e6 for each in echoes),
            flip_angle=sum(listed("adFlipAngleDegree.0")),
            vencs=tuple(listed("sAngio.sFlowArray.asElm.{}.nVelocity", encodings)),
            scan_number=scan_number,
            identity=self._identity(),
        )

    def _identity(self) -> Identity:
        """Find the patient. Where the ID is blanked, that of the scanner's database stands in."""

        def local(name: str) -> str:
            own = stated(self.search(name))
            return own and f"{self.search('DeviceSerialNumber')}_{own}"

        frame = self.search("FrameOfReference", "tFrameOfReference")
        date = _DATE_IN_UID.search(frame)
        return Identity(
            patient_id=stated(self.search("PatientID", "tPatientID")) or local("PatientLOID"),
            name=self.search("tPatientName", "PatientName"),
            birth_date=self.search("PatientBirthDay"),
            sex=_SEXES.get(self.search("PatientSex", "lPatientSex"), ""),
            study_id=local("StudyLOID"),
            date=date[1] if date else "",
            frame_uid=frame,
        )
