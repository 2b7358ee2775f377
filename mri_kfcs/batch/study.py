"""Every scan that an output folder has seen, so that a run of some keeps the others."""

from __future__ import annotations

import csv
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from mri_kfcs.batch import state
from mri_kfcs.batch.names import (
    canonical_path,
    casefolded,
    for_this_system,
    natural_order,
    readable,
    scan_exists,
)
from mri_kfcs.batch.tasks import FAILED, FURTHER, IGNORED, NOT_RUN, SKIPPED, Outcome, Outputs, Task
from mri_kfcs.errors import OutputError
from mri_kfcs.io.writing import IMAGE_WRITERS

SUMMARY, INDEX = "summary.csv", "index.html"
STUDY_VERSION = 1
_LIST = "study"
_NAMES = ("label", "source", "way_back", "stem", "name")  # The fields that hold file names.


@dataclass(frozen=True, eq=False, kw_only=True)
class Row(Outputs):
    """One scan of a study, and its row in the summary. The fields' names are a stored format.

    Attributes:
        label: The scan's path as the user wrote it.
        source: Its absolute path.
        way_back: Its path from the output folder, in case both are moved together.
        name: The name that a manifest gave its outputs.
        choices: Its options that are not at their defaults, as text.
        columns: The user's own cells, by title.
        inherited: Whether the row was rebuilt, in a folder that has no list of its scans.
        redone: Whether it was run again apart from the study, with other options.
        outcome: How it stands.
    """

    label: str
    source: str
    way_back: str = ""
    name: str | None = None
    choices: str = ""
    columns: dict[str, str] = field(default_factory=dict)
    inherited: bool = False
    redone: bool = False
    outcome: Outcome

    @classmethod
    def of(cls, task: Task, outcome: Outcome) -> Row:
        """Make the row of a task that has this outcome."""
        source = canonical_path(task.entry.path)
        return cls(
            **{each.name: getattr(task, each.name) for each in fields(Outputs)},
            label=task.entry.label,
            source=source,
            way_back=_relative(source, task.folder.resolve()),
            name=task.entry.name,
            choices=state.choices_of(task),
            columns=task.entry.columns or {},
            redone=task.redone,
            outcome=outcome,
        )

    @property
    def places(self) -> set[str]:
        """Where the scan may be: where it was, and where it is if it moved with the folder."""
        return {self.source, canonical_path(self.folder / (self.way_back or self.source))}

    @property
    def source_exists(self) -> bool:
        return any(map(scan_exists, self.places))

    @property
    def mirrored_folders(self) -> set[str]:
        """For each of the scan's paths, the input folder that the output folder mirrors."""
        depth = self.stem.count("/")
        ways = [Path(place).parents for place in self.places if self.stem and not self.name]
        return {str(parents[depth]) for parents in ways if depth < len(parents)}


def load_study(folder: Path) -> list[Row]:
    """Read an output folder's rows, and bring them up to date.

    A row that has neither a scan nor an output any more is dropped.
    """
    path = folder / state.STATE_FOLDER / _LIST
    try:
        content = json.loads(path.read_text())
        if content["version"] != STUDY_VERSION:
            raise OutputError(
                f"{folder}: a later mri-kfcs wrote this folder; upgrade, or choose another folder"
            )
        rows = [_loaded(folder, each) for each in content["scans"]]
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        rows = list(_rebuilt_rows(folder)) if path.parent.is_dir() else []
    return [row for row in map(_refreshed, rows) if row.outcome.figures or row.source_exists]


