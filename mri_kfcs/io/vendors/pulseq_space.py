"""How a Pulseq sequence encodes its images, as its gradients show.

That is the axes, the matrix and any grid that the samples lie on, and for a sequence without
labels each readout's slice, echo and frame.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mri_kfcs.errors import InputError
from mri_kfcs.io.faults import MAX_SIDE, damaged
from mri_kfcs.io.raw.protocol import EPI
from mri_kfcs.io.raw.readouts import count_earlier, groups
from mri_kfcs.io.vendors.pulseq_file import SeqFile

# So many samples of each readout stand for its path.
_PROBES = 33
# A path that strays by less than this share of the reach of k-space is straight, or flat.
_STRAIGHT = 0.02
# How far from a grid, in steps, a sample may be and still lie on it.
_ON_GRID = 0.05
# From so many lines in one train of gradient echoes, a scan needs EPI's corrections.
_EPI_LINES = 8
# Undersampling may miss the outermost lines. Pixels this near to square are taken to be square.
_NEARLY_SQUARE = 1.15


@dataclass(frozen=True, eq=False)
class Steps:
    """Positions on a grid's axis: their ``numbers`` from k = 0, and the ``fov`` in metres."""

    numbers: np.ndarray
    fov: float

    @property
    def size(self) -> int:
        """The even matrix that holds them."""
        return 2 * int(max(-self.numbers.min(), self.numbers.max() + 1))


@dataclass(frozen=True, eq=False)
class Encoding:
    """How readouts lie in k-space. Arrays have a row for each; lengths are in metres.

    axes: those of the sequence that are our x, y and z. fov, matrix: (x, y) of the image.
    probes: (readout, probe, 3), positions from a readout's first sample to its last.
    parallel: all readouts run along x. partitions: None for a 2-D scan.
    columns (readout, first and last), lines: None unless the samples lie on a grid.
    """

    axes: list[int]
    fov: np.ndarray
    matrix: np.ndarray
    probes: np.ndarray
    parallel: bool
    partitions: Steps | None
    columns: Steps | None
    lines: Steps | None


