"""A batch from its plan to its summary."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import replace

from mri_kfcs.batch import engines, state
from mri_kfcs.batch.summary import write_summary
from mri_kfcs.batch.tasks import FAILED, NOT_RUN, Outcome, Task
from mri_kfcs.errors import OutputError


def known_outcome(task: Task, force: bool) -> Outcome:
    """What can be said of a scan before it is run."""
    if task.entry.problem:
        return Outcome(FAILED, task.entry.problem)
    for path in task.inputs:
        if not any(map(os.path.exists, (str(path), f"{path}.cfl"))):
            return Outcome(FAILED, f"{path}: there is no such file; check the path")
    return (None if force else state.finished(task)) or Outcome(NOT_RUN)


def run_batch(
    tasks: Sequence[Task],
    *,
    force: bool = False,
    jobs: int = 1,
    threads: int | None = None,
    scheduler: str | None = None,
    on_outcome: Callable[[Task, Outcome], None] = lambda *_: None,
) -> list[Outcome]:
    """Run what is not finished. The summary is written even if the run is cut short."""
    with state.claimed(tasks[0].folder, tasks):
        outcomes = {task.stem: known_outcome(task, force) for task in tasks}
        waiting = [task for task in tasks if outcomes[task.stem].status == NOT_RUN]
        for task in tasks:
            if outcomes[task.stem].status != NOT_RUN:
                on_outcome(task, outcomes[task.stem])
        try:
            if waiting:
                engine = (
                    engines.run_on_cluster(waiting, scheduler, threads)
                    if scheduler
                    else engines.run_locally(waiting, jobs, threads)
                )
                with closing(engine):
                    for task, outcome in engine:
                        # Workers know only absolute paths.
                        cause = outcome.cause.replace(str(task.entry.path), task.entry.label)
                        outcomes[task.stem] = replace(outcome, cause=cause)
                        on_outcome(task, outcomes[task.stem])
        except BaseException:
            with suppress(OutputError):
                write_summary(tasks, list(outcomes.values()))
            raise
        write_summary(tasks, list(outcomes.values()))
    return list(outcomes.values())
