"""The vendors' files in batch and in the viewer, damaged, and of kinds that cannot be read."""

import os
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest

from mri_kfcs import read
from mri_kfcs.batch.discovery import find_entries
from mri_kfcs.batch.plan import plan_tasks
from mri_kfcs.batch.state import fingerprint_of
from mri_kfcs.errors import InputError
from mri_kfcs.viewer.content.opening import open_file
from tests.io.raw.scanner import described, opened, spokes
from tests.io.raw.test_files import block, measurement, twix
from tests.io.saving import readout
from tests.io.test_damage import ROUNDS, damaged
from tests.io.vendors.gyroscan import export
from tests.io.vendors.paravision import measure
from tests.io.vendors.sequences import gradient_echo

pytestmark = pytest.mark.usefixtures("here")


def plan(*inputs):
    return plan_tasks(find_entries(inputs, Path("out"), []), Path("out"), {}, ".nii", False)


def test_batch_finds_each_scan_of_a_study_once():
    for name in ("study/mouse.1/10", "study/mouse.1/2"):
        measure(name)
    Path("study/mouse.1/2/AdjRefgProfiles.dat").write_text("no scan")
    export("study/raw_001")
    Path("study/P12345.7").write_bytes(bytes(100))
    found = ["P12345.7", "raw_001", "mouse.1/2", "mouse.1/10"]
    assert [task.stem for task in plan("study")] == found
    for inputs in (["study/mouse.1/2"], ["study/mouse.1/2/fid"], ["study/*/2/[fam][ice]*"]):
        assert [task.entry.path for task in plan(*inputs)] == [Path("study/mouse.1/2").absolute()]
    assert len(plan("study/raw_001.list", "study/raw_001.data")) == 1


@pytest.mark.parametrize("changed", ["5/method", "raw_001.list", "scan.seq"])
def test_batch_notices_a_change_in_any_file_of_a_scan(changed):
    (task,) = plan(str(SCANS[changed]()))
    before = fingerprint_of(task)
    os.utime(changed, (1, 1))
    assert fingerprint_of(task) != before


def test_the_viewer_names_a_bruker_scan_by_its_folder():
    dataset = open_file(str(measure(frames=2) / "fid"))
    assert dataset.is_scan and dataset.path.name == "5" and dataset.times == [0, 1]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("P12345.7", struct.pack("<f", 28.002) + bytes(200), "GE's P-files.*ISMRMRD"),
        ("renamed", struct.pack("<f", 20.006) + bytes(30) + b"GE_MED_NMR", "GE's P-files"),
        ("scan.raw", bytes(600), r"Philips \.raw.*\.list"),
        ("scan.sin", b" 01 00 00: scan_name", r"Philips \.raw"),
        ("2dseq", bytes(64), "holds images"),
        ("gre.seq", b"# Pulseq sequence file", "--sequence"),
    ],
)
def test_other_vendors_files_are_named(name, content, words):
    Path(name).write_bytes(content)
    with pytest.raises(InputError, match=words):
        read(name)


def test_a_scan_archive_is_named():
    with h5py.File("a.h5", "w") as file:
        file["Header/DownloadMetaData.xml"] = np.zeros(9, np.uint8)
        file["Data/Acquisition/Control"] = np.zeros((20, 20), np.uint8)
    with pytest.raises(InputError, match="GE's ScanArchive"):
        read("a.h5")


def test_simultaneous_slices_are_refused_in_twix_and_ismrmrd():
    bands = "<parallelImaging><multiband><multiband_factor>2</multiband_factor></multiband>"
    document = described((8, 8)).replace("</encoding>", f"{bands}</parallelImaging></encoding>")
    with pytest.raises(InputError, match="simultaneous multi-slice"):
        opened(document, [readout(np.ones((1, 8)), line) for line in range(8)])
    blocks = [block(np.ones((1, 16)), Lin=line) for line in range(8)]
    with pytest.raises(InputError, match="simultaneous multi-slice"):
        twix(measurement(blocks, "sSliceAcceleration.lMultiBandFactor = 3"))


SCANS = {
    "5/acqp": lambda: measure(slices=(1, 0), frames=2),
    "5/method": lambda: measure(release="360.3.6", echoes=2),
    "5/fid": measure,
    "5/traj": lambda: measure(spokes=spokes(9, 16, 0.5)),
    "raw_001.list": lambda: export(card=2),
    "raw_001.data": export,
    "scan.seq": lambda: gradient_echo(range(-2, 2)).measure(),
}


@pytest.mark.parametrize("name", SCANS)
def test_a_damaged_file_gives_finite_samples_or_one_line(name):
    scan, file = SCANS[name](), Path(name)
    content, refused = file.read_bytes(), 0
    for number in range(ROUNDS):
        file.write_bytes(damaged(content, np.random.default_rng([len(content), number])))
        try:
            assert all(np.isfinite(frame.kspace).all() for frame in read(scan).frames_of(0))
        except InputError as error:
            assert str(error).startswith((f"{scan}: ", f"{name}: ")) and "\n" not in str(error)
            refused += 1
    assert refused
