"""A batch from its plan to its summary: the study's table, its page and its list of scans."""

from __future__ import annotations

import logging
import re
from collections import Counter, UserString
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

from mri_kfcs.batch import state
from mri_kfcs.batch.engines import Resources, run_tasks
from mri_kfcs.batch.names import readable, unused
from mri_kfcs.batch.page import page_of
from mri_kfcs.batch.resume import known_outcome, separate_redone, with_warnings
from mri_kfcs.batch.study import INDEX, SUMMARY, Row, load_study, study_file, updated_study
from mri_kfcs.batch.tasks import NOT_RUN, SKIPPED, STATUSES, Outcome, Task
from mri_kfcs.errors import OutputError
from mri_kfcs.io.atomic import staged, write_text
from mri_kfcs.io.figures import write_csv
from mri_kfcs.metrics import NAMES

Listener = Callable[[Task, Outcome], None]
log = logging.getLogger("mri_kfcs")


def run_batch(
    tasks: Sequence[Task], resources: Resources, force: bool, on_outcome: Listener
) -> list[Outcome]:
    """Run the tasks that are not finished, or with ``force`` all, and return each one's outcome.

    ``on_outcome`` is told of each as it ends. The summary is written even if the run is cut short.
    """
    with state.claimed(tasks[0].folder, tasks):
        study = [with_warnings(row, remember=True) for row in load_study(tasks[0].folder)]
        own, kept = separate_redone(study, tasks, force)
        study = [kept.get(row.stem, row) for row in study]
        outcomes = {task.stem: known_outcome(task, kept, force, remember=True) for task in tasks}
        # The outputs' names must last even if this process is killed.
        write_text(*study_file(updated_study(study, own, outcomes)))
        try:
            _run_waiting(tasks, outcomes, resources, on_outcome, trial=False)
        except BaseException as error:
            with suppress(OutputError):
                write_summary(updated_study(study, own, outcomes))
            if not isinstance(error, Exception):
                done = tally(list(outcomes.values()))
                log.warning(
                    "stopped with %s; run it again%s to go on", done, " without --force" * force
                )
            raise
        write_summary(updated_study(study, own, outcomes))
    return list(outcomes.values())


def try_batch(
    tasks: Sequence[Task], resources: Resources, force: bool, on_outcome: Listener
) -> list[Outcome]:
    """Open each scan that would be run, and write nothing. One that opens is still "not run"."""
    _, kept = separate_redone(load_study(tasks[0].folder), tasks, force)
    outcomes = {task.stem: known_outcome(task, kept, force, remember=False) for task in tasks}
    _run_waiting(tasks, outcomes, resources, on_outcome, trial=True)
    return list(outcomes.values())


def _run_waiting(
    tasks: Sequence[Task],
    outcomes: dict[str, Outcome],
    resources: Resources,
    on_outcome: Listener,
    trial: bool,
) -> None:
    """Run the tasks whose ``outcomes``, by stem, are "not run", and replace those as they end."""
    waiting = [task for task in tasks if outcomes[task.stem].status == NOT_RUN]
    for task in tasks:
        if outcomes[task.stem].status != NOT_RUN:
            on_outcome(task, outcomes[task.stem])
    with closing(run_tasks(waiting, resources, trial)) as engine:
        for task, outcome in engine:
            # Workers know only absolute paths.
            cause = outcome.cause.replace(str(task.entry.path), task.entry.label)
            outcomes[task.stem] = replace(outcome, cause=cause)
            on_outcome(task, outcomes[task.stem])


_FIGURES = (
    *("size_x", "size_y", "slices", "frames", "coils", "acceleration", "seconds", "ms_per_frame"),
    *NAMES,
    *("notes", "warnings", "misfit", "worst_misfit"),
    *("held_out", "noise_alone", "response", "snr"),
)
_NUMBER = re.compile(r"[-+][0-9]+([.,][0-9]+)?")


def tally(outcomes: Sequence[Outcome]) -> str:
    """Count the outcomes in words, such as "1 failed, 5 done, 2 with warnings"."""
    counts = Counter(outcome.status for outcome in outcomes)
    words = {SKIPPED: "skipped (finished earlier)"}
    parts = [f"{counts[each]} {words.get(each, each)}" for each in STATUSES if counts[each]]
    warned = sum(bool(outcome.warnings) for outcome in outcomes)
    return ", ".join(parts + [f"{warned} with warnings"] * bool(warned))


def write_summary(rows: Sequence[Row]) -> None:
    """Write the list of scans, ``summary.csv`` and ``index.html``, all of them or none."""
    titles = ["input", "status", "cause", "output", *_FIGURES, "options"]
    own = list(dict.fromkeys(title for row in rows for title in row.columns))
    for title in own:
        titles.append(unused(title, titles))
    # Excel takes a file for UTF-8 only by this mark, but scripts that expect none trip over it.
    if not all(text.isascii() for row in rows for pair in row.columns.items() for text in pair):
        titles[0] = "\ufeff" + titles[0]
    folder = rows[0].folder
    path, text = study_file(rows)
    with staged() as stage:
        stage(path).write_text(text)
        write_csv(stage(folder / SUMMARY), [titles, *(_cells(row, own) for row in rows)])
        stage(folder / INDEX).write_text(page_of(rows), encoding="utf-8")


def _cells(row: Row, own: list[str]) -> list[Any]:
    outcome = row.outcome
    known = {**outcome.figures, "warnings": "; ".join(outcome.warnings)}
    values = (known.get(name, "") for name in _FIGURES)
    figures = [float(f"{value:.6g}") if isinstance(value, float) else value for value in values]
    output = row.output_name if outcome.figures else ""
    texts = (row.columns.get(title, "") for title in own)
    return [
        *map(readable, (row.label, outcome.status, outcome.cause, output)),
        *figures,
        readable(row.choices),
        # A number with a sign is no formula, so it is spared the apostrophe that text would get.
        *(UserString(text) if _NUMBER.fullmatch(text) else text for text in texts),
    ]
