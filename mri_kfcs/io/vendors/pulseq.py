"""A twix or ISMRMRD scan that was measured with a Pulseq sequence, described by that sequence."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from mri_kfcs.errors import InputError
from mri_kfcs.io.raw import readouts as sorting
from mri_kfcs.io.raw.echoes import echo_strengths
from mri_kfcs.io.raw.protocol import Protocol
from mri_kfcs.io.raw.readouts import Readout, StoredReadouts, flag_bits, has_flag, ismrmrd
from mri_kfcs.io.vendors.pulseq_file import SeqFile, read_sequence
from mri_kfcs.io.vendors.pulseq_space import Encoding, fill_counters, find_encoding, paths_of

_COUNTERS = {
    "SLC": "slice",
    "SEG": "segment",
    "REP": "repetition",
    "AVG": "average",
    "SET": "set",
    "ECO": "contrast",
    "PHS": "phase",
}
_DIRECTIONS = "read_dir", "phase_dir", "slice_dir"
_TICK_SECONDS = 1e-5
# The centre of k-space is within this share of its reach, and has this share of the top signal.
_CENTRAL, _WEAK = 0.25, 0.3
_MOST_READOUTS_TRIED = 1024


def with_sequence(name: str, stored: StoredReadouts, path: Path) -> StoredReadouts:
    """Give a scan's readouts their places, counters and FOV.

    Lines on a grid become Cartesian readouts. All others get a trajectory in cycles per pixel.
    """
    sequence = read_sequence(path)
    Protocol(encoded=(0, 0), bands=sequence.bands).check_supported(name)
    stored, events = _matched(name, stored, sequence)
    heads = stored.heads.copy()
    _set_labels(heads, sequence, events)
    kinds = sorting.kinds_of(heads, replace(stored.protocol, calibration=None, space=0))
    placed = np.flatnonzero(np.isin(kinds, (sorting.IMAGING, sorting.CALIBRATION)))
    if not len(placed):
        raise sorting.no_imaging(name)
    encoding = find_encoding(sequence, events[placed], stored.protocol.recon_fov)
    adcs = _unrolled(sequence, events[placed])
    protocol = _protocol(stored.protocol, sequence, encoding, adcs)
    own = heads[placed]
    backwards = np.zeros(len(heads), bool)
    backwards[placed] = _place(own, encoding, protocol, adcs)
    # A reference scan repeats lines without being another frame.
    embedded = has_flag(own, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING).any()
    apart = (kinds[placed] == sorting.CALIBRATION) & ~embedded
    notes = fill_counters(sequence.name, own["idx"], adcs, encoding, ~apart)
    # The scan's own line counter means nothing, and would tell of lines that the images lack.
    heads["idx"]["kspace_encode_step_1"] = protocol.centre_line
    heads[placed] = own
    if not _has_own_clock(stored):
        heads["acquisition_time_stamp"][placed] = np.rint(adcs["start"] / _TICK_SECONDS) % (1 << 32)
        protocol = replace(
            protocol, tick=None if sequence.waits else _TICK_SECONDS, tick_is_certain=True
        )
    cycles = encoding.fov / encoding.matrix

    def load(indices: np.ndarray) -> list[Readout]:
        readouts = []
        for index, each in zip(indices, stored.load(indices), strict=True):
            points = None
            if heads[index]["trajectory_dimensions"]:
                positions = sequence.positions(events[index], np.arange(each.data.shape[1]))
                points = (positions[:, encoding.axes[:2]] * cycles).astype(np.float32)
            data = each.data[:, ::-1] if backwards[index] else each.data
            readouts.append(Readout(heads[index], data, points))
        return readouts

    notes += _assumptions(sequence, encoding, own, backwards[placed])
    _check_echo(name, stored, sequence, encoding, events, placed[~apart])
    notes = [*stored.notes, *sequence.notes, *notes]
    return replace(stored, protocol=protocol, heads=heads, load=load, notes=tuple(notes))


def _set_labels(heads: np.ndarray, sequence: SeqFile, events: np.ndarray) -> None:
    """Put the labels into the counters and flags. A counter without a label stays the scan's."""
    at = np.flatnonzero(events >= 0)
    played = events[at]
    repeated = len(np.unique(played)) < len(played)
    for label, counter in _COUNTERS.items():
        values = sequence.label(label)[played]
        if not 0 <= values.min() <= values.max() < 1 << 16:
            raise InputError(f"{sequence.name}: its label {label} leaves 0 to 65535; correct it")
        if np.ptp(values) and not (repeated and label in ("REP", "AVG")):
            heads["idx"][counter][at] = values
    reference, image = (sequence.label(each) != 0 for each in ("REF", "IMA"))
    flags = {
        ismrmrd.ACQ_IS_NOISE_MEASUREMENT: (sequence.label("NOISE") != 0)
        | (sequence.adcs["shot"] < 0),
        ismrmrd.ACQ_IS_NAVIGATION_DATA: sequence.label("NAV") != 0,
        ismrmrd.ACQ_IS_PARALLEL_CALIBRATION: reference & ~image,
        ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING: reference & image,
    }
    for flag, marked in flags.items():
        heads["flags"][at[marked[played]]] |= flag_bits(flag)
    heads["flags"][at] &= ~flag_bits(ismrmrd.ACQ_IS_REVERSE)  # The gradients tell the direction.
    heads["sample_time_us"][at] = 1e6 * sequence.adcs["dwell"][played]
    heads["encoding_space_ref"] = heads["trajectory_dimensions"] = 0


