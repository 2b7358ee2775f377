"""Playing a scan to an MRD server, and taking its images as they return."""

from __future__ import annotations

import json
import logging
import re
import socket
import threading
import time
from collections.abc import Callable, Mapping
from itertools import islice
from typing import Any

import numpy as np

from mri_kfcs.errors import KfcsError
from mri_kfcs.io.raw import readouts as sorting
from mri_kfcs.io.raw import wire
from mri_kfcs.io.raw.wire import StreamError
from mri_kfcs.server.images import LiveMarks, as_reconstructed
from mri_kfcs.server.link import Link
from mri_kfcs.server.replay import Place, Replay

log = logging.getLogger("mri_kfcs")

# A longer gap between two readouts, such as that after the noise scan, is cut to this.
_LONGEST_PAUSE_SECONDS = 5.0
_CONNECT_SECONDS = 10.0
# A text begins with its level. Gadgetron puts the place in its chain before that.
_TEXT = re.compile(
    r"\s*(\[[^]]*\])?\s*(?:(ERROR|CRITICAL|FATAL|WARNING|INFO|DEBUG)\b)?[:\s]*(.*)", re.DOTALL
)


def play(
    replay: Replay,
    address: tuple[str, int],
    on_image: Callable[[int, int, np.ndarray], None],
    *,
    config: str = "default",
    parameters: Mapping[str, Any] | None = None,
    realtime: bool = False,
    idle_seconds: float = 120.0,
    check_cancelled: Callable[[], None] = lambda: None,
    on_warning: Callable[[str], None] = log.warning,
) -> dict[Place, float]:
    """Send a scan to a server, and receive its images.

    ``on_image`` gets (slice, frame, (y, x) pixels), for each frame that an image stands for.
    ``on_warning`` gets the server's warnings as they come, and at the end any about live images.
    Returns each frame's latency in seconds.
    """
    name = "{}:{}".format(*address)
    try:
        connection = socket.create_connection(address, _CONNECT_SECONDS)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise StreamError(
            f"{name}: no server answers ({cause}); start `mri-kfcs serve`, or check the address"
        ) from error

    def check() -> None:
        check_cancelled()
        sender.check()

    link = Link(connection, idle_seconds, check)
    opening = [wire.encode(wire.CONFIG_NAME, config.encode(errors="replace"))]
    opening.append(wire.encode(wire.HEADER, replay.header))
    if parameters:
        opening.append(wire.encode(wire.TEXT, json.dumps({"parameters": parameters}).encode()))
    sender = _Sender(link, replay, b"".join(opening), realtime)
    try:
        sender.start()
        return _receive(link, replay, sender, on_image, on_warning, name)
    except StreamError as error:
        raise StreamError(f"{name}: {error}") from error
    finally:
        sender.ended.set()
        sender.join()
        link.close(linger=False)


def _pass_on(name: str, text: str, on_warning: Callable[[str], None]) -> None:
    place, level, said = _TEXT.findall(text)[0]
    said = f"{place} {said}".strip()
    if level in ("ERROR", "CRITICAL", "FATAL"):
        raise StreamError(f"the server says: {said}")
    tell = log.info if level in ("INFO", "DEBUG") else on_warning
    tell(f"{name} says: {said}")


