"""What a raw file's header says about its encoding. Nothing about the patient is kept."""

from __future__ import annotations

import math
from dataclasses import dataclass
from xml.etree import ElementTree

from mri_kfcs.errors import InputError

# The share of the sampled bandwidth that carries noise, where the header does not say.
DEFAULT_NOISE_BANDWIDTH = 0.793
# With a pilot tone, so many samples at the start and at the end of a readout are spoilt.
_PILOT_TONE_SAMPLES = 3, 1


@dataclass(frozen=True, kw_only=True)
class Protocol:
    """Pairs are (x, y), lengths millimetres, times seconds. Zero or None: not stated."""

    encoded: tuple[int, int]
    recon: tuple[int, int] = (0, 0)
    encoded_fov: tuple[float, float] = (0.0, 0.0)
    recon_fov: tuple[float, float] = (0.0, 0.0)
    thickness: float = 0.0
    centre_line: int | None = None
    trajectory: str = "cartesian"
    partitions: int = 1
    repetition_time: float = 0.0
    frames: int = 0
    noise_bandwidth: float = DEFAULT_NOISE_BANDWIDTH
    spoilt_samples: tuple[int, int] = (0, 0)  # at the start and at the end of each readout

    def check_supported(self, source: str) -> None:
        if self.trajectory == "epi":
            raise InputError(
                f"{source}: EPI is not supported; give Cartesian, radial or spiral data"
            )
        if self.partitions > 1:
            raise three_dimensional(source)


def three_dimensional(source: str) -> InputError:
    return InputError(f"{source}: 3-D encoding is not supported; give a scan of 2-D slices")


def parse_header(source: str, document: bytes | str) -> Protocol:
    """Read an ISMRMRD header. The ismrmrd package's parser refuses those of many real files."""
    text = document if isinstance(document, str) else bytes(document).decode("utf-8", "replace")
    try:
        if "<!DOCTYPE" in text:
            raise ValueError("it declares a document type")
        return _protocol(ElementTree.fromstring(text.strip("\0\ufeff \t\r\n")))
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(
            f"{source}: its ISMRMRD header cannot be read ({error}); convert the scan again"
        ) from error


def _protocol(root: ElementTree.Element) -> Protocol:
    def text(path: str, parent: ElementTree.Element = root) -> str:
        return parent.findtext("/".join("{*}" + step for step in path.split("/")), "").strip()

    def number(path: str) -> float:
        try:
            value = float(text(path) or 0)
        except ValueError:
            value = -1
        if not (value == 0 or 1e-6 <= value <= 1e9):
            raise ValueError(f"{path} is no sensible number")
        return value

    def pair(path: str) -> tuple[float, float]:
        return number(f"encoding/{path}/x"), number(f"encoding/{path}/y")

    def count(counter: str) -> int:
        return int(number(f"encoding/encodingLimits/{counter}/maximum")) + 1

    (nx, ny), (recon_x, recon_y) = pair("encodedSpace/matrixSize"), pair("reconSpace/matrixSize")
    if min(nx, ny) < 1:
        raise ValueError("it gives no encoded matrix size")
    centre = "encoding/encodingLimits/kspace_encoding_step_1/center"
    parameters = root.iterfind("{*}userParameters/{*}userParameterLong")
    pilot_tone = any((text("name", p), text("value", p)) == ("PilotTone", "1") for p in parameters)
    frames = math.prod(map(count, ("phase", "repetition")))
    return Protocol(
        encoded=(int(nx), int(ny)),
        recon=(int(recon_x), int(recon_y)),
        encoded_fov=pair("encodedSpace/fieldOfView_mm"),
        recon_fov=pair("reconSpace/fieldOfView_mm"),
        thickness=number("encoding/encodedSpace/fieldOfView_mm/z"),
        centre_line=int(number(centre)) or None,
        trajectory=text("encoding/trajectory").lower() or "cartesian",
        partitions=int(number("encoding/encodedSpace/matrixSize/z")),
        repetition_time=number("sequenceParameters/TR") / 1000,
        frames=frames if frames > 1 else 0,
        noise_bandwidth=number("acquisitionSystemInformation/relativeReceiverNoiseBandwidth")
        or DEFAULT_NOISE_BANDWIDTH,
        spoilt_samples=_PILOT_TONE_SAMPLES if pilot_tone else (0, 0),
    )
