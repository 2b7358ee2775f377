"""Siemens twix (.dat), through twixtools, translated to ISMRMRD's terms."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from mri_kfcs.errors import MissingExtraError
from mri_kfcs.io.detect import Source
from mri_kfcs.io.faults import check_claim, damaged
from mri_kfcs.io.raw.readouts import HEAD, Readout, StoredReadouts, file_loader, flag_bits, ismrmrd
from mri_kfcs.io.raw.relabel import SIEMENS_COUNTERS
from mri_kfcs.io.vendors.twix_header import TwixHeader, measurement_text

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


def open_twix(source: Source) -> StoredReadouts:
    """Open the file's last measurement. If it has no noise readouts, an earlier one's are added."""
    try:
        import twixtools
    except ImportError as error:
        raise MissingExtraError(
            f"{source.name}: Siemens files need twixtools; install the [siemens] extra"
        ) from error
    places: list[int] = []
    heads: list[np.ndarray] = []
    first_image = None
    noise = flag_bits(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    with source.path.open("rb") as stream:
        modern, extents = _measurements(source, stream, twixtools)
        for earlier, (start, end, title) in enumerate(reversed(extents)):
            if earlier and any(head["flags"] & noise for head in heads):
                break
            content = _header(source.name, stream, start, end)
            header = TwixHeader(source.name, content, twixtools)
            dwell = header.number("sRXSPEC.alDwellTime.0") / 1000
            noise_dwell = header.noise_dwell(title)
            for block in _blocks(source.name, stream, start + len(content), end, modern, twixtools):
                head = _head(block, dwell, noise_dwell)
                if not earlier or head["flags"] & noise:
                    places.append(block.mem_pos)
                    heads.append(head)
                if first_image is None and block.is_image_scan():
                    first_image = block.mdh
            if not earlier:
                protocol = header.protocol(first_image)
                pulseq = header.is_pulseq
    table = np.frombuffer(b"".join(head.tobytes() for head in heads), HEAD)

    def read(stream: IO[bytes], index: int) -> Readout:
        stream.seek(places[index])
        return Readout(table[index], twixtools.mdb.Mdb(stream, modern).data)

    return StoredReadouts(protocol, table, file_loader(source.path, read), pulseq=pulseq)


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


def protocol_text(source: Source) -> str:
    """The MeasYaps section of the file's last measurement, as the scanner wrote it."""
    import twixtools

    with source.path.open("rb") as stream:
        start, end, _ = _measurements(source, stream, twixtools)[1][-1]
        return measurement_text(source.name, _header(source.name, stream, start, end))


def _header(name: str, stream: IO[bytes], start: int, end: int) -> bytes:
    """The header of the measurement between these places. It begins with its own length."""
    stream.seek(start)
    length = struct.unpack("<I", stream.read(4))[0]
    check_claim(name, start + length, end)
    stream.seek(start)
    return stream.read(length)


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


def _head(block: Any, dwell: float, noise_dwell: float | None) -> np.ndarray:
    """Translate a block's header to ISMRMRD's. The dwell times are in µs."""
    mdh, head = block.mdh, np.zeros((), HEAD)
    head["flags"] = flag_bits(*{flag for name, flag in _FLAGS.items() if block.is_flag_set(name)})
    head["version"], head["acquisition_time_stamp"] = 1, mdh.TimeStamp
    head["physiology_time_stamp"][0] = mdh.PMUTimeStamp
    head["number_of_samples"], head["center_sample"] = mdh.SamplesInScan, mdh.CenterCol
    head["available_channels"] = head["active_channels"] = mdh.UsedChannels
    head["discard_pre"], head["discard_post"] = mdh.CutOff.Pre, mdh.CutOff.Post
    for theirs, ours in _COUNTERS.items():
        head["idx"][ours] = getattr(mdh.Counter, theirs)
    head["idx"]["user"][:5] = [getattr(mdh.Counter, name) for name in SIEMENS_COUNTERS]
    if block.is_flag_set("NOISEADJSCAN"):  # Other noise readouts last 7.68 ms.
        head["sample_time_us"] = noise_dwell or 7680 / max(mdh.SamplesInScan, 1)
    else:
        head["sample_time_us"] = dwell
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
