"""Compare, judge, preview and reuse."""

from dataclasses import astuple

import numpy as np
import pytest
import tifffile
from qtpy.QtCore import QPoint, Qt
from qtpy.QtWidgets import QApplication, QFileDialog, QMessageBox
from scenes import cells, gaussian, reference, rms

from napari_myopic import GaussianPSF, Gibbs, Interval, deconvolve, load_fit
from napari_myopic.widget.sections.controls import Plot

IMAGE = cells()[1]


@pytest.fixture(params=["plane", "stack"])
def restored(user, request):
    """The user has deconvolved a calibrated 2-D image, or a two-channel z-stack, called "a"."""
    if request.param == "plane":
        user.viewer.add_image(IMAGE, name="a", scale=(0.05, 0.05), units="µm")
    else:
        stack = np.stack([cells((12, 48, 48), (1.3, 1.6, 1.6), 6000, seed)[1] for seed in (0, 1)])
        user.viewer.add_image(
            stack, name="a", scale=(1, 0.2, 0.05, 0.05), units=("pixel", "µm", "µm", "µm")
        )
        user.choose("PSF model", "Gaussian")
    user.press("Deconvolve")
    return user


def view_of(viewer):
    layers = [
        (a.visible, a.contrast_limits, a.contrast_limits_range, a.colorbar.visible)
        for a in viewer.layers
    ]
    return (
        layers,
        viewer.canvas.grid.enabled,
        viewer.scene.camera.zoom,
        tuple(viewer.scene.camera.center),
    )


def test_side_by_side_and_back_and_the_flip_key(restored):
    viewer = restored.viewer
    source, psf, result, std = viewer.layers
    viewer.scene.camera.zoom *= 2
    before = view_of(viewer)
    restored.press("Side by side")
    assert viewer.canvas.grid.enabled and not psf.visible
    assert [viewer.canvas.grid.position(i, viewer.layers) for i in (0, 2, 3)] == [
        (0, 0),
        (0, 1),
        (0, 2),
    ]
    assert [layer.colorbar.visible for layer in (source, result, std)] == [False, False, True]
    result.contrast_limits = (120, 400)
    assert source.contrast_limits == [120, 400]
    result.contrast_limits = before[0][2][1]
    restored.press("Back to my view")
    assert view_of(viewer) == before
    for is_shown in (False, True):
        restored.qtbot.keyClick(viewer.window._qt_viewer.canvas.native, Qt.Key.Key_F)
        assert result.visible is is_shown


def test_the_profile_follows_a_line_drawn_with_the_mouse(restored):
    viewer, qtbot = restored.viewer, restored.qtbot
    restored.click("Compare")
    restored.press("Draw a line profile")
    canvas = viewer.window._qt_viewer.canvas.native
    start, end = canvas.rect().center() - QPoint(150, 40), canvas.rect().center() - QPoint(20, -30)
    qtbot.mousePress(canvas, Qt.MouseButton.LeftButton, pos=start)
    for step in (start + QPoint(20, 20), end):
        qtbot.wait(30)
        qtbot.mouseMove(canvas, step)
    qtbot.wait(30)
    qtbot.mouseRelease(canvas, Qt.MouseButton.LeftButton, pos=end)
    lines, plot = viewer.layers["line profile"], restored.native.findChildren(Plot)[0]
    assert len(lines.data) == 1 and plot.isVisible()

    leading = lines.data[0][0, :-2]
    lines.data = [np.array([[*leading, 20, 5], [*leading, 20, 35]])]
    axes, place = plot.figure.axes[0], (*leading.round().astype(int), 20, slice(5, 36))
    for line, name in zip(axes.lines, ("a", "a restored"), strict=True):
        np.testing.assert_allclose(
            line.get_ydata()[::2], viewer.layers[name].data[place], rtol=1e-5
        )
    assert axes.lines[0].get_xdata()[-1] == pytest.approx(30 * 0.05)
    top = (viewer.layers["a restored"].data + 1.96 * viewer.layers["a std"].data)[place].max()
    assert axes.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(top, rel=1e-4)


