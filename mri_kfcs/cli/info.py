"""``mri-kfcs info``."""

from typing import Annotated, Any

import typer

from mri_kfcs.cli.console import show_table
from mri_kfcs.cli.flags import Config, with_options
from mri_kfcs.options.config import read_config, split_options
from mri_kfcs.options.reading import ReadOptions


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
