"""A twix scan from Pulseq without its sequence. Its protocol is only that of the interpreter."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from mri_kfcs.errors import InputError
from mri_kfcs.io.raw import echoes
from mri_kfcs.io.raw import readouts as sorting
from mri_kfcs.io.raw.readouts import StoredReadouts, ismrmrd
from mri_kfcs.io.vendors.twix_header import READOUT_OVERSAMPLING

# Readouts that each have their own excitation never follow one another so fast for so long.
_TRAIN_READOUTS, _TRAIN_SECONDS = 16, 0.03
_NEIGHBOURS = 4


def without_sequence(name: str, stored: StoredReadouts, has_trajectory: bool) -> StoredReadouts:
    """Describe the scan from its readouts, and refuse it if they show that this would be wrong."""
    protocol = stored.protocol
    imaging = stored.imaging()
    heads = stored.heads[imaging]
    if not len(heads):
        return stored
    numbers = sorting.lines_of(heads)
    samples = max(
        2 * int(sorting.centre_samples(heads).max()), int(heads["number_of_samples"].max())
    )
    lines = max(int(numbers.max()) + 1, 2 * (protocol.centre_line or 0))
    # Without labels, the interpreter leaves the line at 0, or counts the readouts in it.
    counted = bool((np.diff(numbers) == 1).all())
    if not has_trajectory:
        _check_lines(name, stored, imaging, counted)
    elif not np.ptp(numbers):
        return stored
    doubts = ["its readouts are taken as the lines of one image, in order"]
    doubts *= counted and not has_trajectory
    if samples != protocol.encoded[0] or lines > protocol.encoded[1]:
        (fov_x, fov_y), factor = protocol.recon_fov, 1 + (samples >= READOUT_OVERSAMPLING * lines)
        protocol = replace(
            protocol,
            encoded=(samples, lines),
            recon=(samples // factor, lines),
            encoded_fov=(factor * fov_x, fov_y),
        )
        doubts.append(f"its {samples} x {lines} samples are taken to span {fov_x:g} x {fov_y:g} mm")
    note = f"without its Pulseq file, {', and '.join(doubts)}; give that file with --sequence"
    return replace(stored, protocol=protocol, notes=stored.notes + (note,) * bool(doubts))


def _check_lines(name: str, stored: StoredReadouts, imaging: np.ndarray, counted: bool) -> None:
    """Refuse readouts that cannot be the Cartesian lines that their counter makes of them."""
    if _is_epi(stored, imaging, counted):
        raise InputError(
            f"{name}: its readouts follow one another as in EPI, which is not supported; if it is "
            "another kind of scan, give its Pulseq file with --sequence"
        )
    heads = stored.heads[imaging]
    too_many = counted and len(heads) > 2 * int(heads["number_of_samples"].max())
    spokes = echoes.all_cross_the_centre(stored.load(imaging[:: len(imaging) // 32 + 1]))
    if too_many or spokes or not np.ptp(sorting.lines_of(heads)):
        raise InputError(
            f"{name}: this Pulseq scan does not say where its readouts lie in k-space; give "
            "--sequence with its .seq file, or give --trajectory"
        )


def _is_epi(stored: StoredReadouts, imaging: np.ndarray, counted: bool) -> bool:
    """Whether the lines of one image run both ways, or come as fast as only an echo train does."""
    heads = stored.heads[imaging]
    flagged = sorting.has_flag(heads, ismrmrd.ACQ_IS_REVERSE)
    contrasts = heads["idx"]["contrast"]
    if np.intersect1d(contrasts[flagged], contrasts[~flagged]).size:
        return True
    if not counted and np.ptp(sorting.lines_of(heads)):
        return False
    times = heads["acquisition_time_stamp"] * float(stored.protocol.tick or 0)
    trains = times[_TRAIN_READOUTS:] - times[:-_TRAIN_READOUTS]
    if np.ptp(times) and (abs(trains) < _TRAIN_SECONDS).any():
        return True
    readouts = stored.load(imaging[: 2 * int(heads["number_of_samples"].max())])
    echo = int(echoes.echo_strengths(readouts).argmax())
    near = readouts[max(echo - _NEIGHBOURS, 0) : echo + _NEIGHBOURS]
    return counted and echoes.run_opposite_ways(list(pairwise(near)))
