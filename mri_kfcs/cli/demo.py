"""``mri-kfcs demo``."""

import statistics
from pathlib import Path
from typing import Annotated

import typer

from mri_kfcs.cli.compare import FIGURE_TITLES, figure_cells
from mri_kfcs.cli.console import progress, say, show_compiling, show_table
from mri_kfcs.cli.flags import Quiet, View

_METHODS = ("zero-filled", "view-sharing", "cs", "kfcs")


def demo(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the results.")
    ] = Path("demo-output"),
    acceleration: Annotated[
        float, typer.Option(metavar="X", help="Lines in all over lines a frame, after the first.")
    ] = 8.0,
    breathing: Annotated[
        bool, typer.Option("--breathing", help="Let the phantom breathe.")
    ] = False,
    view: View = False,
    quiet: Quiet = False,
) -> None:
    """Undersample a beating-heart phantom, and reconstruct it with KF-CS and the baselines.

    \b
    Examples:
      mri-kfcs demo
      mri-kfcs demo --breathing --acceleration 6 --view
    """
    import numpy as np

    from mri_kfcs import viewer
    from mri_kfcs.data import ImageSeries
    from mri_kfcs.io.atomic import check_destinations, make_folder, staged
    from mri_kfcs.io.images.movies import write_gif
    from mri_kfcs.io.writing import write, write_scan
    from mri_kfcs.metrics import compare
    from mri_kfcs.pipeline.api import reconstruct
    from mri_kfcs.simulation.acquire import simulate
    from mri_kfcs.simulation.heart import phantom

    if view:
        viewer.require()
    truth = phantom(breathing=breathing)
    first = min(acceleration, 2)
    scan = simulate(truth, acceleration=acceleration, first_acceleration=first)
    make_folder(output)
    files = {name: output / f"{name}.nii.gz" for name in ("truth", *_METHODS)}
    check_destinations([*files.values(), output / "scan.h5", output / "comparison.gif"])
    say(
        f"A beating-heart phantom: {scan.frames} frames, {scan.coils} coils, "
        f"acceleration {scan.details['achieved_acceleration']:.2f} "
        f"({first:g} in the first frame, then {acceleration:g}).",
        quiet,
    )
    with (
        show_compiling(quiet),
        progress("Reconstructing", len(_METHODS) * scan.frames, quiet) as advance,
    ):
        results = {
            method: reconstruct(scan, method=method, on_frame=advance) for method in _METHODS
        }
    everything: dict[str, ImageSeries] = {"truth": truth, **results}
    for name, series in everything.items():
        write(series, files[name])
    write_scan(scan, output / "scan.h5")
    shown = [*_METHODS, "truth"]
    with staged() as stage:
        row = np.concatenate([everything[name].images for name in shown])
        write_gif(stage(output / "comparison.gif"), ImageSeries(row, truth.geometry), shown)
    if not quiet:
        rows = [
            [
                name,
                *figure_cells(compare(each, truth)),
                f"{1000 * statistics.median(each.report['frame_seconds']):.0f}",
            ]
            for name, each in results.items()
        ]
        show_table([["method", *FIGURE_TITLES, "ms a frame"], *rows])
    say(f"Wrote the images, the raw scan.h5 and comparison.gif to {output}", quiet)
    if view:
        viewer.show(dict(results), reference=truth)
