"""The ``mri-kfcs`` command. Commands import what they need when they run, so help is quick."""

from __future__ import annotations

import signal
import sys
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from mri_kfcs import __version__
from mri_kfcs.cli import batch, compare, demo, files, paper, recon, simulate, streaming, validate
from mri_kfcs.cli.console import complain, show_log
from mri_kfcs.cli.flags import GroupedCommand
from mri_kfcs.errors import KfcsError, remedy_for

__all__ = ["main"]

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    recon.recon,
    validate.validate,
    files.info,
    files.view,
    demo.demo,
    simulate.simulate,
    compare.compare,
    files.convert,
    batch.batch,
    streaming.serve,
    streaming.send,
    paper.paper,
    recon.compile,
):
    # Typer would cut a summary short to fit one line.
    summary = " ".join((command.__doc__ or "").split("\n\n")[0].split())
    app.command(cls=GroupedCommand, short_help=summary)(command)


@app.callback(invoke_without_command=True)
def _top(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Reconstruct dynamic MRI from undersampled k-space, frame by frame, with KF-CS.

    Research software, not for diagnosis.

    \b
    Examples:
      mri-kfcs demo
      mri-kfcs recon scan.h5 -o cine.nii.gz
    """
    if context.invoked_subcommand is None:
        print(f"mri-kfcs {__version__}" if version else context.get_help())


def run(arguments: Sequence[str]) -> int:
    """Run one command line, and return its exit status."""
    try:
        with show_log():
            return int(app(list(arguments), prog_name="mri-kfcs", standalone_mode=False) or 0)
    except KfcsError as error:
        complain(str(error))
    except BrokenPipeError:
        pass
    except OSError as error:
        place = error.filename or "the system"
        complain(f"{place}: {error.strerror or error}; {remedy_for(error)}")
    except MemoryError:
        complain("out of memory; take a part with --slice or --frames, or use a larger machine")
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except typer.TyperException as error:
        usage: Any = error
        complain(f"{usage.format_message().rstrip('.')}; see --help")
        return 2
    return 1


def main() -> None:
    """Run the command line of this process, and exit with its status."""
    # Leave by an exception, so that unfinished outputs are cleared away.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    for text in (sys.stdout, sys.stderr):
        getattr(text, "reconfigure", lambda **_: None)(errors="backslashreplace")
    sys.exit(run(sys.argv[1:]))
