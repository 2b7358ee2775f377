"""``mri-kfcs paper``."""

import json
import statistics
from pathlib import Path
from typing import Annotated

import typer

from mri_kfcs.cli.console import progress, say, show_table
from mri_kfcs.cli.flags import Quiet


def paper(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the results.")
    ],
    runs: Annotated[
        int,
        typer.Option(min=1, max=10_000, metavar="N", help="Monte Carlo runs of each experiment."),
    ] = 100,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="Seed of all runs.")] = 0,
    quiet: Quiet = False,
) -> None:
    """Rerun the paper's four experiments, and draw its two figures.

    \b
    Examples:
      mri-kfcs paper -o paper-results
      mri-kfcs paper -o quick --runs 10
    """
    from mri_kfcs.io.atomic import check_destinations, make_folder, staged
    from mri_kfcs.io.figures import save_figure
    from mri_kfcs.simulation import figures
    from mri_kfcs.simulation.experiments import EXPERIMENTS, run_experiments

    make_folder(output)
    files = [
        output / name
        for name in ("figure1_stability.png", "figure2_comparison.png", "results.json")
    ]
    check_destinations(files)
    with progress("Running the experiments", runs * len(EXPERIMENTS), quiet) as advance:
        results = run_experiments(runs, seed, advance)
    with staged() as stage:
        save_figure(figures.stability_figure(results), stage(files[0]), 100)
        save_figure(figures.comparison_figure(results), stage(files[1]), 100)
        stage(files[2]).write_text(json.dumps(results, indent=1) + "\n")
    if not quiet:
        rows = [
            [
                f"{name} {method}",
                f"{statistics.mean(errors):.4g}",
                f"{statistics.mean(errors[-3:]):.4g}",
            ]
            for name in EXPERIMENTS
            for method, errors in results[name].items()
        ]
        show_table([["experiment and method", "mean NMSE", "last three steps"], *rows])
    say(f"Wrote results.json and two figures to {output}", quiet)