def updated_study(
    study: list[Row], tasks: Sequence[Task], outcomes: Mapping[str, Outcome]
) -> list[Row]:
    """Put these tasks' rows into a study, with their ``outcomes`` by stem.

    Earlier rows keep their order, unless all are replaced. A scan that does not come from a
    manifest keeps the user's columns that it had.
    """
    earlier = {casefolded(row.stem): row for row in study}
    new = {}
    for task in tasks:
        row = Row.of(task, outcomes[task.stem])
        old = earlier.get(casefolded(task.stem))
        if old and task.entry.columns is None:
            row = replace(row, columns=old.columns)
        new[casefolded(task.stem)] = row
    sources = {row.source for row in new.values()}
    study = [row for row in study if row.stem or row.source not in sources]
    if all(casefolded(row.stem) in new for row in study):
        return list(new.values())
    return [*(new.pop(casefolded(row.stem), row) for row in study), *new.values()]


def study_file(rows: Sequence[Row]) -> tuple[Path, str]:
    """The file that :func:`load_study` reads, and its text. Figures stay in the scans' records."""
    scans = []
    for row in rows:
        stored = asdict(row)
        stored["outcome"] = [row.outcome.status, row.outcome.cause]
        del stored["folder"]
        scans.append(stored | {key: stored[key] and readable(stored[key]) for key in _NAMES})
    content = {"version": STUDY_VERSION, "scans": scans}
    return rows[0].folder / state.STATE_FOLDER / _LIST, json.dumps(content)


def _loaded(folder: Path, stored: dict[str, Any]) -> Row:
    stored |= {key: stored[key] and for_this_system(stored[key]) for key in _NAMES}
    return Row(folder=folder, outcome=Outcome(*stored.pop("outcome")), **stored)


def _refreshed(row: Row) -> Row:
    """Bring a row up to date with its scan's record.

    A scan may have finished after the list was written, or have lost its output since.
    """
    if row.outcome.status in (FAILED, IGNORED) or not row.stem:
        return row
    record = state.read_record(row.folder, row.output_name)
    if not (record and row.outputs["output"].exists()):
        return replace(row, outcome=Outcome(NOT_RUN))
    return replace(
        row,
        outcome=Outcome(SKIPPED, figures=record["figures"]),
        choices=state.choices_in(record["recipe"]),
        uncertainty="uncertainty" in record["outputs"],
        validate="validation" in record["outputs"],
        further=[role for role in FURTHER if record["outputs"].get(role)],
    )


def _rebuilt_rows(folder: Path) -> Iterator[Row]:
    """Rebuild the rows of a folder that has no list of its scans.

    Each finished scan's report names its input, and the last summary has those that failed.
    """
    table: list[dict[str, str]] = []
    with (
        suppress(OSError, ValueError, csv.Error),
        (folder / SUMMARY).open(encoding="utf-8-sig") as f,
    ):
        table = [cells for cells in csv.DictReader(f) if cells.get("input")]
    labels = {cells.get("output"): for_this_system(cells["input"]) for cells in table}
    for report in sorted(folder.rglob("*.json"), key=natural_order):
        stem = report.relative_to(folder).with_suffix("").as_posix()
        ends = [end for end in IMAGE_WRITERS if state.record_of(folder, stem + end).exists()]
        with suppress(OSError, ValueError, LookupError, TypeError):
            end = max(ends, key=lambda end: state.record_of(folder, stem + end).stat().st_mtime)
            source = canonical_path(Path(json.loads(report.read_text())["input"]["file"]))
            yield Row(
                folder=folder,
                label=labels.get(readable(stem + end)) or _relative(source, Path.cwd()),
                source=source,
                stem=stem,
                extension=end,
                inherited=True,
                outcome=Outcome(NOT_RUN),
            )
    for cells in table:
        if (status := cells.get("status")) in (FAILED, IGNORED, NOT_RUN):
            label = for_this_system(cells["input"])
            outcome = Outcome(status, cells.get("cause") or "")
            yield Row(
                folder=folder, label=label, source=canonical_path(Path(label)), outcome=outcome
            )


def _relative(path: str, start: Path) -> str:
    try:
        return os.path.relpath(path, start)
    except ValueError:  # They are on two drives.
        return path
