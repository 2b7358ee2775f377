"""The first pass over an HDF5 file's texts and readouts, made in a child process.

On some damage to such values of varying length, HDF5 crashes or loops for ever. A child that has
read them all shows that they are safe to read. Run as a program, this module is that child; it
imports nothing of ours, so that it starts quickly.
"""

from __future__ import annotations

import signal
import subprocess
import sys
from pathlib import Path

import h5py

# Readouts read or written at once: 64 MiB at 32 coils of 512 samples.
BLOCK = 512
# Processor time for one block, a hundred times what it needs. Waiting for a disk does not count.
_SECONDS = 5


def survey(path: Path, text: str, records: str = "") -> bytes:
    """Try the data sets of these names, and return the records' headers. Damage raises OSError."""
    command = [sys.executable, "-P", __file__, str(path), text, records]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True)
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().splitlines()
        raise OSError(said[-1] if said else "HDF5 cannot get through it")
    return done.stdout


def _allow_time() -> None:
    if hasattr(signal, "setitimer"):
        signal.setitimer(signal.ITIMER_VIRTUAL, _SECONDS)


def _try(path: str, text: str, name: str) -> None:
    with h5py.File(path, "r", locking=False) as file:
        _allow_time()
        file[text][()]
        for start in range(0, len(file[name]) if name else 0, BLOCK):
            _allow_time()
            sys.stdout.buffer.write(file[name][start : start + BLOCK]["head"].tobytes())


if __name__ == "__main__":
    _try(*sys.argv[1:])
