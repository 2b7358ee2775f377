"""An output folder over several runs, and what its summary and its page say."""

import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

import mri_kfcs
from mri_kfcs import Geometry, ImageSeries
from mri_kfcs.batch import state
from mri_kfcs.batch.run import write_summary
from mri_kfcs.batch.study import load_study
from mri_kfcs.io.writing import write_scan
from mri_kfcs.pipeline.job import Job
from tests.batch.results import Page, column, summary

pytestmark = pytest.mark.usefixtures("in_process")


@pytest.fixture
def add(here):
    """Write a scan that is unlike all the others."""
    truth, seeds = mri_kfcs.phantom((16, 20), 3), iter(range(100))

    def add(*names):
        for name in map(Path, names):
            name.parent.mkdir(parents=True, exist_ok=True)
            write_scan(mri_kfcs.simulate(truth, acceleration=2, coils=2, seed=next(seeds)), name)

    return add


@pytest.fixture
def batch(run):
    return lambda *words: run("batch", "-o", "out", "--method", "zero-filled", *words)


def outputs():
    return {file.as_posix(): file.read_bytes() for file in Path("out").rglob("*.nii.gz")}


def as_first_released():
    """Leave only what the first release stored."""
    Path("out", state.STATE_FOLDER, "study").unlink()
    for file in Path("out", state.STATE_FOLDER).glob("*.json"):
        record = json.loads(file.read_text())
        del record["figures"]["warnings"]
        file.write_text(json.dumps(record))


@pytest.mark.parametrize("old", [False, True], ids=["today's folder", "the first release's"])
def test_redoing_one_scan_keeps_its_name_and_the_other_rows(add, batch, old):
    add("in/p1/a.npz", "in/p2/a.npz", "in/p10/a.npz")
    Path("in/bad.npz").touch()
    batch("in").refused("bad.npz")
    rows, before = summary(), outputs()
    if old:
        as_first_released()
        rows[0]["options"] = ""  # That release stored none for a scan that failed.
    batch("in/p2/a.npz", "--method", "view-sharing").succeeded()
    now = {row["input"]: row for row in summary()}
    redone = now.pop("in/p2/a.npz")
    assert (redone["status"], redone["output"]) == ("done", "p2/a.nii.gz")
    assert redone["options"] == "method=view-sharing"
    assert now == {
        row["input"]: {**row, "status": row["status"].replace("done", "skipped")}
        for row in rows
        if "p2" not in row["input"]
    }
    assert [name for name, data in outputs().items() if data != before[name]] == ["out/p2/a.nii.gz"]
    assert Page().titles == ["in/bad.npz", "in/p1/a.npz", "in/p2/a.npz", "in/p10/a.npz"]
    assert "3 finished" in Page().texts


def test_new_scans_take_no_finished_ones_name(add, batch):
    add("in/p1/a.npz", "in/p2/a.npz")
    batch("in").succeeded()
    before = outputs()
    add("in/p1/a.h5", "in/p3/a.npz", "elsewhere/p1/a.npz", "elsewhere/p2/a.npz")
    batch("in/p3").succeeded()
    batch("in").succeeded()
    assert column("status") == ["done", "skipped", "skipped", "skipped"]
    shutil.rmtree("in")
    batch("elsewhere").succeeded()
    stems = [name.removesuffix(".nii.gz") for name in column("output")]
    assert stems == ["p1/a_h5", "p1/a", "p2/a", "p3/a", "p1/a_2", "p2/a_2"]
    assert before.items() <= outputs().items()


def test_a_study_may_be_moved_or_copied(add, batch, here, monkeypatch):
    add("in/p/a.npz")
    batch("in").succeeded()
    add("in/p/a.h5")
    batch("in").succeeded()
    Path("in").rename("renamed")
    for name in ("renamed/p/a.h5", "renamed"):
        batch(name).succeeded()
        assert column("status") == ["skipped"] * 2
    assert column("output") == ["p/a_h5.nii.gz", "p/a.nii.gz"]
    for name in ("renamed", "out"):
        shutil.copytree(name, f"copy/{name}")
    monkeypatch.chdir("copy")
    batch("renamed").succeeded()
    assert column("status") == ["skipped"] * 2


