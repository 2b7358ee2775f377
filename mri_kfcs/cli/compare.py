"""``mri-kfcs compare``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mri_kfcs.cli.console import show_table
from mri_kfcs.cli.flags import IMAGE_OPTIONS, Quiet, with_options
from mri_kfcs.errors import InputError, OutputError, SettingsError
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
    mask: Annotated[
        str | None, typer.Option(metavar="FILE", help="Count only pixels where this is not zero.")
    ] = None,
    skip: Annotated[
        int, typer.Option(min=0, metavar="N", help="First frames to leave out of the table.")
    ] = 0,
    fit_scale: Annotated[
        bool, typer.Option("--fit-scale", help="Scale each series to fit the reference first.")
    ] = False,
    figure: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Images, errors and x-t profiles: .png, .svg or .pdf."),
    ] = None,
    labels: Annotated[
        str | None, typer.Option(metavar="A,B", help="The figure's titles; else the files' names.")
    ] = None,
    crop: Annotated[
        str | None,
        typer.Option(metavar="X0:X1,Y0:Y1", help="Its crop; else about the mask, or the motion."),
    ] = None,
    at: Annotated[
        str | None,
        typer.Option(metavar="SLICE,FRAME", help="Its image, from 0; else the middle one."),
    ] = None,
    quiet: Quiet = False,
) -> None:
    """Compare magnitudes with a reference: NMSE, SER, PSNR and SSIM.

    \b
    Examples:
      mri-kfcs compare kfcs.nii.gz cs.nii.gz --reference truth.nii.gz
      mri-kfcs compare cine.cfl --reference truth.cfl --csv frames.csv --plot frames.png
      mri-kfcs compare a.nii b.nii --reference truth.nii --mask heart.nii --figure figure.pdf
    """
    from mri_kfcs import metrics
    from mri_kfcs.io import read_images
    from mri_kfcs.io.atomic import check_destinations, staged
    from mri_kfcs.io.detect import identify
    from mri_kfcs.io.faults import log
    from mri_kfcs.io.figures import plot_comparisons, write_comparisons

    for path in filter(None, [plot, figure]):
        if path.suffix.lower() not in _PLOT_FORMATS:
            raise OutputError(
                f"{path}: the extension names no plot format; use {', '.join(_PLOT_FORMATS)}"
            )
    files = list(dict.fromkeys(files))
    if not figure and (labels or crop or at):
        raise SettingsError("--labels, --crop and --at shape the figure; add --figure")
    check_destinations(
        filter(None, [csv, plot, figure]),
        [path for name in (*files, reference, mask) if name for path in identify(name).files],
    )
    truth = read_images(reference, **given)
    region = read_images(mask) if mask else None
    try:
        inside = None if region is None else metrics.region_of(region, truth)
    except InputError as error:
        raise InputError(f"{mask}: {error}") from error
    drawing = None
    if figure:
        from mri_kfcs.cli.figure import FigureColumns

        drawing = FigureColumns(truth, inside, files, labels, crop, at)
    results = {}
    shown: set[str] = set()
    for name in files:
        series = read_images(name)
        try:
            results[name] = metrics.compare(
                series, truth, skip=skip, fit_scale=fit_scale, mask=region, name=name
            )
        except InputError as error:
            raise InputError(f"{name}: {error}") from error
        for warning in results[name].warnings:
            if warning not in shown:  # Each comparison repeats the mask's.
                shown.add(warning)
                log.warning(warning)
        if not (fit_scale or 0.67 < results[name].best_scale < 1.5):
            log.warning("%s is not on the reference's scale; try --fit-scale", name)
        if drawing:
            drawing.add(series, results[name], results[name].best_scale if fit_scale else 1.0)
    with staged() as stage:
        if figure and drawing:
            drawing.save(stage(figure))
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
    """A comparison's overall figures as text, in the order of FIGURE_TITLES."""
    formats = ".3g", ".2f", ".2f", ".4f"
    return [
        format(value, style)
        for value, style in zip(comparison.overall.values(), formats, strict=True)
    ]
