"""What a run takes over from earlier runs in its output folder.

A finished scan is skipped while nothing has changed. One that the user redid alone, with other
options, is also kept when the whole study is run again.
"""

from __future__ import annotations

import json
import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from mri_kfcs.batch import state
from mri_kfcs.batch.names import casefolded, scan_exists
from mri_kfcs.batch.study import Row
from mri_kfcs.batch.tasks import FAILED, NOT_RUN, Outcome, Task
from mri_kfcs.io.atomic import write_text

# A warning names at most so many scans.
_NAMED = 3
_ORIENTED = (".nii.gz", ".nii", ".dcm", ".dicom")
_ROTATED = (
    "an earlier mri-kfcs made this output from Siemens data and rotated it by 180 degrees, so "
    "that left and right are swapped; redo it with --force (see docs/upgrading.md)"
)


def separate_redone(
    study: Sequence[Row], tasks: Sequence[Task], force: bool
) -> tuple[list[Task], dict[str, Row]]:
    """Set aside the scans that were redone with their own options, and are to stay as they are.

    A run is "apart" if it names one file, or leaves out some of the study. A scan that gets other
    options in such a run counts as redone. It is replaced only with ``force``, by a run apart that
    has nothing but redone scans, or if its file has changed.

    Returns:
        The other tasks, with ``redone`` set; and the rows that stay, by their tasks' stems.
    """
    rows = {casefolded(row.stem): row for row in study if row.stem}
    earlier = {task.stem: rows.pop(casefolded(task.stem), None) for task in tasks}
    entry = tasks[0].entry
    named = len(tasks) == 1 and not entry.searched and entry.columns is None
    apart = named or any(row.source_exists for row in rows.values())
    meant = force or (apart and all(row and row.redone for row in earlier.values()))
    waiting = []
    kept = {}
    replaced = []
    for task in tasks:
        if (row := earlier[task.stem]) is None:
            waiting.append(task)
            continue
        differs = row.choices != state.choices_of(task)
        if differs and row.redone and not meant and _is_current(row, task):
            columns = row.columns if task.entry.columns is None else task.entry.columns
            kept[task.stem] = replace(row, columns=columns)
            continue
        if differs and row.outcome.figures and not (force or named):
            replaced.append(task.entry.label)
        waiting.append(replace(task, redone=apart and (differs or row.redone)))
    _announce(replaced)
    return waiting, kept


def known_outcome(task: Task, kept: Mapping[str, Row], force: bool, remember: bool) -> Outcome:
    """Decide what can be decided without opening a scan. If it must be run, it is "not run".

    ``kept`` comes from :func:`separate_redone`, and ``remember`` goes to :func:`with_warnings`.
    """
    if row := kept.get(task.stem):
        cause = (
            f"it was redone alone, with {row.choices or 'the defaults'}, and is kept; to replace "
            "it, name it alone or give --force"
        )
        return replace(row.outcome, cause=cause)
    if task.entry.problem:
        return Outcome(FAILED, task.entry.problem)
    for path in task.inputs:
        if not scan_exists(path):
            return Outcome(FAILED, f"{path}: there is no such file; check the path")
    earlier = None if force else state.finished(task)
    return with_warnings(Row.of(task, earlier), remember).outcome if earlier else Outcome(NOT_RUN)


def _is_current(row: Row, task: Task) -> bool:
    same_file = state.origin_of(row.folder, row.output_name) == state.signature_of(task.entry.path)
    return bool(row.outcome.figures) and same_file


def _announce(labels: list[str]) -> None:
    if labels:
        more = f" and {len(labels) - _NAMED} more" * (len(labels) > _NAMED)
        logging.getLogger("mri_kfcs").warning(
            "%s%s: finished with other options than this run's, which replaces those results",
            ", ".join(labels[:_NAMED]),
            more,
        )


def with_warnings(row: Row, remember: bool) -> Row:
    """Add the warnings to a row that was finished by a release whose records hold none.

    Opening a header takes time, so ``remember`` adds what was found to the scan's record.
    """
    figures = row.outcome.figures
    if not figures or "warnings" in figures:
        return row
    found = {}
    with suppress(OSError, ValueError, LookupError, TypeError):
        report = json.loads(row.outputs["report"].read_text())
        found = {**report["input"], "variable": report.get("read_options", {}).get("variable")}
    warnings = list(found.get("warnings", ()))
    scan = next(filter(os.path.exists, row.places), None)
    if scan and row.extension in _ORIENTED and "fourier_sign" not in found:
        from mri_kfcs.io.raw.opening import is_siemens

        warnings += [_ROTATED] if is_siemens(scan, found.get("variable")) else []
    figures = {**figures, "warnings": warnings}
    if remember and scan and (record := state.read_record(row.folder, row.output_name)):
        path = state.record_of(row.folder, row.output_name)
        write_text(path, json.dumps({**record, "figures": figures}))
    return replace(row, outcome=replace(row.outcome, figures=figures))
