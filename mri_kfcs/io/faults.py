"""Size limits, and one-line errors for whatever a damaged file does to its parser."""

from __future__ import annotations

import errno
import logging
import math
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from mri_kfcs.data import Scan
from mri_kfcs.errors import InputError, KfcsError, MissingExtraError

MAX_SIDE = 4096
MAX_FRAME_SAMPLES = 2**26  # coils x pixels: 512 MiB as complex64
MAX_ARRAY_BYTES = (
    2**33
)  # for whatever is held whole: an array that cannot be read in parts, a result
MAX_FRAMES = 2**20  # slices x frames
# No deflate stream expands further, so a larger claim is false without unpacking anything.
MAX_COMPRESSION = 1032

log = logging.getLogger("mri_kfcs")


@contextmanager
def reading(source: str) -> Iterator[None]:
    """Turn any failure of a parser into an error that names the file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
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


def _failed_import(error: Exception) -> str | None:
    """The package that was being imported, which is then at fault and not the file."""
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    names = [each.f_globals["__name__"] for each in frames if each.f_code.co_name == "<module>"]
    names += [error.name or ""] if isinstance(error, ImportError) else []
    packages = (name.partition(".")[0] for name in names)
    return next((name for name in packages if name not in ("mri_kfcs", "__main__")), None)


def damaged(source: str, cause: str) -> InputError:
    return InputError(
        f"{source}: the file is damaged or cut off ({cause}); copy or export it again"
    )


def check_claim(source: str, claimed: int, held: int) -> None:
    if claimed > held:
        raise damaged(source, f"its header claims {claimed:,} bytes, but it holds at most {held:,}")


def check_array_size(source: str, shape: Sequence[int], item_bytes: int = 8) -> None:
    size = math.prod(map(int, shape)) * item_bytes
    if size > MAX_ARRAY_BYTES:
        raise InputError(
            f"{source}: an array of shape {tuple(shape)} takes {size / 2**30:,.0f} GiB, over the "
            f"limit of {MAX_ARRAY_BYTES >> 30} GiB; work on it in parts"
        )


def check_frame_size(source: str, coils: int, grid: tuple[int, int]) -> None:
    if min(coils, *grid) < 1:
        raise InputError(f"{source}: it holds no samples; export it again")
    if max(grid) > MAX_SIDE or coils * grid[0] * grid[1] > MAX_FRAME_SAMPLES:
        raise InputError(
            f"{source}: a frame of {coils} coils x {grid[0]} x {grid[1]} is over the limit of "
            f"{MAX_SIDE} a side and {MAX_FRAME_SAMPLES:,} samples; check its axes, or crop it"
        )


def check_finite(source: str, values: np.ndarray, what: str) -> np.ndarray:
    if not np.isfinite(values).all():
        raise InputError(
            f"{source}: {what} holds NaN or infinity; replace them (by zero, if unmeasured)"
        )
    return values


def warn(source: str, notes: list[str], message: str) -> None:
    """Log a warning once, and keep it for the report."""
    if message not in notes:
        notes.append(message)
        log.warning("%s: %s", source, message)


def note(scan: Scan, message: str) -> None:
    """Warn of something in a scan that is being opened."""
    warn(scan.source, scan.details["warnings"], message)