def _receive(
    link: Link,
    replay: Replay,
    sender: _Sender,
    on_image: Callable[[int, int, np.ndarray], None],
    on_warning: Callable[[str], None],
    name: str,
) -> dict[Place, float]:
    latencies, scan = {}, replay.scan
    marked: dict[Place, LiveMarks] = {}
    shape = 1, 1, *(scan.image_shape or scan.grid)
    while (message := link.receive())[0] != wire.CLOSE:
        (kind, content), now = message, time.perf_counter()
        if kind == wire.TEXT:
            _pass_on(name, content.decode(errors="replace"), on_warning)
        elif kind == wire.IMAGE:
            place = replay.place(content.head)
            if place is None or content.pixels.shape != shape:
                raise StreamError(
                    f"an image of {content.pixels.shape[::-1]} (x, y, z, channel), or its "
                    "counters, fit no frame; use a server config that returns an image a frame"
                )
            pixels = as_reconstructed(content, replay.opposite_sign)
            marks = LiveMarks.of(content)
            for each in (*sender.before(place, marks.frames - 1), place):
                marked[each] = marks
                latencies[each] = now - sender.left(each)
                on_image(*each, pixels)
    if not latencies:
        raise StreamError("the server closed without an image; check its log")
    if missing := sender.owed() - set(latencies):
        raise StreamError(
            f"the server closed with {len(missing)} of {len(missing) + len(latencies)} images "
            "missing; check its log"
        )
    _tell_of_marks(list(marked.values()), on_warning)
    return latencies


def _tell_of_marks(frames: list[LiveMarks], on_warning: Callable[[str], None]) -> None:
    """Say how many frames lack their full image, since no file that we write keeps the marks."""
    counts = {
        "are provisional": sum(each.provisional for each in frames),
        "were hurried": sum(each.hurried for each in frames),
        "share an image": sum(each.frames > 1 for each in frames),
    }
    if said := ", ".join(f"{count} {what}" for what, count in counts.items() if count):
        on_warning(f"of {len(frames)} live frames, {said}; `recon` gives each its full image")


class _Sender(threading.Thread):
    """Sends in a thread of its own, and notes when each frame's newest readout left."""

    def __init__(self, link: Link, replay: Replay, opening: bytes, realtime: bool) -> None:
        super().__init__(daemon=True)
        self._link, self._replay, self._opening = link, replay, opening
        self._realtime, self.ended = realtime, threading.Event()
        self._sent: dict[Place | None, float] = {}
        self._newest, self._finished = time.perf_counter(), False
        self._error: KfcsError | None = None

    def left(self, place: Place) -> float:
        """When a frame's last readout was sent.

        A gated frame has no readouts of its own, so the newest of all counts.
        """
        return self._sent.get(place, self._newest)

    def before(self, place: Place, count: int) -> list[Place]:
        """The last so many frames of a slice that were sent before this one."""
        earlier = ((place[0], frame) for frame in reversed(range(place[1])))
        return list(islice(filter(self._sent.__contains__, earlier), min(count, place[1])))[::-1]

    def owed(self) -> set[Place]:
        """The frames that should have an image by now: all but those that are known to be empty."""
        scan = self._replay.scan
        if self._finished and not self._replay.gated:
            return set(filter(None, self._sent))
        return {(index, frame) for index, frame in np.ndindex(scan.slices, scan.frames)}

    def check(self) -> None:
        if self._error:
            raise self._error

    def run(self) -> None:
        try:
            self._send(self._opening)
            self._send_readouts()
            self._finished = True
            self._send(wire.encode(wire.CLOSE))
        except StreamError:
            pass  # The receiving side finds out too, and may still read the server's reason.
        except KfcsError as error:
            self._error = error

    def _send_readouts(self) -> None:
        due, last = time.perf_counter(), None
        for readout in self._replay.readouts():
            message = wire.encode(wire.ACQUISITION, readout)
            if self._realtime:
                stamp = int(readout.head["acquisition_time_stamp"])
                pause = 0 if last is None else (stamp - last) * self._replay.tick
                due, last = due + min(max(pause, 0), _LONGEST_PAUSE_SECONDS), stamp
                if (early := due - time.perf_counter()) > 0:
                    self.ended.wait(early)
            self._newest = time.perf_counter()
            if sorting.is_plain(readout.head) and not self._replay.gated:
                self._sent[self._replay.place(readout.head["idx"])] = self._newest
            self._send(message)

    def _send(self, message: bytes) -> None:
        self._stop_if_ended()
        self._link.send(message, self._stop_if_ended)
        self._link.keep_alive()

    def _stop_if_ended(self) -> None:
        if self.ended.is_set():
            raise StreamError("the session has ended")
