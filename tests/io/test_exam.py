"""DICOM that holds an exam together: its identity, its sequence, its times and its way up."""

import hashlib
import itertools
import pickle
import subprocess
from pathlib import Path

import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from mri_kfcs import Geometry, ImageSeries, KfcsError, read, read_images, write
from mri_kfcs.io.images.pseudonyms import KEY_VARIABLE
from mri_kfcs.io.upright import Turn
from tests.io.raw.scanner import AXIAL, described, opened
from tests.io.saving import PATIENT, lines, save_twix
from tests.io.vendors.paravision import jcamp, measure
from tests.support import distance, needs_program, noise

pytestmark = pytest.mark.usefixtures("here")
KSPACE = noise(0, 4, 1, 6, 8)
SHARED = "PatientID", "StudyInstanceUID", "FrameOfReferenceUID"
SECRETS = PATIENT, "P4711", "19700203", "1.2.3.44", "1.2.3.55", "20240506", "A-99"
NUMBERS = itertools.count()


def document(patient="P4711", study="1.2.3.44", frame="1.2.3.55", scan=7):
    text = described((8, 6), vendor="SIEMENS").replace(
        "</subjectInformation>",
        f"<patientID>{patient}</patientID><patientBirthdate>1970-02-03</patientBirthdate>"
        "</subjectInformation><studyInformation><studyDate>2024-05-06</studyDate>"
        "<studyTime>09:10:11</studyTime><accessionNumber>A-99</accessionNumber>"
        f"<studyInstanceUID>{study}</studyInstanceUID></studyInformation>"
        f"<measurementInformation><measurementID>{scan}</measurementID>"
        "<patientPosition>FFS</patientPosition><protocolName>Ciné\\4ch</protocolName>"
        f"<frameOfReferenceUID>{frame}</frameOfReferenceUID></measurementInformation>",
    )
    more = "<TE>1.5</TE><TE>3</TE><flipAngle_deg>55</flipAngle_deg></sequenceParameters>"
    field = "<systemFieldStrength_T>1.5</systemFieldStrength_T><systemVendor>"
    return text.replace("</sequenceParameters>", more).replace("<systemVendor>", field)


def dicom_of(scan):
    """The files of blank images with the scan's geometry."""
    folder = Path(f"{next(NUMBERS)}.dcm")
    write(ImageSeries(abs(noise(0, *scan.shape)), scan.image_geometry), folder)
    return [pydicom.dcmread(path) for path in sorted(folder.iterdir())]


def first(text, **options):
    # The package's message counts characters, so the header must be ASCII.
    text = text.encode("ascii", "xmlcharrefreplace").decode()
    return dicom_of(opened(text, lines(KSPACE[:1], **AXIAL), **options))[0]


def shared(one, other):
    return [one.get(name) == other.get(name) for name in SHARED]


def errors_in(file):
    needs_program("dciodvfy")
    said = subprocess.run(["dciodvfy", file.filename], capture_output=True, errors="replace")
    return [line for line in said.stderr.splitlines() if "Error" in line]


@pytest.mark.parametrize(
    ("other", "alike"),
    [
        ({}, [True, True, True]),
        ({"frame": "1.2.3.56"}, [True, True, False]),
        ({"study": "1.2.3.45", "frame": "1.2.3.56"}, [True, False, False]),
        ({"patient": "P4712"}, [False, False, False]),
    ],
)
def test_scans_share_what_their_headers_share(other, alike):
    one, two = first(document()), first(document(scan=8, **other))
    assert shared(one, two) == alike
    assert one.SeriesInstanceUID != two.SeriesInstanceUID and one.SeriesNumber < two.SeriesNumber


def test_blanked_patients_differ_by_their_study_and_unknown_ones_always():
    one, two = (
        document("xxxx", study).replace(PATIENT, "Anonymous") for study in ("1.2.3.4", "1.2.3.5")
    )
    assert shared(first(one), first(one)) == [True] * 3
    assert shared(first(one), first(two))[:2] == [False] * 2
    bare = described((8, 6)).replace(PATIENT, "")
    assert shared(first(bare), first(bare)) == [False] * 3