def test_scans_of_one_name_size_and_time_are_not_confused(add, batch):
    add("in/p1/a.h5", "in/p2/a.h5", "new/a.h5")
    for file in Path().rglob("a.h5"):
        os.utime(file, (5, 5))
    batch("in").succeeded()
    Path("in").rename("renamed")
    batch("new").succeeded()
    batch("renamed").succeeded()
    assert {row["input"]: row["output"] for row in summary()} == {
        "renamed/p1/a.h5": "p1/a.nii.gz",
        "renamed/p2/a.h5": "p2/a.nii.gz",
        "new/a.h5": "a.nii.gz",
    }


def test_a_row_goes_when_its_scan_and_its_output_are_gone(add, batch):
    add("in/a.npz", "in/b.npz", "in/c.npz", "in/d.npz")
    batch("in").succeeded()
    for name in ("in/b.npz", "out/c.nii.gz", "in/d.npz", "out/d.nii.gz"):
        Path(name).unlink()
    batch("in/a.npz").succeeded()
    assert column("status") == ["skipped", "skipped", "not run"]


@pytest.mark.parametrize("old", [False, True])
def test_a_scan_that_comes_twice_keeps_each_output(add, batch, old):
    add("a.npz")
    Path("m.csv").write_text("input,frames,output\na.npz,,0\na.npz,,\na.npz,0:2,\n")
    batch("m.csv").succeeded()
    if old:
        as_first_released()
    batch("m.csv").succeeded()
    batch("a.npz", "--frames", "0:2").succeeded()
    assert column("output") == ["0.nii.gz", "a.nii.gz", "a_2.nii.gz"]
    assert column("status") == ["skipped"] * 3


def test_own_columns_of_an_excel_sheet_last_and_stay_text(add, batch):
    add("é.npz", "b.npz")
    sheet = "Scan;File;Größe;notes;dT\r\n007;é.npz;-1,5;=<b>€;\r\n8;b.npz;;;\r\n"
    Path("m.csv").write_bytes(sheet.encode("cp1252"))
    ran = batch("m.csv").succeeded()
    assert "Windows-1252" in ran.err and "Scan, Größe, notes, dT" in ran.out
    batch("é.npz", "--force").succeeded()
    own = {"Scan": "007", "Größe": "-1,5", "notes (2)": "'=<b>€", "dT": "", "status": "done"}
    assert own.items() <= summary()[0].items() and column("Scan") == ["007", "8"]
    assert Path("out/summary.csv").read_bytes().startswith(b"\xef\xbb\xbfinput,")
    assert "Scan: 007; Größe: -1,5; notes: =<b>€" in Page().texts


def test_warnings_and_misfits_reach_the_terminal_the_table_and_the_page(add, batch, monkeypatch):
    def reconstruct(job, scan, plain=Job.reconstruct):
        result, bad = plain(job, scan), job.input.endswith("z.npz")
        result.report["misfit"] = [1.0, None, 9.0 if bad else 1.2]
        result.report["warnings"] = ["the <maps> do not fit"] * bad
        return result

    monkeypatch.setattr(Job, "reconstruct", reconstruct)
    add("in/a.npz", "in/z.npz")
    for _ in range(2):
        ran = batch("in").succeeded()
        assert ran.err == "warning: in/z.npz: the <maps> do not fit\n" and "1 with warn" in ran.out
    assert column("warnings") == ["", "the <maps> do not fit"]
    assert (column("misfit"), column("worst_misfit")) == (["1.1", "5.0"], ["1.2", "9.0"])
    page = Page()
    assert page.titles == ["in/z.npz", "in/a.npz"] and "the <maps> do not fit" in page.texts
    assert "misfit 5.00, worst 9.00 (slice 0, frame 2)" in page.texts
    scans = [tag["href"] for name, tag in page.tags if tag.get("href", "").startswith("#scan")]
    assert scans == [f"#{tag['id']}" for name, tag in page.tags if name == "article"]


