"""The tutorial and the page of artefacts run as they are printed, and what they claim holds.

If an output has changed for a good reason, ``scripts/pictures.py`` brings the page up to date.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import mri_kfcs
from mri_kfcs.cores import thread_limit
from scripts import pages
from tests.support import ROOT, ser

TEXTS = {name: (pages.DOCS / f"{name}.md").read_text("utf-8") for name in ("tutorial", "artefacts")}
VALIDATE = "Validate without the truth"
FAULTS = "Gradient delays", "Phase wrap", "Wrong coil maps", "Too much smoothing"
# The sections with a before and an after: their scan, and the least dB that the worst frame gains.
CORRECTED = {
    "Each readout's phase": ("phase", 6),
    "Recovery within a frame": ("recovery", 6),
    "Spikes": ("spike", 8),
    "Interference": ("zipper", 10),
    "A noisy channel": ("channel", 6),
    "A spiral's delays": ("arms", 10),
    "Off-resonance": ("b0", 10),
}
# What the report then lists for each frame.
LISTED = {
    "Each readout's phase": ("readout_phase", [0.21] * 12),
    "Recovery within a frame": ("readout_gain", [0.21] * 12),
    "Spikes": ("spikes", [0] * 9 + [1, 0, 0]),
    "Interference": ("interference", [3] * 12),
}


def sections_of(name):
    return list(dict.fromkeys(step.section for step in pages.steps_of(TEXTS[name])))


@pytest.fixture
def follow(here, monkeypatch):
    """Run a page's first section and some others, and make their pictures. Return their text."""
    monkeypatch.syspath_prepend(ROOT / "scripts")
    import pictures

    def follow(name, *sections):
        wanted = sections_of(name)[0], *sections
        for step in pages.steps_of(TEXTS[name]):
            if step.section in wanted:
                printed = step.run()
                assert pages.agrees(step.shown, printed), f"{step.section} prints:\n{printed}"
        parts = TEXTS[name].split("\n## ")
        text = "\n".join(part for part in parts if part.partition("\n")[0] in wanted)
        for picture in pages.pictures_of(text):
            if picture.startswith(f"{name}-"):
                assert len(pictures.source_of(picture).getcolors(1 << 24)) > 16
        return text

    # Tests run side by side, where a second thread only spins.
    with thread_limit(1):
        yield follow


def images(name):
    return abs(mri_kfcs.read_images(name).images[0])


def scores(name, truth="truth.nii"):
    """Each frame's SER in dB."""
    return np.array([ser(*pair) for pair in zip(images(name), images(truth), strict=True)])


def report(name):
    return json.loads(Path(f"{name}.json").read_text())


def misfit(name):
    return np.median(report(name)["misfit"])


def held_out(folder):
    """What a validation found, in the words of the page."""
    results = report(f"{folder}/results")
    error, floor = results["held_out"]["kfcs"], results["noise_alone"]
    return f"a held-out error of {error:.0%}, where noise alone would leave {floor:.0%}"


def assert_stated(text, *phrases):
    for phrase in phrases:
        assert pages.states(text, phrase), f"the page should say: {phrase}"


def assert_sound(name):
    assert not report(name)["warnings"]
    assert 0.7 < min(report(name)["misfit"]) <= max(report(name)["misfit"]) < 1.2


def test_the_tutorial_leads_from_a_raw_file_to_a_figure(follow):
    follow("tutorial", *(each for each in sections_of("tutorial") if each != VALIDATE))
    assert_sound("cine")
    for frame in mri_kfcs.read("scan.h5").frames_of(0):
        lines = abs(frame.kspace).any(axis=(0, 2))
        assert lines.sum() == 16 and lines[46:51].all()
    sense, tv, causal, smooth = (
        scores(f"{name}.nii.gz", "truth.nii.gz") for name in ("sense", "tv", "cine", "smooth")
    )
    assert sense.mean() + 10 < tv.mean() < causal.mean() < smooth.mean()
    assert (causal - tv)[13:16].mean() < 1.5 < (causal - tv)[:10].mean()
    with Image.open("figure.png") as figure:
        assert figure.info["dpi"] == pytest.approx((300, 300), abs=0.1)


def test_the_tutorials_validation_ranks_the_methods_as_it_says(follow):
    follow("tutorial", VALIDATE)
    results = report("check/results")
    errors, response, snr = results["held_out"], results["response"], results["snr"]
    assert errors["kfcs"] == min(errors.values()) < 1.5 * results["noise_alone"]
    assert response["view-sharing"] < response["sense"] < response["kfcs"]
    assert max(snr, key=snr.get) == "view-sharing"
    # Ten other placings of the spots gave 0.75 to 0.93.
    assert response["kfcs"] == pytest.approx(0.83, abs=0.15)
    spots = results["slices"][0]["response"]["methods"]
    assert spots["view-sharing"]["blur_frames"] > 3 > 2 * spots["kfcs"]["blur_frames"]


def test_a_second_set_of_maps_mends_phase_wrap(follow):
    text = follow("artefacts", "Phase wrap")
    wrong, mended = (scores(f"{name}.nii", "wrap-truth.nii") for name in ("one-set", "two-sets"))
    assert (mended > wrong + 15).all()
    assert report("one-set")["warnings"]
    assert report("two-sets")["estimated"][0]["map_sets"] == 2
    assert_sound("two-sets")
    assert_stated(text, f"misfit is only {misfit('one-set'):.1f}", held_out("check-wrap"))


