"""Any Scan as a scanner would deliver it: an ISMRMRD header and readouts, in time order."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from mri_kfcs.data import Frame, Label, Scan
from mri_kfcs.errors import OutputError
from mri_kfcs.io.orientation import RAS_TO_LPS
from mri_kfcs.io.raw.protocol import TICK_SECONDS, UNTRIGGERED
from mri_kfcs.io.raw.readouts import COUNTER_LIMIT, HEAD, Readout, flag_bits, ismrmrd

_DWELL_SECONDS = 5e-6  # for a scan that states none
_NOISE_READOUT_SAMPLES = 512
_PROTON_HERTZ_AT_1_5_TESLA = 63_866_000  # The header must name a frequency; nothing here uses it.


def labels_of(scan: Scan) -> list[Label]:
    """Return each series' counters. If some occur twice, all count up as slices instead."""
    labels = [scan.geometry.label(index) for index in range(scan.slices)]
    return labels if len(set(labels)) == len(labels) else list(map(Label, range(scan.slices)))


def has_siemens_sign(scan: Scan) -> bool:
    """Whether the samples have Siemens' Fourier sign, which the header must then name."""
    return scan.details.get("fourier_sign") == "siemens"


def header_of(scan: Scan) -> bytes:
    """Write the XML header of a scan. Its frames count as phases, and TR is the frame time."""
    xsd, geometry = ismrmrd.xsd, scan.geometry
    dx, dy, thickness = (
        geometry.is_sized * np.linalg.norm(geometry.plane(0)[:3, :3], axis=0)
    ).tolist()

    def space(ny: int, nx: int) -> Any:
        return xsd.encodingSpaceType(
            matrixSize=xsd.matrixSizeType(x=nx, y=ny, z=1),
            fieldOfView_mm=xsd.fieldOfViewMm(x=nx * dx, y=ny * dy, z=thickness),
        )

    def limit(count: int, centre: int = 0) -> Any:
        return xsd.limitType(minimum=0, maximum=count - 1, center=centre)

    slices, contrasts, sets = (np.max(labels_of(scan), axis=0) + 1).tolist()
    if max(scan.frames, slices) > COUNTER_LIMIT:
        raise OutputError(
            f"{scan.source}: ISMRMRD counts only {COUNTER_LIMIT} frames; use --frames"
        )
    cartesian = scan.load_frame(0, 0).is_cartesian
    encoding = xsd.encodingType(
        encodedSpace=space(*scan.grid),
        reconSpace=space(*(scan.image_shape or scan.grid)),
        encodingLimits=xsd.encodingLimitsType(
            kspace_encoding_step_1=limit(scan.grid[0], scan.grid[0] // 2),
            slice=limit(slices),
            contrast=limit(contrasts),
            set=limit(sets),
            phase=limit(scan.frames),
        ),
        trajectory=xsd.trajectoryType("cartesian" if cartesian else "other"),
    )
    untriggered = xsd.userParameterLongType(
        name=UNTRIGGERED, value=int(not (geometry.gated or geometry.triggered))
    )
    vencs = [
        xsd.userParameterDoubleType(name=f"VENC_{number}", value=venc)
        for number, venc in enumerate(geometry.exam.vencs)
    ]
    header = xsd.ismrmrdHeader(
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(
            systemVendor="SIEMENS" if has_siemens_sign(scan) else None,
            receiverChannels=scan.coils,
            relativeReceiverNoiseBandwidth=1.0,
        ),
        experimentalConditions=xsd.experimentalConditionsType(
            H1resonanceFrequency_Hz=_PROTON_HERTZ_AT_1_5_TESLA
        ),
        encoding=[encoding],
        userParameters=xsd.userParametersType(
            userParameterLong=[untriggered], userParameterDouble=vencs
        ),
        sequenceParameters=geometry.frame_time
        and xsd.sequenceParametersType(TR=[1000 * geometry.frame_time]),
    )
    return str(xsd.ToXML(header)).encode("ascii")


def readouts_of(scan: Scan) -> Iterator[Readout]:
    """Convert a scan to ISMRMRD readouts.

    Noise first, then slice after slice. The last of a frame or a slice is flagged so.
    """
    blank = np.zeros((), HEAD)
    blank["version"] = 1
    blank["sample_time_us"] = 1e6 * scan.details.get("dwell_time_s", _DWELL_SECONDS)
    blank["available_channels"] = blank["active_channels"] = scan.coils
    if scan.noise is not None:
        for start in range(0, scan.noise.shape[1], _NOISE_READOUT_SAMPLES):
            part = scan.noise[:, start : start + _NOISE_READOUT_SAMPLES]
            yield _readout(blank, part, flags=flag_bits(ismrmrd.ACQ_IS_NOISE_MEASUREMENT))
    ticks = (scan.geometry.frame_time or 0) / TICK_SECONDS
    labels = labels_of(scan)
    lasts = {label.slice: index for index, label in enumerate(labels)}
    for index, label in enumerate(labels):
        head, last = _placed(blank, scan, index), None
        for name, value in label._asdict().items():
            head["idx"][name] = value
        if lasts[label.slice] == index:
            times = reversed(range(scan.frames))
            last = next((time for time in times if scan.load_frame(index, time).samples), None)
        for time, frame in enumerate(scan.frames_of(index)):
            head["idx"]["phase"] = time
            head["acquisition_time_stamp"] = round((index * scan.frames + time) * ticks) % 2**32
            acs = flag_bits(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
            readouts = list(_lines(frame.calibration, head, acs)) if frame.calibration else []
            readouts += _lines(frame, head, np.uint64(0))
            if readouts:
                readouts[-1].head["flags"] |= flag_bits(ismrmrd.ACQ_LAST_IN_PHASE)
            if time == last:
                readouts[-1].head["flags"] |= flag_bits(ismrmrd.ACQ_LAST_IN_SLICE)
            yield from readouts


def _placed(blank: np.ndarray, scan: Scan, index: int) -> np.ndarray:
    """Fill in a slice's position and directions.

    What the scan does not know stays zero, which ISMRMRD's readers take for unstated.
    """
    if scan.geometry.affine is None:
        return blank.copy()
    head, plane = blank.copy(), (RAS_TO_LPS @ scan.geometry.plane(index))[:3]
    ny, nx = scan.image_shape or scan.grid
    head["position"] = plane @ [nx // 2, ny // 2, 0, 1]
    directions = plane[:, :3] / np.linalg.norm(plane[:, :3], axis=0)
    directions[:, :2] *= -1 if has_siemens_sign(scan) else 1
    head["read_dir"], head["phase_dir"], head["slice_dir"] = directions.T
    return head


def _lines(frame: Frame, head: np.ndarray, flags: np.uint64) -> Iterator[Readout]:
    """Yield a frame's spokes, or its measured lines with their unmeasured ends discarded."""
    if frame.mask is None:
        assert frame.trajectory is not None
        for line, points in enumerate(frame.trajectory):
            yield _readout(head, frame.kspace[:, line], line, points, trajectory_dimensions=2)
        return
    nx = frame.mask.shape[1]
    for line in np.flatnonzero(frame.mask.any(axis=1)).tolist():
        columns = np.flatnonzero(frame.mask[line])
        start, stop = int(columns[0]), int(columns[-1]) + 1
        ends = {"discard_pre": start, "discard_post": nx - stop}
        yield _readout(
            head, frame.kspace[:, line], line, flags=flags, center_sample=nx // 2, **ends
        )


def _readout(
    template: np.ndarray,
    data: np.ndarray,
    line: int = 0,
    points: np.ndarray | None = None,
    **fields: Any,
) -> Readout:
    head = template.copy()
    head["idx"]["kspace_encode_step_1"] = line
    for name, value in {"number_of_samples": data.shape[1], **fields}.items():
        head[name] = value
    return Readout(head, data, points)
