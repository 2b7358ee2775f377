"""The errors that a user can cause. Each message is one line: the file, the cause, the remedy."""

from __future__ import annotations

import errno

_REMEDIES = {
    errno.ENAMETOOLONG: "choose a shorter name",
    errno.ENOENT: "check the path",
    **dict.fromkeys((errno.EINVAL, errno.EILSEQ), "choose a name with plainer characters"),
    **dict.fromkeys((errno.ENOTDIR, errno.EEXIST), "a file has the name of a folder in the path"),
    errno.ELOOP: "a link in the path leads in a circle",
    errno.EFBIG: "choose a place that allows larger files",
    **dict.fromkeys(
        (errno.EACCES, errno.EPERM, errno.EROFS), "check the rights, or choose another place"
    ),
}


class KfcsError(Exception):
    """The base of every error that the library raises on purpose.

    The message is one line, which names the file, the cause and the remedy.
    """


class InputError(KfcsError):
    """A file or an array cannot be used as it is."""


class OutputError(KfcsError):
    """A result cannot be written where it was asked for."""


class SettingsError(KfcsError, ValueError):
    """An option is unknown, out of range, or does not suit the data."""


class MissingExtraError(KfcsError):
    """A feature needs an optional package, or a display, that is not there."""


def remedy_for(error: OSError) -> str:
    """What to do about a failure of the file system."""
    return _REMEDIES.get(error.errno or 0, "free some space, or choose another place")
