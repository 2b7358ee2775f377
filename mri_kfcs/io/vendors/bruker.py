"""Bruker ParaVision 5 to 360, translated to ISMRMRD's terms.

brukerapi parses the parameters. The samples are read here, a frame at a time.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import numpy as np

from mri_kfcs.errors import InputError
from mri_kfcs.io.detect import Source
from mri_kfcs.io.faults import check_array_size, damaged
from mri_kfcs.io.raw.protocol import Protocol
from mri_kfcs.io.raw.readouts import HEAD, Readout, StoredReadouts, file_loader, flag_bits, ismrmrd
from mri_kfcs.io.vendors.bruker_loops import Loops, find_loops, slice_order
from mri_kfcs.io.vendors.bruker_parameters import Parameters, check_supported, exam_of

_WORDS = {"GO_32BIT_SGN_INT": "i4", "GO_16BIT_SGN_INT": "i2", "GO_32BIT_FLOAT": "f4"}
_BLOCK_BYTES = 1024
_TICK_SECONDS = 1e-5
_MULTIBAND = re.compile("multi_?band|^(mb|sms)_?factor", re.IGNORECASE)


@dataclass(frozen=True)
class _Storage:
    """A readout is (coil, sample, real and imaginary) ``word``s, every ``stride`` bytes."""

    word: np.dtype
    coils: int
    samples: int
    stride: int


def open_bruker(source: Source) -> StoredReadouts:
    """Open a ParaVision scan. An offset of the FOV is applied to the samples as they are read."""
    parameters = Parameters(source.name, source.files[1:3])
    check_supported(parameters)
    storage = _storage(parameters, source.path)
    stored = source.path.stat().st_size / storage.stride
    check_array_size(source.name, (int(stored),), HEAD.itemsize)
    loops = find_loops(parameters, stored)
    protocol = _protocol(parameters, storage, loops)
    protocol = replace(protocol, exam=exam_of(parameters, source.path.absolute().parent))
    heads = _heads(parameters, storage, loops, protocol)
    points = None
    if not parameters.is_cartesian and len(source.files) > 3:
        points = _trajectory(parameters, source.files[3], storage, loops)
        heads["trajectory_dimensions"] = 2
        heads["discard_post"] = storage.samples - points.shape[1]
        points = np.pad(points, [(0, 0), (0, storage.samples - points.shape[1]), (0, 0)], "edge")
    shifts = _shifts(parameters)
    pixels = np.array(protocol.encoded)

    def read(stream: IO[bytes], index: int) -> Readout:
        stream.seek(index * storage.stride)
        words = np.fromfile(stream, storage.word, 2 * storage.coils * storage.samples)
        data = words.astype(np.float32).view(np.complex64).reshape(storage.coils, -1)
        shift = shifts[loops.slice[index]]
        path = None if points is None else points[loops.step[index] % len(points)]
        if path is not None:
            data *= np.exp(-2j * np.pi * path @ (pixels * shift[:2]))
        elif protocol.trajectory == "cartesian":
            turns = loops.line[index] * shift[1] + loops.partition[index] * shift[2]
            data *= np.exp(-2j * np.pi * turns)
        return Readout(heads[index], data, path)

    notes = *loops.notes, *_own_multiband(parameters)
    return StoredReadouts(protocol, heads, file_loader(source.path, read), notes=notes)


def _storage(parameters: Parameters, file: Path) -> _Storage:
    """Work out how readouts are stored. Only a ``fid`` may pad each to whole blocks."""
    coils = parameters.count("PVM_EncNReceivers", 1)
    kind = parameters.text("GO_raw_data_format")
    word = _WORDS[kind] if kind else "i2" if "16" in parameters.text("ACQ_word_size") else "i4"
    if file.name == "fid":
        words = parameters.count("ACQ_size")
        padded = parameters.text("GO_block_size") == "Standard_KBlock_Format"
    else:
        jobs = parameters.records("ACQ_jobs")
        job = next((at for at, each in enumerate(jobs) if each[-1] == "job0"), 0)
        words = int(jobs[job][0])
        padded = False
        settings = parameters.records("ACQ_ScanPipeJobSettings")
        word = "f8" if settings and "STORE_64bit_float" in settings[job] else word
    if words % 2 or not 0 < words < 1 << 17:
        raise damaged(parameters.source, f"a readout has {words} numbers")
    dtype = np.dtype((">" if parameters.text("BYTORDA") == "big" else "<") + word)
    size = words * coils * dtype.itemsize
    return _Storage(dtype, coils, words // 2, size + padded * (-size % _BLOCK_BYTES))


def _echo_sample(parameters: Parameters, storage: _Storage) -> int:
    sample = round(storage.samples * parameters.number("PVM_EchoPosition", 50) / 100)
    return min(max(sample, 1), storage.samples - 1)


def _encoded_fov(parameters: Parameters) -> np.ndarray:
    """Millimetres along each encoded axis, with the oversampling."""
    fov = parameters.numbers("PVM_Fov")
    fov = fov * parameters.numbers("PVM_AntiAlias", np.ones(len(fov)))
    if not (fov > 1e-3).all():
        raise damaged(parameters.source, "its FOV is empty")
    return np.asarray(fov)


def _protocol(parameters: Parameters, storage: _Storage, loops: Loops) -> Protocol:
    """Describe the matrix and the FOV. ParaVision states them without their oversampling."""
    matrix = parameters.numbers("PVM_Matrix").astype(int)
    fov = parameters.numbers("PVM_Fov")
    encoded_fov = _encoded_fov(parameters)
    encoded = np.rint(matrix * encoded_fov / fov).astype(int)
    if min(matrix) < 1:
        raise damaged(parameters.source, "its matrix is empty")
    volume = parameters.count("ACQ_dim") == 3
    thickness = parameters.number("PVM_SliceThick", 0)
    cartesian = parameters.is_cartesian
    if cartesian:  # An early echo leaves more samples on one side than the image has use for.
        echo = _echo_sample(parameters, storage)
        encoded[0] = max(encoded[0], 2 * echo, 2 * (storage.samples - echo) - 1)
    return Protocol(
        encoded=(int(encoded[0]), int(encoded[1])),
        recon=(int(matrix[0]), int(matrix[1])),
        encoded_fov=(float(encoded_fov[0]), float(encoded_fov[1])),
        recon_fov=(float(fov[0]), float(fov[1])),
        thickness=float(encoded_fov[2]) if volume else thickness,
        recon_thickness=float(fov[2]) if volume else thickness,
        partitions=int(encoded[2]) if volume else 1,
        centre_line=max(int(encoded[1]) // 2, -int(loops.line.min())) if cartesian else None,
        centre_partition=max(int(encoded[2]) // 2, -int(loops.partition.min())) if volume else None,
        trajectory="cartesian" if cartesian else "other",
        tick=_TICK_SECONDS,
        tick_is_certain=True,
        untriggered=not parameters.is_on("PVM_TriggerModule"),
        bands=parameters.count("PVM_MbEncNBands", 1),
    )


def _own_multiband(parameters: Parameters) -> list[str]:
    """Warn of a parameter of a user's method, whose meaning only its name suggests."""
    return [
        f"its method's {name} is {parameters.text(name)}; if that is simultaneous multi-slice, "
        "each image is the sum of its slices, which must be separated afterwards"
        for name in filter(_MULTIBAND.search, parameters.names())
        if parameters.text(name).isdecimal() and int(parameters.text(name)) > 1
    ]


