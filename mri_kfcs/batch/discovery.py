"""From the folders, patterns, files and manifests that a user names to a list of scans."""

from __future__ import annotations

import glob
import logging
import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

from mri_kfcs.batch import manifest
from mri_kfcs.batch.companions import SCAN_EXTENSIONS, FolderContents, pair_companions, split_name
from mri_kfcs.batch.names import canonical_path, natural_order
from mri_kfcs.batch.state import STATE_FOLDER
from mri_kfcs.batch.tasks import Entry
from mri_kfcs.errors import InputError
from mri_kfcs.io.detect import has_raw_signature
from mri_kfcs.io.vendors.files import beside, bruker_folder

log = logging.getLogger("mri_kfcs")


def find_entries(names: Sequence[str], output: Path, taken: Collection[Path]) -> list[Entry]:
    """Find the scans that the inputs stand for.

    ``taken`` are files that options name, and so are no scans. No search enters ``output``.
    """
    search = _Search(output, taken)
    entries = []
    for name in names:
        path = Path(name)
        if path.is_file() and path.suffix.lower() in manifest.SUFFIXES:
            entries += manifest.read_manifest(path)
        elif path.is_dir() and not _bruker_scan(path):
            entries += search.entries(search.walk(path), path, searched=True)
        elif path.exists() or Path(name + ".cfl").exists():
            file = _data_file(path) if path.exists() else Path(name + ".cfl")
            # Among many, a name probably comes from the shell's expansion of a pattern.
            if len(names) == 1:
                search.insist_on(file)
            if len(names) == 1 or _may_be_scan(file):
                entries += search.entries([file], file.parent, searched=len(names) > 1)
            else:
                log.warning("%s: passed over, since it is in no k-space format", name)
        elif matches := sorted(map(Path, glob.glob(name, recursive=True)), key=natural_order):  # noqa: PTH207
            root = Path(*takewhile(lambda part: not glob.has_magic(part), path.parts))
            files = (file for match in matches for file in search.walk(match))
            entries += search.entries(files, root, searched=True)
        else:
            raise InputError(f"{name}: no file or folder has this name; check the path")
    if not entries:
        raise InputError(
            f"{', '.join(names[:3])}: no scan was found; give k-space files, their folder or a "
            "CSV manifest"
        )
    return entries


class _Search:
    """Finds scans with their companions, and gives each scan only once."""

    def __init__(self, output: Path, taken: Collection[Path]) -> None:
        self._output = output.resolve()
        self._seen = {canonical_path(_data_file(path)) for path in taken}
        self._folders: dict[Path, FolderContents] = {}

    def walk(self, top: Path) -> Iterator[Path]:
        """The files that may be scans. Hidden ones and other batches' outputs are left out."""
        if top.is_dir() and top.resolve() == self._output:
            raise InputError(f"{top}: it is also the output folder; choose one apart with -o")
        if not top.is_dir() or _bruker_scan(top):
            if _may_be_scan(top) and not self._is_output(top):
                yield _data_file(top)
            return
        visited = set(top.resolve().parents)  # A link to one of these would be a loop.
        for folder, inner, _ in os.walk(top, onerror=_unreadable, followlinks=True):
            real = Path(folder).resolve()
            if real in visited or real == self._output or STATE_FOLDER in inner:
                inner.clear()
                continue
            visited.add(real)
            shown = (name for name in inner if not name.startswith((".", "__MACOSX")))
            # A Bruker scan's folder is itself a candidate, and holds no others.
            searched = (name for name in shown if not _bruker_scan(Path(folder, name)))
            inner[:] = sorted(searched, key=natural_order)
            yield from _candidates(Path(folder))

    def insist_on(self, file: Path) -> None:
        """Take a file for a scan, whatever its name suggests."""
        self._contents(file.parent).scans.setdefault(file, {})

    def entries(self, files: Iterable[Path], root: Path, searched: bool) -> Iterator[Entry]:
        """Make an entry for each of these files that is a scan, and has none yet."""
        for file in files:
            if canonical_path(file) in self._seen:
                continue
            self._seen.add(canonical_path(file))
            folder = self._contents(file.parent)
            if file in folder.scans:
                entry = Entry(label=str(file), path=file, root=root, searched=searched)
                yield _with_companions(entry, folder.scans[file])
            elif file in folder.unused:
                log.warning("%s: named like a companion, but of no scan; not used", file)

    def _is_output(self, file: Path) -> bool:
        return self._output in file.resolve().parents and (self._output / STATE_FOLDER).is_dir()

    def _contents(self, folder: Path) -> FolderContents:
        if folder not in self._folders:
            self._folders[folder] = pair_companions(_candidates(folder))
        return self._folders[folder]


def _with_companions(entry: Entry, found: dict[str, list[Path]]) -> Entry:
    for role, files in found.items():
        if len(files) > 1:
            names = " and ".join(file.name for file in files)
            problem = f"{entry.label}: {names} could each be its {role}; name one in a manifest"
            return replace(entry, problem=problem)
    return replace(entry, companions={role: files[0] for role, files in found.items()})


def _candidates(folder: Path) -> list[Path]:
    try:
        found = {_data_file(file) for file in folder.iterdir() if _may_be_scan(file)}
        return sorted(found, key=natural_order)
    except OSError as error:
        _unreadable(error)
        raise


def _may_be_scan(file: Path) -> bool:
    """Whether a file looks like a scan.

    No parser runs here: a file that crashes one must do so in a worker.
    """
    if file.name.startswith("."):
        return False
    if _bruker_scan(file):
        return True
    if file.is_dir():
        return False
    return split_name(_data_file(file))[1] in SCAN_EXTENSIONS or has_raw_signature(file)


def _bruker_scan(path: Path) -> Path | None:
    """The scan's folder, if the path is a Bruker scan's. One that is closed to us is not."""
    try:
        return bruker_folder(path)
    except OSError:
        return None


def _data_file(path: Path) -> Path:
    """The path that stands for a scan: a BART pair's .cfl, Philips' .data, or Bruker's folder."""
    if folder := _bruker_scan(path):
        return folder if folder.name not in ("", "..") else folder.resolve()
    if path.suffix.lower() == ".list":
        return beside(path, ".data") or path
    if path.suffix.lower() == ".hdr":
        for end in (".cfl", ".CFL"):
            if path.with_suffix(end).exists():
                return path.with_suffix(end)
    return path


def _unreadable(error: OSError) -> None:
    raise InputError(f"{error.filename}: cannot be searched ({error.strerror}); check its rights")
