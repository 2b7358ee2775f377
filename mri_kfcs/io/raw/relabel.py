"""Correct a scan's protocol, flags and counters by what its readouts show.

Scanners and converters label readouts in ways that would have some dropped, or merged with
others. A file is put right as a whole. A stream uses the same rules on what it has received.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mri_kfcs.errors import InputError
from mri_kfcs.io.hdf5_survey import BLOCK
from mri_kfcs.io.raw import readouts as sorting
from mri_kfcs.io.raw import spokes
from mri_kfcs.io.raw.protocol import Protocol
from mri_kfcs.io.raw.readouts import StoredReadouts, Warn, groups, ismrmrd
from mri_kfcs.options.reading import ReadOptions

_SURFACE_FLAG = ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA
_ACS_FLAGS = ismrmrd.ACQ_IS_PARALLEL_CALIBRATION, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING
SIEMENS_COUNTERS = "Ida", "Idb", "Idc", "Idd", "Ide"


def relabelled(
    source: str, stored: StoredReadouts, options: ReadOptions, warn: Warn
) -> StoredReadouts:
    """Choose a file's encoding space, and label its readouts so that none is dropped or merged."""
    heads = stored.heads
    protocol = sorting.main_space(stored.protocol, heads, options.encoding_space)
    protocol = sorting.with_mode(protocol, heads)
    kinds = sorting.kinds_of(heads, protocol)
    others = np.unique(heads["encoding_space_ref"][kinds == sorting.OTHER_ENCODING]).tolist()
    if options.encoding_space is None and others:
        warn(sorting.other_series(protocol, others))
    elif others and sorting.IMAGING not in kinds:
        raise InputError(
            f"{source}: its encoding space {protocol.space} has no images; give --encoding-space "
            + " or ".join(map(str, others[:16]))
        )
    heads = without_others_acs(heads, protocol, others)
    heads = _with_gain_lines(heads, protocol, warn)
    heads = _with_user_counters(source, heads, protocol, options.free_counters, warn)
    return replace(stored, protocol=protocol).with_heads(heads)


