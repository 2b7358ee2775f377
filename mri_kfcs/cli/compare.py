"""``mri-kfcs compare``."""

import logging
from pathlib import Path
from typing import Annotated, Any

import typer

from mri_kfcs.cli.console import show_table
from mri_kfcs.cli.flags import IMAGE_OPTIONS, Quiet, with_options
from mri_kfcs.errors import InputError, OutputError
from mri_kfcs.options.reading import ReadOptions

_PLOT_FORMATS = (".png", ".svg", ".pdf")


@with_options(ReadOptions, only=IMAGE_OPTIONS[:4])
def compare(
    given: dict[str, Any],
    files: Annotated[list[str], typer.Argument(metavar="RECON...", help="Image series to judge.")],
    reference: Annotated[
        str,
        typer.Option(
            metavar="TRUTH",
            help="The true series. --axes, --variable, --slice and --frames apply to it.",
        ),
    ],
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write each frame's figures.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Plot them: .png, .svg or .pdf.")
    ] = None,
    skip: Annotated[
        int, typer.Option(min=0, metavar="N", help="First frames to leave out of the table.")
    ] = 0,
    fit_scale: Annotated[
        bool, typer.Option("--fit-scale", help="Scale each series to fit the reference first.")
    ] = False,
    quiet: Quiet = False,
) -> None:
    """Compare magnitudes with a reference: NMSE, SER, PSNR and SSIM.

    \b
    Examples:
      mri-kfcs compare kfcs.nii.gz cs.nii.gz --reference truth.nii.gz
      mri-kfcs compare cine.cfl --reference truth.cfl --csv frames.csv --plot frames.png
    """
    from mri_kfcs import metrics
    from mri_kfcs.io import read_images
    from mri_kfcs.io.atomic import check_destinations, staged
    from mri_kfcs.io.detect import identify
    from mri_kfcs.io.figures import plot_comparisons, write_comparisons

    if plot and plot.suffix.lower() not in _PLOT_FORMATS:
        raise OutputError(
            f"{plot}: the extension names no plot format; use {', '.join(_PLOT_FORMATS)}"
        )
    check_destinations(
        filter(None, [csv, plot]),
        [path for name in (*files, reference) for path in identify(name).files],
    )
    truth, results = read_images(reference, **given), {}
    for name in files:
        series = read_images(name)
        try:
            results[name] = metrics.compare(
                series, truth, skip=skip, fit_scale=fit_scale, name=name
            )
        except InputError as error:
            raise InputError(f"{name}: {error}") from error
        if not (fit_scale or 0.67 < results[name].best_scale < 1.5):
            logging.getLogger("mri_kfcs").warning(
                "%s is not on the reference's scale; try --fit-scale", name
            )
    with staged() as stage:
        if csv:
            write_comparisons(stage(csv), results)
        if plot:
            plot_comparisons(stage(plot), results)
    if not quiet:
        show_table(
            [
                ["file", *FIGURE_TITLES],
                *([name, *figure_cells(each)] for name, each in results.items()),
            ]
        )


FIGURE_TITLES = ("NMSE", "SER dB", "PSNR dB", "SSIM")


def figure_cells(comparison: Any) -> list[str]:
    formats = ".3g", ".2f", ".2f", ".4f"
    return [
        format(value, style)
        for value, style in zip(comparison.overall.values(), formats, strict=True)
    ]