def _unrolled(sequence: SeqFile, events: np.ndarray) -> np.ndarray:
    """Those ADC events, with shots and times that go on counting where the sequence runs again."""
    adcs = sequence.adcs[events]
    run = np.cumsum(np.diff(events, prepend=-1) <= 0)
    for field in ("shot", "train"):
        adcs[field] += run * (sequence.adcs[field].max() + 1)
    adcs["start"] += run * sequence.seconds
    return adcs


def _protocol(
    stated: Protocol, sequence: SeqFile, encoding: Encoding, adcs: np.ndarray
) -> Protocol:
    """Replace the interpreter's matrix and FOV with those of the sequence."""
    encoded_fov = (
        np.array([encoding.columns.fov, encoding.lines.fov])
        if encoding.columns and encoding.lines
        else encoding.fov
    )
    nx, ny = np.rint(encoding.matrix * encoded_fov / encoding.fov).astype(int).tolist()
    depth = sequence.fov[encoding.axes[2]]
    if encoding.partitions:
        thickness = encoding.partitions.fov
    else:  # The FOV may span a whole stack of slices.
        gaps = np.diff(np.unique(adcs["slice"][:, encoding.axes[2]].round(5)))
        thickness = sequence.thickness or gaps.min(initial=depth)
    partitions = encoding.partitions.size if encoding.partitions else 1
    return replace(
        stated,
        encoded=(nx, ny),
        recon=(int(encoding.matrix[0]), int(encoding.matrix[1])),
        encoded_fov=(1000 * float(encoded_fov[0]), 1000 * float(encoded_fov[1])),
        recon_fov=(1000 * float(encoding.fov[0]), 1000 * float(encoding.fov[1])),
        thickness=1000 * float(thickness) or stated.thickness,
        recon_thickness=1000 * float(depth),
        centre_line=ny // 2,
        partitions=partitions,
        centre_partition=partitions // 2,
        trajectory="cartesian" if encoding.lines else "other",
        repetition_time=0.0,
        echo_spacing=0.0,
        frames=0,
        space=0,
        spaces=(),
    )


