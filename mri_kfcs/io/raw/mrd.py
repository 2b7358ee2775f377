"""Read and write ISMRMRD (MRD) raw data.

They are stored in HDF5, or as a session's messages, as ``ismrmrd_hdf5_to_stream`` writes them.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from mri_kfcs.data import Scan
from mri_kfcs.errors import InputError
from mri_kfcs.io.detect import Source, open_hdf5, readout_groups
from mri_kfcs.io.faults import MAX_COMPRESSION, check_claim, damaged
from mri_kfcs.io.hdf5_survey import BLOCK, survey
from mri_kfcs.io.raw import readouts as sorting
from mri_kfcs.io.raw import wire
from mri_kfcs.io.raw.export import header_of, readouts_of
from mri_kfcs.io.raw.protocol import parse_header
from mri_kfcs.io.raw.readouts import HEAD, Readout, StoredReadouts, Waveform, ismrmrd

_NO_READOUTS = "it holds no readouts; give the raw data, not images"


def open_mrd(source: Source, group: str | None) -> StoredReadouts:
    """Open either kind of file. ``group`` names one of the scans in HDF5, if there are several."""
    if source.format == "mrd-stream":
        return _open_messages(source)
    with open_hdf5(source.path) as file:
        group = _chosen(source, file, group)
        if "data" not in file[group]:
            raise InputError(f"{source.name}: {_NO_READOUTS}")
        records, held = file[group]["data"], source.path.stat().st_size * MAX_COMPRESSION
        check_claim(source.name, len(records) * HEAD.itemsize, held)
        stored = records.dtype["head"]
        if stored.names != HEAD.names:
            raise damaged(source.name, "its readout headers are not ISMRMRD's")
    heads = np.frombuffer(survey(source.path, f"{group}/xml", f"{group}/data"), stored)
    heads = heads.astype(HEAD, copy=False)
    if sorting.is_compressed(heads):
        raise InputError(f"{source.name}: {sorting.COMPRESSED}")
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
    """Read the XML header. In HDF5 that takes no pass over the readouts."""
    if source.format == "mrd-stream":
        return _open_messages(source).document
    with open_hdf5(source.path) as file:
        group = _chosen(source, file, group)
    survey(source.path, f"{group}/xml")
    return _document(source, group)


def read_waveforms(source: Source, group: str | None) -> list[Waveform]:
    """Read the ECG and the other physiological signals that the file stores."""
    if source.format == "mrd-stream":
        return [each for _, kind, each in _messages(source) if kind == wire.WAVEFORM]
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
    samples = int(head["number_of_samples"])
    dimensions = int(head["trajectory_dimensions"])
    data = np.asarray(record["data"], np.float32).view(np.complex64)
    points = record["traj"].reshape(samples, dimensions) if dimensions else None
    return Readout(head, data.reshape(head["active_channels"], samples), points)


class MrdWriter:
    """Writes an ISMRMRD file that grows by blocks of readouts. ``document`` is its XML header."""

    def __init__(self, path: Path, document: bytes) -> None:
        self._file = h5py.File(path, "w", locking=False)
        self._group = self._file.create_group("dataset")
        self._group.create_dataset("xml", data=[document], dtype=h5py.string_dtype("ascii"))
        self._append("data", np.empty(0, ismrmrd.hdf5.acquisition_dtype))

    def extend(self, readouts: Iterable[Readout]) -> None:
        """Append readouts."""
        remaining = iter(readouts)
        while block := list(islice(remaining, BLOCK)):
            records = np.empty(len(block), ismrmrd.hdf5.acquisition_dtype)
            for at, each in enumerate(block):
                points = np.zeros(0) if each.trajectory is None else each.trajectory
                data = np.ascontiguousarray(each.data, np.complex64).view(np.float32)
                records[at] = each.head, points.astype(np.float32).ravel(), data.ravel()
            self._append("data", records)

    def add_waveforms(self, waveforms: Sequence[Waveform]) -> None:
        """Append pieces of the ECG or of other signals."""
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
    """Write any scan as ISMRMRD in HDF5."""
    with closing(MrdWriter(path, header_of(scan))) as writer:
        writer.extend(readouts_of(scan))


def _open_messages(source: Source) -> StoredReadouts:
    """Note where each readout's message starts, in one pass over the file."""
    documents, places, heads = [], [], bytearray()
    for place, kind, content in _messages(source):
        if kind == wire.HEADER:
            documents.append(content)
        elif kind == wire.ACQUISITION:
            places.append(place)
            heads += content.head.tobytes()
    if not places:
        raise InputError(f"{source.name}: {_NO_READOUTS}")
    if len(documents) != 1:
        raise InputError(
            f"{source.name}: its messages hold {len(documents)} headers; store one whole scan"
        )

    def read(stream: IO[bytes], index: int) -> Any:
        stream.seek(places[index])
        return _message(source.name, stream)[1]

    protocol = parse_header(source.name, documents[0])
    load = sorting.file_loader(source.path, read)
    return StoredReadouts(protocol, np.frombuffer(heads, HEAD), load, documents[0])


def _messages(source: Source) -> Iterator[tuple[int, int, Any]]:
    """Each message before the close: where it starts, its id, and its content."""
    with source.path.open("rb") as stream:
        place = 0
        while (message := _message(source.name, stream))[0] != wire.CLOSE:
            yield place, *message
            place = stream.tell()
        if stream.read(2) not in (b"", wire.encode(wire.CLOSE)):
            raise InputError(f"{source.name}: it goes on after its close; store one scan a file")


def _message(name: str, stream: IO[bytes]) -> tuple[int, Any]:
    def read(count: int) -> bytes:
        if len(part := stream.read(count)) < count:
            raise damaged(name, "it ends before its close message")
        return part

    try:
        return wire.read_message(read)
    except wire.StreamError as error:
        raise InputError(f"{name}: {error}") from error
