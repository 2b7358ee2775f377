"""``mri-kfcs validate``."""

from typing import Any

from mri_kfcs.cli.console import progress, say, show_compiling, show_table
from mri_kfcs.cli.flags import Config, Folder, KSpaceFile, Quiet, with_options
from mri_kfcs.options.config import read_config, split_options
from mri_kfcs.options.fields import pick
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.options.settings import Settings
from mri_kfcs.options.validation import ValidationOptions
from mri_kfcs.simulation.sampling import PATTERN_OPTIONS, Sampling


@with_options(ValidationOptions, Settings, ReadOptions, Sampling, only=PATTERN_OPTIONS)
def validate(
    given: dict[str, Any],
    input: KSpaceFile,
    output: Folder,
    config: Config = None,
    quiet: Quiet = False,
) -> None:
    """Test how far a scan's reconstruction can be trusted, with no need of the truth.

    It takes the middle slice, unless --slice names others, and reconstructs it five times with each
    method: as it is, without some readouts, with small spots added, and twice with more noise.

    \b
    Examples:
      mri-kfcs validate scan.h5 -o check
      mri-kfcs validate scan.h5 -o check --methods kfcs,temporal-tv,sense --slice 3
      mri-kfcs validate fully_sampled.h5 -o check --accelerations 4,8,12
    """
    values = {**read_config(config), **given}
    for owner in (ValidationOptions, Sampling):  # Refuse bad options before the slow imports.
        pick(owner, values)
    split_options(values)
    from mri_kfcs.validation import api, tables

    with show_compiling(quiet), progress(f"Validating {input}", 100, quiet) as advance:
        results = api.validate(
            input, output, on_progress=lambda share: advance(to=int(100 * share)), **values
        )
    if quiet:
        return
    for part in results["slices"]:
        say(tables.heading(results, part))
        show_table(tables.summary(results, part))
        if part["truth"]:
            show_table(tables.against_truth(part))
        for omission in tables.omissions(part):
            say(f"Note: {omission}.")
    say(f"Wrote {output / api.PAGE} and {output / api.RESULTS}")
