"""A batch from its plan to its summary."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import replace

from mri_kfcs.batch import state
from mri_kfcs.batch.engines import Resources, run_tasks
from mri_kfcs.batch.resume import known_outcome, separate_redone, with_warnings
from mri_kfcs.batch.study import load_study, study_file, updated_study
from mri_kfcs.batch.summary import tally, write_summary
from mri_kfcs.batch.tasks import NOT_RUN, Outcome, Task
from mri_kfcs.errors import OutputError
from mri_kfcs.io.atomic import write_text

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
