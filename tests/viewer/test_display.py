"""Which way up, and how large, images are shown."""

import itertools
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import mri_kfcs
from mri_kfcs.io.upright import Orientation
from mri_kfcs.viewer.content.dataset import Dataset, difference
from mri_kfcs.viewer.content.kinds import layer_data
from mri_kfcs.viewer.content.opening import open_file
from tests.support import needs_program

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def placed(rotation, spacing=(2, 3, 8)):
    affine = np.eye(4)
    affine[:3] = np.c_[rotation * spacing, [11, -7, 5]]
    return affine


@pytest.mark.parametrize(
    ("codes", "letters"),
    [("RAS", "APRL"), ("PLS", "APRL"), ("RSA", "SIRL"), ("ILP", "SIRL"), ("ASR", "SIAP")],
)
def test_images_are_shown_as_radiologists_read_them(codes, letters):
    """One voxel is bright: the furthest to the patient's left, back and feet."""
    turn = nib.orientations.axcodes2ornt(codes)
    affine = placed(nib.orientations.inv_ornt_aff(turn, (1, 1, 1))[:3, :3].T)
    assert nib.aff2axcodes(affine) == tuple(codes)
    indices = np.indices((1, 5, 4))[::-1]
    images = -np.tensordot(affine[:3, :3].sum(axis=0), indices, 1)[:, None]
    dataset = Dataset.of_images("a", mri_kfcs.ImageSeries(images, mri_kfcs.Geometry(affine=affine)))
    shown = layer_data(dataset)[0][0, 0]
    assert shown[-1, -1] == shown.max() and "".join(dataset.orientation.letters[0]) == letters


@given(st.tuples(*[st.sampled_from([0, 20, 45, 90, 135, 200])] * 3))
def test_every_order_of_storing_a_plane_is_shown_alike(angles):
    image = np.arange(12.0).reshape(4, 3, 1)
    stored = nib.Nifti1Image(image, placed(Rotation.from_euler("xyz", angles, True).as_matrix()))
    found = set()
    for first, *signs in itertools.product((0, 1), (1, -1), (1, -1)):
        copy = stored.as_reoriented(np.array([[first, signs[0]], [1 - first, signs[1]], [2, 1]]))
        turn, values = (
            Orientation.of(mri_kfcs.Geometry(affine=copy.affine), 1),
            copy.get_fdata().T[0],
        )
        assert np.array_equal(turn.stored(turn.upright(values, 0), 0), values)
        found.add((str(turn.upright(values, 0)), turn.letters))
    assert len(found) == 1


def test_dicom_and_dcm2niixs_nifti_of_it_look_alike_and_save_as_they_were(bench, truth, typing):
    needs_program("dcm2niix")
    affine = placed(Rotation.from_euler("xyz", (70, 10, 25), True).as_matrix())
    images = abs(truth.images[:, :2]) * np.array([1, 0.6, 0.3], np.float32)[:, None, None, None]
    mri_kfcs.write(
        mri_kfcs.ImageSeries(images, mri_kfcs.Geometry((2, 3, 8), affine, 0.04)), "a.dcm"
    )
    subprocess.run(["dcm2niix", "-f", "b", "-o", ".", "a.dcm"], check=True, capture_output=True)
    backwards = nib.load("b.nii").as_reoriented(np.array([[1, 1], [0, 1], [2, -1]]))
    nib.save(backwards, "c.nii")
    datasets = [bench.open(file) for file in ("a.dcm", "b.nii", "c.nii")]
    bench.go_to(1, 0)
    first, *others = bench.manager.panels
    for layer in others:  # dcm2niix gives the stored integers.
        shown, wanted = bench.seen(layer), bench.seen(first)
        np.testing.assert_allclose(
            shown / layer.contrast_limits[1], wanted / first.contrast_limits[1], atol=1e-3
        )
        np.testing.assert_allclose(layer.scale, first.scale, rtol=1e-4)
    same = difference(datasets[2], datasets[1])
    assert not (same.images.any() or same.warnings)
    assert "times as bright" in difference(datasets[1], datasets[0]).warnings[0]
    (letters,) = {each.letters for each in bench.captions()}
    assert letters[0].startswith("S")
    typing("again")
    bench.widget.shown.save.click()
    again = nib.load("again.nii.gz")
    np.testing.assert_allclose(again.affine, backwards.affine, atol=1e-4)
    np.testing.assert_allclose(again.get_fdata(), backwards.get_fdata(), atol=1e-6)


