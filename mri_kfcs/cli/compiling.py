"""``mri-kfcs compile``."""

from mri_kfcs.cli.console import say, show_compiling
from mri_kfcs.cli.flags import Quiet
from mri_kfcs.errors import OutputError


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