def test_the_page_of_a_large_study_is_small(raw, batch):
    batch(raw).succeeded()
    [row] = load_study(Path("out").absolute())
    write_summary([replace(row, label=f"p{number}") for number in range(300, 0, -1)])
    page = Page()
    assert page.titles == [f"p{number}" for number in range(1, 301)]
    assert Path("out/index.html").stat().st_size < 1_500_000
    moving = [tag for name, tag in page.tags if name == "img" and tag["src"].endswith(".gif")]
    assert [tag["loading"] for tag in moving] == ["lazy"] * 300
    assert Path("out", moving[0]["src"]).read_bytes().startswith(b"GIF")


def test_old_outputs_of_siemens_scans_are_pointed_out_until_redone(add, batch):
    add("in/other.h5", "in/siemens.h5")
    with h5py.File("in/siemens.h5", "r+") as file:
        tag = b"<acquisitionSystemInformation>"
        vendor = tag + b"<systemVendor>SIEMENS</systemVendor>"
        file["dataset/xml"][0] = file["dataset/xml"][0].replace(tag, vendor)
    batch("in").succeeded()
    as_first_released()
    assert not batch("in", "--dry-run").succeeded().err
    for name in ("other", "siemens"):
        report, record = Path(f"out/{name}.json"), state.record_of(Path("out"), f"{name}.nii.gz")
        report.write_text(report.read_text().replace("fourier_sign", "another_key"))
        stamp = [[report.stat().st_size, report.stat().st_mtime_ns]]
        content = json.loads(record.read_text())
        record.write_text(json.dumps(content | {"outputs": content["outputs"] | {"report": stamp}}))
    for _ in range(2):
        [line] = batch("in", "--quiet").succeeded().err.splitlines()
        assert "in/siemens.h5" in line and "180 degrees" in line and "--force" in line
    assert column("status") == ["skipped"] * 2
    assert [bool(text) for text in column("warnings")] == [False, True]
    assert not batch("in/siemens.h5", "--force").succeeded().err
    assert column("warnings") == ["", ""]


def test_a_dry_run_opens_each_scan_and_writes_nothing(add, batch, truth):
    add("in/good.npz", "in/cut.npz", "in/other.npz")
    Path("in/cut.npz").write_bytes(Path("in/cut.npz").read_bytes()[:-900])
    Path("in/empty.h5").touch()
    np.save("in/no_axes.npy", np.ones((3, 2, 16, 20), np.complex64))
    for name in ("pictures", "other_truth"):
        mri_kfcs.write(truth, f"in/{name}.nii")
    ran = batch("in", "--dry-run")
    lines = ran.out.splitlines()[1:]
    assert [line.split()[0] for line in lines] == ["fail", "fail", "run", "fail", "fail", "ignore"]
    assert "--axes" in lines[3] and "reference" in lines[4]
    assert ran.status == 1 and not Path("out").exists()


def test_a_reference_goes_by_its_affine_and_a_doubt_about_it_is_kept(batch, truth):
    placed = ImageSeries(truth.images, Geometry(affine=np.eye(4)))
    write_scan(mri_kfcs.simulate(placed, acceleration=1, snr=60), "a.npz")
    swapped = np.array([[0, 1, 0, 0.5], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    mri_kfcs.write(ImageSeries(truth.images.swapaxes(2, 3), Geometry(affine=swapped)), "a_ref.nii")
    assert "0.5 voxels" in batch("a.npz").succeeded().err
    assert float(column("ser_db")[0]) > 40 and "a_ref.nii" in column("warnings")[0]


def test_a_later_releases_list_is_left_alone(add, batch):
    add("a.npz")
    batch("a.npz").succeeded()
    Path("out", state.STATE_FOLDER, "study").write_text('{"version": 2}')
    batch("a.npz").refused("later mri-kfcs")
