"""Accepting clients, a thread each, until told to stop."""

from __future__ import annotations

import ipaddress
import itertools
import logging
import socket
import threading
import time
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from mri_kfcs.cores import one_blas_thread
from mri_kfcs.errors import SettingsError
from mri_kfcs.io.atomic import check_destinations, make_folder
from mri_kfcs.io.raw import wire
from mri_kfcs.pipeline.config import RunConfig
from mri_kfcs.pipeline.precompile import compile_kernels
from mri_kfcs.server.limits import Limits
from mri_kfcs.server.link import LINGER_SECONDS, TICK_SECONDS
from mri_kfcs.server.parameters import split_parameters
from mri_kfcs.server.session import Service, Session, text_message

log = logging.getLogger("mri_kfcs")

# At shutdown, connections get so long to finish their frame and save.
_SHUTDOWN_SECONDS = 60.0
_MOST_REFUSED = 64


class Server:
    """The MRD streaming server.

    It binds at once, so that a wrong address fails early; ``listen`` compiles, then opens.
    """

    def __init__(
        self,
        host: str,
        port: int,
        values: Mapping[str, Any],
        limits: Limits,
        save: Path | None = None,
        whole_pixels: bool = False,
    ) -> None:
        self._service = Service(
            {"preset": "fast", **values}, limits, threading.Event(), whole_pixels
        )
        RunConfig(split_parameters(self._service.values)[0])  # It refuses what is bound to fail.
        if save:
            make_folder(save)
            check_destinations([save / "scan.h5"])
        self._save, self._socket = save, _bound(host, port)
        self.host, self.port = self._socket.getsockname()[:2]
        self._sessions: list[threading.Thread] = []
        self._refused: deque[tuple[float, socket.socket]] = deque()
        if warning := exposure(self.host):
            log.warning(warning)

    def listen(self) -> None:
        compile_kernels()
        try:
            self._socket.listen(_MOST_REFUSED)
        except OSError as error:
            raise _unusable(self.host, self.port, error) from error
        self._socket.settimeout(TICK_SECONDS)

    def stop(self) -> None:
        """Safe in a signal handler, and from any thread."""
        self._service.stopping.set()

    def run(self) -> None:
        """Serve until ``stop``; then tell the clients, and let them save."""
        numbers = itertools.count(1)
        with one_blas_thread():
            with self._socket:
                while not self._service.stopping.is_set():
                    self._drop_refused(time.monotonic() - LINGER_SECONDS)
                    try:
                        self._admit(self._socket.accept()[0], next(numbers))
                    except TimeoutError:
                        pass
                    except OSError:  # The client has gone already, or descriptors have run out.
                        time.sleep(TICK_SECONDS)
            self._drop_refused(time.monotonic())
            deadline = time.monotonic() + _SHUTDOWN_SECONDS
            for thread in self._sessions:
                thread.join(max(deadline - time.monotonic(), 0))

    def _admit(self, connection: socket.socket, number: int) -> None:
        self._sessions = [thread for thread in self._sessions if thread.is_alive()]
        name, most = f"client {number}", self._service.limits.connections
        if len(self._sessions) < most:
            session = Session(connection, name, self._service, self._stem(number))
            self._sessions.append(threading.Thread(target=session.run, name=name, daemon=True))
            self._sessions[-1].start()
            return
        cause = f"the server is at its limit of {most} connections; try again later"
        log.warning("%s: %s", name, cause)
        self._refused.append((time.monotonic(), connection))
        with suppress(OSError):
            connection.setblocking(False)
            connection.send(text_message("ERROR", cause) + wire.encode(wire.CLOSE))
            connection.shutdown(socket.SHUT_WR)

    def _drop_refused(self, before: float) -> None:
        """Refused clients stay open for a moment, so that they can read why."""
        while self._refused and (
            self._refused[0][0] <= before or len(self._refused) > _MOST_REFUSED
        ):
            self._refused.popleft()[1].close()

    def _stem(self, number: int) -> Path | None:
        """Choose the name under which a scan is saved.

        The client has no say in the name. The port keeps two servers' files apart.
        """
        name = f"{time.strftime('%Y%m%d-%H%M%S')}-{self.port}-{number}"
        return self._save and self._save / name


def exposure(address: str) -> str | None:
    """The warning for listening on an address, unless only this machine can reach it."""
    if ipaddress.ip_address(address).is_loopback:
        return None
    return (
        f"{address} is open to the network, and MRD has no authentication or encryption; "
        "prefer the default address and an SSH tunnel"
    )


def _bound(host: str, port: int) -> socket.socket:
    try:
        family, kind, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
    except (OSError, UnicodeError) as error:
        raise _unusable(host, port, error) from error
    listener = socket.socket(family, kind)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
    except OSError as error:
        listener.close()
        raise _unusable(host, port, error) from error
    return listener


def _unusable(host: str, port: int, error: Exception) -> SettingsError:
    cause = getattr(error, "strerror", None) or "no such host"
    return SettingsError(f"{host}:{port}: cannot listen there ({cause}); change --host or --port")
