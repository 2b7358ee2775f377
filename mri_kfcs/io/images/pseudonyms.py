"""Pseudonyms for a patient, a study and a frame of reference: keyed hashes (HMAC-SHA-256).

The same key gives the same pseudonyms, so scans that are written apart still make one exam.
Without the key, trying out IDs, names or dates tells nothing.
"""

from __future__ import annotations

import hmac
import os
import secrets
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from mri_kfcs.exam import Exam

KEY_VARIABLE = "MRI_KFCS_PSEUDONYM_KEY"


@dataclass(frozen=True)
class Pseudonyms:
    """Each is 32 hexadecimal digits."""

    patient: str
    study: str
    frame: str

    @classmethod
    def of(cls, exam: Exam, run: str) -> Pseudonyms:
        """What the header does not determine follows from ``run``, a text that is unique."""
        patient, study, frame, study_alone, frame_alone = exam.digests
        key = _key() if patient else b""
        if key is None:  # Nothing that names the patient may then go into a hash.
            key = b""
            patient = study = study_alone
            frame = frame_alone
        # An archive refuses a study that comes again under another patient's ID.
        under = exam.given_id if exam.identity is None else f"{exam.given_id} identified"
        texts = (
            f"patient {patient or run}",
            f"study {study or run} {under}",
            f"frame {frame or run}",
        )
        return cls(*(hmac.new(key, text.encode(), "sha256").hexdigest()[:32] for text in texts))


def caveats(exam: Exam) -> list[str]:
    """A warning, if the exam names a patient and there is no key to make a pseudonym with."""
    if not exam.digests[0] or _key():
        return []
    return [
        "no key for pseudonyms can be kept in the user's settings folder, so a patient's exams "
        f"get different IDs in DICOM; set {KEY_VARIABLE} to a long secret"
    ]


def key_file() -> Path:
    """Where the user's key is kept, whether or not it has been made yet."""
    settings = os.environ.get("XDG_CONFIG_HOME") or os.environ.get("APPDATA")
    return Path(settings or Path.home() / ".config") / "mri-kfcs" / "pseudonym-key"


def _key() -> bytes | None:
    """The user's key, which is made at its first use. None if there is no place to keep one."""
    if given := os.environ.get(KEY_VARIABLE, "").strip():
        return os.fsencode(given)
    with suppress(OSError, RuntimeError):
        if not (path := key_file()).exists():
            _create(path)
        if key := path.read_bytes().strip():
            return key
    return None


def _create(path: Path) -> None:
    """Write a key that only the user can read. Of several processes that do, the first wins."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        fresh = Path(folder) / "key"
        fresh.touch(0o600)
        fresh.write_text(secrets.token_hex(32) + "\n")
        try:
            os.link(fresh, path)
        except OSError:  # Another process was first, or the file system has no links.
            if not path.exists():
                fresh.replace(path)
