"""What is finished: a record for each scan, which appears only after all its outputs have."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mri_kfcs.batch.tasks import SKIPPED, Outcome, Task
from mri_kfcs.errors import OutputError
from mri_kfcs.io.atomic import clear_abandoned, files_of, make_folder, staged, try_lock, unwritable
from mri_kfcs.options.fields import changed

STATE_VERSION = 1
STATE_FOLDER = ".mri-kfcs-batch"


def record_of(folder: Path, output: str) -> Path:
    """The path of a scan's record.

    ``output`` is the images' path within the folder. The thumbnail lies beside the record.
    """
    return folder / STATE_FOLDER / f"{hashlib.sha256(os.fsencode(output)).hexdigest()[:24]}.json"


def read_record(folder: Path, output: str) -> dict[str, Any] | None:
    """Read a scan's record. None, unless it is whole and has our ``STATE_VERSION``."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        content = json.loads(record_of(folder, output).read_text())
        parts = (content[name] for name in ("recipe", "outputs", "figures"))
        if content["version"] == STATE_VERSION and all(isinstance(each, dict) for each in parts):
            return dict(content)
    return None


def fingerprint_of(task: Task) -> dict[str, Any]:
    """Describe all that the outputs depend on: the inputs' sizes and times, and the options.

    Defaults are left out, so a release with a new option does not make finished scans out of date.
    """
    return {"inputs": [[path.name, _stamps(path)] for path in task.inputs], **_options_in(task)}


def _options_in(task: Task) -> dict[str, Any]:
    """The options that are not at their defaults. Of a path, only that it is given counts."""
    paths = {name for name, value in vars(task.options).items() if isinstance(value, Path)}
    # A study's sheet may always have had a column VENC, on which only velocities depend.
    idle = () if "velocity" in task.further else ("venc",)
    return {
        "options": {k: k in paths or v for k, v in changed(task.options).items() if k not in idle},
        "settings": changed(task.settings),
    }


def choices_in(recipe: dict[str, Any]) -> str:
    """The options that are not at their defaults, as people read them."""
    values = {**recipe.get("settings", {}), **recipe.get("options", {})}
    return ", ".join(name if value is True else f"{name}={value}" for name, value in values.items())


def choices_of(task: Task) -> str:
    """What :func:`choices_in` will say of this task's record."""
    return choices_in(_options_in(task))


def record(task: Task, recipe: dict[str, Any], outcome: Outcome, thumbnail: bytes) -> None:
    """Record that a scan is finished, with its thumbnail.

    ``recipe`` is from before the work, so an input that changed meanwhile is done again.
    """
    content = {
        "version": STATE_VERSION,
        "recipe": recipe,
        "outputs": _output_stamps(task),
        "figures": outcome.figures,
    }
    path = record_of(task.folder, task.output_name)
    with staged() as stage:
        stage(path.with_suffix(".gif")).write_bytes(thumbnail)
        stage(path).write_text(json.dumps(content))


def finished(task: Task) -> Outcome | None:
    """The earlier outcome, if neither the inputs, the settings nor the outputs have changed."""
    content = read_record(task.folder, task.output_name)
    with suppress(OSError, ValueError):
        if (
            content
            and content["recipe"] == fingerprint_of(task)
            and _output_stamps(task).items() <= content["outputs"].items()
        ):
            return Outcome(SKIPPED, figures=content["figures"])
    return None


def signature_of(scan: Path) -> str:
    """A scan's name, size and time of change, by which it is known after a move."""
    with suppress(OSError, ValueError):
        return repr([scan.name, _stamps(scan)])
    return scan.name


def origin_of(folder: Path, output: str) -> str | None:
    """The :func:`signature_of` the scan that this output was made from, if there is a record."""
    inputs = (read_record(folder, output) or {}).get("recipe", {}).get("inputs")
    return repr(inputs[0]) if inputs else None


@contextmanager
def claimed(folder: Path, tasks: Iterable[Task]) -> Iterator[None]:
    """Keep other batches out of the folder, and clear away what killed runs left half-written."""
    make_folder(folder / STATE_FOLDER)
    try:
        lock = (folder / STATE_FOLDER / "lock").open("ab")
    except OSError as error:
        raise unwritable(folder, error) from error
    with lock:
        if try_lock(lock) is False:
            raise OutputError(
                f"{folder}: another batch is writing there; wait for it, or choose another folder"
            )
        for parent in {folder, folder / STATE_FOLDER, *(t.outputs["output"].parent for t in tasks)}:
            clear_abandoned(parent)
        yield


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
