"""The containers: twix as the scanner lays it out, stored messages, and what is no raw data."""

import struct
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import twixtools

import mri_kfcs
from mri_kfcs import read, read_images
from mri_kfcs.errors import InputError, MissingExtraError
from mri_kfcs.io.raw.readouts import ismrmrd
from mri_kfcs.io.writing import write_scan
from tests.io.raw.scanner import AXIAL, brightest, described, grid, messages, signal
from tests.io.saving import lines, readout
from tests.support import distance, kspace_of, noise

pytestmark = pytest.mark.usefixtures("here")
KSPACE = noise(0, 2, 1, 6, 8)


def block(data, flags=(), since=0, **counters):
    made = twixtools.mdb.Mdb_local(np.ascontiguousarray(data, np.complex64))
    made.mdh.CenterCol, made.mdh.CenterLin, made.mdh.CenterPar = data.shape[1] // 2, 4, 2
    made.mdh.SliceData.Quaternion[0], made.mdh.PMUTimeStamp = 1, since
    for name, value in counters.items():
        setattr(made.mdh.Counter, name, value)
    for flag in flags:
        made.add_flag(flag)
    return made


def measurement(blocks, *entries):
    usual = (
        "sKSpace.lBaseResolution = 8",
        "sKSpace.lPhaseEncodingLines = 8",
        "sRXSPEC.alDwellTime[0] = 2000",
        "sSliceArray.asSlice[0].dReadoutFOV = 80",
        "sSliceArray.asSlice[0].dPhaseFOV = 80",
        "sSliceArray.asSlice[0].dThickness = 40",
    )
    text = "\n".join(["### ASCCONV BEGIN ###", *usual, *entries, "### ASCCONV END ###\n"]).encode()
    section = b"MeasYaps\0" + struct.pack("<I", len(text)) + text
    size = -(-(8 + len(section)) // 32) * 32
    opening = (struct.pack("<II", size, 1) + section).ljust(size, b"\0")
    return {"hdr_str": np.frombuffer(opening, "S1"), "mdb": blocks}


def twix(*measurements, **options):
    with warnings.catch_warnings(action="ignore"):
        twixtools.write_twix(list(measurements), "a.dat")
    return read("a.dat", **options)


@pytest.mark.parametrize(
    ("entry", "microseconds"),
    [
        ('tProtocolName = "AdjCoilSens"', 5),
        ('tProtocolName = "AdjQuietCoilSens"', 4),
        ('sProtConsistencyInfo.tBaselineString = "NXVA30A_1"', 5),
        ('tProtocolName = "other"', 60),
    ],
)
def test_twix_noise_has_the_dwell_time_of_its_adjustment(entry, microseconds):
    samples = noise(1, 1, 128)
    adjustment = measurement([block(samples, ["NOISEADJSCAN"])], entry)
    scan = twix(adjustment, measurement([block(np.ones((1, 16)), Lin=4)]))
    assert distance(scan.noise, samples * np.sqrt(microseconds / 2 / 0.793)) < 1e-6


def test_a_twix_slab_has_its_spot_in_place():
    # With no rotation, the scanner's phase, readout and slice run along x, y and z.
    kspace = signal(-grid((16, 8, 4), (160, 80, 40)), {(20, -30, 10): 1}, 5)
    blocks = [block(kspace[None, z, y], Lin=y, Par=z) for z, y in np.ndindex(4, 8)]
    scan = twix(measurement(blocks, "sKSpace.ucDimension = 0x4", "sKSpace.lPartitions = 4"))
    np.testing.assert_allclose(brightest(scan), (-30, 20, 10), atol=1e-3)


@pytest.mark.parametrize(("method", "frames"), [(8, 7), (2, 5)])
def test_twix_is_gated_only_if_its_method_says_so(method, frames):
    blocks = [block(np.ones((1, 16)), since=60 * t, Lin=y, Phs=t) for y, t in np.ndindex(8, 5)]
    physiology = {"lMethod1": method, "lSignal1": 2, "lRetroGatedImages": 7}
    entries = (f"sPhysioImaging.{name} = {value}" for name, value in physiology.items())
    assert twix(measurement(blocks, *entries)).frames == frames


@pytest.mark.parametrize("labelled", [True, False])
def test_pulseq_twix_goes_by_its_readouts(labelled):
    blocks = [block(np.ones((1, 12)), Lin=y * labelled) for y in range(12)]
    for each in blocks:
        each.mdh.CenterLin = 0
    scan = measurement(
        blocks, 'tSequenceFileName = "%CustomerSeq%/pulseq"', "sKSpace.ucDimension = 4"
    )
    if labelled:
        assert twix(scan).load_frame(0, 0).mask.tolist() == [[True] * 12] * 12
    else:
        with pytest.raises(InputError, match="give --trajectory"):
            twix(scan)


def test_messages_that_the_ismrmrd_package_stored_are_read():
    scan = mri_kfcs.Scan.from_arrays(KSPACE)
    write_scan(scan, "a.h5")
    with ismrmrd.Dataset("a.h5", mode="r") as file:
        header = ismrmrd.xsd.CreateFromDocument(file.read_xml_header())
    with Path("stream").open("wb") as stream, ismrmrd.ProtocolSerializer(stream) as writer:
        for message in (ismrmrd.ConfigFile("default.xml"), header, *lines(KSPACE)):
            writer.serialize(message)
    found = read("stream")
    assert np.array_equal(kspace_of(found), KSPACE)
    assert not (found.geometry.is_sized or found.geometry.triggered)


WHOLE = messages(described((8, 6)), lines(KSPACE))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (WHOLE[:-30], "cut off"),
        (WHOLE + WHOLE, "one scan a file"),
        (b"yardl\1\0\0\0", "MRD version 2"),
        (messages(described((8, 6)), [readout(KSPACE[0, :, 0], flags=[54])]), "compressed"),
    ],
    ids=["cut off", "two scans", "version 2", "compressed"],
)
def test_other_messages_are_refused_by_name(content, cause):
    Path("a.mrd").write_bytes(content)
    with pytest.raises(InputError, match=f"a.mrd: .*{cause}"):
        read("a.mrd")


def test_a_clients_image_file_is_read_as_images():
    images = np.random.default_rng(0).integers(0, 4096, (2, 3, 6, 8)).astype(np.int16)
    with ismrmrd.Dataset("out.h5", "2026-01-01") as file:
        file.write_xml_header(described((8, 6)))
        for t, z in np.ndindex(3, 2):
            place = {"position": (0, 0, 7 * z), "field_of_view": (16, 18, 5), **AXIAL}
            file.append_image("image_1", ismrmrd.Image.from_array(images[z, t], slice=z, **place))
    series = read_images("out.h5")
    assert np.array_equal(series.images, images) and series.geometry.voxel_size == (2, 3, 7)
    with pytest.raises(InputError, match="MRD images, not k-space"):
        read("out.h5")


def test_a_broken_h5py_is_not_blamed_on_the_scan(raw, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(MissingExtraError, match="h5py, which cannot be imported"):
        read(raw)


def test_our_files_keep_their_sets():
    scan = mri_kfcs.simulate(mri_kfcs.phantom((16, 16), 2, flow=100), acceleration=1, coils=1)
    write_scan(scan, "a.h5")
    found = read("a.h5")
    assert found.geometry.labels == scan.geometry.labels and not found.details["warnings"]
