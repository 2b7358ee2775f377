"""Siemens twix (.dat), through twixtools, translated to ISMRMRD's terms."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any

import numpy as np

from mri_kfcs.errors import MissingExtraError
from mri_kfcs.exam.header import Exam
from mri_kfcs.io.detect import Source
from mri_kfcs.io.faults import check_claim, damaged
from mri_kfcs.io.raw import twix_exam
from mri_kfcs.io.raw.protocol import MOST_GATED_FRAMES, Protocol
from mri_kfcs.io.raw.readouts import (
    HEAD,
    Readout,
    StoredReadouts,
    flag_bits,
    ismrmrd,
)

_FLAGS = {
    "NOISEADJSCAN": ismrmrd.ACQ_IS_NOISE_MEASUREMENT,
    "PATREFSCAN": ismrmrd.ACQ_IS_PARALLEL_CALIBRATION,
    "PATREFANDIMASCAN": ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING,
    "REFLECT": ismrmrd.ACQ_IS_REVERSE,
    "PHASCOR": ismrmrd.ACQ_IS_PHASECORR_DATA,
    "RTFEEDBACK": ismrmrd.ACQ_IS_RTFEEDBACK_DATA,
    "HPFEEDBACK": ismrmrd.ACQ_IS_HPFEEDBACK_DATA,
    "REFPHASESTABSCAN": ismrmrd.ACQ_IS_PHASE_STABILIZATION_REFERENCE,
    "PHASESTABSCAN": ismrmrd.ACQ_IS_PHASE_STABILIZATION,
    "RETRO_DUMMYSCAN": ismrmrd.ACQ_IS_DUMMYSCAN_DATA,
    "RAWDATACORRECTION": ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA,
    "noname60": ismrmrd.ACQ_IS_DUMMYSCAN_DATA,
}
_COUNTERS = {
    "Lin": "kspace_encode_step_1",
    "Par": "kspace_encode_step_2",
    "Ave": "average",
    "Sli": "slice",
    "Eco": "contrast",
    "Phs": "phase",
    "Rep": "repetition",
    "Set": "set",
    "Seg": "segment",
}
_FREE_COUNTERS = "Ida", "Idb", "Idc", "Idd", "Ide"
_TRAJECTORIES = {1: "cartesian", 2: "radial", 4: "spiral"}
_CALIBRATION_MODES = {
    2: "embedded",
    **dict.fromkeys((4, 8), "separate"),
    **dict.fromkeys((16, 32, 64), "interleaved"),
}
_THREE_DIMENSIONAL = 4
_READOUT_OVERSAMPLING = 2
# Rounding the number of lines to whole segments changes the encoded FOV by less than this share.
_ROUNDING = 0.15
_MOST_LISTED = 128
_RETROSPECTIVE, _NO_HEARTBEAT = 8, (1, 16)  # A method of gating; no signal, and the breathing.
_ADJUSTMENT_DWELL_MICROSECONDS = {"AdjCoilSens": 5.0, "AdjQuietCoilSens": 4.0}


def open_twix(source: Source) -> StoredReadouts:
    """The file's last measurement, with the noise readouts of an earlier one if it has none."""
    try:
        import twixtools
    except ImportError as error:
        raise MissingExtraError(
            f"{source.name}: Siemens files need twixtools; install the [siemens] extra"
        ) from error
    places: list[int] = []
    heads: list[np.ndarray] = []
    scan_number = 0
    centres, noise = None, flag_bits(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    with source.path.open("rb") as stream:
        modern, extents = _measurements(source, stream, twixtools)
        for number, (start, end, title) in enumerate(reversed(extents)):
            if number and any(head["flags"] & noise for head in heads):
                break
            header = _header(source.name, stream, start, end)
            yaps = _measurement_parameters(source.name, header, twixtools)
            dwell = _noise_dwell(title, yaps)
            for block in _blocks(source.name, stream, start + len(header), end, modern, twixtools):
                head = _head(block, yaps, dwell)
                if not number or head["flags"] & noise:
                    places.append(block.mem_pos)
                    heads.append(head)
                if not number and centres is None and block.is_image_scan():
                    centres = int(block.mdh.CenterLin), int(block.mdh.CenterPar)
                    scan_number = int(block.mdh.MeasUID)
            if not number:
                text = header.decode("latin-1")
                protocol = _protocol(yaps, text, *centres or (0, 0))
                protocol = replace(protocol, exam=_exam(yaps, text, scan_number))
                if pulseq := _is_pulseq(yaps):
                    protocol = _of_interpreter(protocol)
    table = np.frombuffer(b"".join(head.tobytes() for head in heads), HEAD)

    def load(indices: np.ndarray) -> list[Readout]:
        readouts = []
        with source.path.open("rb") as stream:
            for index in indices:
                stream.seek(places[index])
                readouts.append(Readout(table[index], twixtools.mdb.Mdb(stream, modern).data))
        return readouts

    return StoredReadouts(protocol, table, load, pulseq=pulseq)


def _measurements(
    source: Source, stream: IO[bytes], twixtools: Any
) -> tuple[bool, list[tuple[int, int, str]]]:
    """Whether the file has the layout of VD and later, and each measurement's place and name."""
    size = source.path.stat().st_size
    modern, count = twixtools.helpers.idea_version_check(stream)
    if not modern:
        return False, [(0, size, "")]
    entries = np.fromfile(stream, twixtools.hdr_def.MultiRaidFileHeader, 1)[0]["entry"][:count]
    extents = []
    for entry in entries:
        start, title = int(entry["off_"]), bytes(entry["protName_"]).split(b"\0")[0]
        check_claim(source.name, start, size)
        end = min(start + int(entry["len_"]), size) if entry["len_"] else size
        extents.append((start, end, title.decode("latin-1")))
    return True, extents


def _measurement_parameters(name: str, sections: bytes, twixtools: Any) -> Any:
    """Parse a measurement's protocol: the MeasYaps section alone, since the others parse slowly."""
    return twixtools.twixprot.parse_buffer(_measurement_text(name, sections))


def protocol_text(source: Source) -> str:
    """The MeasYaps section of the file's last measurement, as the scanner wrote it."""
    import twixtools

    with source.path.open("rb") as stream:
        start, end, _ = _measurements(source, stream, twixtools)[1][-1]
        return _measurement_text(source.name, _header(source.name, stream, start, end))


def _header(name: str, stream: IO[bytes], start: int, end: int) -> bytes:
    """The header of the measurement between these places. It begins with its own length."""
    stream.seek(start)
    length = struct.unpack("<I", stream.read(4))[0]
    check_claim(name, start + length, end)
    stream.seek(start)
    return stream.read(length)


def _measurement_text(name: str, sections: bytes) -> str:
    at = sections.find(b"MeasYaps\0") + len(b"MeasYaps\0")
    if at < len(b"MeasYaps\0"):
        raise damaged(name, "it has no MeasYaps section")
    size = struct.unpack_from("<I", sections, at)[0]
    return sections[at + 4 : at + 4 + size].decode("latin-1")


def _blocks(
    name: str, stream: IO[bytes], at: int, end: int, modern: bool, twixtools: Any
) -> Iterator[Any]:
    """Walk a measurement's blocks. read_twix invents some in a cut-off file, or never returns."""
    while at + 128 <= end:
        stream.seek(at + (48 if modern else 28))
        samples, coils = struct.unpack("<HH", stream.read(4))
        check_claim(name, 8 * samples * coils, end - at + 8 * samples)
        stream.seek(at)
        block = twixtools.mdb.Mdb(stream, modern)
        if block.is_flag_set("ACQEND"):
            return
        if block.dma_len < 128:
            raise damaged(name, "a block has no length")
        at += int(block.dma_len)
        if not block.is_flag_set("SYNCDATA"):
            yield block
    raise damaged(name, "the measurement's end mark is missing")


def _noise_dwell(title: str, yaps: Any) -> float | None:
    """The noise readouts' dwell time in µs, if the measurement's name or the software fixes it."""
    for name in (title, _text(yaps, "tProtocolName")):
        if name in _ADJUSTMENT_DWELL_MICROSECONDS:
            return _ADJUSTMENT_DWELL_MICROSECONDS[name]
    names = "tBaselineString", "tMeasuredBaselineString"
    software = "".join(_text(yaps, "sProtConsistencyInfo", name) for name in names)
    return 5.0 if "NXVA" in software or "XA" in software else None


def _head(block: Any, yaps: Any, noise_dwell: float | None) -> np.ndarray:
    mdh, head = block.mdh, np.zeros((), HEAD)
    head["flags"] = flag_bits(*{flag for name, flag in _FLAGS.items() if block.is_flag_set(name)})
    head["version"], head["acquisition_time_stamp"] = 1, mdh.TimeStamp
    head["physiology_time_stamp"][0] = mdh.PMUTimeStamp
    head["number_of_samples"], head["center_sample"] = mdh.SamplesInScan, mdh.CenterCol
    head["available_channels"] = head["active_channels"] = mdh.UsedChannels
    head["discard_pre"], head["discard_post"] = mdh.CutOff.Pre, mdh.CutOff.Post
    for theirs, ours in _COUNTERS.items():
        head["idx"][ours] = getattr(mdh.Counter, theirs)
    head["idx"]["user"][:5] = [getattr(mdh.Counter, name) for name in _FREE_COUNTERS]
    if block.is_flag_set("NOISEADJSCAN"):  # Other noise readouts last 7.68 ms.
        head["sample_time_us"] = noise_dwell or 7680 / max(mdh.SamplesInScan, 1)
    else:
        head["sample_time_us"] = _number(yaps, "sRXSPEC", "alDwellTime", 0) / 1000
    if hasattr(mdh, "PTABPosZ"):  # In micrometres, as Siemens' converter leaves it.
        head["patient_table_position"] = mdh.PTABPosX, mdh.PTABPosY, mdh.PTABPosZ
    else:
        head["patient_table_position"][2] = -100 * mdh.PTABPosNeg
    place = mdh.SliceData.SlicePos
    head["position"] = place.Sag, place.Cor, place.Tra
    w, x, y, z = map(float, mdh.SliceData.Quaternion)
    if w or x or y or z:
        head["phase_dir"] = 1 - 2 * (y * y + z * z), 2 * (x * y + z * w), 2 * (x * z - y * w)
        head["read_dir"] = 2 * (x * y - z * w), 1 - 2 * (x * x + z * z), 2 * (y * z + x * w)
        head["slice_dir"] = 2 * (x * z + y * w), 2 * (y * z - x * w), 1 - 2 * (x * x + y * y)
    return head


def _text(tree: Any, *path: str | int) -> str:
    try:
        for step in path:
            tree = tree[step]
    except (LookupError, TypeError):
        return ""
    return str(tree).strip('" ')


def _number(tree: Any, *path: str | int) -> float:
    text = _text(tree, *path)
    try:
        return float(int(text, 16) if text.startswith("0x") else text)
    except ValueError:
        return 0.0


def _gated_frames(yaps: Any) -> int:
    """The number of cardiac phases, if the scan is retrospectively gated.

    The number of images is stated in every protocol, and counts only with this method.
    """
    method, signal, images = (
        _number(yaps, "sPhysioImaging", name)
        for name in ("lMethod1", "lSignal1", "lRetroGatedImages")
    )
    gated = method == _RETROSPECTIVE and signal not in _NO_HEARTBEAT
    return min(max(int(images), 0), MOST_GATED_FRAMES) if gated else 0


def _is_pulseq(yaps: Any) -> bool:
    return any("pulseq" in _text(yaps, n).lower() for n in ("tSequenceFileName", "tProtocolName"))


def _of_interpreter(protocol: Protocol) -> Protocol:
    """Drop what Pulseq's interpreter states of itself, and not of the sequence that it plays."""
    exam = replace(protocol.exam, repetition_time=0.0, echo_times=(), flip_angle=0.0)
    return replace(protocol, repetition_time=0.0, slices=0, exam=exam)


def _exam(yaps: Any, header: str, scan_number: int) -> Exam:
    def listed(count: float, *path: str, item: tuple[str, ...] = ()) -> list[float]:
        values = (_number(yaps, *path, at, *item) for at in range(int(min(count, _MOST_LISTED))))
        return [abs(value) for value in values if 0 < abs(value) < 1e9]

    encodings = _number(yaps, "sAngio", "sFlowArray", "lSize")
    echoes = listed(_number(yaps, "lContrasts") or 1, "alTE")
    return Exam(
        protocol_name=_text(yaps, "tProtocolName"),
        vendor="SIEMENS",
        model=twix_exam.parameter(header, "ManufacturersModelName"),
        patient_position=twix_exam.parameter(header, "tPatientPosition", "PatientPosition"),
        field_strength=twix_exam.number(header, "flMagneticFieldStrength")
        or twix_exam.number(header, "sProtConsistencyInfo.flNominalB0"),
        repetition_time=sum(listed(1, "alTR")) / 1e6,
        echo_times=tuple(each / 1e6 for each in echoes),
        flip_angle=sum(listed(1, "adFlipAngleDegree")),
        vencs=tuple(listed(encodings or 1, "sAngio", "sFlowArray", "asElm", item=("nVelocity",))),
        scan_number=scan_number,
        identity=twix_exam.identity_of(header),
    )


def _phase_oversampling(yaps: Any, header: str, lines_in_fov: float) -> float:
    """The share by which the encoded FOV exceeds the image's.

    The scanner rounds the number of lines, so it differs from what the operator asked for.
    """
    asked = _number(yaps, "sKSpace", "dPhaseOversamplingForDialog")
    if (stated := twix_exam.number(header, "phaseOversampling", "flPhaseOS")) > 0:
        return stated
    lines_in_fov *= _number(yaps, "sKSpace", "dPhaseResolution") or 1
    if not (asked and lines_in_fov):
        return asked
    counted = _number(yaps, "sKSpace", "lPhaseEncodingLines") / lines_in_fov - 1
    return counted if counted > 0 and abs(counted - asked) < _ROUNDING * (1 + asked) else asked


def _protocol(yaps: Any, header: str, centre_line: int, centre_partition: int) -> Protocol:
    base = int(yaps["sKSpace"]["lBaseResolution"])
    lines = int(_number(yaps, "sKSpace", "lPhaseEncodingLines")) or 2 * (centre_line or base // 2)
    fov_x, fov_y, thickness = (
        _number(yaps, "sSliceArray", "asSlice", 0, name)
        for name in ("dReadoutFOV", "dPhaseFOV", "dThickness")
    )
    oversampling = 1 + _phase_oversampling(yaps, header, base * fov_y / fov_x if fov_x else 0)
    trajectory = _TRAJECTORIES.get(int(_number(yaps, "sKSpace", "ucTrajectory")) or 1, "other")
    slab = _number(yaps, "sKSpace", "ucDimension") == _THREE_DIMENSIONAL
    return Protocol(
        encoded=(_READOUT_OVERSAMPLING * base, lines),
        recon=(base, round(base * fov_y / fov_x) if fov_x and fov_y else lines),
        encoded_fov=(_READOUT_OVERSAMPLING * fov_x, oversampling * fov_y),
        recon_fov=(fov_x, fov_y),
        thickness=thickness * (1 + slab * _number(yaps, "sKSpace", "dSliceOversamplingForDialog")),
        recon_thickness=thickness,
        centre_line=centre_line or None,
        trajectory="epi" if _number(yaps, "sFastImaging", "lEPIFactor") > 1 else trajectory,
        partitions=int(_number(yaps, "sKSpace", "lPartitions")) if slab else 1,
        centre_partition=centre_partition or None,
        gated_frames=_gated_frames(yaps),
        slices=int(_number(yaps, "sSliceArray", "lSize")),
        table_position=twix_exam.table_position(header),
        tick_is_certain=True,
        repetition_time=_number(yaps, "alTR", 0) / 1e6,
        opposite_sign=True,
        bands=int(_number(yaps, "sSliceAcceleration", "lMultiBandFactor")),
        calibration=_CALIBRATION_MODES.get(int(_number(yaps, "sPat", "ucRefScanMode"))),
    )
