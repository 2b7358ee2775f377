"""Manifests and config files, as people type them."""

import pytest

from mri_kfcs.batch.manifest import read_manifest
from mri_kfcs.errors import KfcsError
from mri_kfcs.options.config import read_config


@pytest.fixture
def saved(tmp_path):
    def saved(name, text):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return saved


@pytest.mark.parametrize("label", ["1234", "12_01", "1.10", "007", "1e3", "2024-03-01"])
def test_a_label_without_quotes_stays_as_it_is_written(saved, label):
    text = f"dicom_id = {label}  # the subject\n'Series description'={label}\nnoise_std = 1_0.50\n"
    wanted = {"dicom_id": label, "dicom_series": label, "noise_std": 10.5}
    assert read_config(saved("a.toml", text)) == wanted


def test_a_config_takes_either_name_of_a_flag_but_not_both(saved):
    assert read_config(saved("a.toml", 'patient-id = "p1"')) == {"dicom_id": "p1"}
    with pytest.raises(KfcsError, match="dicom_id is given twice"):
        read_config(saved("a.toml", 'patient_id = "p1"\ndicom_id = "p2"'))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.toml", 'maps = ""', "maps cannot be ''"),
        ("a.toml", 'gradient_delays = "1,2"', "--gradient-delays cannot be '1,2'"),
        ("a.toml", "dicom_id = 'a\\b'", "--dicom-id cannot be"),
        ("a.csv", "input;gradient_delays\na.h5;\nb.h5;0,8", "line 3: --gradient-delays cannot"),
        ("a.csv", "input,method,smooth\na.h5,cs,yes", "line 2: --smooth needs --method kfcs"),
        ("a.csv", "\n", "it is empty"),
    ],
)
def test_a_refusal_names_the_file_and_the_cause(saved, name, text, message):
    path = saved(name, text)
    with pytest.raises(KfcsError) as refusal:
        (read_config if path.suffix == ".toml" else read_manifest)(path)
    assert str(refusal.value).startswith(f"{path}: {message}")


def test_a_path_with_a_no_break_space_finds_its_file(saved):
    scan = saved("scan 1.h5", "")
    [entry] = read_manifest(saved("a.csv", "input\nscan\xa01.h5\n"))
    assert entry.path == scan
