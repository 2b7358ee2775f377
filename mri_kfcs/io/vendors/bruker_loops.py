"""The loops of a ParaVision scan: which line, slice, echo and frame each stored readout is.

From the innermost, they run over the lines of a segment (``ACQ_phase_factor``), the images
(``NI``, in ``ACQ_obj_order``), the segments, the partitions and the repetitions (``NR``).
Averages are summed before they are stored.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mri_kfcs.errors import InputError
from mri_kfcs.io.faults import MAX_SIDE, damaged
from mri_kfcs.io.vendors.bruker_parameters import Parameters

# With any of these, ParaVision 360 takes its lines from PVM_EncGenSteps1 and 2.
_GENERAL_ENCODINGS = (
    *("PVM_EncCS", "PVM_EncGenPpi", "PVM_EncGenEllipse"),
    *("PVM_EncGenCaipirinha", "PVM_EncGenTCaipirinha"),
)


@dataclass(frozen=True, eq=False)
class Loops:
    """For each stored readout, its place in the loops.

    ``line`` and ``partition`` count from the centre of k-space; a spoke's ``line`` counts from 0.
    ``step`` counts the lines or spokes of one image through all repetitions.
    ``encoding`` is that of the velocity. ``seconds`` is since the start, or zero if not known.
    """

    line: np.ndarray
    partition: np.ndarray
    step: np.ndarray
    slice: np.ndarray
    echo: np.ndarray
    encoding: np.ndarray
    frame: np.ndarray
    repetition: np.ndarray
    seconds: np.ndarray
    notes: tuple[str, ...]


def find_loops(parameters: Parameters, stored: float) -> Loops:
    """Lay out the loops. ``stored`` is how many readouts the file has room for."""
    images = parameters.count("NI")
    planned = parameters.count("NR")
    repetitions = _finished(parameters, planned)
    notes = []
    if repetitions < planned:
        notes.append(f"it was stopped after {repetitions} of {planned} repetitions")
    table = _steps(parameters, stored / images, planned, repetitions)
    steps = table.shape[1]
    segment = parameters.count("ACQ_phase_factor", 1)
    if steps % segment:
        raise damaged(parameters.source, f"{steps} lines make no segments of {segment}")
    shape = repetitions, steps // segment, images, segment
    repetition, group, position, within = np.indices(shape, np.int32).reshape(4, -1)
    step = group * segment + within
    line, partition = table[repetition % len(table), step].T
    slice_, frame, echo, encoding = (each[position] for each in _images(parameters))
    if parameters.is_cartesian and _gradients_disagree(parameters, table[0, :, 0]):
        notes.append(
            "its lines are placed by PVM_EncSteps1, though ACQ_spatial_phase_1 has another order; "
            "if the method has a table of its own, the image is wrong"
        )
    seconds = _seconds(parameters, repetition, group / shape[1], frame)
    step = repetition * steps + step
    return Loops(
        line, partition, step, slice_, echo, encoding, frame, repetition, seconds, tuple(notes)
    )


def _finished(parameters: Parameters, planned: int) -> int:
    """How many repetitions are whole."""
    if parameters.text("ACQ_completed") != "No":
        return planned
    return min(int(parameters.number("ACQ_nr_completed", 0)), planned) or planned


def _steps(parameters: Parameters, stored: float, planned: int, finished: int) -> np.ndarray:
    """(1 or repetition, step, 2): the table of lines and partitions that fits the file's size.

    ``stored`` is how many readouts the file holds for each image of a repetition.
    """
    sizes = []
    for lines, partitions, paired in _tables(parameters):
        size = len(lines) * (1 if paired else len(partitions))
        sizes.append(size * finished)
        # A table that has a line more than once may run through all the repetitions.
        places = lines + 1j * partitions if paired else lines
        for parts in (1, planned) if len(np.unique(places)) < len(places) else (1,):
            steps = size // parts
            if size % parts or not 0 < steps * finished <= stored <= steps * planned:
                continue
            if parameters.is_cartesian and abs(np.r_[lines, partitions]).max() > MAX_SIDE:
                raise damaged(parameters.source, "its lines lie outside any matrix")
            pairs = (lines, partitions) if paired else np.meshgrid(lines, partitions)
            return np.stack(pairs, axis=-1).astype(int).reshape(parts, steps, 2)
    if stored < sizes[0]:
        raise damaged(parameters.source, f"it holds {stored:g} of an image's {sizes[0]} readouts")
    raise InputError(
        f"{parameters.source}: it holds {stored:g} readouts an image, where its parameters "
        f"describe {sizes[0]}; if the method has loops of its own, give the k-space as an array"
    )


def _tables(parameters: Parameters) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
    """The lines and partitions that the scan may have, and whether they pair up or nest."""
    flat = np.zeros(1)
    if not parameters.is_cartesian:
        name = next((n for n in ("NPro", "PVM_SpiralNbOfInterleaves") if n in parameters), None)
        count = parameters.count(name) if name else parameters.numbers("ACQ_size")[1]
        yield np.arange(min(count, 1 << 16)), flat, False
        return
    volume = parameters.count("ACQ_dim") == 3
    general = "PVM_EncGenSteps1" in parameters
    if not (general and any(map(parameters.is_on, _GENERAL_ENCODINGS))):
        partitions = parameters.numbers("PVM_EncSteps2") if volume else flat
        yield parameters.numbers("PVM_EncSteps1"), partitions, False
    if general:
        lines = parameters.numbers("PVM_EncGenSteps1")
        yield lines, parameters.numbers("PVM_EncGenSteps2") if volume else 0 * lines, True


def _gradients_disagree(parameters: Parameters, lines: np.ndarray) -> bool:
    amplitudes = parameters.numbers("ACQ_spatial_phase_1", 0)
    if len(amplitudes) != len(lines) or not (np.ptp(amplitudes) and np.ptp(lines)):
        return False
    return bool(np.corrcoef(amplitudes, lines)[0, 1] < 0.999)


def _images(parameters: Parameters) -> tuple[np.ndarray, ...]:
    """The slice, cine frame, echo and velocity encoding of each image, in the measured order."""
    images = parameters.count("NI")
    slices = parameters.count("NSLICES", 1)
    movie = parameters.text("PVM_MovieOnOff") != "Off"
    frames = parameters.count("PVM_NMovieFrames", 1) if movie else 1
    encodings = parameters.count("FlowEncLoop", 1)
    echoes = parameters.count("PVM_NEchoImages", 1)
    if images == slices * frames * encodings:  # Some methods count their frames as echoes too.
        echoes = 1
    order = parameters.numbers("ACQ_obj_order", np.arange(images)).astype(int)
    if sorted(order) != list(range(images)):
        raise damaged(parameters.source, f"ACQ_obj_order is no order of {images} images")
    if images == slices * frames * echoes * encodings:
        found = np.unravel_index(order, (slices, frames, echoes, encodings))
        # Echoes follow one another, so this tells whether they are nested within frames.
        if frames == 1 or (found[2] == np.arange(images) % echoes).all():
            return found
    raise InputError(
        f"{parameters.source}: its {images} images cannot be told apart as {slices} slices, "
        f"{echoes} echoes and {frames} frames; sort the k-space yourself, and give it as an array"
    )


def slice_order(parameters: Parameters) -> np.ndarray:
    """The slices, in the order in which they are first measured."""
    return np.array(list(dict.fromkeys(_images(parameters)[0].tolist())))


def _seconds(
    parameters: Parameters, repetition: np.ndarray, share: np.ndarray, frame: np.ndarray
) -> np.ndarray:
    """When each readout was measured. ``share`` is how far its repetition had come."""
    frames = int(frame.max()) + 1
    tr = parameters.number("PVM_RepetitionTime", 0)
    segment_time = tr * parameters.count("ACQ_phase_factor", 1)
    movie_time = parameters.number("TimeForMovieFrames", 0)
    # That time is stale or absent in some methods, and no frame is shorter than one TR.
    frame_time = (movie_time / frames if movie_time >= 0.999 * frames * tr else segment_time) / 1000
    if frames == 1 and parameters.is_on("PVM_TriggerModule"):  # The waits are not recorded.
        return np.zeros(len(frame))
    planned = parameters.count("NR")
    duration = _scan_seconds(parameters) / planned
    starts = parameters.numbers("ACQ_time_points", 0)
    if len(starts) != planned or not np.ptp(starts):
        starts = duration * np.arange(planned)
    return np.asarray(starts[repetition] + share * duration + frame * frame_time)


def _scan_seconds(parameters: Parameters) -> float:
    if "PVM_ScanTime" in parameters:
        return parameters.number("PVM_ScanTime") / 1000
    found = re.search(r"(\d+)h(\d+)m(\d+)s(\d+)ms", parameters.text("PVM_ScanTimeStr"))
    return float(np.dot([int(n) for n in found.groups()], (3600, 60, 1, 1e-3))) if found else 0.0
