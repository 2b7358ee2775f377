"""Outputs that appear whole or not at all, and never on top of an input."""

from __future__ import annotations

import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mri_kfcs.errors import OutputError, remedy_for

STAGING_PREFIX = ".mri-kfcs-partial-"
DICOM_SUFFIXES = (".dcm", ".dicom")
_OUR_DICOM = re.compile(r"slice\d+_frame\d+\.dcm")


def files_of(output: Path) -> list[Path]:
    """What writing to ``output`` creates."""
    return [output, output.with_suffix(".hdr")] if output.suffix.lower() == ".cfl" else [output]


def check_destinations(outputs: Iterable[Path], inputs: Iterable[Path] = ()) -> None:
    """Refuse, before any work, outputs that cannot be written or that would destroy something."""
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
            Path(tempfile.mkdtemp(prefix=STAGING_PREFIX, dir=output.parent)).rmdir()
        except OSError as error:
            raise unwritable(output, error) from error


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise unwritable(folder, error) from error


def unwritable(output: Path, error: OSError) -> OutputError:
    cause = error.strerror or " ".join(str(error).split())[:120]
    return OutputError(f"{output}: cannot be written ({cause}); {remedy_for(error)}")


@contextmanager
def staged() -> Iterator[Callable[[Path], Path]]:
    """Write outputs under stand-in paths; on success they all move into place, in order.

    >>> with staged() as stage:
    ...     stage(report).write_text(text)
    """
    pending: list[tuple[Path, Path]] = []
    current = Path()

    def stage(output: Path) -> Path:
        nonlocal current
        current = output
        _check_replaceable(output)
        folder = Path(tempfile.mkdtemp(prefix=STAGING_PREFIX, dir=output.parent))
        pending.append((folder, output))
        return folder / output.name

    try:
        yield stage
        for folder, _ in pending:
            for file in filter(Path.is_file, folder.rglob("*")):
                with file.open("r+b") as stream:
                    os.fsync(stream.fileno())
        for folder, current in pending:
            for made in sorted(folder.iterdir()):
                target = current.with_name(made.name)
                if target.is_dir():
                    target.rename(folder / ".replaced")
                made.replace(target)
    except OSError as error:
        raise unwritable(current, error) from error
    finally:
        for folder, _ in pending:
            shutil.rmtree(folder, ignore_errors=True)


def write_text(output: Path, text: str) -> None:
    with staged() as stage:
        stage(output).write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def _check_replaceable(output: Path) -> None:
    if output.is_dir():
        ours = all(_OUR_DICOM.fullmatch(entry.name) for entry in output.iterdir())
        if not (output.suffix.lower() in DICOM_SUFFIXES and ours):
            raise OutputError(f"{output}: that is a folder that is in use; choose another name")
    elif output.exists() and (not output.is_file() or output.suffix.lower() in DICOM_SUFFIXES):
        raise OutputError(f"{output}: something else is there already; choose another name")
