"""The program that a worker process runs, and the messages that it exchanges with its parent.

Messages are pickles on standard input and output. The child loads the module that its command line
names, says ``READY``, and then answers one request after another:

- ``(CALL, name, arguments)`` calls a function of that module. ``DONE`` carries its result.
- ``(RUN, work, threads)`` runs a generator. The child asks for each of its inputs with ``HUNGRY``,
  sends each ``OUTPUT``, and ends with ``DONE``.

``FAILED`` carries an exception in place of ``DONE``. The child leaves when its input closes, which
works on every system, and also when the parent is killed. Ctrl-C is left to the parent.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import queue
import signal
import sys
import threading
import traceback
from importlib import import_module, util
from types import ModuleType
from typing import IO, Any

from mri_kfcs.cores import thread_limit

CALL, RUN, READY, HUNGRY, OUTPUT, DONE, FAILED = range(7)
# How long a child that is told to stop may take to clear its unfinished outputs away.
GRACE_SECONDS = 5


def send(pipe: IO[bytes], message: Any) -> None:
    """Write one message, for ``pickle.load`` to read at the pipe's other end."""
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


class _Parent:
    """The child's ends of the two pipes. A thread watches the input, also during the work."""

    def __init__(self) -> None:
        self._input = os.fdopen(os.dup(0), "rb")
        self._output = os.fdopen(os.dup(1), "wb")
        self._received: queue.SimpleQueue[Any] = queue.SimpleQueue()
        os.dup2(2, 1)  # What a library prints must not get among the answers.
        # On Windows, loading a library hangs while another thread waits on standard input.
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def tell(self, kind: int, content: Any = None) -> None:
        send(self._output, (kind, content))

    def receive(self) -> Any:
        while True:
            with contextlib.suppress(queue.Empty):  # The timeout lets a signal in.
                return self._received.get(timeout=0.1)

    def next_input(self) -> Any:
        self.tell(HUNGRY)
        return self.receive()

    def listen(self) -> None:
        """Queue the messages. When they end, leave by SIGTERM, which unwinds the work."""
        with contextlib.suppress(Exception):
            while True:
                self._received.put(pickle.load(self._input))
        signal.raise_signal(signal.SIGTERM)
        threading.Event().wait(GRACE_SECONDS)
        os._exit(1)


def _serve(preload: str) -> None:
    parent = _Parent()
    module = _load(preload) if preload else None
    threading.Thread(target=parent.listen, daemon=True).start()
    parent.tell(READY)
    while True:
        try:
            match parent.receive():
                case kind, name, arguments if kind == CALL:
                    parent.tell(DONE, getattr(module, name)(*arguments))
                case _, work, threads:
                    with thread_limit(threads):
                        for output in work(iter(parent.next_input, None), lambda: None):
                            parent.tell(OUTPUT, output)
                    parent.tell(DONE)
        except Exception as error:
            error.add_note(f"In a worker process:\n{traceback.format_exc()}")
            parent.tell(FAILED, error)


def _load(name: str) -> ModuleType:
    """Import a module. One that is named by its file is loaded without the package around it."""
    if not os.path.isabs(name):  # noqa: PTH117
        return import_module(name)
    spec: Any = util.spec_from_file_location("preloaded", name)
    module = util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _leave(number: int, _: object) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    sys.exit(128 + number)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, _leave)
    try:
        _serve(sys.argv[1])
    except SystemExit as leaving:
        os._exit(int(leaving.code or 0))
