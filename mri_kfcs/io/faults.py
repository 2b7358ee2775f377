"""Size limits, one-line errors for whatever a damaged file does to its parser, and warnings.

A warning is a sentence that travels with the scan, the images or the result that it concerns.
Readers add theirs with :func:`warn` or :func:`note`, and log nothing. Only a front end shows them:
the commands and the public functions with :func:`log_warnings`, a batch in its record, and the
viewer in its window.
"""

from __future__ import annotations

import errno
import logging
import math
import traceback
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from mri_kfcs.data import Scan
from mri_kfcs.errors import InputError, KfcsError, MissingExtraError

MAX_SIDE = 4096
MAX_FRAME_SAMPLES = 2**26  # coils x pixels: 512 MiB as complex64
# For whatever is held whole: a result, or an array that cannot be read in parts.
MAX_ARRAY_BYTES = 2**33
MAX_FRAMES = 2**20  # slices x frames
# No deflate stream expands further, so a larger claim is false without unpacking anything.
MAX_COMPRESSION = 1032

log = logging.getLogger("mri_kfcs")

# Each thread has its own: whether it is in a parser, and what it has warned of in its file so far.
_parsing = ContextVar("parsing", default=False)
_warned = ContextVar[list[str]]("warned")


class _AnyWhileParsing(type):
    def __subclasscheck__(cls, _: type) -> bool:
        return _parsing.get()


class _ParserWarning(Warning, metaclass=_AnyWhileParsing):
    """A category of Python's warnings that matches all in a thread that is parsing, and no others.

    ``warnings.catch_warnings`` cannot do this. It swaps the filters of the whole process, so of two
    loads that overlap, the later to end would put back the other's "ignore" for good.
    """


@contextmanager
def reading(source: str) -> Iterator[None]:
    """Turn any failure of a parser into an error that names the file, and ignore its warnings."""
    if not warnings.filters or warnings.filters[0][2] is not _ParserWarning:
        warnings.simplefilter("ignore", _ParserWarning)
    token = _parsing.set(True)
    try:
        yield
    except KfcsError:
        raise
    except PermissionError as error:
        raise InputError(f"{source}: permission to read it is denied; check its rights") from error
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        if package := _failed_import(error):
            raise MissingExtraError(
                f"{source}: reading it needs {package}, which cannot be imported ({cause}); "
                f"pip install --upgrade --force-reinstall {package}"
            ) from error
        if isinstance(error, OSError) and error.errno in (errno.ENAMETOOLONG, errno.ELOOP):
            raise InputError(
                f"{source}: cannot be read ({error.strerror}); check the path"
            ) from error
        raise damaged(source, cause) from error
    finally:
        _parsing.reset(token)


def _failed_import(error: Exception) -> str | None:
    """The package that was being imported, which is then at fault and not the file."""
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    names = [each.f_globals["__name__"] for each in frames if each.f_code.co_name == "<module>"]
    names += [error.name or ""] if isinstance(error, ImportError) else []
    packages = (name.partition(".")[0] for name in names)
    return next((name for name in packages if name not in ("mri_kfcs", "__main__")), None)


def damaged(source: str, cause: str) -> InputError:
    """The error to raise for a file that cannot be parsed, with the ``cause`` in a few words."""
    return InputError(
        f"{source}: the file is damaged or cut off ({cause}); copy or export it again"
    )


def check_claim(source: str, claimed: int, held: int) -> None:
    """Refuse a file whose header claims more bytes than it can hold, before they are allocated."""
    if claimed > held:
        raise damaged(source, f"its header claims {claimed:,} bytes, but it holds at most {held:,}")


def check_array_size(source: str, shape: Sequence[int], item_bytes: int = 8) -> None:
    """Refuse an array that is too large to hold whole. An element is complex64 by default."""
    size = math.prod(map(int, shape)) * item_bytes
    if size > MAX_ARRAY_BYTES:
        raise InputError(
            f"{source}: an array of shape {tuple(shape)} takes {size / 2**30:,.0f} GiB, over the "
            f"limit of {MAX_ARRAY_BYTES >> 30} GiB; work on it in parts"
        )


def check_frame_size(source: str, coils: int, grid: tuple[int, int]) -> None:
    """Refuse a frame of so many coils on a (y, x) grid if it is empty or too large."""
    if min(coils, *grid) < 1:
        raise InputError(f"{source}: it holds no samples; export it again")
    if max(grid) > MAX_SIDE or coils * grid[0] * grid[1] > MAX_FRAME_SAMPLES:
        raise InputError(
            f"{source}: a frame of {coils} coils x {grid[0]} x {grid[1]} is over the limit of "
            f"{MAX_SIDE} a side and {MAX_FRAME_SAMPLES:,} samples; check its axes, or crop it"
        )


def check_finite(source: str, values: np.ndarray, what: str) -> np.ndarray:
    """Return the values, unless any is NaN or infinite. The error calls them ``what``."""
    if not np.isfinite(values).all():
        raise InputError(
            f"{source}: {what} holds NaN or infinity; replace them (by zero, if unmeasured)"
        )
    return values


def warn(source: str, notes: list[str], message: str) -> None:
    """Add a warning about the file ``source`` to its ``notes``, unless it is there already."""
    if message not in notes:
        notes.append(message)
        _warned.get([]).append(f"{source}: {message}")


def note(scan: Scan, message: str) -> None:
    """Add a warning to a scan that is being opened."""
    warn(scan.source, scan.details["warnings"], message)


def log_warnings(source: object, messages: Iterable[str], shown: Sequence[str] = ()) -> None:
    """Log each warning about ``source`` once, but for those that have been ``shown`` already."""
    for message in dict.fromkeys(messages):
        if message not in shown:
            log.warning("%s: %s", source, message)


@contextmanager
def explaining_refusals() -> Iterator[None]:
    """If a file is refused meanwhile, log what its reader has warned of.

    There is then no scan to carry those warnings, and they may be the reason for the refusal.
    """
    token = _warned.set([])
    try:
        yield
    except KfcsError:
        for line in dict.fromkeys(_warned.get()):
            log.warning(line)
        raise
    finally:
        _warned.reset(token)
