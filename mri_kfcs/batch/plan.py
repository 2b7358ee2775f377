"""Settling each scan's options, and giving it output names of its own."""

from __future__ import annotations

import os
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from mri_kfcs.batch.companions import SCAN_EXTENSIONS, split_name
from mri_kfcs.batch.tasks import Entry, Task
from mri_kfcs.errors import OutputError, SettingsError
from mri_kfcs.io.atomic import files_of
from mri_kfcs.io.writing import IMAGE_WRITERS
from mri_kfcs.options.config import split_options

SUMMARY, INDEX = "summary.csv", "index.html"


def plan_tasks(
    entries: Sequence[Entry],
    folder: Path,
    values: Mapping[str, Any],
    extension: str,
    uncertainty: bool,
    protected: Sequence[Path] = (),
) -> list[Task]:
    """A manifest's cells win over ``values``, and those over companions found beside a scan."""
    folder, tasks = _absolute(folder), []
    taken: set[str] = set()
    for entry, stems in zip(entries, _stems(entries), strict=True):
        merged = {**entry.companions, **values, **entry.values}
        merged = {k: _absolute(v) if isinstance(v, Path) else v for k, v in merged.items()}
        try:
            settings, options = split_options(merged)
        except SettingsError as error:
            raise SettingsError(f"{entry.label}: {error}") from error
        task = Task(
            entry=replace(entry, path=_absolute(entry.path)),
            folder=folder,
            stem="",
            extension=extension,
            uncertainty=uncertainty,
            options=options,
            settings=settings,
            reference=merged.get("reference"),
        )
        for stem in stems:
            task = replace(task, stem=stem)
            names = {_folded(str(path)) for path in task.outputs.values()}
            if taken.isdisjoint(names):
                break
        taken |= names
        tasks.append(task)
    _check_inputs_survive(tasks, protected)
    return tasks


def _stems(entries: Sequence[Entry]) -> list[Iterator[str]]:
    """For each scan, the names to try: its own, with its extension if that tells two apart."""
    paths = [_absolute(entry.path) for entry in entries]
    top = os.path.commonpath([*(_absolute(e.root) for e in entries), *(p.parent for p in paths)])
    plain = []
    for entry, path in zip(entries, paths, strict=True):
        named = Path(entry.name) if entry.name else path.relative_to(top)
        stem, end = split_name(named)
        known = end in (IMAGE_WRITERS if entry.name else (*SCAN_EXTENSIONS, ".hdr"))
        plain.append(named.with_name(stem or named.name).as_posix() if known else named.as_posix())
    sharing = Counter(stem for stem, _ in {*zip(map(_folded, plain), paths, strict=True)})
    return [
        _numbered(stem + split_name(path)[1].replace(".", "_") * (sharing[_folded(stem)] > 1))
        for stem, path in zip(plain, paths, strict=True)
    ]


def _numbered(stem: str) -> Iterator[str]:
    return (stem if number == 1 else f"{stem}_{number}" for number in count(1))


def _folded(name: str) -> str:
    """Names that some file systems take for the same become equal."""
    return unicodedata.normalize("NFC", name).casefold()


def _absolute(path: Path) -> Path:
    """Links are kept as they are, unless the path climbs out of one."""
    return path.resolve() if ".." in path.parts else path.absolute()


def _check_inputs_survive(tasks: Sequence[Task], protected: Sequence[Path]) -> None:
    inputs = [*protected, *(path for task in tasks for path in task.inputs)]
    real = {os.path.realpath(file) for path in inputs for file in files_of(path)}
    outputs = [tasks[0].folder / SUMMARY, tasks[0].folder / INDEX]
    for output in (*outputs, *(path for task in tasks for path in task.outputs.values())):
        if any(os.path.realpath(file) in real for file in files_of(output)):
            raise OutputError(f"{output}: that is an input; choose an output folder apart with -o")
