"""The methods that KF-CS is compared with."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle

import numpy as np

from mri_kfcs.data import Frame
from mri_kfcs.filters.base import Estimate, Extras, Measurement, image_level, relative_misfit
from mri_kfcs.filters.gridding import SharedViews
from mri_kfcs.operators import NonCartesianEncoding, WaveletBasis, encoding_of
from mri_kfcs.operators.encoding import CoilMaps
from mri_kfcs.options.settings import Settings
from mri_kfcs.solvers.base import NormalEquations, length
from mri_kfcs.solvers.cg import conjugate_gradients
from mri_kfcs.solvers.sparse import SOLVERS

# The most frames that a non-Cartesian sliding window holds: streaks against temporal blur.
_LONGEST_WINDOW = 8
# λ of per-frame CS in σ. Real images are not sparse, so the best value lies well under the noise.
_CS_THRESHOLD = 0.3
# SENSE's least Tikhonov weight. It stands for errors of the maps, which remain without noise.
_LEAST_TIKHONOV = 0.002
_SENSE_ITERATIONS = 30


class ZeroFilled:
    """The zero-filled or gridding reconstruction: H'y, with density compensation.

    It is an ``Estimator``, and the base of the others here. None of them predicts, so their
    innovation is what the last image leaves unexplained of the new samples.

    Args:
        grid: (y, x) of the images.
        settings: With their thresholds normalised.
        extras: Unused: no baseline has a support map or error bars.
    """

    def __init__(self, grid: tuple[int, int], settings: Settings, extras: Extras) -> None:
        self._settings = settings
        self._image = np.zeros(grid, np.complex64)
        self._support_size = 0

    def step(self, measurement: Measurement) -> Estimate:
        """Reconstruct the next frame, as a complex image (y, x)."""
        innovation = relative_misfit(measurement, self._image)
        self._image = self._reconstruct(measurement)
        return Estimate(self._image, self._support_size, innovation)

    def levels(self) -> dict[str, float]:
        """Give the thresholds in use, by their settings' names."""
        return {}

    def _reconstruct(self, measurement: Measurement) -> np.ndarray:
        operator = measurement.operator
        return _unmixed(operator.grid_image(measurement.values), operator.maps)


def _unmixed(image: np.ndarray, maps: CoilMaps) -> np.ndarray:
    """Part the pixels that phase wrap lays on each other, by least squares over the coils.

    H'y alone gives each of the two a share of the other's signal, which would count twice.
    """
    if not (margin := maps.margin):
        return image
    rows = np.arange(len(image))
    outer = np.r_[rows[:margin], rows[-margin:]]
    inner = np.r_[rows[-2 * margin : -margin], rows[margin : 2 * margin]]
    overlap = (maps.values[:, inner].conj() * maps.values[:, outer]).sum(axis=0)
    apart = np.maximum(1 - abs(overlap) ** 2, _LEAST_TIKHONOV)
    image = image.copy()
    image[outer] = (image[outer] - overlap.conj() * image[inner]) / apart
    image[inner] -= overlap * image[outer]
    return image


class ViewSharing(ZeroFilled):
    """View sharing: each missing sample takes its newest value. Non-Cartesian: a sliding window."""

    def __init__(self, grid: tuple[int, int], settings: Settings, extras: Extras) -> None:
        super().__init__(grid, settings, extras)
        self._views = SharedViews(_LONGEST_WINDOW)

    def _reconstruct(self, measurement: Measurement) -> np.ndarray:
        operator = measurement.operator
        values = measurement.values.reshape(operator.coils, 1, -1)
        if isinstance(operator, NonCartesianEncoding):
            self._views.add(operator.as_frame(values))
        else:
            kspace = np.zeros(operator.maps.fov_shape, np.complex64)
            kspace[:, operator.mask] = values[:, 0]
            self._views.add(Frame(kspace, operator.mask))
        # About one sample a pixel is enough; older frames would only blur.
        shared = self._views.frame(max(round(operator.shape[1] / values.shape[2]), 1))
        joint = encoding_of(operator.maps, shared)
        return super()._reconstruct(Measurement(joint, joint.select(shared.kspace)))


