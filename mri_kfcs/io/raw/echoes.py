"""What the echoes in the samples show, where a header is silent or wrong.

They tell the centre of k-space, spokes from Cartesian lines, and which way a readout runs.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mri_kfcs.io.raw.readouts import Readout

# An echo within so many lines of the stated centre confirms it.
_NEAR = 2
# The stated centre is wrong if the line there has under this share of the echo's amplitude.
_WEAK = 0.3
_STRONGEST_SAMPLES = 5


def echo_strengths(readouts: Sequence[Readout]) -> np.ndarray:
    """Measure each readout's echo, over all coils.

    That is the median amplitude of its few strongest samples, which a spike does not move.
    """
    amplitudes = (np.sort(np.linalg.norm(each.data, axis=0)) for each in readouts)
    tops = (each[-_STRONGEST_SAMPLES:] for each in amplitudes)
    return np.nan_to_num([top[len(top) // 2] if len(top) else 0 for top in tops])


def scan_centre(
    stated: int, size: int, every_line: np.ndarray, lines: np.ndarray, strengths: np.ndarray
) -> int:
    """Find the line at ky = 0: the stated one, unless the echo is clearly on another.

    Args:
        stated: The header's centre line.
        size: The number of lines in the encoded matrix, which must fit about the centre.
        every_line: The line counters of all imaging readouts.
        lines: Those of one frame.
        strengths: That frame's :func:`echo_strengths`.
    """
    echo, closest = int(lines[strengths.argmax()]), abs(lines - stated).min()
    lowest, highest = int(every_line.max()) - (size - 1) // 2, int(every_line.min()) + size // 2
    centre = min(max(echo, lowest), highest)
    peaked = lines.min() < echo < lines.max()
    weak = strengths[abs(lines - stated) <= closest + 1].max() < _WEAK * strengths.max()
    # A frame that lacks the middle may have its strongest line a little way out, by chance.
    far = abs(echo - stated) > 2 * closest + _NEAR
    contradicted = weak and (far or not lowest <= stated <= highest)
    fits = lowest <= highest and abs(centre - echo) <= _NEAR < abs(centre - stated)
    return centre if peaked and contradicted and fits else stated


def reference_centre(stated: int, numbers: np.ndarray, strengths: np.ndarray) -> int:
    """Find the line of a reference scan that is at ky = 0.

    A reference scan's lines may be numbered like the images', or in sequence from anywhere.
    """
    echo, middle = int(numbers[strengths.argmax()]), int(numbers.min() + numbers.max() + 1) // 2
    centre = min((stated, middle), key=lambda candidate: abs(candidate - echo))
    return centre if abs(centre - echo) <= _NEAR else echo


# An echo stands at least so many times above the median sample of its readout.
_ECHO = 5
_FEWEST_SPOKES = 8


def all_cross_the_centre(readouts: Sequence[Readout]) -> bool:
    """Tell whether all readouts have much the same echo, as spokes do and Cartesian lines do not.

    Noise and the signal of a single point are alike too, but have no peak.
    """
    if len(readouts) < _FEWEST_SPOKES:
        return False
    strengths = echo_strengths(readouts)
    floors = np.array([np.median(np.linalg.norm(each.data, axis=0)) for each in readouts])
    return bool(strengths.min() > 0.5 * np.median(strengths) and (strengths > _ECHO * floors).all())


def run_opposite_ways(pairs: Sequence[tuple[Readout, Readout]]) -> bool:
    """Whether the second readout of each pair is clearly stored backwards against the first.

    Reversing a readout mirrors its projection, so a symmetric object shows nothing.
    """
    direct = mirrored = 0.0
    for pair in pairs:
        first, second = (np.linalg.norm(np.fft.fft(each.data), axis=0) for each in pair)
        if first.shape == second.shape and first.any() and second.any():
            first = first / np.linalg.norm(first)
            second = second / np.linalg.norm(second)
            direct += np.sum((first - second) ** 2)
            mirrored += np.sum((first - np.roll(second[::-1], 1)) ** 2)
    return bool(mirrored < 0.5 * direct - 1e-6)