def test_by_default_no_identity_is_written_held_or_can_be_tried_out(monkeypatch):
    file = first(document())
    stored = Path(file.filename).read_bytes() + pickle.dumps(read("a.mrd"))
    assert not [secret for secret in SECRETS if secret.encode() in stored]
    assert not [digest for digest in read("a.mrd").geometry.exam.digests if digest[:8] in str(file)]
    assert hashlib.sha256(b"P4711").hexdigest()[:8].upper() not in file.PatientID
    monkeypatch.setenv(KEY_VARIABLE, "another site")
    assert shared(file, first(document())) == [False] * 3


def test_a_key_is_made_once_and_without_one_the_exam_still_holds(monkeypatch, here, caplog):
    monkeypatch.delenv(KEY_VARIABLE)
    monkeypatch.setenv("XDG_CONFIG_HOME", str(here))
    assert shared(first(document()), first(document())) == [True] * 3
    assert (here / "mri-kfcs/pseudonym-key").stat().st_mode & 0o777 == 0o600 and not caplog.text
    monkeypatch.setenv("XDG_CONFIG_HOME", str(here / "a.mrd"))
    one = first(document())
    assert shared(one, first(document("no guess at this ID can be tested"))) == [True] * 3
    assert not any(shared(one, first(document(study="1.2.9", frame="1.2.8"))))
    assert KEY_VARIABLE in caplog.text


def test_the_identity_is_kept_or_given_on_request():
    kept = first(document(), keep_identity=True)
    names = "PatientName PatientID PatientBirthDate StudyInstanceUID FrameOfReferenceUID StudyDate"
    assert tuple(kept.get(name) for name in [*names.split(), "AccessionNumber"]) == SECRETS
    given = first(document(), patient_id="Study 1/ü", series_description="SAX")
    assert (given.PatientID, given.SeriesDescription) == ("Study 1/ü", "SAX")
    assert shared(given, first(document())) == [False, False, True]
    assert not errors_in(kept) + errors_in(given)
    with pytest.raises(KfcsError, match="backslash"):
        read("a.mrd", patient_id="a\\b")


def test_the_sequence_is_stated_and_info_shows_it(run):
    text = document().encode("ascii", "xmlcharrefreplace").decode()
    files = dicom_of(opened(text, lines(KSPACE[:1]) + lines(KSPACE[:1], contrast=1)))
    names = "RepetitionTime FlipAngle MagneticFieldStrength PatientPosition ProtocolName"
    assert [files[1].get(name) for name in names.split()] == [40, 55, 1.5, "FFS", "Ciné 4ch"]
    assert [file.EchoTime for file in files] == [1.5, 3] and not errors_in(files[0])
    said = " ".join(run("info", "a.mrd").succeeded().out.split())
    for fact in ("200 x 200 mm", "TR 40 ms", "TE 1.5, 3 ms", "55 degrees", "1.5 T", "contrasts 2"):
        assert fact in said


def test_twix_has_its_exam_too():
    more = (
        'alTE[0] = 1250\nalTR[0] = 3000\nadFlipAngleDegree[0] = 12.5\ntProtocolName = "flow"\n'
        "sAngio.sFlowArray.lSize = 1\nsAngio.sFlowArray.asElm[0].nVelocity = 150\n"
        "lScanRegionPosTra = -40\n### ASCCONV END ###\n"
        '<ParamString."PatientID">  { "P4711"  }\n'
        '<ParamString."tFrameOfReference">\n{\n"1.2.3.55"\n}\n'
    )
    save_twix("a.dat", KSPACE, more)
    scan = read("a.dat", keep_identity=True)
    file = dicom_of(scan)[0]
    assert (file.EchoTime, file.RepetitionTime, file.FlipAngle) == (1.25, 3, 12.5)
    assert (file.PatientName, file.PatientID, file.FrameOfReferenceUID) == (
        *SECRETS[:2],
        SECRETS[4],
    )
    assert scan.geometry.exam.vencs == (150,) and scan.details["table_position_mm"] == [0, 0, -40]


