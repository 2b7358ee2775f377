"""What the commands show. Users' text is never taken for markup or for terminal codes."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from mri_kfcs.text import printable


def complain(message: str) -> None:
    """Print an error's one line on standard error."""
    print(f"error: {printable(message)}", file=sys.stderr)


def say(message: str, quiet: bool = False) -> None:
    """Print a line on standard output, unless ``quiet``."""
    if not quiet:
        print(printable(message), flush=True)


def show_table(rows: Sequence[Sequence[str]], numbers: bool = True) -> None:
    """Aligned columns, never cut short. With ``numbers``, all but the first align right."""
    cells = [[printable(text) for text in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (
            text.rjust(w) if numbers and i else text.ljust(w)
            for i, (text, w) in enumerate(zip(row, widths, strict=True))
        )
        print("  ".join(padded).rstrip())


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        level = "warning: " if record.levelno >= logging.WARNING else ""
        print(level + printable(record.getMessage()), file=sys.stderr, flush=True)


@contextmanager
def show_log() -> Iterator[None]:
    """Print the package's log. It is kept from the root logger, where napari would print it."""
    log = logging.getLogger("mri_kfcs")
    handler = _Lines()
    log.addHandler(handler)
    log.propagate = False
    try:
        yield
    finally:
        log.propagate = True
        log.removeHandler(handler)


@contextmanager
def show_compiling(quiet: bool) -> Iterator[None]:
    """Let through the kernels' notice that they are being compiled, unless ``quiet``."""
    log = logging.getLogger("mri_kfcs.kernels")
    level = log.level
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        yield
    finally:
        log.setLevel(level)


@contextmanager
def progress(description: str, total: int, quiet: bool) -> Iterator[Callable[..., None]]:
    """Show a progress bar, if there is a terminal.

    Call the result, with any arguments, for each piece that is done; or with ``to``, their number.
    """
    if quiet or not sys.stderr.isatty():
        yield lambda *_, to=None: None
        return
    from rich import console
    from rich import progress as bars

    columns: list[Any] = [
        bars.SpinnerColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
    ]
    with bars.Progress(
        *columns, console=console.Console(stderr=True), transient=True, refresh_per_second=4
    ) as bar:
        task = bar.add_task(printable(description), total=total)
        yield lambda *_, to=None: bar.update(task, advance=1, completed=to)
