"""A socket that carries MRD messages, on which nothing waits for ever."""

from __future__ import annotations

import contextlib
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from mri_kfcs.io.raw import wire
from mri_kfcs.io.raw.wire import StreamError
from mri_kfcs.server.limits import MAX_UNSENT_BYTES

# How often a wait looks up to see whether it should end.
TICK_SECONDS = 0.1
# A closing side reads on for so long: closing with data unread would discard its last messages.
LINGER_SECONDS = 2.0
_CHUNK = 1 << 18


class Link:
    """A connection that carries MRD messages.

    One thread may receive while another sends. An exception from ``check_cancelled`` ends a
    receive.
    """

    def __init__(
        self, connection: socket.socket, idle_seconds: float, check_cancelled: Callable[[], None]
    ) -> None:
        connection.settimeout(TICK_SECONDS)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket, self._idle_seconds, self._check_cancelled = (
            connection,
            idle_seconds,
            check_cancelled,
        )
        self._buffer, self._at = b"", 0
        self._moved = time.monotonic()

    def receive(self) -> tuple[int, Any]:
        """Receive one message.

        The whole message must come within the idle time, so a trickle holds nothing open.
        """
        self.keep_alive()
        return wire.read_message(self._read)

    def has_more(self) -> bool:
        """Whether a part of the next message has been read already."""
        return self._at < len(self._buffer)

    def keep_alive(self) -> None:
        """Start the wait for a message anew."""
        self._moved = time.monotonic()

    def send(self, message: bytes, check_cancelled: Callable[[], None] = lambda: None) -> None:
        left, moved = memoryview(message), time.monotonic()
        while left:
            try:
                left, moved = left[self._socket.send(left) :], time.monotonic()
            except TimeoutError:
                check_cancelled()
                if time.monotonic() - moved > self._idle_seconds:
                    raise StreamError(
                        f"nothing was read for {self._idle_seconds:g} s; read while sending"
                    ) from None
            except OSError as error:
                raise _broken(error) from error

    def close(self, linger: bool = True) -> None:
        deadline = time.monotonic() + LINGER_SECONDS * linger
        with self._socket, contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)
            while time.monotonic() < deadline:
                with contextlib.suppress(TimeoutError):
                    if not self._socket.recv(_CHUNK):
                        break

    def _read(self, count: int) -> bytes:
        parts = []
        while count > len(self._buffer) - self._at:
            parts.append(self._buffer[self._at :])
            count -= len(parts[-1])
            self._buffer, self._at = self._chunk(), 0
        self._at += count
        return b"".join([*parts, self._buffer[self._at - count : self._at]])

    def _chunk(self) -> bytes:
        while True:
            self._check_cancelled()
            if time.monotonic() - self._moved > self._idle_seconds:
                raise StreamError(f"no whole message came for {self._idle_seconds:g} s")
            try:
                chunk = self._socket.recv(_CHUNK)
            except TimeoutError:
                continue
            except OSError as error:
                raise _broken(error) from error
            if not chunk:
                raise StreamError("the connection ended without a close message")
            return chunk


class Outbox:
    """Sends in a thread of its own, so that a client that reads late does not hold up the filter.

    ``put`` waits while too much is unsent. Nothing is dropped unless the link fails, which raises.
    """

    def __init__(self, link: Link, check_cancelled: Callable[[], None]) -> None:
        self._link, self._check_cancelled = link, check_cancelled
        self._messages: deque[bytes] = deque()
        self._bytes, self._closing = 0, False
        self._error: StreamError | None = None
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def put(self, message: bytes, alone: bool = False) -> None:
        """Queue a message. One that goes ``alone`` first waits until all before it have left."""
        most = 1 if alone else MAX_UNSENT_BYTES
        with self._changed:
            self._changed.wait_for(lambda: self._bytes < most or self._error)
            self.check()
            self._add(message)

    def check(self) -> None:
        if self._error:
            raise self._error

    def close(self, *last: bytes) -> None:
        """Send what is left and the ``last`` messages, as far as the link allows."""
        with self._changed:
            self._closing = True
            for message in last:
                self._add(message)
            self._changed.notify_all()
        self._thread.join()

    def _add(self, message: bytes) -> None:
        self._messages.append(message)
        self._bytes += len(message)
        self._changed.notify_all()

    def _run(self) -> None:
        while not self._error:
            with self._changed:
                self._changed.wait_for(lambda: self._messages or self._closing)
                if not self._messages:
                    return
                message = self._messages.popleft()
            try:
                self._link.send(message, self._check_cancelled)
            except StreamError as error:
                self._error = error
            with self._changed:
                self._bytes -= len(message)
                self._changed.notify_all()


def _broken(error: OSError) -> StreamError:
    return StreamError(f"the connection broke ({error.strerror or error})")