class Sense(ZeroFilled):
    """CG-SENSE of each frame alone, with Tikhonov regularisation: min ‖y − H z‖² + λ‖z‖².

    λ is the noise's variance over the image's power, as in a Wiener filter. That would dim a
    noisy frame, so the solution is scaled to fit the samples best.
    """

    def _reconstruct(self, measurement: Measurement) -> np.ndarray:
        operator = measurement.operator
        weight = max((measurement.noise_std / image_level(measurement)) ** 2, _LEAST_TIKHONOV)
        image = conjugate_gradients(
            lambda image: operator.gram(image) + weight * image,
            operator.rmatvec(measurement.values),
            iterations=self._settings.iterations or _SENSE_ITERATIONS,
            tolerance=1e-4,
        ).x
        fitted = operator.matvec(image.ravel())
        scale = float(np.vdot(fitted, measurement.values).real) / (length(fitted) ** 2 or 1.0)
        return np.asarray(scale * image.reshape(self._image.shape))


class FrameCS(ZeroFilled):
    """ℓ₁-wavelet CS-SENSE of each frame alone: min ½‖y − H Φ x‖² + λ‖x‖₁.

    The method is Lustig et al.'s Sparse MRI (Magn Reson Med 58, 2007).
    """

    def __init__(self, grid: tuple[int, int], settings: Settings, extras: Extras) -> None:
        super().__init__(grid, settings, extras)
        self._threshold = 0.0
        shifts = (0, 0), (63, 63), (21, 42), (42, 21)
        self._bases = [WaveletBasis(grid, settings.wavelet, settings.levels, [s]) for s in shifts]

    def _reconstruct(self, measurement: Measurement) -> np.ndarray:
        given = self._settings.cs_threshold
        self._threshold = _CS_THRESHOLD * measurement.noise_std if given is None else given
        basis, coefficients = image_cs(measurement, self._bases, self._threshold, self._settings)
        self._support_size = int(np.count_nonzero(coefficients))
        return np.asarray((basis @ coefficients).reshape(basis.grid))

    def levels(self) -> dict[str, float]:
        """Give λ as it was last used."""
        return {"cs_threshold": self._threshold}


# λ comes down in stages from this level, since a small λ alone converges very slowly.
_FIRST_THRESHOLD = 0.1
_STAGES = 9
_ITERATIONS = 12


def image_cs(
    measurement: Measurement, bases: Sequence[WaveletBasis], threshold: float, settings: Settings
) -> tuple[WaveletBasis, np.ndarray]:
    """Solve min ½‖y − H Φ x‖² + λ‖x‖₁ for one frame, as λ comes down in stages.

    Args:
        measurement: H and y, normalised.
        bases: The stages take these in turn, which removes blockiness.
        threshold: The last λ, on the normalised scale.
        settings: They give the solver and its iterations.

    Returns:
        The last stage's basis, and its flat coefficients x.
    """
    operator = measurement.operator
    # Columns are scaled to at most unit length, or a radial centre would dictate a tiny step.
    shrunk = 1 / np.sqrt(np.maximum(bases[0].gains(operator.density), 1)).ravel()
    back, image = (
        operator.rmatvec(measurement.values),
        operator.grid_image(measurement.values).ravel(),
    )
    norm = operator.norm_bound
    levels = np.geomspace(max(_FIRST_THRESHOLD, threshold), max(threshold, 1e-9), _STAGES).tolist()
    for stage, (level, basis) in enumerate(zip(levels, cycle(bases)), 1):

        def gram(x: np.ndarray, basis: WaveletBasis = basis) -> np.ndarray:
            return np.asarray(basis.rmatvec(operator.gram(basis.matvec(x * shrunk))) * shrunk)

        norm = NormalEquations(gram, back, norm).bound()
        problem = NormalEquations(gram, basis.rmatvec(back) * shrunk, norm)
        solve = SOLVERS[settings.solver if stage == _STAGES else "bpdn"]
        start, iterations = basis.rmatvec(image) / shrunk, settings.iterations or _ITERATIONS
        coefficients = solve(problem, level * shrunk, start, iterations, 1e-4).x * shrunk
        image = basis.matvec(coefficients)
    return basis, coefficients
