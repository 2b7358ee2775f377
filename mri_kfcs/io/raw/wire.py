"""Read and write MRD messages: a little-endian uint16 id, and a body that only the id explains."""

from __future__ import annotations

import math
import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mri_kfcs.errors import KfcsError
from mri_kfcs.io.detect import MRD_VERSION_2, YARDL
from mri_kfcs.io.raw.readouts import COMPRESSED, HEAD, Readout, Waveform, is_compressed, ismrmrd

CONFIG_NAME, CONFIG_TEXT, HEADER, CLOSE, TEXT = 1, 2, 3, 4, 5
ACQUISITION, IMAGE, WAVEFORM, ARRAY = 1008, 1022, 1026, 1030
IMAGE_HEAD = ismrmrd.hdf5.image_header_dtype
PIXEL_TYPES = dict(enumerate(("<u2", "<i2", "<u4", "<i4", "<f4", "<f8", "<c8", "<c16"), 1))

# Each size is checked before anything is allocated for it.
MAX_TEXT_BYTES, MAX_MESSAGE_BYTES = 4 << 20, 64 << 20

_WAVEFORM_HEAD = ismrmrd.hdf5.waveform_header_dtype
_NAME_BYTES = 1024
_MOST_DIMENSIONS = 7

Read = Callable[[int], bytes]


class StreamError(KfcsError):
    """The peer broke the protocol, passed a limit, or went away."""


@dataclass(frozen=True, eq=False)
class Image:
    """An MRD image message.

    ``pixels`` is (channel, z, y, x); ``attributes`` is XML.
    """

    head: Any
    attributes: bytes
    pixels: np.ndarray


def read_message(read: Read) -> tuple[int, Any]:
    """Read one message. ``read(count)`` gives exactly so many bytes, or raises StreamError.

    Returns:
        Its id, and its content: bytes for a text, a Readout, an Image, a Waveform or None.
    """
    (kind,) = struct.unpack("<H", start := read(2))
    if YARDL.startswith(start):
        raise StreamError(MRD_VERSION_2)
    if kind not in _READERS:
        raise StreamError(f"message id {kind} is not one of MRD version 1; check the protocol")
    return kind, _READERS[kind](read)


def encode(kind: int, content: Any = None) -> bytes:
    """Write a message of a kind that we send. Texts get their closing NUL."""
    parts: list[Any] = []
    if kind == CONFIG_NAME:
        parts = [content[: _NAME_BYTES - 1].ljust(_NAME_BYTES, b"\0")]
    elif kind in (CONFIG_TEXT, HEADER, TEXT):
        parts = [struct.pack("<I", len(content) + 1), content, b"\0"]
    elif kind == ACQUISITION:
        points = b"" if content.trajectory is None else content.trajectory.astype("<f4").tobytes()
        parts = [content.head.tobytes(), points, np.asarray(content.data, "<c8").tobytes()]
    elif kind == IMAGE:
        length = struct.pack("<Q", len(content.attributes))
        parts = [content.head.tobytes(), length, content.attributes, content.pixels.tobytes()]
    return b"".join([struct.pack("<H", kind), *parts])


def _within(count: int, limit: int, what: str) -> int:
    if count > limit:
        raise StreamError(
            f"{what} of {count:,} bytes is over the limit of {limit:,}; check the sizes in it"
        )
    return count


def _values(read: Read, dtype: str | None, shape: Any, what: str) -> np.ndarray:
    if dtype is None:
        raise StreamError(f"{what} has an unknown data type; use one from 1 to 8")
    sizes = [int(size) for size in shape]
    # Sizes of zero count as one, so that an empty array cannot claim vast other sides.
    _within(math.prod(max(n, 1) for n in sizes) * np.dtype(dtype).itemsize, MAX_MESSAGE_BYTES, what)
    return np.frombuffer(read(math.prod(sizes) * np.dtype(dtype).itemsize), dtype).reshape(sizes)


def _record(read: Read, dtype: np.dtype) -> Any:
    return np.frombuffer(read(dtype.itemsize), dtype)[0]


def _name(read: Read) -> bytes:
    return read(_NAME_BYTES).split(b"\0")[0]


def _text(read: Read, length: str = "<I") -> bytes:
    (count,) = struct.unpack(length, read(struct.calcsize(length)))
    return read(_within(count, MAX_TEXT_BYTES, "a text")).split(b"\0")[0]


def _acquisition(read: Read) -> Readout:
    head = _record(read, HEAD)
    if is_compressed(head):
        raise StreamError(COMPRESSED)
    samples, coils = int(head["number_of_samples"]), int(head["active_channels"])
    dimensions = int(head["trajectory_dimensions"])
    _within(samples * (4 * dimensions + 8 * coils), MAX_MESSAGE_BYTES, "a readout")
    points = _values(read, "<f4", (samples, dimensions), "a readout") if dimensions else None
    return Readout(head, _values(read, "<c8", (coils, samples), "a readout"), points)


def _image(read: Read) -> Image:
    head = _record(read, IMAGE_HEAD)
    attributes, shape = _text(read, "<Q"), (head["channels"], *head["matrix_size"][::-1])
    return Image(
        head, attributes, _values(read, PIXEL_TYPES.get(int(head["data_type"])), shape, "an image")
    )


def _waveform(read: Read) -> Waveform:
    head = _record(read, _WAVEFORM_HEAD)
    shape = head["channels"], head["number_of_samples"]
    return Waveform(head, _values(read, "<u4", shape, "a waveform"))


def _array(read: Read) -> None:
    kind, _, dimensions = struct.unpack("<3H", read(6))
    if dimensions > _MOST_DIMENSIONS:
        raise StreamError(f"an array has {dimensions} dimensions; send at most {_MOST_DIMENSIONS}")
    shape = struct.unpack(f"<{dimensions}Q", read(8 * dimensions))
    _values(read, PIXEL_TYPES.get(kind), shape, "an array")


_READERS: dict[int, Callable[[Read], Any]] = {
    CONFIG_NAME: _name,
    CONFIG_TEXT: _text,
    HEADER: _text,
    CLOSE: lambda _: None,
    TEXT: _text,
    ACQUISITION: _acquisition,
    IMAGE: _image,
    WAVEFORM: _waveform,
    ARRAY: _array,
}