def test_estimated_maps_mend_wrong_ones_of_which_only_the_gross_are_warned_of(follow):
    text = follow("artefacts", "Wrong coil maps")
    for wrong in ("conjugated.nii", "shifted.nii"):
        assert (scores("estimated.nii") > scores(wrong) + 10).all()
    assert scores("refined.nii").mean() > scores("shifted.nii").mean() + 2
    assert report("conjugated")["warnings"]
    assert_sound("shifted")
    assert_sound("estimated")
    assert_stated(
        text,
        f"have a misfit of {misfit('conjugated'):.1f}",
        f"their misfit of {misfit('shifted'):.1f}",
        held_out("check-maps"),
    )
    baseline = mri_kfcs.reconstruct("scan.h5", maps="conjugated.npy", method="sense").report
    assert not baseline["warnings"] and not any(baseline["misfit"])


def test_estimated_gradient_delays_mend_a_radial_scan(follow):
    text = follow("artefacts", "Gradient delays")
    for wrong in ("uncorrected.nii", "halved.nii"):
        truth = "radial-truth.nii"
        assert (scores("corrected.nii", truth) > scores(wrong, truth) + 10).all()
    assert report("uncorrected")["warnings"] and "1.2,-0.4,0" in report("halved")["warnings"][0]
    assert_sound("corrected")
    delays = report("corrected")["estimated"][0]["gradient_delays"]
    assert delays == pytest.approx([1.2, -0.4, 0], abs=0.05)
    assert_stated(text, f"the misfit is {misfit('halved'):.1f}", held_out("check-delays"))


@pytest.mark.parametrize("section", CORRECTED)
def test_a_correction_gains_what_its_section_shows(follow, section):
    follow("artefacts", section)
    name, least = CORRECTED[section]
    before, after = (scores(f"{each}.nii", f"{name}-truth.nii") for each in ("before", "after"))
    assert after.min() > before.min() + least and after.mean() > before.mean()
    assert 0.7 < misfit("after") < 1.2
    if section in LISTED:
        key, sizes = LISTED[section]
        assert report("after")[key] == pytest.approx(sizes, rel=0.2)
        assert not any(report("before")[key])
    if section == "A spiral's delays":
        delays = report("after")["estimated"][0]["gradient_delays"]
        assert delays == pytest.approx([1.5, 2.5, 0], abs=0.2)


def test_the_measured_noise_level_mends_too_much_smoothing(follow):
    text = follow("artefacts", "Too much smoothing")
    assert (scores("default.nii") > scores("blurred.nii") + 4).all()
    assert "too smooth" in report("blurred")["warnings"][0]
    assert_sound("default")
    blurred, default = (
        report(f"check-{name}/results")["slices"][0]["response"]["methods"]["kfcs"]
        for name in ("blurred", "default")
    )
    assert (blurred["response"], default["response"]) == pytest.approx((0.6, 0.95), abs=0.1)
    assert 2 <= round(blurred["blur_frames"]) <= 3
    assert_stated(
        text,
        f"the noise scan gives {report('default')['estimated'][0]['noise_std']:.3f}",
        f"The misfit is {misfit('blurred'):.2f}",
    )


def test_no_section_of_the_artefacts_goes_untested():
    assert sorted(sections_of("artefacts")[1:]) == sorted([*FAULTS, *CORRECTED])


@pytest.mark.parametrize("name", TEXTS)
def test_a_page_shows_all_of_its_pictures_and_they_are_small(name):
    kept = list((pages.DOCS / "images").glob(f"{name}-*"))
    shown = {each for each in pages.pictures_of(TEXTS[name]) if each.startswith(f"{name}-")}
    assert shown and shown == {path.name for path in kept}
    assert max(path.stat().st_size for path in kept) < 150_000


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("frame 10:  27.1 dB,\n 12%, 9 ms a frame", True),
        ("frame 10: 26.8 dB, 13%, 250 ms a frame", True),
        ("frame 11: 27.1 dB, 12%, 9 ms a frame", False),
        ("frame 10: 21.1 dB, 12%, 9 ms a frame", False),
        ("frame 10: 27.1 dB, 16%, 9 ms a frame", False),
        ("warning: frame 10: 27.1 dB, 12%, 9 ms a frame", False),
        ("", False),
    ],
)
def test_an_output_may_differ_only_in_spacing_speed_and_rounding(printed, same):
    assert pages.agrees("frame 10: 27.1 dB, 12%, 9 ms a frame", printed) == same


def test_only_the_spots_columns_of_a_validation_may_differ():
    shown = "kfcs  12.3%  79%  3.4, 4.7 mm  52 ms  11%  30.5"
    assert pages.agrees(shown, "kfcs  12.3%  93%  <2.7, 3.0 mm  <48 ms  -1%  30.5")
    assert not pages.agrees(shown, shown.replace("12.3", "15.3"))
    assert not pages.agrees(shown, shown.replace("30.5", "20.5"))


def test_a_phrase_with_another_figure_is_not_stated():
    page = "Its misfit is\n3.6, and their misfit is 0.8."
    assert pages.states(page, "Its misfit is 3.7")
    assert not pages.states(page, "Its misfit is 0.8")


@pytest.mark.parametrize("command", ["mri-kfcs info missing.h5", "mri-kfcs recon --none", "ls"])
def test_a_command_that_fails_or_is_unknown_is_not_passed_over(here, command):
    [step] = pages.steps_of(f"## One\n\n```sh\n{command}\n```\n")
    with pytest.raises(pages.PageError):
        step.run()