def test_the_plots_and_the_residual(restored):
    restored.choose("Plot", "Spectra")
    plot = restored.native.findChildren(Plot)[-1]
    assert [line.get_label() for line in plot.figure.axes[0].lines][:3] == [
        "data",
        "model",
        "noise",
    ]
    restored.choose("Plot", "Chains and histograms")
    assert len(plot.figure.axes) >= 6
    restored.choose("Plot", "Blur against smoothness")
    assert "smoothness" in plot.figure.axes[0].get_ylabel()
    restored.press("Add a residual layer")
    residual = restored.viewer.layers["a residual"].data
    assert 0.7 < np.nanstd(residual) < (1.1 if residual.ndim == 2 else 2)
    assert restored.says("title") == "a" and plot.isVisible()


def test_the_psf_lies_beside_the_image_at_its_scale_in_both_views(restored):
    viewer = restored.viewer
    source, psf, *_ = viewer.layers
    np.testing.assert_array_equal(psf.scale, source.scale)
    assert psf.extent.world[0, -1] > source.extent.world[1, -1]
    assert viewer.dims.nsteps[:-2] == source.data.shape[:-2]
    for ndisplay in (2, 3)[: source.ndim // 2]:
        viewer.dims.ndisplay = ndisplay
        picture = viewer.screenshot(flash=False).astype(int)
        assert (picture[..., 0] - picture[..., 1] > 40).sum() > 20


def test_a_psf_deeper_than_the_stack_adds_no_planes_to_the_slider(user):
    user.viewer.add_image(cells((12, 48, 48), (1.3, 1.6, 1.6), 6000)[1], name="a")
    user.press("Z-stack")
    user.choose("PSF model", "Spinning disk")
    user.press("Deconvolve")
    psf = user.viewer.layers["a PSF"]
    assert psf.metadata["fit"].family == "spinning-disk"
    assert user.viewer.dims.nsteps[0] == 12
    assert len(psf.data) == 11 and psf.data[5].max() == psf.data.max()


def test_the_copied_call_repeats_the_run(restored):
    restored.press("Copy Python call")
    scope = {"viewer": restored.viewer}
    exec(QApplication.clipboard().text(), scope)
    np.testing.assert_array_equal(scope["result"].image, restored.viewer.layers["a restored"].data)


def test_saving_the_layers_keeps_calibration_and_asks_before_replacing(
    restored, tmp_path, monkeypatch
):
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(tmp_path))
    restored.viewer.layers["a"].name = "../a"
    restored.press("Save layers…")
    path = tmp_path / "_a_restored.ome.tif"
    np.testing.assert_array_equal(tifffile.imread(path), restored.viewer.layers["a restored"].data)
    assert 'PhysicalSizeX="0.05"' in tifffile.tiffcomment(path)
    assert len(list(tmp_path.iterdir())) == 5
    path.write_text("mine")
    monkeypatch.setattr(QMessageBox, "question", lambda *_: QMessageBox.StandardButton.No)
    restored.press("Save layers…")
    assert path.read_text() == "mine"


@pytest.mark.parametrize("prior", ["Smooth", "Sharp"])
def test_the_preview_matches_the_full_run(user, prior):
    source = user.viewer.add_image(cells((300, 340))[1], name="a")
    user.choose("Result", prior)
    user.viewer.scene.camera.zoom *= 4
    user.qtbot.waitUntil(lambda: source.corner_pixels[0, 0] > 0)
    user.press("Preview")
    preview = user.viewer.layers["a preview"]
    box = tuple(
        slice(int(start), int(start) + n)
        for start, n in zip(preview.translate, preview.data.shape, strict=True)
    )
    assert preview.data.size < source.data.size / 8
    user.press("Deconvolve")
    assert not preview.visible
    full, std = (user.viewer.layers[name].data[box] for name in ("a restored", "a std"))
    assert rms(preview.data - full) < 0.05 * rms(std)


