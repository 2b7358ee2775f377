"""The views of raw data, and what a file is taken for. None of it needs a window."""

import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import mri_kfcs
from mri_kfcs.io.writing import write_scan
from mri_kfcs.viewer.content.dataset import Dataset, RunDataset
from mri_kfcs.viewer.content.export import write_stack
from mri_kfcs.viewer.content.kinds import LAYER_KINDS, layer_data
from mri_kfcs.viewer.content.opening import IMAGES, KSPACE, open_file
from tests.scans import with_ecg
from tests.support import kspace_of, needs_program

pytestmark = [
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
    pytest.mark.usefixtures("here"),
]


def view(dataset, kind):
    return np.asarray(layer_data(dataset, kind)[0])


def opened(scan):
    write_scan(scan, "scan.npz")
    return open_file("scan.npz")


def test_the_raw_views_hold_the_scans_own_values(scan):
    dataset, kspace = opened(scan), kspace_of(scan)
    masks = kspace.any(axis=1)
    logarithm = view(dataset, "log k-space")[2, 3, 0]
    np.testing.assert_allclose(10 ** logarithm[masks[3]], abs(kspace[3, 2])[masks[3]], rtol=1e-4)
    assert logarithm[~masks[3]].max() < logarithm[masks[3]].min()
    assert np.array_equal(view(dataset, "sampling")[:, 0], masks)
    lines = view(dataset, "sampling over time")[3, 0]
    assert np.array_equal(lines > 0, masks.any(axis=2).T) and lines.max(axis=0).argmax() == 3
    coil = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace[3, 2]), norm="ortho"))
    shown = view(dataset, "coil images") * np.exp(1j * view(dataset, "coil phases"))
    np.testing.assert_allclose(shown[2, 3, 0], coil, atol=1e-5)
    maps = view(dataset, "maps") * np.exp(1j * view(dataset, "map phases"))
    np.testing.assert_allclose(maps[:, 3, 0], scan.load_maps(0), atol=1e-5)


def test_a_trajectory_is_drawn_with_kx_to_the_right(truth):
    radial = mri_kfcs.simulate(truth, pattern="radial", coils=2)
    frame = radial.load_frame(0, 0)
    spoke = np.zeros_like(frame.trajectory)
    spoke[..., 0], spoke[..., 1] = np.linspace(0, 0.4, spoke.shape[1]), -0.25
    dataset = opened(radial)
    dataset.scan = replace(dataset.scan, load_frame=lambda *_: replace(frame, trajectory=spoke))
    for kind in ("sampling", "sampling over time", "log k-space"):
        picture = view(dataset, kind)[..., 1, 0, :, :]
        picture = picture.reshape(-1, *picture.shape[-2:])[0]
        places = np.argwhere(picture > picture.min()) / picture.shape - 0.5
        np.testing.assert_allclose(
            [places.min(0), places.max(0)], [[-0.25, 0], [-0.25, 0.4]], atol=0.02
        )


@pytest.mark.parametrize(
    "faults",
    [
        {"pattern": "tgrappa", "acceleration": 2, "fov": 0.75, "noise_correlation": 0.3},
        {"pattern": "radial", "acceleration": 2, "delay_x": 0.8, "delay_y": 0.3},
    ],
    ids=["wrapped", "delayed"],
)
def test_the_misfit_is_the_runs_own_whatever_it_modelled(truth, faults):
    run = RunDataset.of(opened(mri_kfcs.simulate(truth, true_maps=False, coils=4, **faults)))
    run.finish(mri_kfcs.reconstruct(run.scan))
    in_image, in_kspace = view(run, "misfit")[:, 0], view(run, "k-space misfit")[:, 0]
    if faults["pattern"] == "tgrappa":
        own = [np.mean(each[each > 0] ** 2) ** 0.5 for each in in_kspace]
        np.testing.assert_allclose(own, run.report["misfit"], rtol=0.15)
    assert 0.3 < np.mean(in_image**2) ** 0.5 < 1.5 * np.mean(run.report["misfit"]) < 3


def test_the_misfit_shows_a_spike_in_its_frame(truth):
    run = RunDataset.of(opened(mri_kfcs.simulate(truth, acceleration=2, coils=4, spike_frame=4)))
    run.finish(mri_kfcs.reconstruct(run.scan))
    worst = view(run, "k-space misfit").max(axis=(1, 2, 3))
    assert worst[4] > 10 * worst[:4].max()


@pytest.mark.parametrize("pattern", ["tgrappa", "radial"])
def test_an_undersampled_scan_opens_as_its_average_which_shows_the_anatomy(truth, pattern):
    still = replace(truth, images=truth.images[:, [0] * 6])
    dataset = opened(mri_kfcs.simulate(still, pattern=pattern, acceleration=3, coils=4))
    stack, wanted = layer_data(dataset)[0], abs(truth.images[0, 0])
    assert stack.kind == "time average"
    pictures = wanted, stack[2, 0], view(dataset, "zero-filled")[2, 0]
    _, average, alone = 1 - np.corrcoef([each.ravel() for each in pictures])[0]
    assert average < 0.5 * alone
    assert layer_data(opened(mri_kfcs.simulate(truth, acceleration=1)))[0].kind == "zero-filled"


def test_the_coil_slider_comes_and_goes_with_its_view(bench, scan):
    write_scan(scan, "scan.npz")
    bench.open("scan.npz")
    bench.go_to(3)
    layer = bench.tick("coil images")
    assert bench.viewer.dims.axis_labels[:2] == ("coil", "time")
    bench.viewer.dims.set_point(0, 2)
    assert np.array_equal(bench.seen(layer), layer.data[2, 3, 0])
    assert bench.captions()[1].notes == "coil 2"
    bench.tick("coil images")
    assert bench.viewer.dims.ndim == 4 and bench.viewer.dims.point[0] == 3


