"""A session's MRD messages stored as a file, as ``ismrmrd_hdf5_to_stream`` writes it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from mri_kfcs.errors import InputError
from mri_kfcs.io.detect import Source
from mri_kfcs.io.faults import damaged
from mri_kfcs.io.raw import wire
from mri_kfcs.io.raw.protocol import parse_header
from mri_kfcs.io.raw.readouts import HEAD, Readout, StoredReadouts


def open_messages(source: Source) -> StoredReadouts:
    documents, places, heads = [], [], bytearray()
    for place, kind, content in messages_of(source):
        if kind == wire.HEADER:
            documents.append(content)
        elif kind == wire.ACQUISITION:
            places.append(place)
            heads += content.head.tobytes()
    if not places:
        raise InputError(f"{source.name}: it holds no readouts; give the raw data, not images")
    if len(documents) != 1:
        raise InputError(
            f"{source.name}: its messages hold {len(documents)} headers; store one whole scan"
        )

    def load(indices: np.ndarray) -> list[Readout]:
        readouts = []
        with source.path.open("rb") as stream:
            for index in indices:
                stream.seek(places[index])
                readouts.append(_message(source.name, stream)[1])
        return readouts

    protocol = parse_header(source.name, documents[0])
    return StoredReadouts(protocol, np.frombuffer(heads, HEAD), load, documents[0])


def messages_of(source: Source) -> Iterator[tuple[int, int, Any]]:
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