def test_a_second_run_replaces_the_first_unless_that_is_kept(user):
    user.viewer.add_image(IMAGE, name="a")
    user.choose("Result", "Smooth")
    user.press("Deconvolve")
    user.viewer.layers["a restored"].name = "mine"
    user.choose("Result", "Sharp")
    user.press("Deconvolve")
    assert user.names == ["a", "a PSF", "mine", "a std"]
    user.button("Keep").setChecked(True)
    user.choose("Result", "Smooth")
    user.press("Deconvolve")
    assert not user.button("Keep").isChecked()
    user.press("Deconvolve")
    assert len(user.names) == 7
    for name, prior in (("mine", "sharp"), ("smooth: a restored", "smooth")):
        np.testing.assert_array_equal(user.viewer.layers[name].data, reference(prior).image)


def test_a_fit_is_applied_saved_and_loaded(user, tmp_path, monkeypatch):
    path, other = str(tmp_path / "fit.json"), cells(seed=3)[1]
    for dialog in ("getSaveFileName", "getOpenFileName"):
        monkeypatch.setattr(QFileDialog, dialog, lambda *_: (path, ""))
    user.viewer.add_image(IMAGE, name="a")
    user.press("Deconvolve")
    user.viewer.add_image(other, name="b")
    user.choose("PSF from", "The fit of a restored")
    user.press("Deconvolve")
    user.press("Save fit…")
    expected = deconvolve(other, fit=load_fit(path), prior="sharp").image
    np.testing.assert_array_equal(user.viewer.layers["b restored"].data, expected)
    user.choose("PSF from", "A saved fit…")
    user.viewer.add_image(other, name="c")
    user.press("Deconvolve")
    np.testing.assert_array_equal(user.viewer.layers["c restored"].data, expected)


def test_a_bead_layer_as_the_psf(user):
    user.viewer.add_image(gaussian((3.6, 3.6)), name="bead", scale=(0.025, 0.025), units="µm")
    user.viewer.add_image(IMAGE, name="a", scale=(0.05, 0.05), units="µm")
    user.choose("PSF from", "Beads")
    user.choose("Bead", "bead")
    user.press("Deconvolve")
    assert "resampled" in user.says("notes")
    assert user.viewer.layers["a PSF"].data.max() == pytest.approx(
        gaussian((1.8, 1.8)).max(), rel=0.03
    )


def test_the_papers_options(user, monkeypatch):
    brief = astuple(Gibbs(burn_in=50, max_iterations=500))
    monkeypatch.setattr(Gibbs.__init__, "__defaults__", brief)
    data = IMAGE[:24, :24]
    user.viewer.add_image(data, name="a")
    user.choose("Smoothness", "Laplacian (the paper's)")
    user.choose("Edges", "Periodic (the paper's)")
    user.choose("Sampler", "Gibbs (the paper's)")
    user.field("Seed").setValue(7)
    for label, text in (("Width a", "4 to 4,5"), ("Width b", "4"), ("Angle (°)", "0")):
        user.field(label).setText(text)
    user.press("Deconvolve")
    paper = {"prior": "laplacian", "boundary": "periodic", "sampler": "gibbs", "rng": 7}
    expected = deconvolve(data, GaussianPSF(Interval(4, 4.5), 4, 0), **paper)
    np.testing.assert_array_equal(user.viewer.layers["a restored"].data, expected.image)


def test_a_plane_beside_an_open_stack(user):
    user.viewer.add_image(np.zeros((5, 64, 64)), name="stack")
    user.viewer.add_image(IMAGE, name="a")
    user.viewer.reset_view()
    user.qtbot.wait(100)
    user.press("Deconvolve")
    assert "PSF width" in user.says("details")
    user.press("Side by side")
    user.press("Back to my view")
    assert not user.viewer.canvas.grid.enabled


def test_flip_shows_the_data_after_a_second_run(user):
    user.viewer.add_image(IMAGE, name="a")
    for text in ("Deconvolve", "Deconvolve", "Flip (F)"):
        user.press(text)
    assert [layer.name for layer in user.viewer.layers if layer.visible] == ["a", "a PSF"]
