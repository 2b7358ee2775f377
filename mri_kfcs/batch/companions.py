"""Telling scans from the maps, masks, trajectories and references that lie beside them."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

from mri_kfcs.io.arrays.layouts import COMPANION_NAMES, KSPACE_NAMES

_ARRAY_EXTENSIONS = (".nii.gz", ".nii", ".cfl", ".npy", ".npz", ".mat")
SCAN_EXTENSIONS = (*_ARRAY_EXTENSIONS, ".h5", ".hdf5", ".mrd", ".dat")

ROLES = {
    **{name: role for role, names in COMPANION_NAMES.items() for name in names},
    **dict.fromkeys(("reference", "ref", "truth"), "reference"),
    **{"masks": "mask", "map": "maps"},
}
_ROLE = "|".join(sorted(ROLES, key=len, reverse=True))
_GAP = "[_. -]"
_PATTERNS = (
    re.compile(rf"(?:(?P<scan>.+?){_GAP})?(?P<role>{_ROLE})(?P<variant>{_GAP}?\d+)?"),
    re.compile(rf"(?P<role>{_ROLE}){_GAP}(?P<scan>.+)(?P<variant>)"),
    re.compile(rf"(?P<scan>.+){_GAP}(?P<role>mask)(?P<variant>{_GAP}.+)"),
)
_KSPACE = re.compile(rf"{_GAP}(?:{'|'.join(KSPACE_NAMES)})$|^(?:{'|'.join(KSPACE_NAMES)}){_GAP}?")


@dataclass
class FolderContents:
    """One folder's files: each scan with its companions by role, and companions of no scan."""

    scans: dict[Path, dict[str, list[Path]]] = field(default_factory=dict)
    unused: list[Path] = field(default_factory=list)


def split_name(path: Path) -> tuple[str, str]:
    """The stem, and the extension in lower case."""
    end = ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()
    return path.name[: len(path.name) - len(end)], end


def pair_companions(files: Collection[Path]) -> FolderContents:
    """Pair a folder's scans with their maps, masks and other companions.

    ``a_maps`` and ``maps_a`` go with ``a``; a bare ``maps`` with the folder's like scans.
    """
    named = {file: _readings(file) for file in files}
    stems = {stem for file in files if not named[file] for stem in _stems(file)}
    result = FolderContents()
    companions = []
    for file, readings in named.items():
        # A raw file is a scan whatever it is called, unless it is named after another scan.
        if readings and (
            split_name(file)[1] in _ARRAY_EXTENSIONS or any(s in stems for s, _ in readings)
        ):
            companions.append(file)
        else:
            result.scans[file] = {}
    by_stem: dict[str, list[Path]] = {}
    for scan in result.scans:
        for stem in _stems(scan):
            by_stem.setdefault(stem, []).append(scan)
    # Those named after a scan come first, and then the bare ones fill what is left.
    for file in sorted(companions, key=lambda file: not named[file][0][0]):
        stem, role = next((each for each in named[file] if each[0] in by_stem), named[file][0])
        owners = by_stem.get(stem, []) if stem else _like(file, role, result)
        for scan in owners:
            result.scans[scan].setdefault(role, []).append(file)
        if not owners:
            result.unused.append(file)
    return result


def _like(file: Path, role: str, found: FolderContents) -> list[Path]:
    """Find the scans for a companion that names none, such as ``maps.npy``.

    It goes with the only scan, or else with those of its extension that have none of their own.
    """
    if len(found.scans) > 1 and role == "reference":
        return []
    return [
        scan
        for scan, own in found.scans.items()
        if (len(found.scans) == 1 or split_name(scan)[1] == split_name(file)[1])
        and not any(_readings(other)[0][0] for other in own.get(role, ()))
    ]


def _stems(scan: Path) -> set[str]:
    """The names by which a companion may refer to a scan: ``a_kspace`` is also ``a``."""
    stem = split_name(scan)[0].lower()
    return {stem, _KSPACE.sub("", stem)} - {""}


def _readings(file: Path) -> list[tuple[str, str]]:
    """List the ways to read a file's name as a companion's, each as (its scan's stem, its role)."""
    matches = filter(None, (p.fullmatch(split_name(file)[0].lower()) for p in _PATTERNS))
    return [
        (
            (m["scan"] or "") + (m["variant"] or "").lstrip("_. -" * (not m["scan"])),
            ROLES[m["role"]],
        )
        for m in matches
    ]