def _place(
    heads: np.ndarray, encoding: Encoding, protocol: Protocol, adcs: np.ndarray
) -> np.ndarray:
    """Set where readouts lie in k-space and in the patient. Return which must be turned round."""
    counters = heads["idx"]
    directions = [heads[name].copy() for name in _DIRECTIONS]
    for name, axis in zip(_DIRECTIONS, encoding.axes, strict=True):
        heads[name] = directions[axis]
    if encoding.partitions:
        counters["kspace_encode_step_2"] = encoding.partitions.numbers + protocol.partitions // 2
    else:
        counters["kspace_encode_step_2"] = 0
        if not np.ptp(heads["position"], axis=0).any():
            heads["position"] += (
                1000 * adcs["slice"][:, encoding.axes[2], None] * heads["slice_dir"]
            )
    if not (encoding.columns and encoding.lines):
        counters["kspace_encode_step_1"] = paths_of(encoding) % (1 << 16)
        heads["trajectory_dimensions"] = 2
        return np.zeros(len(heads), bool)
    counters["kspace_encode_step_1"] = encoding.lines.numbers + protocol.encoded[1] // 2
    first, last = encoding.columns.numbers.T
    heads["center_sample"] = -np.minimum(first, last)
    backwards = first > last
    discarded = heads["discard_pre"].copy(), heads["discard_post"].copy()
    heads["discard_pre"], heads["discard_post"] = np.where(backwards, discarded[::-1], discarded)
    return np.asarray(backwards)


def _has_own_clock(stored: StoredReadouts) -> bool:
    """Whether the scan's time stamps are to be kept. Its ECG times count in the same unit."""
    heads = stored.heads
    known = stored.protocol.tick_is_certain or heads["physiology_time_stamp"].any()
    return bool(known and np.ptp(heads["acquisition_time_stamp"]))


def _assumptions(
    sequence: SeqFile, encoding: Encoding, heads: np.ndarray, backwards: np.ndarray
) -> list[str]:
    notes = []
    if not (encoding.lines or sequence.fov[encoding.axes[:2]].all()):
        notes.append("its sequence defines no FOV, so the scan's is used; check the voxel size")
    echoes = heads["idx"]["contrast"]
    if np.intersect1d(echoes[backwards], echoes[~backwards]).size:
        notes.append("an image's lines run both ways, and are not corrected; expect ghosts")
    return notes


def _check_echo(
    name: str, stored: StoredReadouts, sequence: SeqFile, encoding: Encoding, events: np.ndarray,
    placed: np.ndarray,
) -> None:  # fmt: skip
    """Refuse a sequence that has the centre of k-space where the scan has little signal."""
    tried = placed[:_MOST_READOUTS_TRIED]
    reach = abs(encoding.probes[..., :2]).max(axis=(0, 1))
    central, outer, nearest = [0.0], [0.0], np.inf
    for index in tried:
        (readout,) = stored.load(np.array([index]))
        positions = sequence.positions(events[index], np.arange(readout.data.shape[1]))
        radii = (abs(positions[:, encoding.axes[:2]]) / np.maximum(reach, 1e-9)).max(axis=1)
        nearest = min(nearest, radii.min())
        for found, part in ((central, radii < _CENTRAL), (outer, radii >= _CENTRAL)):
            found += echo_strengths([replace(readout, data=readout.data[:, part])]).tolist()
    if nearest < _CENTRAL / 4 and max(central) < _WEAK * max(outer):
        raise _mismatch(name, sequence, "the scan's echo is not at the centre of its k-space")


# How far the scan's duration may differ from the sequence's: a share, and ticks of its clock.
_LATE_SHARE, _LATE_TICKS = 0.05, 4


def _mismatch(name: str, sequence: SeqFile, cause: str) -> InputError:
    return InputError(
        f"{name}: the sequence {sequence.name} does not match, since {cause}; give the one that "
        "was run with --sequence"
    )


