"""The measurement model: from frames on the data's own scale to H, y and σ, and back."""

from __future__ import annotations

import statistics
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mri_kfcs.calibration.calibrate import Calibration
from mri_kfcs.calibration.constants import LEAST_NOISE, NOISE_FRAMES
from mri_kfcs.calibration.jsense import FittedFrame
from mri_kfcs.calibration.noise import estimate_noise_std
from mri_kfcs.calibration.shading import Shading
from mri_kfcs.data import Frame, pack, unpack
from mri_kfcs.errors import InputError
from mri_kfcs.filters.base import Estimate, Measurement
from mri_kfcs.operators import CartesianEncoding, encoding_of
from mri_kfcs.operators.cartesian import GeometricCompression
from mri_kfcs.operators.custom import CustomEncoding
from mri_kfcs.operators.encoding import CoilMaps, Encoding
from mri_kfcs.options.fields import updated
from mri_kfcs.options.settings import LEVELS, Settings
from mri_kfcs.pipeline.config import RunConfig

# Normalised quantities are kept inside this range, where their squares fit single precision.
_RANGE = 1e-6, 1e9
_ROOT_TWO = np.float32(2**0.5)


class MeasurementModel:
    """Turns frames into the measurements y = H z + noise that filters take, and their images back.

    Filters see an image whose root-mean-square value is near 1, through maps that are equally
    strong everywhere. The first frame sets the scale, and the first few set σ, unless given.

    Args:
        calibration: It has the maps, and σ if a noise scan has told it.
        config: What the caller has chosen.
        coil_loss: If given, frames of whole lines get geometric coil compression, which gives up
            this share of the maps' energy.

    Attributes:
        grid: (y, x) of the filters' image, with any rows of phase wrap beyond the FOV.
    """

    def __init__(
        self, calibration: Calibration, config: RunConfig, coil_loss: float | None = None
    ) -> None:
        self._calibration = calibration
        self._shading = Shading(calibration.maps, calibration.mix)
        self._config = config
        self.grid: tuple[int, int] = self._shading.even.values.shape[1:]
        self._known_noise = config.settings.noise_std or calibration.noise_std
        self._noise_levels: list[float] = []
        # The root-mean-square sample of a fully sampled frame, summed over the coils.
        self._scale: float | None = None
        self._operator_gain: float | None = None
        self._coil_loss = (
            coil_loss if coil_loss is None or config.settings.virtual_coils != 0 else 0
        )
        # That of the maps in use once a frame has needed it, and that of the next maps.
        self._compression: GeometricCompression | None = None
        self._prepared: dict[CoilMaps, GeometricCompression] = {}

    def measure(self, frame: Frame) -> Measurement | None:
        """Give H, y and σ of a frame in the calibration's coils. None if it has no data."""
        if not frame.samples:
            return None
        operator, values = self._encoded(frame)
        peak = float(_peak(values))
        if not np.isfinite(peak):
            raise InputError("a frame holds NaN or infinity; replace them (by zero, if unmeasured)")
        if not peak:
            return None
        operator = self._wrapped(operator, frame)
        if self._scale is None:
            power = abs(values.reshape(operator.coils, -1) / np.float64(peak)) ** 2
            own = peak * float(
                np.sqrt((power / operator.sample_density()).sum() / operator.shape[1])
            )
            given = self._config.settings.signal_scale
            self._scale = given * self._gain if given else own
        if self._known_noise is None and len(self._noise_levels) < NOISE_FRAMES:
            self._noise_levels.append(max(estimate_noise_std(frame), LEAST_NOISE * self._scale))
        values = (values * (1 / self._scale)).astype(np.complex64, copy=False)
        return Measurement(operator, values, float(np.clip(self.noise_std / self._scale, *_RANGE)))

    def expected(self, frame: Frame, image: np.ndarray) -> np.ndarray:
        """Give the samples (coil, readout, sample) of a filter's image, on the data's own scale.

        They lie on the readouts of a frame that has been measured: its whole lines, if Cartesian.
        """
        sampling = (
            frame if frame.mask is None else replace(frame, mask=np.asarray(frame.mask.any(axis=1)))
        )
        values = encoding_of(self.maps, sampling).matvec(image.ravel())
        return values.reshape(len(frame.kspace), -1, frame.kspace.shape[2]) * np.float32(
            self._scale or 0
        )

    def measure_again(self, fitted: FittedFrame | None) -> Measurement | None:
        """Measure a frame that was held, with the maps as they are now. None stays None."""
        return self.measure(unpack(fitted.packed)) if fitted else None

    @property
    def maps(self) -> CoilMaps:
        """The maps that methods see, whose root sum of squares is 1 wherever it is not 0."""
        return self._shading.even

    @maps.setter
    def maps(self, maps: CoilMaps) -> None:
        if maps is not self.maps:
            self._shading.use(maps)
            self._compression = self._prepared.pop(maps, None)

    def prepare(self, maps: CoilMaps) -> None:
        """Do ahead, in any thread, what the first frame with these maps would have to."""
        if self._compression:
            self._prepared = {maps: GeometricCompression(maps, self._coil_loss or 0)}

    def fitted(self, frame: Frame, image: np.ndarray) -> FittedFrame:
        """Pair a measured frame with a filter's normalised image (y, x), for refining the maps."""
        assert self._scale is not None
        return FittedFrame(pack(replace(frame, calibration=None)), image, self._scale)

    def settings(self) -> Settings:
        """Give the settings with their thresholds normalised, once a frame has been measured."""
        assert self._scale is not None
        given = {name: getattr(self._config.settings, name) for name in LEVELS}
        normalised = {n: min(v / self._unit(n), _RANGE[1]) for n, v in given.items() if v}
        return updated(self._config.settings, normalised)

    def restore(self, estimate: Estimate) -> Estimate:
        """Bring a filter's estimate to the data's own scale, and to the grid of the given maps."""
        unit, shading = np.float32(self._unit("image")), self._shading
        image = shading.image(estimate.image, unit)
        if not np.isfinite(_peak(image) * _ROOT_TWO):
            own = "the parts of your own" if self._config.custom() else "any levels given"
            raise InputError(f"a frame overflows; check for corrupt samples, and {own}")
        if self._config.extras.model:
            whole = estimate.image * np.float32(self._unit("noise_std"))
            estimate = ModelledEstimate(
                **vars(estimate), whole_image=whole, maps=self.maps, calibration=self._calibration
            )
        deviation, support = estimate.uncertainty, estimate.support
        return replace(
            estimate,
            image=image,
            uncertainty=None if deviation is None else shading.deviation(deviation) * unit,
            support=None if support is None else shading.support(support),
        )

    def estimated(self, levels: dict[str, float]) -> dict[str, Any]:
        """Give the scale, σ and a filter's normalised ``levels``, all on the data's own scale."""
        own = {"signal_scale": self._unit("image"), "noise_std": self.noise_std}
        return own | {name: value * self._unit(name) for name, value in levels.items()}

    @property
    def noise_std(self) -> float:
        """σ of one sample, on the data's own scale."""
        return self._known_noise or float(statistics.median(self._noise_levels or [0]))

    @property
    def _gain(self) -> float:
        return self._shading.gain * (self._operator_gain or 1.0)

    def _unit(self, name: str) -> float:
        """Noise is on the scale of k-space; all else is on the image's."""
        return (self._scale or 0.0) / (1 if name == "noise_std" else self._gain)

    def _encoded(self, frame: Frame) -> tuple[Encoding, np.ndarray]:
        """The frame's H and y."""
        maps, points = self.maps, frame.trajectory
        if points is not None and maps.margin:
            raise InputError("a second set of maps is for Cartesian scans; give only the first")
        if points is not None and frame.kspace.shape == (len(maps.values), *points.shape[:-1]):
            return encoding_of(maps, frame), frame.kspace.ravel()
        if frame.mask is not None and frame.kspace.shape == maps.fov_shape:
            lines = np.asarray(frame.mask.any(axis=1))
            if self._coil_loss is not None and frame.mask[lines].all():
                self._compression = self._compression or GeometricCompression(maps, self._coil_loss)
                return self._compression.encoded(frame.kspace, lines)
            operator = CartesianEncoding(maps, frame.mask)
            return operator, operator.select(frame.kspace)
        raise InputError(
            f"a frame of shape {frame.kspace.shape} does not fit maps of shape "
            f"{maps.fov_shape}; give (coil, y, x) with a mask, or a trajectory to match"
        )

    def _wrapped(self, plain: Encoding, frame: Frame) -> Encoding:
        """The user's operator for this frame, scaled so that it is about as strong as ours."""
        if self._config.operator is None:
            return plain
        try:
            made = self._config.operator(plain, frame)
        except ValueError as error:
            error.add_note(f"H takes images of the shape H.dims = {plain.dims} to {plain.dimsd}.")
            raise
        if made is plain and self._operator_gain in (None, 1.0):
            self._operator_gain = 1.0
            return plain
        self._operator_gain = self._operator_gain or CustomEncoding(made, plain).checked_gain()
        return CustomEncoding(made, plain, 1 / self._operator_gain)


def _peak(values: np.ndarray) -> np.floating:
    """The largest size of a real or an imaginary part; NaN if there is one."""
    parts = values.view(values.real.dtype)
    return np.maximum(parts.max(), -parts.min())


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelledEstimate(Estimate):
    """An estimate with the coil maps that it was made through, so that it predicts samples.

    The image that a user gets cannot: phase wrap is folded into it, it is cropped to the FOV, and
    the maps have gone on learning since they were first estimated.

    Attributes:
        whole_image: (y, x) on the grid of ``maps``, through which it gives the data's own scale.
        maps: In the coils that the ``calibration`` mixes.
        calibration: The one that its frame passed through.
    """

    whole_image: np.ndarray
    maps: CoilMaps
    calibration: Calibration

    def predicted(self, frame: Frame, factor: np.ndarray | float = 1.0) -> np.ndarray:
        """Predict samples (coil, sample) in the mixed coils, from the image times ``factor`` (y,
        x).

        They lie where the receiver's own ``frame`` has its samples.
        """
        operator = encoding_of(self.maps, self.calibration.on_true_trajectory(frame))
        values = operator.matvec((self.whole_image * factor).ravel())
        return np.asarray(values).reshape(operator.coils, -1)
