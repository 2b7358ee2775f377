"""ISMRMRD (MRD) in HDF5."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mri_kfcs.data import Scan
from mri_kfcs.errors import InputError
from mri_kfcs.io.detect import Source, open_hdf5, readout_groups
from mri_kfcs.io.faults import MAX_COMPRESSION, check_claim, damaged
from mri_kfcs.io.hdf5_survey import BLOCK, survey
from mri_kfcs.io.raw.export import header_of, readouts_of
from mri_kfcs.io.raw.protocol import parse_header
from mri_kfcs.io.raw.readouts import (
    COMPRESSED,
    HEAD,
    Readout,
    StoredReadouts,
    Waveform,
    is_compressed,
    ismrmrd,
)


def open_mrd(source: Source, group: str | None) -> StoredReadouts:
    with open_hdf5(source.path) as file:
        group = _chosen(source, file, group)
        if "data" not in file[group]:
            raise InputError(f"{source.name}: it holds no readouts; give the raw data, not images")
        records, held = file[group]["data"], source.path.stat().st_size * MAX_COMPRESSION
        check_claim(source.name, len(records) * HEAD.itemsize, held)
        stored = records.dtype["head"]
        if stored.names != HEAD.names:
            raise damaged(source.name, "its readout headers are not ISMRMRD's")
    heads = np.frombuffer(survey(source.path, f"{group}/xml", f"{group}/data"), stored)
    heads = heads.astype(HEAD, copy=False)
    if is_compressed(heads):
        raise InputError(f"{source.name}: {COMPRESSED}")
    document = _document(source, group)

    def load(indices: np.ndarray) -> list[Readout]:
        if not len(indices):
            return []
        runs = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
        with open_hdf5(source.path) as file:
            records = file[group]["data"]
            found = [record for run in runs for record in records[run[0] : run[-1] + 1]]
        return [_readout(heads[i], record) for i, record in zip(indices, found, strict=True)]

    return StoredReadouts(parse_header(source.name, document), heads, load, document)


def read_document(source: Source, group: str | None) -> bytes:
    """The XML header alone, without a pass over the readouts."""
    with open_hdf5(source.path) as file:
        group = _chosen(source, file, group)
    survey(source.path, f"{group}/xml")
    return _document(source, group)


def read_waveforms(source: Source, group: str | None) -> list[Waveform]:
    """The ECG and the other physiological signals that the file stores."""
    with open_hdf5(source.path) as file:
        group = _chosen(source, file, group)
        if "waveforms" not in file[group]:
            return []
    survey(source.path, f"{group}/xml", f"{group}/waveforms")
    with open_hdf5(source.path) as file:
        records = file[group]["waveforms"][()]
    shapes = records["head"][["channels", "number_of_samples"]].tolist()
    pairs = zip(records, shapes, strict=True)
    return [Waveform(each["head"], each["data"].reshape(shape)) for each, shape in pairs]


def _document(source: Source, group: str) -> bytes:
    with open_hdf5(source.path) as file:
        return bytes(np.ravel(file[group]["xml"][()])[0])


def _chosen(source: Source, file: Any, group: str | None) -> str:
    groups = readout_groups(file)
    if group is None and len(groups) == 1:
        return groups[0]
    if group is None or group not in groups:
        raise InputError(
            f"{source.name}: it holds the scans {', '.join(groups)}; name one with --variable"
        )
    return group


def _readout(head: Any, record: Any) -> Readout:
    samples, dimensions = int(head["number_of_samples"]), int(head["trajectory_dimensions"])
    data = (
        np.asarray(record["data"], np.float32)
        .view(np.complex64)
        .reshape(head["active_channels"], samples)
    )
    return Readout(head, data, record["traj"].reshape(samples, dimensions) if dimensions else None)


class MrdWriter:
    """An ISMRMRD file that grows by blocks of readouts."""

    def __init__(self, path: Path, document: bytes) -> None:
        self._file = h5py.File(path, "w", locking=False)
        self._group = self._file.create_group("dataset")
        self._group.create_dataset("xml", data=[document], dtype=h5py.string_dtype("ascii"))
        self._append("data", np.empty(0, ismrmrd.hdf5.acquisition_dtype))

    def extend(self, readouts: Iterable[Readout]) -> None:
        remaining = iter(readouts)
        while block := list(islice(remaining, BLOCK)):
            records = np.empty(len(block), ismrmrd.hdf5.acquisition_dtype)
            for at, each in enumerate(block):
                points = np.zeros(0) if each.trajectory is None else each.trajectory
                data = np.ascontiguousarray(each.data, np.complex64).view(np.float32)
                records[at] = each.head, points.astype(np.float32).ravel(), data.ravel()
            self._append("data", records)

    def add_waveforms(self, waveforms: Sequence[Waveform]) -> None:
        if waveforms:
            records = [(each.head.item(), each.data.ravel()) for each in waveforms]
            self._append("waveforms", np.array(records, ismrmrd.hdf5.waveform_dtype))

    def _append(self, name: str, records: np.ndarray) -> None:
        if name not in self._group:
            self._group.create_dataset(name, (0,), records.dtype, maxshape=(None,), chunks=(64,))
        stored = self._group[name]
        stored.resize((len(stored) + len(records),))
        stored[len(stored) - len(records) :] = records

    def close(self) -> None:
        self._file.close()


def write_mrd(path: Path, scan: Scan) -> None:
    writer = MrdWriter(path, header_of(scan))
    try:
        writer.extend(readouts_of(scan))
    finally:
        writer.close()
