"""The errors that a user can cause. Each message is one line: the file, the cause, the remedy."""

from __future__ import annotations


class KfcsError(Exception):
    """Base of every error that the library raises on purpose."""


class InputError(KfcsError):
    """A file or an array cannot be used as it is."""


class OutputError(KfcsError):
    """A result cannot be written where it was asked for."""


class SettingsError(KfcsError, ValueError):
    """An option is unknown, out of range, or does not suit the data."""


class MissingExtraError(KfcsError):
    """A feature needs an optional package, or a display, that is not there."""
