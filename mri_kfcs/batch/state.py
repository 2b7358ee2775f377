"""What is finished: a record for each scan, which appears only after all its outputs have."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mri_kfcs.batch.tasks import SKIPPED, Outcome, Task
from mri_kfcs.errors import KfcsError, OutputError
from mri_kfcs.io.atomic import STAGING_PREFIX, files_of, make_folder, staged, unwritable
from mri_kfcs.options.fields import changed

STATE_VERSION = 1
STATE_FOLDER = ".mri-kfcs-batch"


def thumbnail_of(task: Task) -> Path:
    return _record_of(task).with_suffix(".gif")


def recipe_of(task: Task) -> dict[str, Any]:
    """All that the outputs depend on. Defaults are left out, so a new option changes no recipe."""
    paths = {name for name, value in vars(task.options).items() if isinstance(value, Path)}
    return {
        "inputs": [[path.name, _stamps(path)] for path in task.inputs],
        "options": {k: k in paths or v for k, v in changed(task.options).items()},
        "settings": changed(task.settings),
    }


def record(task: Task, recipe: dict[str, Any], outcome: Outcome, thumbnail: bytes) -> None:
    """``recipe`` is from before the work, so an input that changed meanwhile is done again."""
    content = {
        "version": STATE_VERSION,
        "recipe": recipe,
        "outputs": _output_stamps(task),
        "figures": outcome.figures,
    }
    with staged() as stage:
        stage(thumbnail_of(task)).write_bytes(thumbnail)
        stage(_record_of(task)).write_text(json.dumps(content))


def finished(task: Task) -> Outcome | None:
    """The earlier outcome, if neither the inputs, the settings nor the outputs have changed."""
    with suppress(OSError, ValueError, LookupError, TypeError, KfcsError):
        content = json.loads(_record_of(task).read_text())
        if (
            content["version"] == STATE_VERSION
            and content["recipe"] == recipe_of(task)
            and _output_stamps(task).items() <= content["outputs"].items()
        ):
            return Outcome(SKIPPED, figures=dict(content["figures"]))
    return None


@contextmanager
def claimed(folder: Path, tasks: Iterable[Task]) -> Iterator[None]:
    """Keep other batches out of the folder, and clear away what a killed one left half-written."""
    make_folder(folder / STATE_FOLDER)
    try:
        lock = (folder / STATE_FOLDER / "lock").open("a")
    except OSError as error:
        raise unwritable(folder, error) from error
    with lock:
        try:
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise OutputError(
                f"{folder}: another batch is writing there; wait for it, or choose another folder"
            ) from error
        except (ImportError, OSError):  # Windows and some network file systems have no such locks.
            pass
        for parent in {folder, folder / STATE_FOLDER, *(t.outputs["output"].parent for t in tasks)}:
            for partial in parent.glob(STAGING_PREFIX + "*"):
                shutil.rmtree(partial, ignore_errors=True)
        yield


def _record_of(task: Task) -> Path:
    key = hashlib.sha256(os.fsencode(task.stem + task.extension)).hexdigest()[:24]
    return task.folder / STATE_FOLDER / f"{key}.json"


def _output_stamps(task: Task) -> dict[str, Any]:
    return {role: _stamps(path) for role, path in task.outputs.items()}


def _stamps(path: Path) -> list[list[int]]:
    """The size and the time of change of each file that ``path`` stands for."""
    if path.is_dir():
        files = sorted(filter(Path.is_file, path.rglob("*")))
    elif path.suffix.lower() == ".hdr" or not path.exists():
        files = files_of(Path(f"{path}.cfl".replace(".hdr.cfl", ".cfl")))
    else:
        files = files_of(path)
    found = [file.stat() for file in files if file.exists()]
    return [[each.st_size, each.st_mtime_ns] for each in found]
