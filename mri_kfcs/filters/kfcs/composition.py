"""The default method as the parts that a researcher can exchange."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mri_kfcs.errors import SettingsError
from mri_kfcs.filters.kfcs.compensation import MotionCompensation
from mri_kfcs.filters.kfcs.detectors import ChangeDetector, InnovationTest
from mri_kfcs.filters.kfcs.phase import smooth_phase
from mri_kfcs.filters.kfcs.predictors import Prediction, Predictor
from mri_kfcs.filters.kfcs.priors import UNBOUNDED, GaussianPrior, Prior, WaveletSparsity
from mri_kfcs.filters.kfcs.tuning import Tuning, checked, with_tuning
from mri_kfcs.filters.kfcs.update import Fit

_KINDS = {"predictor": Predictor, "prior": Prior, "detector": ChangeDetector}


@dataclass(frozen=True, kw_only=True, eq=False)
class KFCS:
    """The default method, with parts that you can exchange. Give it as a ``method``.

    It holds no state, so one instance serves any number of scans.

    Attributes:
        predictor: A :class:`Predictor`; by default :class:`MotionCompensation`.
        prior: A :class:`Prior`; by default :class:`WaveletSparsity`.
        detector: A :class:`ChangeDetector`; by default :class:`InnovationTest`.
        tuning: Values for the preset's constants, by their names in
            ``mri_kfcs/filters/kfcs/tuning.py``, which gives each one's unit.

    >>> cine = reconstruct(scan, method=KFCS(predictor=Predictor(), tuning={"passes": (5, 5)}))
    """

    predictor: Predictor = field(default_factory=MotionCompensation)
    prior: Prior = field(default_factory=WaveletSparsity)
    detector: ChangeDetector = field(default_factory=InnovationTest)
    tuning: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, kind in {**_KINDS, "tuning": Mapping}.items():
            if not isinstance(part := getattr(self, name), kind):
                raise SettingsError(
                    f"{name} cannot be {part!r:.60}; give an instance of a {kind.__name__}"
                )
        object.__setattr__(self, "tuning", checked(self.tuning))


def departures(method: KFCS) -> dict[str, Any]:
    """Give, for the report, the tuning and the class of each part that is not the default one."""
    usual = KFCS()
    kinds = {name: type(getattr(method, name)) for name in _KINDS}
    found = {n: k.__name__ for n, k in kinds.items() if k is not type(getattr(usual, n))}
    return found | ({"tuning": dict(method.tuning)} if method.tuning else {})


def checked_prediction(prediction: Any, grid: tuple[int, ...], tuning: Tuning) -> Prediction:
    """Give a predictor's answer with a phase and in single precision, or refuse it.

    Its images must have the shape ``grid`` (y, x).
    """
    if not isinstance(prediction, Prediction):
        raise SettingsError(f"the predictor gave {type(prediction).__name__}; return a Prediction")
    image, phase = _checked_image(prediction.image, grid, "predictor"), prediction.phase
    phase = smooth_phase(image, tuning.phase_width) if phase is None else phase
    return replace(prediction, image=image, phase=_checked_image(phase, grid, "predictor"))


def with_spatial_prior(prior: Prior, fit: Fit, belief: GaussianPrior) -> GaussianPrior:
    """Add to an update's ``gaussian`` what the spatial ``prior`` says of the fit's image so far.

    That is whether the wavelet coefficients are drawn towards zero, and any Gaussian on the pixels.
    """
    belief = belief if prior.sparse else replace(belief, slack=UNBOUNDED)
    if type(prior).gaussian is Prior.gaussian:
        return belief
    if (gaussian := prior.gaussian(fit.image, fit.data.noise_std)) is None:
        return belief
    grid = fit.basis.grid
    mean, variance = _checked_image(gaussian[0], grid, "prior"), np.asarray(gaussian[1], np.float32)
    if variance.shape not in ((), grid) or not (variance > 0).all():
        raise SettingsError(f"the prior's variance must be above zero, and one number or {grid}")
    return replace(belief, pixels=(mean, variance))


def tuned_parts(method: KFCS, tuning: Tuning) -> KFCS:
    """Give the method with these constants in its built-in parts."""
    return replace(method, **{name: with_tuning(getattr(method, name), tuning) for name in _KINDS})


def _checked_image(image: Any, grid: tuple[int, ...], part: str) -> np.ndarray:
    if np.shape(image) != grid:
        raise SettingsError(f"the {part} gave an image of shape {np.shape(image)}; return {grid}")
    return np.ascontiguousarray(image, np.complex64)
