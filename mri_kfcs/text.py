"""Text that comes from users, or goes back to them."""

from __future__ import annotations

import codecs
import re
from collections.abc import Sequence

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def decode_text(raw: bytes, errors: str = "strict") -> str:
    """UTF-8, or the Unicode encoding that a byte-order mark or the pattern of zeros shows."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, errors)
    if 0 in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", errors)
    return raw.decode("utf-8-sig", errors)


def printable(text: str) -> str:
    """One line that a terminal shows and does not obey: control characters become escapes."""
    return _UNPRINTABLE.sub(lambda found: ascii(found.group())[1:-1], text)


def listed(numbers: Sequence[int], most: int = 8) -> str:
    """Rising numbers in words, with runs as ranges: "0, 2 to 5 and 3 more"."""
    runs: list[list[int]] = []
    for number in numbers:
        if runs and runs[-1][-1] == number - 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    words = (f"{run[0]} to {run[-1]}" if run[2:] else str(run)[1:-1] for run in runs[:most])
    rest = sum(map(len, runs[most:]))
    return ", ".join(words) + (f" and {rest} more" if rest else "")


def cell(value: object) -> object:
    """A CSV cell that a spreadsheet shows as text, and does not run as a formula."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
