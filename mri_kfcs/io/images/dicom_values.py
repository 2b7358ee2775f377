"""How magnitudes, phases and velocities are stored as DICOM's whole numbers, and shown."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydicom import Dataset

from mri_kfcs.data import ImageSeries
from mri_kfcs.display import white_level
from mri_kfcs.io.flow import NO_BACKGROUND, VELOCITY_UNIT
from mri_kfcs.io.images.dicom_exam import decimals

_BRIGHTEST = 32767
# Scanners store 2π of phase in 12 bits, and flow tools expect that.
_PHASE_LEVELS = 4096
# For each content: its unit in UCUM and in words, and the end of its ImageType.
_CONTENTS = {
    "phase": ("rad", "radian", ["PHASE MAP", "P", "PHASE"]),
    "velocity": (VELOCITY_UNIT, "centimetre per second", ["VELOCITY MAP"]),
}
_ON_DATA_SCALE = "[arb'U]", "arbitrary unit", ["OTHER"]


@dataclass(frozen=True)
class Scale:
    """How values are stored: value = slope * pixel + intercept, for pixels up to ``top``."""

    content: str
    slope: float
    intercept: float
    top: int
    window_maximum: float

    @classmethod
    def of(cls, series: ImageSeries, content: str) -> Scale:
        if content == "phase":
            step = 2 * math.pi / _PHASE_LEVELS
            return cls(content, step, -math.pi, _PHASE_LEVELS - 1, _PHASE_LEVELS)
        if content == "velocity":
            venc = max(series.geometry.exam.vencs)
            return cls(content, venc / (_BRIGHTEST // 2), -venc, _BRIGHTEST // 2 * 2, venc)
        slope = max(float(abs(each).max()) for each in series.images) / _BRIGHTEST or 1.0
        return cls(content, slope, 0.0, _BRIGHTEST, max(white_level(series.images) / slope, 1))

    def pixels(self, image: np.ndarray) -> np.ndarray:
        values = image - self.intercept if self.intercept else abs(image)
        return np.rint(values / self.slope).clip(0, self.top).astype(np.uint16)

    def attributes(self) -> dict[str, Any]:
        """The display window, and the way back to the values.

        Classic MR images have a real-world value map, and no RescaleSlope. Few viewers read the
        former, so velocities get both, as scanners' do.
        """
        unit, item = Dataset(), Dataset()
        unit.CodeValue, unit.CodeMeaning, kind = _CONTENTS.get(self.content, _ON_DATA_SCALE)
        unit.CodingSchemeDesignator = "UCUM"
        item.add_new("RealWorldValueFirstValueMapped", "US", 0)
        item.add_new("RealWorldValueLastValueMapped", "US", self.top)
        item.RealWorldValueSlope, item.RealWorldValueIntercept = self.slope, self.intercept
        item.LUTLabel = self.content.upper()
        scaled = " on the scale of the k-space" * (self.content not in _CONTENTS)
        item.LUTExplanation = self.content.capitalize() + scaled
        item.MeasurementUnitsCodeSequence = [unit]
        found = {
            "ImageType": ["DERIVED", "PRIMARY", *kind],
            "ImageComments": "Research software, not for diagnosis",
            "WindowCenter": decimals(self.window_maximum / 2),
            "WindowWidth": decimals(self.window_maximum),
            "RealWorldValueMappingSequence": [item],
        }
        if self.content != "velocity":
            return found
        return found | {
            "ImageComments": f"{found['ImageComments']}; {NO_BACKGROUND}",
            "RescaleSlope": decimals(self.slope),
            "RescaleIntercept": decimals(self.intercept),
            "RescaleType": VELOCITY_UNIT,
            "WindowCenter": decimals(0),
            "WindowWidth": decimals(max(2 * self.window_maximum, 1)),
        }