def test_a_frame_that_cannot_be_read_says_so_on_its_panel(bench, scan):
    kspace = np.tile(kspace_of(scan), (2, 1, 1, 1))
    kspace[10, 0, 0, 0] = np.nan
    np.save("scan.npy", kspace)
    bench.widget.chooser.choose("scan.npy")
    bench.set(axes="t,coil,y,x")
    bench.widget.reload.click()
    bench.settle()
    bench.go_to(10)
    assert "NaN" in bench.lacks()[-1]


def test_phase_has_colours_that_meet_at_the_ends(application):
    from napari.utils.colormaps import ensure_colormap

    for kind in ("phase", "coil phases", "map phases"):
        low, middle, high = ensure_colormap(LAYER_KINDS[kind].colormap).map([0, 0.5, 1])
        assert abs(low - high).max() < 0.02 < abs(low - middle).max()


def test_barts_images_and_maps_are_images_and_its_kspace_is_not():
    needs_program("bart")
    for command in (
        "phantom -x 32 one",
        "phantom -x 32 -s 3 coils",
        "phantom -x 32 -s 3 -k k",
        "ecalib k maps",
    ):
        subprocess.run(["bart", *command.split()], check=True, capture_output=True)
    assert open_file("k").is_scan and open_file("one").images.shape == (1, 1, 32, 32)
    for file, coils in (("coils", 3), ("maps", 6)):
        stored = np.fromfile(f"{file}.cfl", np.complex64).reshape(coils, 32, 32)
        assert np.array_equal(np.asarray(layer_data(open_file(file))[0])[:, 0, 0], abs(stored))


def test_the_guess_can_be_overridden_both_ways(bench, truth, scan, messages):
    mri_kfcs.write(truth, "images.cfl")
    write_scan(scan, "kspace.cfl")
    assert open_file("kspace.cfl", kind=IMAGES).coil_images.shape == (1, 6, 4, 48, 56)
    assert open_file("images.cfl", kind=KSPACE).is_scan
    bench.open("images.cfl")
    bench.widget.run_button.click()
    assert "Read as k-space" in messages()[-1]
    bench.widget.chooser.kind.activated.emit(1)
    bench.settle()
    assert bench.panels() == ["images.cfl zero-filled"]
    assert "--centre middle" in bench.run(method="zero-filled").command


def test_validate_refuses_images_as_a_run_does(bench, truth):
    mri_kfcs.write(truth, "images.cfl")
    bench.widget.chooser.choose("images.cfl")
    said = []
    for each in (bench.widget.run_button, bench.widget.validate_button):
        each.click()
        bench.settle()
        said.append(bench.status())
    assert said[0] == said[1] and said[0].startswith("images.cfl: ") and not bench.panels()


def test_kspace_with_its_centre_in_the_corner_is_not_taken_for_images():
    y, x = np.ogrid[-16:16, -16:16]
    np.save("k.npy", np.fft.fft2(np.exp(-(x**2 + y**2) / 20)))
    with pytest.raises(mri_kfcs.KfcsError, match="--centre corner"):
        open_file("k.npy")


def test_a_layer_is_not_saved_over_its_source_or_without_its_signs(truth):
    mri_kfcs.write(truth, "a.npy")
    dataset = open_file("a.npy")
    for kind, name, words in (("", "a.npy", "is an input"), ("phase", "p.gif", "no scale")):
        with pytest.raises(mri_kfcs.KfcsError, match=words):
            write_stack(layer_data(dataset, kind)[0], Path(name))
    signed = Dataset.of_images("a", mri_kfcs.ImageSeries(-abs(truth.images)))
    with pytest.raises(mri_kfcs.KfcsError, match="signs"):
        write_stack(layer_data(signed)[0], Path("a.dcm"))


def test_velocity_is_shown_and_saved_like_the_phase_as_recon_writes_it():
    flow = mri_kfcs.phantom((32, 32), frames=3, flow=80)
    dataset, wanted = Dataset.of_images("a", flow), mri_kfcs.velocity(flow).images
    assert abs(wanted).max() > 10
    assert np.array_equal(view(dataset, "velocity"), wanted[[0, 0]].swapaxes(0, 1))
    for kind, values in (("velocity", wanted), ("phase", np.angle(flow.images))):
        write_stack(layer_data(dataset, kind)[0], Path(f"{kind}.dcm"))
        assert abs(mri_kfcs.read_images(f"{kind}.dcm").images - values).max() < 0.01
    still = Dataset.of_images("b", mri_kfcs.phantom((32, 32), frames=1))
    assert not LAYER_KINDS["velocity"].suits(still)


def test_the_header_tab_has_infos_facts_the_files_own_header_and_the_ecg(bench, raw):
    leads, header = with_ecg(raw), bench.widget.header
    bench.open(raw)
    header.showEvent(None)
    bench.settle()
    assert "matrix (x, y): 56 x 48" in header.text.toPlainText()
    ecg, triggers = header.plot.figure.axes
    assert np.corrcoef(ecg.lines[2].get_ydata(), leads[2])[0, 1] == pytest.approx(1)
    assert triggers.get_ylabel() == "since trigger (s)"
    np.testing.assert_allclose(np.diff([*header.plot.places.values()]), 0.04, atol=0.003)
    header.own.click()
    bench.settle()
    assert "<encodedSpace>" in header.text.toPlainText()
