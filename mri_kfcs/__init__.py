"""Dynamic MRI from undersampled k-space, with Kalman-filtered compressed sensing.

>>> scan = mri_kfcs.read("scan.h5")
>>> cine = mri_kfcs.reconstruct(scan)
>>> mri_kfcs.write(cine, "cine.nii.gz")

The names in ``__all__`` are the public interface. Each loads on first use, so that importing the
package costs nothing.
"""

from __future__ import annotations

from importlib import import_module
from typing import Any

__version__ = "0.4.0"

_HOMES = {
    "ChangeDetector": "filters.kfcs.detectors",
    "Estimate": "filters.base",
    "Frame": "data",
    "FrameFilter": "pipeline.frame",
    "FrameResult": "pipeline.results",
    "Geometry": "data",
    "ImageSeries": "data",
    "InnovationTest": "filters.kfcs.detectors",
    "KFCS": "filters.kfcs.composition",
    "KfcsError": "errors",
    "MotionCompensation": "filters.kfcs.compensation",
    "Prediction": "filters.kfcs.predictors",
    "Predictor": "filters.kfcs.predictors",
    "Prior": "filters.kfcs.priors",
    "ReadOptions": "options.reading",
    "Reconstruction": "pipeline.results",
    "Sampling": "simulation.sampling",
    "Scan": "data",
    "Settings": "options.settings",
    "WaveletSparsity": "filters.kfcs.priors",
    "coil_maps": "pipeline.api",
    "compare": "pipeline.api",
    "phantom": "simulation.heart",
    "read": "io",
    "read_images": "io",
    "reconstruct": "pipeline.api",
    "simulate": "pipeline.api",
    "validate": "validation.api",
    "velocity": "pipeline.api",
    "write": "io",
}
__all__ = list(_HOMES)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
