"""Keeping a connection's readouts and images, in memory that does not grow with them."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from mri_kfcs.data import ImageSeries, Scan
from mri_kfcs.errors import InputError
from mri_kfcs.io.atomic import staged, unwritable, write_text
from mri_kfcs.io.raw import readouts as sorting
from mri_kfcs.io.raw.framing import Framing
from mri_kfcs.io.raw.mrd import MrdWriter
from mri_kfcs.io.raw.readouts import Readout, Waveform
from mri_kfcs.io.raw.scan import stack_geometry
from mri_kfcs.io.raw.schedule import schedule
from mri_kfcs.io.reading import read
from mri_kfcs.io.writing import write
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.pipeline.report import Recorder
from mri_kfcs.server.images import SentImage
from mri_kfcs.server.reconstructor import StreamReconstructor

# Messages are written after each frame, or when so many are held.
_HELD_MESSAGES, _HELD_BYTES = 1024, 16 << 20
# The headers of so many first readouts tell the frame time.
_TIMED_READOUTS = 1 << 14


def _unheard(warning: str) -> None:
    """Drop a warning, since the client has had those about its scan."""


class Recording:
    """Makes ``stem``.h5, .nii.gz and .json, the report. They appear when it is closed."""

    def __init__(self, stem: Path, document: bytes) -> None:
        self._raw = stem.with_name(f"{stem.name}.h5")
        self._held: list[Readout | Waveform] = []
        self._held_bytes, self._heads = 0, list[bytes]()
        # For each series, its newest run of images: their places in the spool, and their headers.
        self._runs: dict[int, tuple[int, list[int], list[bytes]]] = {}
        self._files = ExitStack()
        with self._writing(), ExitStack() as files:
            self._writer = MrdWriter(files.enter_context(staged())(self._raw), document)
            files.callback(self._writer.close)
            self._spool = tempfile.TemporaryFile(dir=stem.parent)  # noqa: SIM115
            self._files = files.pop_all()

    def add(self, message: Readout | Waveform) -> None:
        self._held.append(message)
        if isinstance(message, Readout) and len(self._heads) < _TIMED_READOUTS:
            self._heads.append(message.head.tobytes())
        self._held_bytes += message.data.nbytes
        if len(self._held) >= _HELD_MESSAGES or self._held_bytes >= _HELD_BYTES:
            self.flush()

    def add_image(self, sent: SentImage) -> None:
        """Keep an image for each frame that it stands for. Another thread may add the messages."""
        if sent.key not in self._runs or self._runs[sent.key][0] != sent.result.slice:
            self._runs[sent.key] = sent.result.slice, [], []
        _, places, heads = self._runs[sent.key]
        with self._writing():
            place = self._spool.tell()
            self._spool.write(sent.magnitude.tobytes())
        places += [place] * sent.result.frames
        heads += [sent.source.tobytes()] * sent.result.frames

    def close(
        self, stream: StreamReconstructor | None, recorder: Recorder | None, warnings: list[str]
    ) -> None:
        """Finish the files. The raw data go first: the others can be made again from them.

        ``warnings`` are those that the client was sent.
        """
        with self._writing(), self._spool:
            with self._files:
                self.flush()
            if stream and stream.framing and recorder and self._runs:
                scan, order = self._as_scan(stream.framing, stream.request.options)
                report = recorder.report(scan, [self._runs[key][0] for key in order])
                text = json.dumps(report | {"warnings": warnings}, indent=2) + "\n"
                write_text(self._raw.with_suffix(".json"), text)
                self._write_images(scan, order)

    def flush(self) -> None:
        """Write the messages that are held."""
        held, self._held, self._held_bytes = self._held, [], 0
        with self._writing():
            self._writer.extend(each for each in held if isinstance(each, Readout))
            self._writer.add_waveforms([each for each in held if isinstance(each, Waveform)])

    def _frame_time(self, framing: Framing, options: ReadOptions) -> float | None:
        heads = np.frombuffer(b"".join(self._heads), sorting.HEAD)
        protocol = sorting.with_mode(framing.protocol, heads)
        try:
            return schedule(framing.source, protocol, heads, options, _unheard).frame_time
        except InputError:  # These first readouts make no frame.
            return None

    def _as_scan(self, framing: Framing, options: ReadOptions) -> tuple[Scan, list[int]]:
        """The sizes and the geometry of what was streamed, and the series' keys in their order."""
        keys = sorted(self._runs)
        heads = [np.frombuffer(b"".join(self._runs[key][2]), sorting.HEAD) for key in keys]
        frame_time = self._frame_time(framing, options)
        firsts = np.concatenate([own[:1] for own in heads])
        order, geometry = stack_geometry(framing, firsts, np.array(keys, np.uint64), frame_time)
        scan = Scan(
            source=self._raw.name,
            slices=len(keys),
            frames=max(map(len, heads)),
            coils=framing.coils,
            grid=framing.grid,
            load_frame=lambda *index: read(self._raw, options).load_frame(*index),
            image_shape=framing.image_shape,
            geometry=geometry,
            details={"format": "stream"},
        )
        return scan, [keys[index] for index in order]

    def _write_images(self, scan: Scan, keys: list[int]) -> None:
        """Write the NIfTI file. Slices that were cut short are blank where they have no frame."""
        shape = scan.shape
        with tempfile.TemporaryFile(dir=self._raw.parent) as ordered:
            size = 4 * shape[2] * shape[3]
            for key in keys:
                places = self._runs[key][1]
                for place in places:
                    self._spool.seek(place)
                    ordered.write(self._spool.read(size))
                for _ in range(shape[1] - len(places)):
                    ordered.write(bytes(size))
            ordered.flush()
            images = np.memmap(ordered, "<f4", "r", shape=shape)
            write(ImageSeries(images, scan.geometry), self._raw.with_suffix(".nii.gz"))

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except (OSError, RuntimeError) as error:  # HDF5 raises either when the disk is full.
            cause = error if isinstance(error, OSError) else OSError(str(error))
            raise unwritable(Path(self._raw.name), cause) from error
