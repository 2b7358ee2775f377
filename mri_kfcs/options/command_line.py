"""The ``mri-kfcs recon`` command that does what a set of options says."""

from __future__ import annotations

import os
import shlex
import subprocess
from collections.abc import Mapping
from typing import Any

from mri_kfcs.options.config import OPTIONS


def recon_command(source: str, output: str, values: Mapping[str, Any], *more: str) -> str:
    """Build the command, quoted for this system's shell.

    ``values`` are options by name; defaults are left out.
    """
    source = f".{os.sep}{source}" if source.startswith("-") else source
    words = ["mri-kfcs", "recon", source, "-o", output]
    for name, value in values.items():
        option = OPTIONS[name]
        if value != option.default:
            words += [option.flag] if option.kind is bool else [option.flag, str(value)]
    return (subprocess.list2cmdline if os.name == "nt" else shlex.join)([*words, *more])