def find_encoding(
    sequence: SeqFile, events: np.ndarray, stated_fov: tuple[float, float]
) -> Encoding:
    """Describe those ADC ``events``. ``stated_fov`` is the scan's, for a sequence that has none."""
    name, lengths = sequence.name, sequence.adcs["samples"][events]
    samples = np.rint(np.linspace(0, lengths - 1, _PROBES, axis=1))
    probes = sequence.positions(events, samples)
    if not np.isfinite(probes).all():
        raise damaged(name, "its gradients are no numbers")
    if np.ptp(probes, axis=1).max() < 1:
        raise InputError(f"{name}: its readouts have no gradient; give an imaging sequence")
    axes, parallel = _axes(name, probes)
    probes, fov = probes[..., axes], sequence.fov[axes]
    # Evenly spread probes can miss a spiral's widest turn, and the zigzag of EPI.
    spread = events[:: len(events) // 16 + 1]
    whole = [sequence.positions(e, np.arange(sequence.adcs["samples"][e]))[:, axes] for e in spread]
    if _is_epi(probes, sequence.adcs["train"][events]) or any(map(_zigzags, whole)):
        raise InputError(f"{name}: {EPI}")
    middles = probes[:, _PROBES // 2]
    partitions = None
    if np.ptp(middles[:, 2]) > (0.5 / fov[2] if fov[2] else 1e-3 * abs(probes).max()):
        partitions = _steps(middles[:, 2], fov[2])
        if partitions is None:
            raise _not_planar(name)
    columns = _columns(probes[..., 0], samples) if parallel else None
    lines = columns and _steps(probes[..., 1], fov[1])
    if columns and lines:
        lines = Steps(lines.numbers[:, 0], lines.fov)
        fov, matrix = _cartesian_image(columns, lines, fov[:2])
    else:
        columns = None
        fov = np.where(fov[:2], fov[:2], np.divide(stated_fov, 1000))
        if not fov.all():
            raise InputError(f"{name}: it states no FOV; write it with set_definition('FOV', ...)")
        points = np.concatenate([*whole, probes.reshape(-1, 3)])[:, :2]
        reach = abs(points).max(axis=0) if parallel else np.linalg.norm(points, axis=1).max()
        matrix = 2 * np.ceil(reach * fov - 0.25).clip(1, MAX_SIDE).astype(int)
    return Encoding(axes, fov, matrix, probes, parallel, partitions, columns, lines)


def _not_planar(name: str) -> InputError:
    return InputError(
        f"{name}: its readouts do not lie in one plane, or in evenly spaced ones, of its own axes; "
        "use a 3-D reconstruction such as BART's pics"
    )


def _axes(name: str, probes: np.ndarray) -> tuple[list[int], bool]:
    """The axes of the readout, the lines and the partitions, and whether readouts are parallel."""
    along = np.ptp(probes, axis=1).max(axis=0)
    moving = np.flatnonzero(along > _STRAIGHT * along.max()).tolist()
    still = [axis for axis in range(3) if axis not in moving]
    if not still:
        raise _not_planar(name)
    across = np.ptp(probes, axis=(0, 1))
    if len(still) == 2 and across[still[0]] < 1e-3 * across[still[1]]:
        still.reverse()
    return moving + still, len(moving) == 1


def _is_epi(probes: np.ndarray, trains: np.ndarray) -> bool:
    """Whether many parallel readouts, each beside the last, follow one pulse."""
    chords = probes[:, -1] - probes[:, 0]
    lengths = np.linalg.norm(chords, axis=1, keepdims=True)
    ways = chords / np.maximum(lengths, 1e-9)
    turned = np.linalg.norm(np.cross(ways[1:], ways[:-1]), axis=1)
    aside = np.linalg.norm(np.cross(np.diff(probes.mean(axis=1), axis=0), ways[1:]), axis=1)
    blipped = (np.diff(trains) == 0) & (turned < 0.05) & (aside > 1e-4 * lengths.max())
    return bool(np.bincount(trains[1:][blipped], minlength=1).max() >= _EPI_LINES - 1)


def _zigzags(path: np.ndarray) -> bool:
    """Whether a single readout sweeps to and fro along one axis while it creeps along the other."""
    travel = abs(np.diff(path[:, :2], axis=0)).sum(axis=0)
    sweeps = travel / np.maximum(np.ptp(path[:, :2], axis=0), 1e-9)
    return bool(sweeps.max() > _EPI_LINES - 0.5 and sweeps.min() < 1.5 and travel.min() > 1)


def _steps(positions: np.ndarray, fov: float, step: float = 0.0) -> Steps | None:
    """Number positions that lie on a grid, whose ``step`` is that of the FOV if it can be.

    The grid may be off k = 0 by up to a step, which only tilts the image's phase.
    """
    gaps = np.diff(np.unique(positions))
    gaps = gaps[gaps > 0.5 * np.ptp(positions) / MAX_SIDE]
    if step:
        tried = [step]
    elif len(gaps):
        closest = np.ptp(positions) / round(
            np.ptp(positions) / np.median(gaps[gaps < 1.5 * gaps.min()])
        )
        tried = [1 / fov, closest] if fov else [closest]
    else:
        return None
    for each in tried:
        offset = np.angle(np.exp(2j * np.pi * positions / each).sum()) / (2 * np.pi)
        # Half a step off, the sample just past k = 0 counts as the centre.
        numbers = positions / each - (offset + (offset < _ON_GRID - 0.5))
        if abs(numbers - numbers.round()).max() < _ON_GRID and abs(numbers).max() < 4 * MAX_SIDE:
            numbers = numbers.round().astype(int)
            # Steps from N/2 down to 1 - N/2 fill the same matrix as those from -N/2 up.
            return Steps(numbers - (numbers.max() == 1 - numbers.min()), 1 / each)
    return None


def _columns(kx: np.ndarray, samples: np.ndarray) -> Steps | None:
    """Each readout's first and last column, if all sample one grid and cross its centre."""
    if samples[:, -1].min() < 1:
        return None
    found = _steps(kx, 0.0, float(np.median(abs(kx[:, -1] - kx[:, 0]) / samples[:, -1])))
    if found is None or (abs(found.numbers - found.numbers[:, :1]) != samples).any():
        return None
    ends = found.numbers[:, [0, -1]]
    crossing = (ends.min(axis=1) < 0) & (ends.max(axis=1) >= 0)
    return Steps(ends, found.fov) if crossing.all() else None


def _cartesian_image(
    columns: Steps, lines: Steps, fov: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The image's FOV and matrix. What the samples span beyond the defined FOV is oversampling."""
    spanned = np.array([columns.fov, lines.fov])
    sizes = np.array([columns.size, lines.size])
    square = 2 * round(lines.fov * columns.size / columns.fov / 2)
    skipped = len(np.unique(lines.numbers)) <= np.ptp(lines.numbers)
    if skipped and lines.size < square <= _NEARLY_SQUARE * lines.size:
        sizes[1] = square
    kept = np.rint(sizes * np.where(fov, np.minimum(fov / spanned, 1), 1)).clip(1).astype(int)
    return spanned * kept / sizes, kept


# A readout that comes within this share of the reach of k-space from its centre is an echo.
_CENTRAL = 0.1


def fill_counters(
    name: str, counters: np.ndarray, adcs: np.ndarray, encoding: Encoding, imaging: np.ndarray
) -> list[str]:
    """Set those counters that no label has made to vary, and return warnings of what was assumed.

    Args:
        name: The sequence's file, for messages.
        counters: (readout,), ISMRMRD's ``idx`` records, which are changed in place.
        adcs: (readout,), their ``ADC`` events.
        encoding: How those lie in k-space.
        imaging: (readout,), which of them make frames, as a reference scan does not.
    """
    if not np.ptp(counters["slice"]):
        counters["slice"] = groups(adcs["slice"][:, encoding.axes[2]].round(5))
    paths = paths_of(encoding)
    if not np.ptp(counters["contrast"]):
        counters["contrast"] = _echoes(counters, adcs, encoding, paths)
    if np.ptp(counters["repetition"]) or np.ptp(counters["phase"]):
        return []
    series = groups(*(counters[each] for each in ("slice", "contrast", "set", "average")))
    frames = np.zeros(len(series), int)
    for own in np.split(np.argsort(series, kind="stable"), np.cumsum(np.bincount(series))[:-1]):
        own = own[imaging[own]]
        frames[own] = _frames(name, paths[own], adcs["shot"][own], encoding.lines is not None)
    counters["repetition"] = frames
    if not frames.any():
        return []
    return [
        f"its sequence repeats readouts without labels, which are taken as {frames.max() + 1} "
        "frames; label them with REP, PHS, SET or AVG"
    ]


def paths_of(encoding: Encoding) -> np.ndarray:
    """One number for all readouts that take the same path. Those of lines rise with ky."""
    if encoding.lines:
        partitions = (
            encoding.partitions.numbers if encoding.partitions else 0 * encoding.lines.numbers
        )
        return groups(partitions, encoding.lines.numbers)
    places = (
        encoding.probes[:, :, 1:].mean(axis=1) if encoding.parallel else encoding.probes[:, ::8]
    )
    # The odd shift keeps round positions away from the edges of these cells.
    return groups(*np.floor(places.reshape(len(places), -1) * 20 * encoding.fov.max() + 0.37).T)


def _echoes(
    counters: np.ndarray, adcs: np.ndarray, encoding: Encoding, paths: np.ndarray
) -> np.ndarray:
    """Count the returns to a path after one excitation, and a spoke's returns to the centre."""
    labelled = [counters[each] for each in ("slice", "set", "phase", "repetition", "average")]
    echoes = count_earlier(groups(adcs["shot"], paths, *labelled))
    if encoding.parallel:
        return echoes
    radii = np.linalg.norm(encoding.probes[..., :2], axis=-1)
    central = radii.min(axis=1) < _CENTRAL * radii.max()
    trains = groups(adcs["train"], *labelled)
    crossings = np.zeros(len(adcs), int)
    crossings[central] = count_earlier(trains[central])
    # The rest of an arm, in further ADC events, stays with its start.
    start = np.maximum.accumulate(np.where(central, np.arange(len(adcs)), 0))
    return np.maximum(echoes, crossings[start] * (trains[start] == trains))


def _frames(name: str, paths: np.ndarray, shots: np.ndarray, cartesian: bool) -> np.ndarray:
    """The frame of each readout of one series: its sweep of k-space, or its path's repeat."""
    repeats = count_earlier(paths)
    if not repeats.any():
        return repeats
    if cartesian and len(np.unique(shots)) == len(shots):
        steps = np.sign(np.diff(paths))
        sweeps = np.concatenate([[0], np.cumsum(steps != np.sign(steps.sum()))])
        starts = np.flatnonzero(np.diff(sweeps, prepend=-1))
        spans = np.maximum.reduceat(paths, starts) - np.minimum.reduceat(paths, starts)
        if len(starts) <= len(paths) / 3 and spans.min() > np.ptp(paths) / 2:
            return sweeps
    if not np.ptp(np.unique(paths, return_counts=True)[1]):
        return repeats
    if not cartesian:  # One frame, which --spokes-per-frame can cut.
        return 0 * repeats
    raise InputError(
        f"{name}: it measures some lines more often than others, and no label tells their frames; "
        "write it with REP, PHS or AVG labels"
    )