def _heads(
    parameters: Parameters, storage: _Storage, loops: Loops, protocol: Protocol
) -> np.ndarray:
    """Make each stored readout's ISMRMRD header, from its place in the loops."""
    heads = np.zeros(len(loops.line), HEAD)
    heads["version"] = 1
    heads["number_of_samples"] = storage.samples
    heads["available_channels"] = heads["active_channels"] = storage.coils
    heads["center_sample"] = echo = _echo_sample(parameters, storage)
    heads["acquisition_time_stamp"] = np.rint(loops.seconds / _TICK_SECONDS) % (1 << 32)
    counters = heads["idx"]
    counters["kspace_encode_step_1"] = loops.line + (protocol.centre_line or 0)
    counters["kspace_encode_step_2"] = loops.partition + (protocol.centre_partition or 0)
    counters["slice"] = loops.slice
    counters["contrast"] = loops.echo
    counters["set"] = loops.encoding
    counters["phase"] = loops.frame
    counters["repetition"] = loops.repetition
    if parameters.text("EchoAcqMode") == "allEchoes":  # The readout gradient alternates.
        backwards = loops.echo % 2 == 1
        heads["flags"][backwards] = flag_bits(ismrmrd.ACQ_IS_REVERSE)
        heads["center_sample"][backwards] = storage.samples - 1 - echo
    if (axes := _gradient_axes(parameters)) is not None:
        offsets = _offsets(parameters)
        if protocol.partitions > 1 and parameters.release > 5:
            offsets[:, 2] += protocol.thickness / protocol.partitions / 2
        heads["position"] = np.einsum("sa,sap->sp", offsets, axes)[loops.slice]
        # The image runs against the readout and phase gradients.
        heads["read_dir"] = -axes[loops.slice, 0]
        heads["phase_dir"] = -axes[loops.slice, 1]
        heads["slice_dir"] = axes[loops.slice, 2]
    return heads


