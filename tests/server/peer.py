"""An MRD client written from the protocol's table alone: it shares no code with the product."""

import socket
import struct
from typing import NamedTuple

import numpy as np

CLOSE = struct.pack("<H", 4)


class Picture(NamedTuple):
    head: bytes
    attributes: str
    pixels: np.ndarray

    def field(self, layout, offset):
        return struct.unpack_from("<" + layout, self.head, offset)


def config(name="anything"):
    return struct.pack("<H1024s", 1, name.encode())


def text(content, kind=5, nul=False):
    body = content.encode() + b"\0" * nul
    return struct.pack("<HI", kind, len(body)) + body


def acquisition(data, line=0, time=0, index=0, flags=()):
    head = bytearray(340)
    struct.pack_into("<HQ", head, 0, 1, sum(1 << (flag - 1) for flag in flags))
    struct.pack_into("<3H", head, 34, data.shape[1], len(data), len(data))
    struct.pack_into("<H", head, 172, data.shape[1] // 2)
    struct.pack_into("<12f", head, 182, 1, 2, 3 + 5 * index, 0, 1, 0, -1, 0, 0, 0, 0, 1)
    struct.pack_into("<6H", head, 242, line, 0, 0, index, 0, time)
    return struct.pack("<H", 1008) + head + np.asarray(data, "<c8").tobytes()


def frame(kspace, time, index=0, last=()):
    """The measured lines of (coil, y, x); the final one gets the flags ``last``."""
    rows = np.flatnonzero(kspace.any(axis=(0, 2)))
    return b"".join(
        acquisition(kspace[:, y], y, time, index, last if y == rows[-1] else ()) for y in rows
    )


def waveform(values):
    return struct.pack("<HH26xHH8x", 1026, 1, len(values), 1) + np.asarray(values, "<u4").tobytes()


class Peer:
    def __init__(self, port):
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=120)
        self._stream = self.socket.makefile("rb")
        self.texts, self.pictures = [], []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stream.close()
        self.socket.close()

    def send(self, *messages):
        self.socket.sendall(b"".join(messages))
        return self

    def read(self, pictures=None):
        """Until there are so many pictures, or else until the close."""
        while len(self.pictures) != pictures:
            (kind,) = struct.unpack("<H", self._stream.read(2))
            if kind == 4:
                assert pictures is None, self.texts
                break
            if kind == 5:
                # Whether the server falls behind depends on the machine, so no test may see that.
                if "falls behind" not in (said := self._sized("<I")):
                    self.texts.append(said)
                continue
            assert kind == 1022
            head, attributes = self._stream.read(198), self._sized("<Q")
            nx, ny, nz = struct.unpack_from("<3H", head, 16)
            kind = np.dtype({2: "<i2", 5: "<f4"}[head[2]])
            pixels = np.frombuffer(self._stream.read(kind.itemsize * nx * ny * nz), kind)
            pixels = pixels.reshape(ny, nx)
            self.pictures.append(Picture(head, attributes, pixels))
        return self

    def images(self):
        return np.array([picture.pixels for picture in self.pictures])

    def _sized(self, layout):
        (size,) = struct.unpack(layout, self._stream.read(struct.calcsize(layout)))
        return self._stream.read(size).rstrip(b"\0").decode()
