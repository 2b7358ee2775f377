"""A Pulseq ``.seq`` file, through pypulseq: when and where in k-space each ADC event samples."""

from __future__ import annotations

import codecs
import hashlib
import re
import tempfile
import traceback
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mri_kfcs.errors import InputError, MissingExtraError
from mri_kfcs.io.faults import damaged, reading

_MOST_BYTES = 1 << 27
_MOST_SHAPE_SAMPLES = 1 << 25
_MOST_EXTENSIONS = 256  # of one block
_LONGEST_SECONDS = 1e6
# A pulse that does not state its use refocuses, if it turns further than this.
_EXCITATION_DEGREES = 90.01
_USUAL_PIECE = 1000
# pypulseq reads shapes for ever if the file ends within them, so it is given a last section.
_ENDING = b"\n\n[SIGNATURE]\nType none\n"
_BANDS = re.compile(r"(multi_?band|mb|sms)_?(factor)?", re.IGNORECASE)

ADC = np.dtype(
    [
        ("samples", int),
        ("start", float),  # seconds, of the first sample
        ("dwell", float),
        ("shot", int),  # counts the excitations, and is -1 before the first
        ("train", int),  # counts the refocusing pulses too
        ("origin", float, 3),  # the gradients' moment that is k = 0
        ("slice", float, 3),  # metres from the centre to the excited slice
    ]
)


@dataclass(frozen=True, eq=False)
class SeqFile:
    """A sequence's ``ADC`` events, in order, and for each the values of its ``labels``.

    ``fov`` is (x, y, z) and ``thickness`` a slice's, in metres; zero if not defined.
    ``bands`` is how many slices a pulse excites. It lasts for ``seconds``, unless it ``waits``
    for a trigger or for a delay that is set on the scanner.
    The scanner may store an event of more than ``longest_piece`` samples as several readouts.
    ``moments`` are the gradients' integrals over time, as functions; None for an unused axis.
    """

    name: str
    adcs: np.ndarray
    labels: dict[str, np.ndarray]
    fov: np.ndarray
    thickness: float
    bands: int
    seconds: float
    waits: bool
    longest_piece: int
    moments: list[Any]
    notes: tuple[str, ...]

    def label(self, name: str) -> np.ndarray:
        """Return a label's value at each ADC event. One that is never set is zero."""
        return self.labels.get(name, np.zeros(len(self.adcs), int))

    def positions(self, events: Any, samples: np.ndarray) -> np.ndarray:
        """(..., sample, 3) in 1/m, of those ``samples`` of one event or of an array of them."""
        adcs = self.adcs[events]
        times = adcs["start"][..., None] + adcs["dwell"][..., None] * samples
        return np.asarray(_at(self.moments, times) - adcs["origin"][..., None, :])


def read_sequence(path: Path) -> SeqFile:
    """Read a ``.seq`` file, and follow its gradients to find where each ADC event samples."""
    name = str(path)
    if not path.is_file():
        raise InputError(f"{name}: there is no such file; check the path")
    with reading(name):
        try:
            import pypulseq
        except ModuleNotFoundError as error:
            raise MissingExtraError(
                f'{name}: sequences need pypulseq; run `pip install "mri-kfcs[pulseq]"`'
            ) from error
        if path.stat().st_size > _MOST_BYTES:
            raise InputError(f"{name}: it is over the limit of {_MOST_BYTES >> 20} MiB; shorten it")
        text = path.read_bytes().removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n")
        notes = _check_text(path, text)
        parsed = pypulseq.Sequence(use_block_cache=False)
        _parse(name, text, parsed)
        if not 0 < sum(map(abs, parsed.block_durations.values())) < _LONGEST_SECONDS:
            raise damaged(name, "its blocks last no sensible time")
        return _played(name, parsed, notes)


def _parse(name: str, text: bytes, into: Any) -> None:
    """Have pypulseq read the text, which it takes only from a file."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "sequence.seq")
        # Only comments and names can be other than ASCII, in an encoding that is not stated.
        copy.write_bytes(re.sub(rb"[\x80-\xff]", b"?", text) + _ENDING)
        try:
            into.read(str(copy), detect_rf_use=False, remove_duplicates=False)
        except Exception as error:
            traceback.clear_frames(error.__traceback__)  # This closes the file that it left open.
            if "Unknown section code: extension" not in str(error):
                raise
            raise InputError(
                f"{name}: pypulseq does not know its {str(error).split(': ')[1][:40]}; upgrade "
                "pypulseq, or write the sequence without it"
            ) from error
    for number, (samples, *packed) in into.shape_library.data.items():
        if samples not in (len(packed), _unpacked_length(packed)):
            raise damaged(name, f"its shape {number} does not have the samples that it claims")


def _unpacked_length(packed: list[float]) -> float:
    """A compressed shape's length: a value that stands twice is followed by its further repeats."""
    length, at = 0.0, 0
    while at < len(packed):
        is_run = at + 2 < len(packed) and packed[at] == packed[at + 1]
        length += 2 + packed[at + 2] if is_run else 1
        at += 3 if is_run else 1
    return length