def _gradient_axes(parameters: Parameters) -> np.ndarray | None:
    """(slice, 3, 3): the read, phase and slice gradients' directions in the subject's LPS."""
    from brukerapi.dataset import SUBJECT_POSITION_MATRICES, VISU_DICOM_PV_MATRIX

    to_subject = VISU_DICOM_PV_MATRIX
    if parameters.release >= 360:  # Earlier releases have the subject's position in the matrix.
        position = SUBJECT_POSITION_MATRICES.get(parameters.text("ACQ_patient_pos"))
        if position is None:
            return None
        to_subject = to_subject @ position
    if "ACQ_grad_matrix" not in parameters:
        return None
    order = slice_order(parameters)
    measured = np.resize(
        parameters.numbers("ACQ_grad_matrix").reshape(-1, 3, 3), (len(order), 3, 3)
    )
    return np.asarray(measured[np.argsort(order)] @ to_subject.T)


def _offsets(parameters: Parameters) -> np.ndarray:
    """(slice, 3): millimetres from the isocentre along the read, phase and slice gradients."""
    slices = parameters.count("NSLICES", 1)
    names = "ACQ_read_offset", "ACQ_phase1_offset", "ACQ_slice_offset"
    return np.column_stack([np.resize(parameters.numbers(name, 0), slices) for name in names])


def _shifts(parameters: Parameters) -> np.ndarray:
    """(slice, 3): the shares of the FOV by which the image must move to be centred.

    The receiver's frequency centres a Cartesian readout. Other offsets are not in the samples,
    unless the method tunes the receiver for each spoke.
    """
    fov = _encoded_fov(parameters)
    shifts = _offsets(parameters) / np.resize(fov, 3) * (1, 1, -1)
    tuned = parameters.numbers("ACQ_O1B_list", 0)
    if parameters.is_cartesian or not tuned.any():
        return np.asarray(shifts)
    return np.zeros_like(shifts)


def _trajectory(parameters: Parameters, file: Path, storage: _Storage, loops: Loops) -> np.ndarray:
    """(spoke, sample, 2) in cycles per pixel, of one repetition or of all."""
    points = file.stat().st_size / 16
    unused = int(parameters.number("PostPoints", 0))
    spokes = int(loops.line.max()) + 1
    for count in (spokes, spokes * parameters.count("NR")):
        for samples in (storage.samples, storage.samples - unused):
            if points == count * samples > 0:
                values = np.fromfile(file, storage.word.byteorder + "f8")
                if not (abs(values) < 1).all():
                    raise damaged(parameters.source, "its traj leaves k-space")
                return values.astype(np.float32).reshape(count, samples, 2)
    raise InputError(
        f"{parameters.source}: its traj does not fit {spokes} readouts of {storage.samples} "
        "samples; copy it again, or move it away and give --trajectory"
    )