def test_a_bruker_studys_scans_make_one_exam_and_a_damaged_subject_is_none():
    acqp = {"BF1": 400.3, "NUC1": "( 8 )\n<1H>", "ACQ_flip_angle": 15, "ACQ_echo_time": [1.5]}
    for folder in ("mouse/5", "mouse/6", "rat/5"):
        measure(folder, acqp=acqp)
        study = Path(folder).parent
        names = {"id": study, "study_instance_uid": f"2.16.756.{len(study.name)}"}
        stated = {f"SUBJECT_{name}": f"( 65 )\n<{value}>" for name, value in names.items()}
        (study / "subject").write_text(jcamp(stated))
    one, two, other = (dicom_of(read(each))[0] for each in ("mouse/5", "mouse/6", "rat/5"))
    assert all(shared(one, two)) and not any(shared(one, other)) and "mouse" not in str(one)
    names = "RepetitionTime EchoTime FlipAngle MagneticFieldStrength PatientPosition SeriesNumber"
    assert [two.get(name) for name in names.split()] == [8, 1.5, 15, 9.4, "HFP", 60001]
    assert dicom_of(read("rat/5", keep_identity=True))[0].PatientID == "rat"
    Path("mouse/subject").write_bytes(Path("mouse/subject").read_bytes()[:-20])
    assert not any(shared(one, dicom_of(read("mouse/5"))[0]))


def test_each_image_has_its_own_time_trigger_and_plane():
    readouts = lines(KSPACE, "repetition", **AXIAL)
    for each in readouts:
        time, line = each.idx.repetition, each.idx.kspace_encode_step_1
        each.acquisition_time_stamp = 400 * (36_000 + (0, 1, 3, 4)[time]) + line
        each.physiology_time_stamp[0] = (80, 60, 70, 50)[time] + line
        each.position[2] = 20 * (time == 3)
    opened(described((8, 6), vendor="SIEMENS"), readouts)
    files = dicom_of(read("a.mrd"))
    assert [file.AcquisitionTime for file in files] == [f"10000{s}.000000" for s in (0, 1, 3, 4)]
    assert [file.TriggerTime for file in files] == [207.5, 157.5, 182.5, 132.5]
    assert [file.SliceLocation for file in files] == [0, 0, 0, 20] and not errors_in(files[3])
    part = dicom_of(read("a.mrd", frames=":3"))
    assert (
        distance(read_images(Path(part[0].filename).parent).images, abs(noise(0, 1, 3, 6, 8)))
        < 1e-4
    )


@given(st.integers(0, 10_000))
def test_an_image_is_turned_upright_in_place_and_read_back_as_it_was(seed):
    affine = np.eye(4)
    affine[:3] = np.c_[Rotation.random(random_state=seed).as_matrix() * (2, 3, 8), (5, 6, 7)]
    images = np.zeros((1, 1, 5, 7))
    images[0, 0, 1, 2] = 1
    write(ImageSeries(images, Geometry((2, 3, 8), affine)), "a.dcm")
    file = pydicom.dcmread("a.dcm/slice000_frame0000.dcm")
    right, down = np.reshape(file.ImageOrientationPatient, (2, 3)).astype(float)
    row, column = np.argwhere(file.pixel_array)[0] * np.array(file.PixelSpacing, float)
    place = np.array(file.ImagePositionPatient, float) + row * down + column * right
    assert np.allclose(place * (-1, -1, 1), (affine @ (2, 1, 0, 1))[:3], atol=1e-4)
    plane = int(abs(np.cross(right, down)).argmax())  # sagittal, coronal or axial
    assert right[(1, 0, 0)[plane]] > 0 and down @ ((0, 0, -1), (0, 0, -1), (0, 1, 0))[plane] > 0
    back = read_images("a.dcm")
    assert np.allclose(back.images, images) and np.allclose(back.geometry.affine, affine, atol=1e-4)


def test_a_turn_is_undone_by_the_inverse_of_its_description():
    image, plane = noise(0, 3, 4).real, np.diag([2.0, 3, 4, 1])
    for steps in itertools.product([False, True], repeat=3):
        turn = Turn(*steps)
        back = Turn.described(turn.description).inverse(*turn(image, plane))
        assert np.array_equal(back[0], image) and np.array_equal(back[1], plane)