def _check_text(path: Path, text: bytes) -> tuple[str, ...]:
    """Refuse what would take pypulseq all memory or for ever, and check the signature."""
    name = str(path)
    if b"[VERSION]" not in text or b"[BLOCKS]" not in text:
        raise InputError(f"{name}: it is no Pulseq sequence in text; give the scan's .seq file")
    if sum(map(int, re.findall(rb"\n\s*\S+ (\d+)\s*\n(?=-?[\d.])", text))) > _MOST_SHAPE_SAMPLES:
        raise damaged(name, f"its shapes claim over {_MOST_SHAPE_SAMPLES:,} samples")
    for table in re.findall(rb"\[EXTENSIONS\]\s*\n((?:.+\n?)*)", text):
        rows = (row.split() for row in table.splitlines())
        following = {float(row[0]): float(row[3]) for row in rows if len(row) == 4}
        reached = set(following)
        for _ in range(_MOST_EXTENSIONS):
            reached = {following[each] for each in reached if each in following}
        if reached:
            raise damaged(name, "its extensions lead in a circle")
    signed, _, signature = text.rpartition(b"\n[SIGNATURE]")
    stated = re.search(rb"\nType md5\s+Hash (\w+)", signature)
    forms = signed, signed.replace(b"\n", b"\r\n")
    hashes = (hashlib.md5(each, usedforsecurity=False).hexdigest() for each in forms)
    if signed and stated and stated[1].decode() not in hashes:
        return (
            f"{path.name} was changed or damaged after it was signed; check that it was run so",
        )
    return ()


def _at(curves: list[Any], times: Any) -> np.ndarray:
    """(..., 3): the values of the three axes' piecewise polynomials."""
    values = [
        np.zeros_like(times) if each is None else each(np.clip(times, each.x[0], each.x[-1]))
        for each in curves
    ]
    return np.stack(values, axis=-1)


def _played(name: str, parsed: Any, notes: tuple[str, ...]) -> SeqFile:
    """Follow the magnetisation through the blocks.

    pypulseq's calculate_kspace does the like, but holds every sample's position at once.
    """
    from pypulseq import calc_rf_center

    gradients = parsed.get_gradients()
    moments = [each and each.antiderivative() for each in gradients]
    adcs, values, labels = [], [], Counter[str]()
    origin = place = np.zeros(3)
    shot = train = -1
    clock, bands, waits = 0.0, 1, False
    band_counts: dict[Any, int] = {}
    for number in parsed.block_events:
        block = parsed.get_block(number)
        for label in (block.label or {}).values():
            added = label.type == "labelinc"
            labels[label.label] = added * labels[label.label] + int(label.value)
        triggers = getattr(block, "trigger", {}).values()
        waits |= bool(block.soft_delay) or any(each.type == "trigger" for each in triggers)
        if use := block.rf and _use(block.rf):
            centre = clock + block.rf.delay + calc_rf_center(block.rf)[0]
            train += 1
            if use == "refocusing":
                origin = 2 * _at(moments, centre) - origin
            else:
                shot += 1
                origin = _at(moments, centre)
                gradient = _at(gradients, centre)
                place = block.rf.freq_offset * gradient / max(gradient @ gradient, 1.0)
                shapes = tuple(parsed.rf_library.data[parsed.block_events[number][1]][1:4])
                if shapes not in band_counts:
                    during = _at(gradients, clock + block.rf.delay + block.rf.t)
                    band_counts[shapes] = _bands(block.rf, during)
        if adc := block.adc:
            start = clock + adc.delay + adc.dwell / 2
            adcs.append((adc.num_samples, start, adc.dwell, shot, train, origin, place))
            values.append(dict(labels))
            bands = max(bands, band_counts[shapes] if shot >= 0 else 1)
        clock += block.block_duration
    defined = parsed.definitions
    stated = (_numbers(defined[key], 1)[0] for key in filter(_BANDS.fullmatch, defined))
    fov = _numbers(defined.get("FOV"), 3)
    return SeqFile(
        name=name,
        adcs=np.array(adcs, ADC),
        labels={key: np.array([each.get(key, 0) for each in values], int) for key in labels},
        fov=fov / 1000 if fov.max() > 2 else fov,  # Early sequences define it in millimetres.
        thickness=float(_numbers(defined.get("SliceThickness"), 1)[0]),
        bands=int(max(bands, 1 + any(each.get("SMS") for each in values), *stated)),
        seconds=clock,
        waits=waits,
        longest_piece=int(_numbers(defined.get("MaxAdcSegmentLength"), 1)[0]) or _USUAL_PIECE,
        moments=moments,
        notes=notes,
    )


def _use(pulse: Any) -> str | None:
    """Whether a pulse is an "excitation" or "refocusing". None if it only prepares."""
    if pulse.use != "undefined":
        return pulse.use if pulse.use in ("excitation", "refocusing") else None
    degrees = 360 * abs(np.trapezoid(pulse.signal, pulse.t))
    return "excitation" if degrees < _EXCITATION_DEGREES else "refocusing"


def _bands(pulse: Any, gradient: np.ndarray) -> int:
    """How many slices a pulse excites: its spectrum's peaks, under a constant ``gradient``."""
    strength = abs(gradient).max()
    if len(pulse.t) < 16 or not strength or np.ptp(gradient, axis=0).max() > 0.01 * strength:
        return 1
    spectrum = abs(np.fft.fftshift(np.fft.fft(pulse.signal, 4 * len(pulse.signal))))
    high = spectrum > 0.5 * spectrum.max()
    decided = high[high | (spectrum < 0.1 * spectrum.max())]
    return int(np.count_nonzero(np.diff(decided.astype(int), prepend=0) > 0))


def _numbers(definition: Any, count: int) -> np.ndarray:
    """A definition as so many numbers. Those that are missing or make no sense are zero."""
    values = np.ravel(definition if isinstance(definition, float | np.ndarray) else 0.0)[:count]
    return np.pad(np.where((values > 0) & (values < 1e6), values, 0), (0, count - len(values)))