def test_no_millimetres_and_no_letters_are_invented(bench, truth):
    bar = bench.viewer.canvas.overlays.scale_bar
    nib.save(nib.Nifti1Image(abs(truth.images).transpose(3, 2, 0, 1), np.eye(4)), "bare.nii")
    mri_kfcs.write(truth, "sized.nii")
    bare = bench.open("bare.nii")
    assert bar.visible and str(bench.viewer.layers.units[-1]) == "pixel"
    assert bench.captions()[0].letters == ()
    assert np.array_equal(bench.seen(bench.manager.panels[0]), abs(truth.images[0, 0]))
    bench.open("sized.nii")
    assert not bar.visible
    bench.manager.panels[1].visible = False
    bench.settle()
    assert bar.visible and tuple(bench.manager.panels[0].scale[2:]) == (1, 1)
    bench.manager.layers()[1].visible = True
    bench.manager.remove(bare)
    bench.settle()
    assert bar.visible and str(bench.viewer.layers.units[-1]) == "millimeter"
    np.testing.assert_allclose(bench.manager.panels[0].scale[:1:-1], truth.geometry.voxel_size[:2])


@pytest.mark.parametrize("factor", [1, 1e-6, 0])
def test_a_reference_adds_differences_and_any_scale_gets_a_usable_contrast(
    application, truth, factor
):
    from mri_kfcs.viewer.window import layers_of

    series = mri_kfcs.ImageSeries(truth.images * factor, truth.geometry)
    image, phase, _, _, error = layers_of({"one": series}, truth, None)
    assert 0.7 < image[1]["contrast_limits"][1] / (factor or 1) < 1.2 and not phase[1]["visible"]
    figures = mri_kfcs.compare(series, truth).overall
    assert error[0].dataset.notes[""] == "NMSE {nmse:.3g}, SSIM {ssim:.3f}".format(**figures)
    assert np.min(error[0][...]) == pytest.approx((factor - 1) * abs(truth.images).max())


def test_a_reference_of_another_size_is_refused_by_name(application, truth, here):
    from mri_kfcs.viewer.window import layers_of

    mri_kfcs.write(truth, Path("a.npy"))
    for other in (truth.images[:, 1:], truth.images[..., 1:]):
        with pytest.raises(mri_kfcs.KfcsError, match=r"a\.npy: .* of one size"):
            layers_of([open_file("a.npy")], mri_kfcs.ImageSeries(other), None)


def test_a_montage_holds_each_slice_or_coil_and_leaves_the_values_alone(bench):
    values = np.arange(1, 31, dtype=np.float32).reshape(5, 2, 3, 1, 1) * np.ones((6, 8), np.float32)
    images = bench.show("a", values[:, :, 0])
    coils = bench.show("b", values[:, :, 0], coil_images=values)
    bench.go_to(1, 4)
    bench.widget.window_level.montage.setCurrentText("All slices")
    assert bench.seen(images)[::6, ::8].tolist() == [[4, 10, 16], [22, 28, 0]]
    assert [*bench.captions()[0].tiles.values()] == [*"01234"] and bench.is_in_view(images)
    assert not bench.viewer.canvas.overlays.scale_bar.visible
    bench.widget.window_level.montage.setCurrentText("All coils")
    assert bench.seen(coils)[::6, ::8].tolist() == [[28, 29], [30, 0]]
    assert bench.seen(images).shape == (6, 8) and (bench.seen(images) == 28).all()


def test_only_panels_in_the_same_units_share_a_window(bench, truth):
    one, dim, other = (bench.show(f"{x}", x * abs(truth.images)) for x in (1, 0.5, 1e4))
    top = other.contrast_limits[1]
    dim.contrast_limits = 0.1, 0.4
    assert one.contrast_limits == [0.1, 0.4] and other.contrast_limits == [0, top]


def test_home_leaves_room_for_the_colour_bars(bench, truth):
    bench.show("a", truth.images)
    bench.tick("phase")
    bench.viewer.scene.camera.zoom *= 5
    assert not any(map(bench.is_in_view, bench.manager.panels))
    bench.viewer.reset_view()
    assert all(map(bench.is_in_view, bench.manager.panels))


def test_a_further_panel_shows_the_part_that_was_zoomed_in_on(bench, truth):
    from mri_kfcs.viewer.canvas import layout

    one, camera = bench.show("a", truth.images), bench.viewer.scene.camera
    camera.center, camera.zoom = (9, -20), 4 * camera.zoom
    bench.show("b", truth.images)
    assert camera.center[-2:] == (9, -20)
    zoomed = camera.zoom
    bench.manager.fit()
    assert zoomed == pytest.approx(4 * camera.zoom) and layout.cell_of(bench.viewer, one) == (0, 0)


def test_open_on_one_image_of_a_dicom_series_gives_the_series(bench, truth, monkeypatch):
    from qtpy.QtWidgets import QFileDialog

    mri_kfcs.write(truth, "series.dcm")
    picked = str(sorted(Path("series.dcm").iterdir())[2])
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (picked, ""))
    bench.widget.chooser._browse()
    bench.settle()
    assert bench.panels() == ["series.dcm"] and bench.viewer.dims.nsteps[0] == 6