def with_trajectory_kind(source: str, stored: StoredReadouts, warn: Warn) -> StoredReadouts:
    """Let the stored trajectories decide whether a file is Cartesian, and whether it is a stack.

    A stack of spokes that has its kz in the trajectory alone gets partition counters.
    """
    imaging = stored.imaging()
    if not len(imaging) or (stored.heads["trajectory_dimensions"][imaging] < 2).any():
        return stored
    sample = stored.load(imaging[:: len(imaging) // 64 | 1] if len(imaging) > 128 else imaging)
    sample += stored.load(imaging[:8])
    protocol = spokes.with_stored_trajectory(stored.protocol, sample, warn)
    stacked = spokes.is_stack(source, sample, protocol)
    if not stacked or np.ptp(sorting.partitions_of(stored.heads[imaging])):
        return replace(stored, protocol=protocol)
    blocks = (stored.load(imaging[at : at + BLOCK]) for at in range(0, len(imaging), BLOCK))
    kz = [np.asarray(each.trajectory)[0, 2] for block in blocks for each in block]
    numbers, centre = spokes.numbered_kz(source, np.array(kz))
    heads = stored.heads.copy()
    heads["idx"]["kspace_encode_step_2"][imaging] = numbers
    return replace(stored, protocol=replace(protocol, centre_partition=centre)).with_heads(heads)


def without_others_acs(heads: np.ndarray, protocol: Protocol, others: list[int]) -> np.ndarray:
    """Clear the ACS flags in the encoding spaces ``others``, which have images of their own.

    Those lines would otherwise pass for a reference scan of ours.
    """
    if not others or protocol.calibration == "separate":
        return heads
    changed = heads.copy()
    theirs = np.isin(heads["encoding_space_ref"], others)
    changed["flags"][theirs] &= ~sorting.flag_bits(*_ACS_FLAGS)
    return changed


def without_surface_flag(heads: np.ndarray) -> np.ndarray:
    """Copy headers without the flag of a surface-coil correction scan."""
    changed = heads.copy()
    changed["flags"] &= ~sorting.flag_bits(_SURFACE_FLAG)
    return changed


def possible_gain_lines(heads: np.ndarray, protocol: Protocol) -> np.ndarray:
    """Mark the readouts with the surface-coil flag that have the imaging readouts' size.

    Siemens' converter puts that flag on image lines that were measured with another gain.
    """
    flagged = sorting.has_flag(heads, _SURFACE_FLAG)
    if not flagged.any():
        return np.asarray(flagged)
    wanted = sorting.kinds_of(without_surface_flag(heads), protocol) <= sorting.CALIBRATION
    plain = wanted & ~flagged
    size = groups(heads["number_of_samples"], heads["active_channels"])
    return np.asarray(wanted & flagged & (np.isin(size, size[plain]) | ~plain.any()))


def warn_of_gain_lines(used: int, left_out: int, warn: Warn) -> None:
    """Say how many of the possible gain lines are used, and how many are not."""
    if used:
        warn(
            f"{used} image lines are flagged for a gain correction, and are used without it; if "
            "the edges in the images look too sharp or too soft, their gain differed"
        )
    if left_out:
        warn(f"{left_out} readouts are flagged as a surface-coil correction scan, and are left out")


def _with_gain_lines(heads: np.ndarray, protocol: Protocol, warn: Warn) -> np.ndarray:
    """Take back the gain lines. Unlike a true prescan, they repeat none of their frame's lines."""
    possible = possible_gain_lines(heads, protocol)
    if not possible.any():
        return heads
    plain = sorting.kinds_of(heads, protocol) <= sorting.CALIBRATION
    frames = _frames_of(heads)
    lines = _lines_in(groups(frames, sorting.has_flag(heads, _ACS_FLAGS[0])), heads)
    prescans = frames[possible & np.isin(lines, lines[plain])]
    used = possible & ~np.isin(frames, prescans)
    warn_of_gain_lines(used.sum(), (possible & ~used).sum(), warn)
    return np.where(used, without_surface_flag(heads), heads)


def varying_user_counters(heads: np.ndarray) -> list[int]:
    """Find the user counters that alone tell two imaging readouts of one frame apart.

    One that only follows the segment or the average does not.
    """
    counters = heads["idx"]
    numbers = np.flatnonzero((counters["user"] != counters["user"][:1]).any(axis=0)).tolist()
    if not numbers:
        return []
    known = groups(_frames_of(heads), counters["segment"], counters["average"])
    return [each for each in numbers if _distinct(known, counters["user"][:, each]).max() > 1]


def merged_counter(number: int, protocol: Protocol, remedy: str) -> str:
    """Word the warning that readouts are merged, though a user counter tells them apart."""
    return (
        f"the counter {_counter_name(number, protocol)} varies within frames, whose readouts are "
        f"merged all the same; if it parts images, {remedy}"
    )


def _counter_name(number: int, protocol: Protocol) -> str:
    siemens = protocol.opposite_sign and number < len(SIEMENS_COUNTERS)
    return SIEMENS_COUNTERS[number] if siemens else f"user[{number}]"


def _with_user_counters(
    source: str, heads: np.ndarray, protocol: Protocol, wanted: str | None, warn: Warn
) -> np.ndarray:
    """Part the readouts that only a user counter tells apart into further sets, or frames.

    Unless ``wanted`` says what they are, they become sets if the frames have a line that was
    measured with each of the counter's values, and are merged otherwise.
    """
    kinds = sorting.kinds_of(heads, protocol)
    imaging = kinds == sorting.IMAGING
    used = kinds <= sorting.CALIBRATION
    if wanted == "merged" or not imaging.any():
        return heads
    for number in np.flatnonzero(np.ptp(heads["idx"]["user"][imaging], axis=0)).tolist():
        own = heads[imaging]
        values = own["idx"]["user"][:, number]
        if wanted:
            if _distinct(_frames_of(own), values).max() > 1:
                counter = "repetition" if wanted == "frames" else "set"
                heads = _folded_into(counter, source, heads, used, number)
        elif number not in varying_user_counters(own):
            continue
        elif _repeats_lines(own, values):
            heads = _folded_into("set", source, heads, used, number)
            warn(
                f"only the counter {_counter_name(number, protocol)} tells some readouts apart, so "
                "they are taken as further sets; --free-counters makes them frames, or merges them"
            )
        else:
            warn(merged_counter(number, protocol, "give --free-counters sets or frames"))
    return heads


def _repeats_lines(heads: np.ndarray, values: np.ndarray) -> bool:
    """Tell whether most frames in which a counter has several values have a line with them all."""
    frames = _frames_of(heads)
    counts = _distinct(frames, values)
    lines = _lines_in(frames, heads)
    whole = (_distinct(lines, values)[lines] == counts[frames]) & (counts[frames] > 1)
    return bool(2 * len(np.unique(frames[whole])) >= np.count_nonzero(counts > 1))


def _folded_into(
    counter: str, source: str, heads: np.ndarray, used: np.ndarray, number: int
) -> np.ndarray:
    """Fold the user counter ``number`` of the ``used`` readouts into the set or the repetition.

    In the set it counts more slowly than the set did. In the repetition, the order of the readouts
    shows which of the two is the slower.
    """
    index: Any = heads["idx"][used]
    free = groups(index["user"][:, number])
    known = index[counter].astype(np.int64)
    slower = np.count_nonzero(np.diff(free)) <= np.count_nonzero(np.diff(known))
    if counter == "set" or slower:
        folded = free * (known.max() + 1) + known
    else:
        folded = known * (free.max() + 1) + free
    if folded.max() >= sorting.COUNTER_LIMIT:
        raise InputError(
            f"{source}: its user counters part it into too many images; give --free-counters merged"
        )
    changed = heads.copy()
    changed["idx"][counter][used] = folded
    return changed


def _distinct(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Count the different values in each numbered group."""
    return np.bincount(group[np.unique(groups(group, values), return_index=True)[1]])


def _frames_of(heads: np.ndarray) -> np.ndarray:
    """Number each readout's frame, by its counters."""
    return groups(*sorting.series_and_time(heads, None))


def _lines_in(frames: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """Number each line of each frame, and each of its averages."""
    steps = sorting.lines_of(heads), sorting.partitions_of(heads)
    return groups(frames, *steps, heads["idx"]["average"])
