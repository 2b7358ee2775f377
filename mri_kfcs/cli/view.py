"""``mri-kfcs view``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mri_kfcs import viewer
from mri_kfcs.cli.flags import with_options
from mri_kfcs.errors import OutputError
from mri_kfcs.options.reading import ReadOptions


@with_options(ReadOptions)
def view(
    given: dict[str, Any],
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="Image series or k-space.")],
    reference: Annotated[
        str | None, typer.Option(metavar="TRUTH", help="The true series; adds error layers.")
    ] = None,
    uncertainty: Annotated[
        str | None, typer.Option(metavar="FILE", help="The first file's deviations, from recon.")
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
    viewer.require()
    from mri_kfcs.data import Scan
    from mri_kfcs.io.atomic import check_destinations
    from mri_kfcs.io.reading import read_either, read_images
    from mri_kfcs.viewer.layers import OpenScan

    if screenshot:
        if screenshot.suffix.lower() != ".png":
            raise OutputError(f"{screenshot}: a screenshot is a PNG; end its name in .png")
        check_destinations([screenshot], map(Path, files))
    options = ReadOptions(**given)
    names = [Path(file).name for file in files]
    contents = {}
    for file, name in zip(files, names, strict=True):
        content = read_either(file, options)
        contents[name if names.count(name) == 1 else file] = (
            OpenScan(content, options) if isinstance(content, Scan) else content
        )
    part = ReadOptions(slice=options.slice, frames=options.frames)
    others = (read_images(file, part) if file else None for file in (reference, uncertainty))
    viewer.show(contents, *others, screenshot=screenshot)
