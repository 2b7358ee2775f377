"""The first pass over an HDF5 file's texts and readouts, made in a child process.

On some damage to such values of varying length, HDF5 crashes or loops for ever. A child that has
read them all shows that they are safe to read. It loads this file without the readers around it,
so that it starts quickly.
"""

from __future__ import annotations

import signal
from pathlib import Path

import h5py

# Readouts read or written at once: 64 MiB at 32 coils of 512 samples.
BLOCK = 512
# Processor time for one block, a hundred times what it needs. Waiting for a disk does not count.
_SECONDS = 5


def survey(path: Path, text: str, records: str = "") -> bytes:
    """Try the data sets of these names, and return the records' headers. Damage raises OSError."""
    from mri_kfcs.processes.workers import Worker, WorkerEndedError

    worker = Worker(__file__)
    try:
        return bytes(worker.call("_read_through", str(path), text, records))
    except WorkerEndedError as error:
        raise OSError("HDF5 cannot get through it") from error
    except Exception as error:
        raise OSError(f"{type(error).__name__}: {error}") from error
    finally:
        worker.kill()
        worker.close()


def _allow_time() -> None:
    """Have the system end this process, unless it gets here again in time."""
    if hasattr(signal, "setitimer"):
        signal.setitimer(signal.ITIMER_VIRTUAL, _SECONDS)


def _read_through(path: str, text: str, records: str) -> bytes:
    headers = []
    with h5py.File(path, "r", locking=False) as file:
        _allow_time()
        file[text][()]
        for start in range(0, len(file[records]) if records else 0, BLOCK):
            _allow_time()
            headers.append(file[records][start : start + BLOCK]["head"].tobytes())
    return b"".join(headers)