def _matched(
    name: str, stored: StoredReadouts, sequence: SeqFile
) -> tuple[StoredReadouts, np.ndarray]:
    """The scan with one readout for each ADC event, and each one's event, or -1 for noise.

    The scanner may have stored a long event in pieces, and may have run the sequence repeatedly.
    """
    heads, adcs = stored.heads, sequence.adcs
    own = np.flatnonzero(~has_flag(heads, ismrmrd.ACQ_IS_NOISE_MEASUREMENT))
    ends = np.cumsum(heads["number_of_samples"][own], dtype=np.int64)
    repeats = [len(np.unique(heads["idx"][each][own])) for each in ("repetition", "average")]
    labelled = sequence.label("NOISE") == 0
    for counted in (labelled, labelled & (adcs["shot"] >= 0), np.ones(len(adcs), bool)):
        for runs in (1, *repeats, repeats[0] * repeats[1]):
            lengths = adcs["samples"][counted]
            if not (len(own) and runs * lengths.sum() == ends[-1] and lengths.min() > 0):
                continue
            wanted = np.cumsum(np.tile(lengths, runs))
            whole = len(wanted) == len(ends) or lengths.max() > sequence.longest_piece
            if whole and np.isin(wanted, ends).all():
                events = np.tile(np.flatnonzero(counted), runs)
                firsts = own[np.concatenate([[0], np.searchsorted(ends, wanted[:-1]) + 1])]
                _check_duration(name, stored, sequence, firsts[: len(lengths)], events)
                return _joined(name, stored, sequence, own, firsts, events)
    raise _mismatch(
        name,
        sequence,
        f"it has {_described(adcs['samples'][labelled])}, and the scan "
        f"{_described(heads['number_of_samples'][own])}",
    )


def _described(lengths: np.ndarray) -> str:
    return f"{len(lengths)} readouts of {lengths.max(initial=0)} samples"


def _check_duration(
    name: str, stored: StoredReadouts, sequence: SeqFile, firsts: np.ndarray, events: np.ndarray
) -> None:
    tick = stored.protocol.tick
    stamps = stored.heads["acquisition_time_stamp"][firsts].astype(float)
    if sequence.waits or not (tick and stored.protocol.tick_is_certain and stamps[-1] > stamps[0]):
        return
    measured = tick * (stamps[-1] - stamps[0])
    planned = float(np.ptp(sequence.adcs["start"][events]))
    if abs(measured - planned) > _LATE_SHARE * planned + _LATE_TICKS * tick:
        cause = f"its readouts take {planned:.3g} s, and the scan's {measured:.3g} s"
        raise _mismatch(name, sequence, cause)


def _joined(
    name: str, stored: StoredReadouts, sequence: SeqFile, own: np.ndarray, firsts: np.ndarray,
    events: np.ndarray,
) -> tuple[StoredReadouts, np.ndarray]:  # fmt: skip
    """Join the pieces of each event. ``own`` are all the pieces, and ``firsts`` the first ones."""
    lengths = sequence.adcs["samples"][events]
    if lengths.max() >= 1 << 16:
        raise InputError(f"{name}: a readout of {lengths.max()} samples is over the limit of 65535")
    event_of = np.full(len(stored.heads), -1)
    event_of[firsts] = events
    if len(firsts) == len(own):
        return stored, event_of
    pieces = dict(
        zip(firsts.tolist(), np.split(own, np.searchsorted(own, firsts[1:])), strict=True)
    )
    kept = np.setdiff1d(np.arange(len(stored.heads)), np.setdiff1d(own, firsts))
    heads = stored.heads.copy()
    heads["number_of_samples"][firsts] = lengths
    heads["discard_post"][firsts] = [heads["discard_post"][each[-1]] for each in pieces.values()]
    heads = heads[kept]

    def load(indices: np.ndarray) -> list[Readout]:
        parts = (stored.load(pieces.get(int(kept[i]), kept[i : i + 1])) for i in indices)
        data = (np.concatenate([each.data for each in part], axis=1) for part in parts)
        return list(map(Readout, heads[indices], data))

    return replace(stored, heads=heads, load=load), event_of[kept]
