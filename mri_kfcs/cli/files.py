"""The commands that take a file as it is: ``info``, ``view`` and ``convert``."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from mri_kfcs import viewer
from mri_kfcs.cli.console import progress, say, show_table
from mri_kfcs.cli.flags import Config, KSpaceFile, Quiet, with_options
from mri_kfcs.errors import OutputError, SettingsError
from mri_kfcs.options.config import read_config, split_options
from mri_kfcs.options.fields import options_of, pick
from mri_kfcs.options.reading import EXAM_OPTIONS, ReadOptions


@with_options(ReadOptions)
def info(
    given: dict[str, Any],
    file: Annotated[str, typer.Argument(metavar="FILE", help="K-space or images.")],
    config: Config = None,
) -> None:
    """Describe a file, and what recon would assume of it.

    \b
    Examples:
      mri-kfcs info scan.h5
      mri-kfcs info scan.mat --variable data --axes x,y,t
    """
    from mri_kfcs.io.detect import identify
    from mri_kfcs.io.reading import read_either
    from mri_kfcs.pipeline.description import description_of

    settings, options = split_options({**read_config(config), **given})
    content = read_either(file, options)
    rows = {"file": file, "format": identify(file).format}
    show_table(list((rows | description_of(content, settings)).items()), numbers=False)


@with_options(ReadOptions)
def view(
    given: dict[str, Any],
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="Image series or k-space.")],
    reference: Annotated[
        str | None, typer.Option(metavar="TRUTH", help="The true series; adds differences.")
    ] = None,
    uncertainty: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="The first file's standard deviations, from recon."),
    ] = None,
    read_as: Annotated[
        str | None,
        typer.Option("--as", metavar="KIND", help="k-space or images, if the guess is wrong."),
    ] = None,
    screenshot: Annotated[
        Path | None, typer.Option(metavar="OUT.png", help="Save the whole window, and exit.")
    ] = None,
) -> None:
    """Look at images or k-space in napari.

    \b
    Examples:
      mri-kfcs view scan.h5
      mri-kfcs view kfcs.nii.gz cs.nii.gz --reference truth.nii.gz
    """
    if read_as is not None:
        read_as = read_as.lower().replace("kspace", "k-space")
        if read_as not in ("k-space", "images"):
            raise SettingsError(f"--as cannot be {read_as!r}; give k-space or images")
    viewer.require()
    from mri_kfcs.io.atomic import check_destinations
    from mri_kfcs.io.faults import explaining_refusals
    from mri_kfcs.io.reading import read_images
    from mri_kfcs.viewer.content.opening import IMAGES, open_file

    if screenshot:
        if screenshot.suffix.lower() != ".png":
            raise OutputError(f"{screenshot}: a screenshot is a PNG; end its name in .png")
        check_destinations([screenshot], map(Path, files))
    options = ReadOptions(**given)
    part = ReadOptions(slice=options.slice, frames=options.frames)
    with explaining_refusals():
        datasets = [open_file(file, options, read_as) for file in files]
        truth = open_file(reference, part, IMAGES) if reference else None
    deviations = read_images(uncertainty, part) if uncertainty else None
    viewer.show(datasets, truth, deviations, screenshot=screenshot)


# These read options change nothing in converted k-space.
_IDLE = ("training", "field_map", "dwell_time", "keep_identity", *EXAM_OPTIONS)


@with_options(ReadOptions, only=[o.name for o in options_of(ReadOptions) if o.name not in _IDLE])
def convert(
    given: dict[str, Any],
    input: KSpaceFile,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE", help="K-space: .cfl, .npz or .mat.")
    ],
    quiet: Quiet = False,
) -> None:
    """Write a scan's sorted k-space, with its trajectory and noise, for BART, SigPy or MATLAB.

    \b
    Examples:
      mri-kfcs convert scan.h5 -o kspace.cfl
      mri-kfcs convert radial.dat --spokes-per-frame 21 --slice 0 -o kspace.npz
    """
    from mri_kfcs.io import read
    from mri_kfcs.io.writing import convert_scan, output_path

    path = output_path(output)
    scan = read(input, pick(ReadOptions, given))
    with progress(f"Converting {input}", scan.slices * scan.frames, quiet) as advance:

        def load_frame(slice_index: int, time: int) -> Any:
            advance()
            return scan.load_frame(slice_index, time)

        written = convert_scan(replace(scan, load_frame=load_frame), path)
    for file, content in written.items():
        say(f"Wrote {file}: {content}", quiet)
    if scan.image_shape:
        rows, columns = scan.image_shape
        say(f"Note: the image is the middle {columns} x {rows} (x, y) of this grid.", quiet)
    if scan.geometry.volume or scan.restack:
        say("Note: it is transformed along its fully sampled axis; slices are planes.", quiet)
