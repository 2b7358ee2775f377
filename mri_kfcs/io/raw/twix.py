"""Siemens twix (.dat), through twixtools, translated to ISMRMRD's terms."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from mri_kfcs.errors import MissingExtraError
from mri_kfcs.io.detect import Source
from mri_kfcs.io.faults import check_claim, damaged
from mri_kfcs.io.raw.protocol import Protocol
from mri_kfcs.io.raw.readouts import HEAD, Readout, StoredReadouts, flag_bits, ismrmrd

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
_TRAJECTORIES = {1: "cartesian", 2: "radial", 4: "spiral"}
_CALIBRATION_MODES = {
    2: "embedded",
    **dict.fromkeys((4, 8), "separate"),
    **dict.fromkeys((16, 32, 64), "interleaved"),
}
_THREE_DIMENSIONAL = 4
_READOUT_OVERSAMPLING = 2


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
    centre_line, noise = None, flag_bits(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    with source.path.open("rb") as stream:
        modern, extents = _measurements(source, stream, twixtools)
        for number, (start, end) in enumerate(reversed(extents)):
            if number and any(head["flags"] & noise for head in heads):
                break
            stream.seek(start)
            length = struct.unpack("<I", stream.read(4))[0]
            check_claim(source.name, start + length, end)
            yaps = _measurement_parameters(source.name, stream, start, length, twixtools)
            for block in _blocks(source.name, stream, start + length, end, modern, twixtools):
                head = _head(block, yaps)
                if not number or head["flags"] & noise:
                    places.append(block.mem_pos)
                    heads.append(head)
                if not number and centre_line is None and block.is_image_scan():
                    centre_line = int(block.mdh.CenterLin)
            if not number:
                protocol = _protocol(yaps, centre_line)
    table = np.frombuffer(b"".join(head.tobytes() for head in heads), HEAD)

    def load(indices: np.ndarray) -> list[Readout]:
        readouts = []
        with source.path.open("rb") as stream:
            for index in indices:
                stream.seek(places[index])
                readouts.append(Readout(table[index], twixtools.mdb.Mdb(stream, modern).data))
        return readouts

    return StoredReadouts(protocol, table, load)


def _measurements(
    source: Source, stream: IO[bytes], twixtools: Any
) -> tuple[bool, list[tuple[int, int]]]:
    """Whether the file has the layout of VD and later, and where each measurement lies."""
    size = source.path.stat().st_size
    modern, count = twixtools.helpers.idea_version_check(stream)
    if not modern:
        return False, [(0, size)]
    entries = np.fromfile(stream, twixtools.hdr_def.MultiRaidFileHeader, 1)[0]["entry"][:count]
    extents = [
        (int(e["off_"]), int(e["off_"]) + int(e["len_"]) if e["len_"] else size) for e in entries
    ]
    check_claim(source.name, max(start for start, _ in extents), size)
    return True, [(start, min(end, size)) for start, end in extents]


def _measurement_parameters(
    name: str, stream: IO[bytes], start: int, length: int, twixtools: Any
) -> Any:
    """The MeasYaps section alone: the others hold the patient's details, and parse slowly."""
    stream.seek(start)
    sections = stream.read(length)
    at = sections.find(b"MeasYaps\0") + len(b"MeasYaps\0")
    if at < len(b"MeasYaps\0"):
        raise damaged(name, "it has no MeasYaps section")
    size = struct.unpack_from("<I", sections, at)[0]
    return twixtools.twixprot.parse_buffer(sections[at + 4 : at + 4 + size].decode("latin-1"))


def _blocks(
    name: str, stream: IO[bytes], at: int, end: int, modern: bool, twixtools: Any
) -> Iterator[Any]:
    """Walk the blocks here: read_twix invents blocks in a cut-off file, or never returns."""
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


def _head(block: Any, yaps: Any) -> np.ndarray:
    mdh, head = block.mdh, np.zeros((), HEAD)
    head["flags"] = flag_bits(*{flag for name, flag in _FLAGS.items() if block.is_flag_set(name)})
    head["version"], head["acquisition_time_stamp"] = 1, mdh.TimeStamp
    head["physiology_time_stamp"][0] = mdh.PMUTimeStamp
    head["number_of_samples"], head["center_sample"] = mdh.SamplesInScan, mdh.CenterCol
    head["available_channels"] = head["active_channels"] = mdh.UsedChannels
    head["discard_pre"], head["discard_post"] = mdh.CutOff.Pre, mdh.CutOff.Post
    for theirs, ours in _COUNTERS.items():
        head["idx"][ours] = getattr(mdh.Counter, theirs)
    if block.is_flag_set("NOISEADJSCAN"):  # Noise adjustments last 7.68 ms, whatever the protocol.
        head["sample_time_us"] = 7680 / max(mdh.SamplesInScan, 1)
    else:
        head["sample_time_us"] = _number(yaps, "sRXSPEC", "alDwellTime", 0) / 1000
    place = mdh.SliceData.SlicePos
    head["position"] = place.Sag, place.Cor, place.Tra
    w, x, y, z = map(float, mdh.SliceData.Quaternion)
    if w or x or y or z:
        head["phase_dir"] = 1 - 2 * (y * y + z * z), 2 * (x * y + z * w), 2 * (x * z - y * w)
        head["read_dir"] = 2 * (x * y - z * w), 1 - 2 * (x * x + z * z), 2 * (y * z + x * w)
        head["slice_dir"] = 2 * (x * z + y * w), 2 * (y * z - x * w), 1 - 2 * (x * x + y * y)
    return head


def _number(tree: Any, *path: str | int) -> float:
    try:
        for step in path:
            tree = tree[step]
        return float(int(tree, 0) if isinstance(tree, str) else tree)
    except (LookupError, TypeError, ValueError):
        return 0.0


def _protocol(yaps: Any, centre_line: int | None) -> Protocol:
    base = int(yaps["sKSpace"]["lBaseResolution"])
    lines = int(_number(yaps, "sKSpace", "lPhaseEncodingLines")) or 2 * (centre_line or base // 2)
    fov_x, fov_y, thickness = (
        _number(yaps, "sSliceArray", "asSlice", 0, name)
        for name in ("dReadoutFOV", "dPhaseFOV", "dThickness")
    )
    oversampling = 1 + _number(yaps, "sKSpace", "dPhaseOversamplingForDialog")
    trajectory = _TRAJECTORIES.get(int(_number(yaps, "sKSpace", "ucTrajectory")) or 1, "other")
    return Protocol(
        encoded=(_READOUT_OVERSAMPLING * base, lines),
        recon=(base, round(base * fov_y / fov_x) if fov_x and fov_y else lines),
        encoded_fov=(_READOUT_OVERSAMPLING * fov_x, oversampling * fov_y),
        recon_fov=(fov_x, fov_y),
        thickness=thickness,
        centre_line=centre_line or None,
        trajectory="epi" if _number(yaps, "sFastImaging", "lEPIFactor") > 1 else trajectory,
        partitions=2 if _number(yaps, "sKSpace", "ucDimension") == _THREE_DIMENSIONAL else 1,
        repetition_time=_number(yaps, "alTR", 0) / 1e6,
        opposite_sign=True,
        calibration=_CALIBRATION_MODES.get(int(_number(yaps, "sPat", "ucRefScanMode"))),
    )
