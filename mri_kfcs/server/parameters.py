"""The options that a client may set with JSON: never a path, never code."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

from mri_kfcs.errors import SettingsError
from mri_kfcs.options.config import OPTIONS, option_name, parse_value
from mri_kfcs.options.fields import options_of, suggest
from mri_kfcs.options.settings import Settings

STREAM_OPTIONS = ("spokes_per_frame", "trajectory_units", "time_counter", "cardiac_phases")
ALLOWED = (*(each.name for each in options_of(Settings)), *STREAM_OPTIONS)
# What other servers' clients always send.
_CUSTOMARY = ("config", "customconfig", "version")
_MOST_PARAMETERS = 256


def read_parameters(text: bytes, warn: Callable[[str], None]) -> dict[str, Any]:
    """The options in ``{"parameters": {...}}``, by name. Any other text sets none."""
    if not text.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):
        return {}
    try:
        given = json.loads(text).get("parameters", {})
    except (ValueError, RecursionError) as error:
        raise SettingsError("a text begins like JSON but is none; check its syntax") from error
    if not isinstance(given, dict) or len(given) > _MOST_PARAMETERS:
        raise SettingsError('the parameters cannot be used; send {"parameters": {"name": value}}')
    values = {}
    for key, value in given.items():
        name = option_name(key[:64])
        if name in ALLOWED:
            if value is not None:
                values[name] = parse_value(OPTIONS[name], value)
        elif name in OPTIONS:
            raise SettingsError(f"a client may not set {name}, which is about files; leave it out")
        elif name not in _CUSTOMARY:
            warn(f"the parameter {key[:64]!r} is unknown and ignored; {suggest(name, ALLOWED)}")
    return values
