"""Outputs that appear whole or not at all, and never on top of an input.

An output is written in a hidden staging folder beside its destination, and then renamed. A process
that is killed leaves that folder behind. So that a later run can tell it from one that is in use,
the writer locks a file in it, and the system releases that lock however the writer ends.
"""

from __future__ import annotations

import os
import re
import shutil
import socket
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from mri_kfcs.errors import OutputError, remedy_for

# Up to release 0.3.0 the prefix ended in "-", and batch deleted all such folders unseen.
STAGING_PREFIX = ".mri-kfcs-partial."
# The locked file in a staging folder. It names the machine on which the lock was taken.
_OWNER = ".mri-kfcs-owner"
DICOM_SUFFIXES = (".dcm", ".dicom")
_OUR_DICOM = re.compile(r"slice\d+_frame\d+\.dcm")


def files_of(output: Path) -> list[Path]:
    """List the files that writing to ``output`` creates: two for BART's format, else one."""
    return [output, output.with_suffix(".hdr")] if output.suffix.lower() == ".cfl" else [output]


def check_destinations(outputs: Iterable[Path], inputs: Iterable[Path] = ()) -> None:
    """Refuse, before any work, outputs that cannot be written or that would destroy something.

    It also clears away what killed runs left in the outputs' folders.
    """
    existing = [path for path in inputs if path.exists()]
    seen: set[Path] = set()
    for output in (file for each in outputs for file in files_of(each)):
        try:
            if any(output.exists() and output.samefile(path) for path in existing):
                raise OutputError(f"{output}: that is an input; choose another name for the output")
            if output.resolve() in seen:
                raise OutputError(f"{output}: two outputs have this name; give each its own")
            seen.add(output.resolve())
            _check_replaceable(output)
            if not output.parent.is_dir():
                raise OutputError(f"{output}: the folder {output.parent} does not exist; create it")
            clear_abandoned(output.parent)
            Path(tempfile.mkdtemp(prefix=STAGING_PREFIX, dir=output.parent)).rmdir()
        except OSError as error:
            raise unwritable(output, error) from error


def make_folder(folder: Path) -> None:
    """Create a folder and its parents, unless it is there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise unwritable(folder, error) from error


def unwritable(output: Path, error: OSError) -> OutputError:
    """Turn a failure to write into an error that names the output, the cause and a remedy."""
    cause = error.strerror or " ".join(str(error).split())[:120]
    return OutputError(f"{output}: cannot be written ({cause}); {remedy_for(error)}")


@contextmanager
def staged() -> Iterator[Callable[[Path], Path]]:
    """Write outputs under stand-in paths; on success they all move into place, in order.

    >>> with staged() as stage:
    ...     stage(report).write_text(text)
    """
    pending: list[tuple[Path, Path]] = []
    cleanup = ExitStack()
    current = Path()

    def stage(output: Path) -> Path:
        nonlocal current
        current = output
        _check_replaceable(output)
        folder = cleanup.enter_context(_staging_folder(output.parent))
        pending.append((folder, output))
        return folder / output.name

    try:
        yield stage
        for folder, _ in pending:
            for file in folder.rglob("*"):
                if file.is_file() and file.name != _OWNER:
                    with file.open("r+b") as stream:
                        os.fsync(stream.fileno())
        for folder, current in pending:
            for made in sorted(set(folder.iterdir()) - {folder / _OWNER}):
                target = current.with_name(made.name)
                if target.is_dir():
                    target.rename(folder / ".replaced")
                made.replace(target)
    except OSError as error:
        raise unwritable(current, error) from error
    finally:
        cleanup.close()


def write_text(output: Path, text: str) -> None:
    """Write a text file in UTF-8, whole or not at all."""
    with staged() as stage:
        stage(output).write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def clear_abandoned(parent: Path) -> None:
    """Delete the staging folders in ``parent`` whose writers are certain to have ended.

    A free lock proves that only on the machine that took it, since a shared file system may keep
    each machine's locks apart. So the folders of other machines stay, and so do those without a
    lock. ISMRMRD files stay too: one may be a server's recording, which cannot be made again.
    """
    with suppress(OSError):
        for owner in list(parent.glob(f"{STAGING_PREFIX}*/{_OWNER}")):
            with suppress(OSError), owner.open("r+b") as file:
                abandoned = file.read() == _this_machine() and try_lock(file)
                file.close()  # Windows and NFS cannot remove a file that is open.
                if abandoned and not any(each.suffix == ".h5" for each in owner.parent.iterdir()):
                    shutil.rmtree(owner.parent, ignore_errors=True)


def try_lock(file: IO[bytes]) -> bool | None:
    """Lock a file until it is closed, without waiting.

    Returns True if it is now locked, False if someone else holds the lock, and None if the file
    system has no locks.
    """
    try:
        if sys.platform == "win32":
            import msvcrt

            file.seek(0)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except (ImportError, OSError):
        return None
    return True


@contextmanager
def _staging_folder(parent: Path) -> Iterator[Path]:
    """Make a hidden folder that is marked as in use, and remove it afterwards."""
    folder = Path(tempfile.mkdtemp(prefix=STAGING_PREFIX, dir=parent))
    try:
        with (folder / _OWNER).open("wb", buffering=0) as owner:
            # The name follows the lock, so whoever can read it does not come too early.
            if try_lock(owner):
                owner.write(_this_machine())
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _this_machine() -> bytes:
    """Name the running system. Linux's boot ID also tells apart hosts that have one name."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_bytes()
    except OSError:
        return b"host " + os.fsencode(socket.gethostname())


def _check_replaceable(output: Path) -> None:
    if output.is_dir():
        ours = all(_OUR_DICOM.fullmatch(entry.name) for entry in output.iterdir())
        if not (output.suffix.lower() in DICOM_SUFFIXES and ours):
            raise OutputError(f"{output}: that is a folder that is in use; choose another name")
    elif output.exists() and (not output.is_file() or output.suffix.lower() in DICOM_SUFFIXES):
        raise OutputError(f"{output}: something else is there already; choose another name")
