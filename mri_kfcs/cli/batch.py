"""``mri-kfcs batch``."""

import logging
from pathlib import Path
from typing import Annotated, Any

import typer

from mri_kfcs.cli.console import complain, progress, say, show_table
from mri_kfcs.cli.flags import Config, Quiet, with_options
from mri_kfcs.errors import SettingsError
from mri_kfcs.options.config import read_config, split_options
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.options.settings import Settings

_LONGEST_LIMIT = 1_000_000
log = logging.getLogger("mri_kfcs")


@with_options(Settings, ReadOptions)
def batch(
    given: dict[str, Any],
    inputs: Annotated[
        list[str],
        typer.Argument(metavar="INPUT...", help="Folders, patterns, scans or CSV manifests."),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the results.")
    ],
    format: Annotated[
        str,
        typer.Option(
            metavar="EXT", help="Of the images: nii.gz, nii, cfl, npy, mat, gif, mp4 or dcm."
        ),
    ] = "nii.gz",
    uncertainty: Annotated[
        bool, typer.Option("--uncertainty", help="Also write each pixel's standard deviation.")
    ] = False,
    phase: Annotated[bool, typer.Option("--phase", help="Also write the phase.")] = False,
    velocity: Annotated[
        bool, typer.Option("--velocity", help="Also write each flow scan's velocity, in cm/s.")
    ] = False,
    validate: Annotated[
        bool, typer.Option("--validate", help="Also validate each scan's middle slice.")
    ] = False,
    jobs: Annotated[
        int, typer.Option("--jobs", "-j", min=1, metavar="N", help="Scans at once on this machine.")
    ] = 1,
    threads: Annotated[
        int | None,
        typer.Option(
            min=1, max=1024, metavar="N", help="Threads a scan; else the cores are shared."
        ),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    time_limit: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Stop a scan that takes longer, and go on."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Redo finished scans too.")] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only open the scans, and list the plan.")
    ] = False,
    config: Config = None,
    quiet: Quiet = False,
) -> None:
    """Reconstruct many scans. A rerun skips those that are finished.

    \b
    Examples:
      mri-kfcs batch study -o results --jobs 4
      mri-kfcs batch "study/**/cine*.h5" -o results --preset fast --dry-run
      mri-kfcs batch scans.csv -o results --scheduler tcp://127.0.0.1:8786
    """
    values = {**read_config(config), **given}
    split_options(values)
    if scheduler and jobs > 1:
        raise SettingsError("--jobs is for this machine, and --scheduler for a cluster; drop one")
    if time_limit is not None and not 0.1 <= time_limit <= _LONGEST_LIMIT:
        raise SettingsError(
            f"--time-limit cannot be {time_limit:g}; give seconds, from 0.1 to {_LONGEST_LIMIT}"
        )

    from mri_kfcs.batch import tasks as kinds
    from mri_kfcs.batch.discovery import find_entries
    from mri_kfcs.batch.engines import Resources
    from mri_kfcs.batch.plan import plan_tasks
    from mri_kfcs.batch.run import run_batch, tally, try_batch
    from mri_kfcs.batch.study import INDEX, SUMMARY
    from mri_kfcs.io.writing import IMAGE_WRITERS
    from mri_kfcs.options.fields import suggest

    extension = "." + format.lower().lstrip(".")
    if extension not in IMAGE_WRITERS:
        hint = suggest(format, (known[1:] for known in IMAGE_WRITERS))
        raise SettingsError(f"--format cannot be {format!r}; {hint}")
    named = [value for value in values.values() if isinstance(value, Path)]
    entries = find_entries(inputs, output, named)
    protected = [*map(Path, inputs), *filter(None, [config])]
    further = ("phase",) * phase + ("velocity",) * velocity
    tasks = plan_tasks(
        entries, output, values, extension, uncertainty, protected, validate, further
    )
    resources = Resources(jobs=jobs, threads=threads, scheduler=scheduler, time_limit=time_limit)
    if own := dict.fromkeys(title for entry in entries for title in entry.columns or ()):
        say(f"Not options, but copied to the summary: {', '.join(own)}", quiet)
    with progress("Opening" if dry_run else "Reconstructing", len(tasks), quiet) as advance:

        def tell(task: kinds.Task, outcome: kinds.Outcome) -> None:
            advance()
            line = ": ".join(filter(None, [outcome.status, task.entry.label, outcome.cause]))
            if outcome.status == kinds.FAILED and not dry_run:
                complain(outcome.cause)
            else:
                say(line, quiet or dry_run)
            for warning in outcome.warnings:
                log.warning("%s: %s", task.entry.label, warning)

        outcomes = (try_batch if dry_run else run_batch)(tasks, resources, force, tell)
    if dry_run:
        _show_plan(tasks, outcomes, output)
    else:
        say(f"{tally(outcomes)}; see {output / INDEX} and {output / SUMMARY}", quiet)
    if any(outcome.status == kinds.FAILED for outcome in outcomes):
        raise typer.Exit(1)


def _show_plan(tasks: Any, outcomes: Any, output: Path) -> None:
    from mri_kfcs.batch.tasks import FAILED, IGNORED, NOT_RUN, SKIPPED
    from mri_kfcs.options.fields import changed

    actions = {NOT_RUN: "run", SKIPPED: "skip", FAILED: "fail", IGNORED: "ignore"}
    rows = [["plan", "input", "output", "with"]]
    for task, outcome in zip(tasks, outcomes, strict=True):
        values = {**changed(task.settings), **changed(task.options), "reference": task.reference}
        listed = ", ".join(f"{name}={value}" for name, value in values.items() if value is not None)
        remarks = [listed * (outcome.status in (NOT_RUN, SKIPPED)), outcome.cause]
        path = str(output / task.output_name)
        rows.append(
            [actions[outcome.status], task.entry.label, path, "; ".join(filter(None, remarks))]
        )
    show_table(rows, numbers=False)
