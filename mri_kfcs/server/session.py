"""One client, from its config to the close. Whatever goes wrong ends this connection alone."""

from __future__ import annotations

import logging
import socket
import statistics
import threading
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mri_kfcs.errors import KfcsError
from mri_kfcs.io.raw import wire
from mri_kfcs.io.raw.protocol import Protocol, parse_header
from mri_kfcs.io.raw.readouts import Readout
from mri_kfcs.io.raw.wire import StreamError
from mri_kfcs.pipeline.report import Recorder
from mri_kfcs.server.buffers import SOURCE, Opening
from mri_kfcs.server.images import SentImage
from mri_kfcs.server.limits import Limits
from mri_kfcs.server.link import Link, Outbox
from mri_kfcs.server.parameters import read_parameters, split_parameters
from mri_kfcs.server.reconstructor import Callbacks, Request, StreamReconstructor
from mri_kfcs.server.recording import Recording
from mri_kfcs.text import printable

log = logging.getLogger("mri_kfcs")

_MOST_WARNINGS = 32
_LONGEST_TEXT = 600


@dataclass(frozen=True)
class Service:
    """What all connections share. ``values`` are the options, unless a client sets them."""

    values: Mapping[str, Any]
    limits: Limits
    stopping: threading.Event
    whole_pixels: bool


def text_message(level: str, text: str) -> bytes:
    return wire.encode(wire.TEXT, f"{level}: {printable(text)[:_LONGEST_TEXT]}".encode())


class Session:
    """One client's connection. ``stem`` is where to keep the scan, if anywhere."""

    def __init__(
        self, connection: socket.socket, name: str, service: Service, stem: Path | None
    ) -> None:
        self._name, self._service, self._stem = name, service, stem
        self._link = Link(connection, service.limits.idle_seconds, self._check_cancelled)
        self._outbox = Outbox(self._link, self._check_stopping)
        self._values = dict(service.values)
        self._warnings: list[str] = []
        self._protocol: Protocol | None = None
        self._opening: Opening | None = None
        self._reconstructor: StreamReconstructor | None = None
        self._recording: Recording | None = None
        self._recorder: Recorder | None = None
        self._images = 0
        self._seconds = deque[float](maxlen=10_000)
        self._sending = True

    def run(self) -> None:
        # Samples may be anything; the filter itself refuses what overflows.
        with np.errstate(all="ignore"):
            failure = self._attempt(self._converse)
            if failure and self._recording and self._opening:
                self._sending = False  # The last frame may lack lines: it is kept, but not sent.
                self._attempt(self._finish)
            if self._reconstructor:
                self._reconstructor.close()
            unsaved = self._attempt(self._save)
        last = [text_message("ERROR", cause) for cause in (failure, unsaved) if cause]
        for cause in filter(None, (failure, unsaved)):
            log.warning("%s: %s", self._name, cause[:_LONGEST_TEXT])
        if self._images:
            pace = 1000 * statistics.median(self._seconds)
            log.info("%s: %d images, %.1f ms a frame", self._name, self._images, pace)
        self._outbox.close(*last, wire.encode(wire.CLOSE))
        self._link.close()

    def _attempt(self, work: Any) -> str | None:
        try:
            work()
        except KfcsError as error:
            return str(error)
        except MemoryError:
            return "the server is out of memory; send a smaller scan"
        except Exception as error:
            return f"the scan cannot be reconstructed (unexpected {type(error).__name__}: {error})"
        return None

    def _converse(self) -> None:
        while (message := self._link.receive())[0] != wire.CLOSE:
            kind, content = message
            if kind == wire.HEADER:
                self._take_header(content)
            elif kind in (wire.CONFIG_TEXT, wire.TEXT):
                self._take_parameters(read_parameters(content, self._warn))
            elif kind == wire.ACQUISITION:
                if self._recording:
                    self._recording.add(content)
                self._take_readout(content)
            elif kind == wire.WAVEFORM and self._recording:
                self._recording.add(content)
            elif kind in (wire.IMAGE, wire.ARRAY):
                self._warn("images and arrays are ignored; this server takes readouts")
            # Reading comes first, since frames that are still in the socket cannot be merged.
            if self._reconstructor and not self._link.has_more():
                self._reconstructor.work_ahead()
        self._finish()

    def _take_header(self, document: bytes) -> None:
        if self._protocol is not None:
            raise StreamError("a second header came; use a connection for each scan")
        self._protocol = parse_header(SOURCE, document)
        if self._stem:
            self._recording = Recording(self._stem, document)

    def _take_parameters(self, values: dict[str, Any]) -> None:
        if values and self._opening:
            raise StreamError("parameters came after the first readout; send them before it")
        self._values |= values
        split_parameters(self._values)

    def _take_readout(self, readout: Readout) -> None:
        if self._protocol is None:
            raise StreamError("a readout came before the header; send the XML header first")
        self._opening = self._opening or Opening(self._protocol, self._service.limits.memory_bytes)
        if self._reconstructor:
            if self._reconstructor.add(readout) and self._recording:
                self._recording.flush()
        elif self._opening.add(readout):
            self._start(self._opening)

    def _start(self, opening: Opening) -> None:
        service, protocol = self._service, opening.protocol()
        readouts, opening.readouts = opening.readouts, []
        settings, options, delivery = split_parameters(self._values)
        memory = service.limits.memory_bytes
        request = Request(settings, options, delivery.live, service.whole_pixels, memory)
        self._recorder = Recorder(settings, {}) if self._recording else None
        record = self._recorder.add if self._recorder else lambda event: None
        callbacks = Callbacks(self._deliver, self._warn, record, self._check_cancelled)
        self._reconstructor = StreamReconstructor(protocol, request, callbacks)
        for readout in readouts:
            self._reconstructor.add(readout)

    def _finish(self) -> None:
        if self._opening and self._opening.readouts:
            self._start(self._opening)
        if self._reconstructor:
            self._reconstructor.finish()
        # Gadgetron's client asks for a stored noise scan with a config alone, and fails on a text.
        if self._protocol and not self._images:
            self._warn("no imaging readouts came, so there are no images")

    def _deliver(self, sent: SentImage) -> None:
        self._images += 1
        self._seconds.append(sent.result.seconds)
        if self._sending:
            # The next check reports a broken link. Until then, images are still made to be saved.
            with suppress(StreamError):
                self._outbox.put(wire.encode(wire.IMAGE, sent.image), alone=sent.live)
        if self._recording:
            self._recording.add_image(sent)

    def _save(self) -> None:
        if self._recording:
            self._recording.close(self._reconstructor, self._recorder, self._warnings)
            log.info("%s: saved as %s.*", self._name, self._stem)

    def _warn(self, text: str) -> None:
        if text not in self._warnings and len(self._warnings) < _MOST_WARNINGS:
            self._warnings.append(text)
            log.warning("%s: %s", self._name, text)
            with suppress(StreamError):
                self._outbox.put(text_message("WARNING", text))

    def _check_cancelled(self) -> None:
        if self._sending:
            self._check_stopping()
            self._outbox.check()
            if self._reconstructor:
                self._reconstructor.check()

    def _check_stopping(self) -> None:
        if self._service.stopping.is_set():
            raise StreamError("the server is shutting down; send the scan again later")
