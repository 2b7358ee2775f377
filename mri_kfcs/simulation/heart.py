"""A beating-heart phantom: a short-axis slice through the chest, as in bright-blood cine."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from mri_kfcs.data import Geometry, ImageSeries

_WIDTH_MM, _THICKNESS_MM, _FRAME_SECONDS = 300.0, 8.0, 0.04
_FRAMES_A_BEAT, _FRAMES_A_BREATH = 24, 90
# Lengths below are in half-widths of the field of view, with x to the right and y down.
_HEART = 0.13 - 0.07j
_CAVITY, _WALL = 0.185, 0.25  # the left ventricle's radii at the end of diastole
_SPINE_AND_AORTA = (  # centre, radius, brightness
    (0.5j, 0.125, 0.1),
    (0.5j, 0.105, 0.33),
    (0.64j, 0.035, 0.8),
    (0.2 + 0.42j, 0.075, 0.2),
    (0.2 + 0.42j, 0.06, 0.9),
)
_TEXTURE_SIDE = 256


def phantom(
    shape: tuple[int, int] = (160, 192), frames: int = 24, *, breathing: bool = False, seed: int = 0
) -> ImageSeries:
    """One slice of complex images (y, x) = ``shape``, 24 frames a heartbeat.

    The ventricles contract, the wall thickens and twists, and texture moves with the tissue. The
    phase has a smooth part, a part that is bound to fat, and a part that changes with blood flow.
    """
    ny, nx = shape
    position = (2 * (np.arange(nx) - nx // 2) / nx) + 1j * (1.66 * (np.arange(ny) - ny // 2) / ny)[
        :, None
    ]
    noise = np.random.default_rng(seed).standard_normal((3, _TEXTURE_SIDE, _TEXTURE_SIDE))
    textures = [
        ndimage.gaussian_filter(n, width, mode="wrap")
        for n, width in zip(noise, (1.1, 2.2, 7), strict=True)
    ]
    chest = _Chest(position, [each / each.std() for each in textures], 1.1 / min(nx, 1.2 * ny))
    breaths = 0.07 * np.sin(np.pi * np.arange(frames) / _FRAMES_A_BREATH) ** 2 * breathing
    images = [chest.image(time / _FRAMES_A_BEAT % 1, breaths[time]) for time in range(frames)]
    geometry = Geometry(
        (_WIDTH_MM / nx, 0.83 * _WIDTH_MM / ny, _THICKNESS_MM), None, _FRAME_SECONDS
    )
    return ImageSeries(np.array([images], np.complex64), geometry)


def _contraction(beat: float) -> float:
    """From 0 in diastole to 1 at the end of systole: ejection, fast filling, atrial kick."""
    times, levels = (0, 0.36, 0.62, 0.82, 1), (0, 1, 0.24, 0.17, 0)
    part = int(np.searchsorted(times, beat, "right")) - 1
    ease = np.sin(np.pi / 2 * (beat - times[part]) / (times[part + 1] - times[part])) ** 2
    return float(levels[part] + ease * (levels[part + 1] - levels[part]))


class _Chest:
    """Positions are complex numbers x + iy."""

    def __init__(self, position: np.ndarray, textures: list[np.ndarray], edge: float) -> None:
        self._position, self._textures, self._edge = position, textures, edge
        here = position
        skin, muscle, inside = (
            self._oval(here, 0, 0.93 - cut, 0.73 - cut, 0, 2.6) for cut in (0, 0.055, 0.15)
        )
        fat = skin - muscle
        wall = fat * (0.85 + 0.07 * self._texture(1, here)) + muscle * (
            0.22 + 0.03 * self._texture(0, here)
        )
        for angle in np.linspace(0, 2 * np.pi, 13)[:-1] + 0.26:
            reach = (abs(np.cos(angle) / 0.815) ** 2.6 + abs(np.sin(angle) / 0.615) ** 2.6) ** (
                -1 / 2.6
            )
            rib = reach * np.exp(1j * angle)
            wall = _paint(wall, self._oval(here, rib, 0.028, 0.06, angle), 0.05)
            wall = _paint(wall, self._oval(here, rib, 0.016, 0.045, angle), 0.42)
        # The organs are seen through ``_window``; the wall, the spine and the aorta stay still.
        self._still, self._window = wall * (1 - inside), inside
        for centre, radius, value in _SPINE_AND_AORTA:
            cover = self._oval(here, centre, radius, radius)
            self._still = _paint(self._still, cover, value * (1 + 0.05 * self._texture(0, here)))
            self._window = self._window * (1 - cover)
        shim = 0.9 * here.real - 0.7 * here.imag + 0.8 * abs(here) ** 2
        self._phase = shim + 0.12 * self._texture(2, here) + 0.6 * fat

    def image(self, beat: float, breath: float) -> np.ndarray:
        here = self._position
        organs, blood = self._organs(
            here - 1j * breath * np.exp(-(abs(here) ** 4)), _contraction(beat)
        )
        flow = 0.35 * blood * np.sin(2 * np.pi * beat) * self._texture(2, here + 0.2 * beat)
        return np.asarray((self._still + self._window * organs) * np.exp(1j * (self._phase + flow)))

    def _organs(self, here: np.ndarray, squeeze: float) -> tuple[np.ndarray, np.ndarray]:
        """Lungs, liver and heart, and where the blood is."""
        vessels = np.maximum(self._texture(1, here) - 1.3, 0)
        image = 0.03 + 0.22 * vessels
        liver = self._oval(here, -0.47 + 0.42j, 0.46, 0.27, 0.45)
        image = _paint(image, liver, 0.3 + 0.025 * self._texture(0, here) + 0.35 * vessels)
        offset = here - _HEART + 0.015 * squeeze
        radius, cavity = abs(offset) + 1e-9, _CAVITY * (1 - 0.42 * squeeze)
        # Muscle keeps its area, so the wall thickens as the cavity shrinks. The pull fades out.
        fade = np.exp(-((np.maximum(radius - _WALL, 0) / 0.3) ** 2))
        rest = np.sqrt(radius**2 + (_CAVITY**2 - cavity**2) * fade) * np.exp(
            1j * (np.angle(offset) + 0.15 * squeeze * fade)
        )
        image = _paint(
            image,
            self._oval(
                rest,
                -0.115 - 0.02j + 0.035 * squeeze,
                0.405 - 0.035 * squeeze,
                0.315 - 0.015 * squeeze,
                0.25,
            ),
            0.72 + 0.08 * self._texture(1, rest),
        )
        myocardium = 0.24 + 0.025 * self._texture(0, rest)
        blood = 0.95 + 0.045 * self._texture(1, 0.7 * offset + 0.25 * squeeze)
        width, height, middle = (
            0.27 - 0.07 * squeeze,
            0.25 - 0.035 * squeeze,
            -0.19 - 0.04j + 0.02 * squeeze,
        )
        image = _paint(
            image,
            self._oval(rest, middle, width + 0.025 + 0.02 * squeeze, height + 0.025, 0.25),
            myocardium,
        )
        right = self._oval(rest, middle, width, height, 0.25)
        image = _paint(
            image, right, blood - 0.08 - 0.3 * np.maximum(self._texture(0, rest) - 1.2, 0)
        )
        image = _paint(image, self._oval(rest, 0, _WALL, _WALL), myocardium)
        ridges = 1 + 0.035 * np.sin(11 * np.angle(rest)) * np.sin(3 * np.angle(rest))
        left = self._oval(offset * ridges, 0, cavity, cavity)
        image = _paint(image, left, blood)
        for angle in (-0.55, 1.15):
            size = 0.03 + 0.006 * squeeze
            papillary = self._oval(
                offset,
                (cavity - 0.052 + 0.022 * squeeze) * np.exp(1j * angle),
                size,
                1.25 * size,
                angle,
            )
            image = _paint(image, papillary, myocardium)
        return image, np.maximum(left, right * (abs(rest) > _WALL))

    def _oval(
        self,
        here: np.ndarray,
        centre: complex,
        width: float,
        height: float,
        tilt: float = 0,
        power: float = 2,
    ) -> np.ndarray:
        """1 inside and 0 outside, with an edge about a pixel wide."""
        local = (here - centre) * np.exp(-1j * tilt)
        reach = (abs(local.real / width) ** power + abs(local.imag / height) ** power) ** (
            1 / power
        )
        return np.asarray(0.5 - 0.5 * np.tanh((reach - 1) * min(width, height) / self._edge))

    def _texture(self, which: int, here: np.ndarray) -> np.ndarray:
        places = np.array([here.imag, here.real]) * _TEXTURE_SIDE / 2
        return np.asarray(
            ndimage.map_coordinates(self._textures[which], places, order=1, mode="grid-wrap")
        )


def _paint(image: np.ndarray, cover: np.ndarray, value: np.ndarray | float) -> np.ndarray:
    return np.asarray(image + cover * (value - image))
