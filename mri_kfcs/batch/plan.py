"""Settling each scan's options, and giving it output names of its own."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, count
from pathlib import Path
from typing import Any

from mri_kfcs.batch import state
from mri_kfcs.batch.companions import SCAN_EXTENSIONS, split_name
from mri_kfcs.batch.names import canonical_path, casefolded
from mri_kfcs.batch.study import INDEX, SUMMARY, Row, load_study
from mri_kfcs.batch.tasks import Entry, Task
from mri_kfcs.errors import OutputError, SettingsError
from mri_kfcs.io.atomic import files_of
from mri_kfcs.io.writing import IMAGE_WRITERS
from mri_kfcs.options.config import split_options


def plan_tasks(
    entries: Sequence[Entry],
    folder: Path,
    values: Mapping[str, Any],
    extension: str,
    uncertainty: bool,
    protected: Sequence[Path] = (),
    validate: bool = False,
    further: tuple[str, ...] = (),
) -> list[Task]:
    """Settle each scan's options and the names of its outputs.

    A manifest's cells win over ``values``, and those over companions found beside a scan.
    ``protected`` are further inputs, which no output may replace. The other arguments are fields
    of :class:`~mri_kfcs.batch.tasks.Outputs`.
    """
    folder = _absolute(folder)
    tasks = []
    for entry in entries:
        merged = {**entry.companions, **values, **entry.values}
        merged = {k: _absolute(v) if isinstance(v, Path) else v for k, v in merged.items()}
        try:
            settings, options = split_options(merged)
        except SettingsError as error:
            raise SettingsError(f"{entry.label}: {error}") from error
        task = Task(
            entry=replace(entry, path=_absolute(entry.path)),
            folder=folder,
            extension=extension,
            uncertainty=uncertainty,
            validate=validate,
            further=further,
            options=options,
            settings=settings,
            reference=merged.get("reference"),
        )
        tasks.append(task)
    tasks = _named(tasks, [row for row in load_study(folder) if row.stem])
    _check_inputs_survive(tasks, protected)
    return tasks


def _named(tasks: list[Task], study: list[Row]) -> list[Task]:
    """Give each task the name of its outputs.

    A scan keeps the name that it has in the folder, and takes another's only if told to.
    """
    kept = _earlier_rows(tasks, study)
    owners = {casefolded(str(path)): row for row in study for path in row.outputs.values()}
    stems = _stems([task.entry for task in tasks], study)
    taken: set[str] = set()
    named = {}
    for index in sorted(range(len(tasks)), key=lambda index: index not in kept):
        own = kept.get(index)
        for stem in chain([own.stem] if own else [], stems[index]):
            task = replace(tasks[index], stem=stem)
            names = {casefolded(str(path)) for path in task.outputs.values()}
            others = (owners[name] for name in names if owners.get(name, own) is not own)
            if taken.isdisjoint(names) and all(_gives_way(row, task) for row in others):
                break
        taken |= names
        named[index] = task
    return [named[index] for index in range(len(tasks))]


def _earlier_rows(tasks: list[Task], study: list[Row]) -> dict[int, Row]:
    """Find the row that each task had in earlier runs, by the task's index.

    A scan is known by its path, or after a move by its signature. If it is in the study twice, its
    options tell the rows apart.
    """
    asked = {task.entry.name for task in tasks}
    places = [canonical_path(task.entry.path) for task in tasks]
    at: dict[str | None, list[Row]] = {}
    for row in study:
        # An inherited row does not say whether a manifest named it.
        if not (row.inherited and asked & {row.stem, row.output_name}):
            origin = _origin_if_moved(row) if row.places.isdisjoint(places) else None
            for key in (*row.places, origin):
                at.setdefault(key, []).append(row)
    found: dict[int, Row] = {}
    used: set[Row] = set()
    for exactly in (True, False):
        for index, task in enumerate(tasks):
            choices = state.choices_of(task)
            moved = at.get(state.signature_of(task.entry.path), [])
            if len({row.source for row in moved}) > 1:  # Only their names can tell these apart.
                moved = []
            for row in at.get(places[index], moved):
                fits = row.name == task.entry.name and (row.choices == choices or not exactly)
                if fits and index not in found and row not in used:
                    found[index] = row
                    used.add(row)
    return found


def _gives_way(row: Row, task: Task) -> bool:
    """Whether a task may take over the output of an earlier row.

    A row yields to a name from a manifest and to its own scan, even if that was moved.
    """
    if task.entry.name or (row.inherited and canonical_path(task.entry.path) in row.places):
        return True
    return _origin_if_moved(row) == state.signature_of(task.entry.path)


def _origin_if_moved(row: Row) -> str | None:
    """The signature of the row's scan, unless that is known to be where it was."""
    if row.source_exists and not row.inherited:
        return None
    return state.origin_of(row.folder, row.output_name)


def _stems(entries: Sequence[Entry], study: list[Row]) -> list[Iterator[str]]:
    """For each scan, the names to try: its own, with its extension if that tells two apart."""
    paths = [entry.path for entry in entries]
    folders = [*(_absolute(entry.root) for entry in entries), *(path.parent for path in paths)]
    tops = {
        drive: _top([folder for folder in folders if folder.anchor == drive], study)
        for drive in {path.anchor for path in paths}
    }
    plain = []
    for entry, path in zip(entries, paths, strict=True):
        named = Path(entry.name) if entry.name else path.relative_to(tops[path.anchor])
        stem, end = split_name(named)
        known = end in (
            IMAGE_WRITERS if entry.name else (*SCAN_EXTENSIONS, ".hdr", ".data", ".list")
        )
        plain.append(named.with_name(stem or named.name).as_posix() if known else named.as_posix())
    sharing = Counter(stem for stem, _ in {*zip(map(casefolded, plain), paths, strict=True)})
    return [
        _numbered(stem + split_name(path)[1].replace(".", "_") * (sharing[casefolded(stem)] > 1))
        for stem, path in zip(plain, paths, strict=True)
    ]


def _numbered(stem: str) -> Iterator[str]:
    return (stem if number == 1 else f"{stem}_{number}" for number in count(1))


def _top(folders: list[Path], study: list[Row]) -> Path:
    """The folder that the outputs mirror: the study's own, if these lie within it."""
    top = Path(os.path.commonpath(folders))
    mirrored = {each for row in study for each in row.mirrored_folders}
    return next((each for each in (top, *top.parents) if str(each.resolve()) in mirrored), top)


def _absolute(path: Path) -> Path:
    """Make a path absolute. Links are kept as they are, unless the path climbs out of one."""
    return path.resolve() if ".." in path.parts else path.absolute()


def _check_inputs_survive(tasks: Sequence[Task], protected: Sequence[Path]) -> None:
    inputs = [*protected, *(path for task in tasks for path in task.inputs)]
    real = {os.path.realpath(file) for path in inputs for file in files_of(path)}
    outputs = [tasks[0].folder / SUMMARY, tasks[0].folder / INDEX]
    for output in (*outputs, *(path for task in tasks for path in task.outputs.values())):
        if any(os.path.realpath(file) in real for file in files_of(output)):
            raise OutputError(f"{output}: that is an input; choose an output folder apart with -o")
