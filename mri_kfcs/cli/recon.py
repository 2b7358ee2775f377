"""``mri-kfcs recon``, and ``compile``, which does its first run's compiling beforehand."""

import statistics
from pathlib import Path
from typing import Annotated, Any

import typer

from mri_kfcs.cli.console import progress, say, show_compiling
from mri_kfcs.cli.flags import Config, KSpaceFile, Quiet, View, with_options
from mri_kfcs.errors import OutputError
from mri_kfcs.options.config import read_config, split_options
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.options.settings import Settings


@with_options(Settings, ReadOptions)
def recon(
    given: dict[str, Any],
    input: KSpaceFile,
    output: Annotated[
        str,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Images: .nii.gz, .nii, .cfl, .npy, .mat, .gif, or .dcm for a DICOM folder.",
        ),
    ],
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.json", help="Settings, estimates and timings.")
    ] = None,
    phase: Annotated[
        str | None, typer.Option(metavar="FILE", help="Phase images, in radians.")
    ] = None,
    velocity: Annotated[
        str | None, typer.Option(metavar="FILE", help="Flow in cm/s, from the sets of a slice.")
    ] = None,
    uncertainty: Annotated[
        str | None, typer.Option(metavar="FILE", help="Each pixel's standard deviation.")
    ] = None,
    save_maps: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="The coil maps, for --maps: .cfl, .npy, .npz or .mat."),
    ] = None,
    config: Config = None,
    view: View = False,
    quiet: Quiet = False,
) -> None:
    """Reconstruct a scan.

    \b
    Examples:
      mri-kfcs recon scan.h5 -o cine.nii.gz
      mri-kfcs recon kspace.cfl --maps maps.cfl -o cine.cfl --report cine.json
      mri-kfcs recon kspace.npy --axes t,coil,y,x -o cine.gif --preset fast
    """
    settings, options = split_options({**read_config(config), **given})
    from mri_kfcs.pipeline import ENGINE_MODULE
    from mri_kfcs.processes.workers import early_worker

    with early_worker(input, ENGINE_MODULE):
        from mri_kfcs import viewer
        from mri_kfcs.io.faults import explaining_refusals, log_warnings
        from mri_kfcs.io.flow import NO_BACKGROUND
        from mri_kfcs.io.writing import output_path
        from mri_kfcs.pipeline.job import Job
        from mri_kfcs.pipeline.scan import workers_for

        if view:
            viewer.require()
        further = {
            "phase": phase,
            "uncertainty": uncertainty,
            "save_maps": save_maps,
            "velocity": velocity,
        }
        job = Job(
            input,
            output_path(output),
            report,
            options=options,
            settings=settings,
            protected=(config,) if config else (),
            **{name: output_path(path) for name, path in further.items() if path is not None},
        )
        with explaining_refusals():
            scan = job.open()
        shown = scan.warnings
        log_warnings(input, shown)
        with show_compiling(quiet):
            bar = progress(f"Reconstructing {input}", scan.slices * scan.frames, quiet)
            with workers_for(scan), bar as advance:
                result = job.reconstruct(scan, advance)
            log_warnings(input, result.report["warnings"], shown)
            job.save(result, scan)
    milliseconds = 1000 * statistics.median(result.report["frame_seconds"])
    slices, frames, ny, nx = result.images.shape
    say(
        f"Wrote {job.output}: {nx} x {ny} x {slices} x {frames} (x, y, slice, t), "
        f"{milliseconds:.0f} ms a frame",
        quiet,
    )
    for reason in result.report["look_ahead"]:
        say(f"Note: {reason}.", quiet)
    if velocity:
        say(f"Note: {job.velocity} is in cm/s; {NO_BACKGROUND}.", quiet)
    for kind in ("abrupt", "empty"):
        if count := len(result.report[f"{kind}_frames"]):
            verb = "was" if count == 1 else "were"
            say(f"Note: {count} of the frames {verb} {kind}; --report lists which.", quiet)
    if view:
        viewer.show({job.output.name: result})


def compile(quiet: Quiet = False) -> None:
    """Compile the kernels for this machine now, so that the first scan need not wait.

    \b
    Examples:
      mri-kfcs compile
      NUMBA_CACHE_DIR=/opt/kernels mri-kfcs compile
    """
    from mri_kfcs.kernels.cache import writable_folder
    from mri_kfcs.pipeline.precompile import compile_kernels

    folder = writable_folder()
    if folder is None:
        raise OutputError(
            "no folder can take the compiled kernels; set NUMBA_CACHE_DIR to a writable one"
        )
    with show_compiling(quiet):
        compile_kernels()
    say(f"The kernels are compiled, in {folder}", quiet)
