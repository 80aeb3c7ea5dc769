"""Channels as one image, the verdict, a fair comparison, and finishing the job."""

import json

import numpy as np
import pytest
import tifffile
from qtpy.QtWidgets import QApplication, QInputDialog, QScrollArea, QSlider, QTableWidget
from scenes import DATA, cells, gaussian, needs_data, rms, two_blurs

from napari_myopic import Optics, deconvolve
from napari_myopic.cli.main import main
from napari_myopic.files.reading import read_images

PAIR = np.stack([cells((64, 64), seed=seed)[1] for seed in (0, 1)]).astype(np.uint16)
PLACED = {"scale": (0.05, 0.05), "units": "µm"}


@pytest.fixture
def pair(user):
    looks = {"name": ["cell a", "cell <b>"], "colormap": ["green", "magenta"]}
    user.viewer.add_image(PAIR, channel_axis=0, blending="translucent", **looks, **PLACED)
    user.viewer.layers.select_all()
    return user


def colours_in_view(viewer):
    picture = viewer.screenshot(flash=False)[..., :3]
    without_psfs = picture[:, : picture.shape[1] // 2]
    return (without_psfs.max(axis=(0, 1)) > 100).tolist()


def test_selected_layers_are_one_run_and_one_composite(pair, folders, tmp_path):
    pair.press("Deconvolve")
    layers, expected = (
        pair.viewer.layers,
        deconvolve(PAIR, axes="CYX", spacing=(0.05,) * 2, prior="sharp"),
    )
    restored = [layers[f"cell {name} restored"] for name in ("a", "<b>")]
    np.testing.assert_array_equal([layer.data for layer in restored], expected.image)
    assert colours_in_view(pair.viewer) == [True] * 3
    restored[0].visible = False
    assert colours_in_view(pair.viewer) == [True, False, True], "the data must not shine through"
    first, second = (layers[f"cell {name} PSF"].extent.world for name in ("a", "<b>"))
    assert first[1, 0] < second[0, 0] and layers["cell a PSF"].blending == "additive"
    assert pair.says("verdict").count("good") == 2 and "&lt;b&gt;" in pair.says("verdict")

    folders.append(tmp_path)
    pair.press("Save layers…")
    (saved,) = read_images(tmp_path / "cell_restored.ome.tif")
    assert [channel.colour for channel in saved.channels] == ["#00ff00", "#ff00ff"]
    pair.press("Copy Python call")
    exec(QApplication.clipboard().text(), scope := {"viewer": pair.viewer})
    np.testing.assert_array_equal(scope["result"].image, saved.data)


def test_channels_that_are_run_apart_still_blend(pair):
    for name in ("cell a", "cell <b>"):
        pair.select(name)
        pair.press("Deconvolve")
    assert colours_in_view(pair.viewer) == [True] * 3
    pair.press("Flip (F)")
    assert not any(layer.visible for layer in pair.viewer.layers if "restored" in layer.name)


@pytest.mark.parametrize("button", ["Deconvolve", "Preview"])
def test_flip_and_side_by_side_act_on_the_set_under_one_contrast(pair, button):
    viewer, sources = pair.viewer, list(pair.viewer.layers)
    pair.press(button)
    results, order = [x for x in viewer.layers if x in viewer.layers.selection], pair.names
    for source, result in zip(sources, results, strict=True):
        assert result.contrast_limits == source.contrast_limits
        assert result.contrast_limits_range[1] >= result.data.max() > source.data.max()
    results[1].contrast_limits = (90, 700)
    pair.press("Flip (F)")
    assert sources[1].contrast_limits == [90, 700] and not any(x.visible for x in results)
    pair.press("Flip (F)")
    pair.press("Side by side")
    cells_of = [
        viewer.canvas.grid.position(viewer.layers.index(x), viewer.layers)
        for x in sources + results
    ]
    assert cells_of == [(0, 0)] * 2 + [(0, 1)] * 2
    pair.press("Back to my view")
    assert pair.names == order
    pair.press("Draw a line profile")
    viewer.layers["line profile"].add_lines(np.array([[20, 5], [20, 35]]))
    from napari_myopic.widget.sections.controls import Plot

    assert len(pair.native.findChildren(Plot)[0].figure.axes) == 2


def test_a_layer_is_split_into_calibrated_channels(user):
    user.viewer.add_image(np.stack([PAIR] * 6), name="a")
    for label, size in (("x", 50), ("y", 50), ("z", 300)):
        user.size_field(label).setValue(size)
    user.field("Emission (nm)").setText("520, 610")
    user.press("Split channels")
    first, second = user.viewer.layers
    assert (tuple(second.scale), second.axis_labels) == ((0.3, 0.05, 0.05), tuple("zyx"))
    assert first.colormap != second.colormap and user.says("summary").startswith("2 channels")
    user.select(second.name)
    assert user.field("Emission (nm)").text() == "610"


def test_typed_optics_are_remembered_and_the_objective_is_shared(pair):
    pair.select("cell a")
    pair.field("Aperture (NA)").setValue(1.3)
    pair.field("Emission (nm)").setText("520")
    pair.viewer.add_image(PAIR[0, :40], name="other")
    assert pair.field("Aperture (NA)").value() == 0
    pair.select("cell <b>")
    assert (pair.field("Aperture (NA)").value(), pair.field("Emission (nm)").text()) == (1.3, "")
    pair.select("cell a", "cell <b>")
    assert pair.field("Emission (nm)").text() == "520, ?"


def test_a_microscope_is_saved_for_the_dock_and_the_command_line(pair, monkeypatch, tmp_path):
    pair.field("Aperture (NA)").setValue(1.3)
    pair.field("Emission (nm)").setText("520, 610")
    monkeypatch.setattr(QInputDialog, "getText", lambda *_: ("Room <2>", True))
    pair.press("Save…")
    pair.viewer.layers.clear()
    pair.viewer.add_image(PAIR, name="later", axis_labels=tuple("cyx"))
    pair.field("Saved optics").findChild(type(pair.field("PSF from"))).setCurrentText("Room <2>")
    assert "pixels 50 x 50 nm, NA 1.3" in pair.says("summary")
    tifffile.imwrite(tmp_path / "a.tif", PAIR, metadata={"axes": "CYX"})
    assert main([str(tmp_path), "-o", str(tmp_path), "--microscope", "Room <2>", "--quiet"]) == 0
    (saved,) = read_images(tmp_path / "a_restored.ome.tif")
    assert (saved.sizes["X"], saved.optics) == (0.05, (Optics(1.3, 0.52), Optics(1.3, 0.61)))


def test_the_verdict_and_save_follow_the_selected_result(user, folders, tmp_path):
    user.viewer.add_image(PAIR[0], name="bright")
    user.press("Deconvolve")
    user.button("Keep").click()
    user.choose("Result", "Smooth")
    user.press("Deconvolve")
    assert "smooth: bright restored" in user.names
    user.viewer.add_image(two_blurs(), name="doubtful")
    assert not user.says("verdict")
    user.press("Deconvolve")
    assert "caution" in user.says("verdict")
    user.click("Give the optics")
    assert user.field("Aperture (NA)").isVisible()
    assert user.native.focusWidget() is user.field("Aperture (NA)")
    user.select("bright restored")
    assert (user.says("title"), user.field("Image").currentText()) == ("bright", "bright")
    folders.append(tmp_path)
    user.press("Save layers…")
    saved = tifffile.imread(tmp_path / "bright_restored.ome.tif")
    np.testing.assert_array_equal(saved, user.viewer.layers["bright restored"].data)


def test_the_slider_previews_with_the_same_fit(pair, monkeypatch):
    pair.press("Deconvolve")
    fit = pair.viewer.layers["cell a restored"].metadata["fit"]
    monkeypatch.delattr("napari_myopic.pipeline.fitting.fit_all")
    pair.native.findChild(QSlider, "strength").setValue(2)
    pair.qtbot.waitUntil(lambda: "cell a preview" in pair.names, timeout=60_000)
    expected = deconvolve(PAIR, axes="CYX", fit=fit, prior="sharp", strength=0.1)
    assert rms(pair.viewer.layers["cell a preview"].data - expected.image[0]) < 1e-3
    pair.press("Copy methods text")
    text = QApplication.clipboard().text()
    assert all(
        words in text
        for words in ("0.1.0", "Orieux", "strength 0.1", "was 50 nm", "of <b> was estimated")
    )


def test_saving_16_bits(pair, folders, tmp_path):
    pair.press("Deconvolve")
    pair.choose("Save as", "16-bit integers")
    folders.append(tmp_path)
    pair.press("Save layers…")
    saved = tifffile.imread(tmp_path / "cell_restored.ome.tif")
    assert saved.dtype == np.uint16 and "intensity = 0 + 1 x value" in pair.says("status")
    assert abs(saved[0] - pair.viewer.layers["cell a restored"].data).max() <= 0.5


def test_a_folder_is_processed_cancelled_and_resumed(user, folders, tmp_path):
    for name in "abc":
        tifffile.imwrite(tmp_path / f"{name}.tif", PAIR[0])
    (tmp_path / "d <i>.tif").write_text("no image")
    user.viewer.add_image(PAIR[0], name="a")
    for axis in "xy":
        user.size_field(axis).setValue(50)
    user.field("Aperture (NA)").setValue(1.2)
    folders += [tmp_path, tmp_path / "out"] * 2
    table = user.native.findChild(QTableWidget)
    (tmp_path / "out").mkdir()
    user.click("Process folder…")
    user.qtbot.waitUntil(lambda: table.rowCount() > 0, timeout=60_000)
    user.press("Cancel")
    assert not list((tmp_path / "out").glob(".*"))
    user.press("Process folder…")
    rows = [[table.item(row, column).text() for column in (0, 1)] for row in range(4)]
    assert (rows[0], rows[2][0], rows[3]) == (
        ["a.tif", "good (already done)"],
        "c.tif",
        ["d <i>.tif", "failed"],
    )
    expected = deconvolve(PAIR[0], spacing=(0.05, 0.05), optics=Optics(1.2), prior="sharp")
    np.testing.assert_array_equal(
        tifffile.imread(tmp_path / "out/c_restored.ome.tif"), expected.image
    )
    assert user.names == ["a"] and (tmp_path / "out/estimates.csv").exists()


def test_a_folder_with_a_bead_layer(user, folders, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PAIR[0])
    user.viewer.add_image(gaussian((1.8, 1.8)), name="bead")
    user.choose("PSF from", "Beads")
    folders += [tmp_path] * 4
    for tally in ("1 restored", "1 already done"):
        user.press("Process folder…")
        assert tally in user.says("status")
    assert json.loads((tmp_path / "a.json").read_text())["estimates"][0]["family"] == "measured"


@needs_data
def test_from_a_dropped_file_to_a_saved_composite_without_scrolling(user, folders, tmp_path):
    user.viewer.open(DATA / "neubias/xyc_16bit__cell_dna_nup_mts_actin.tif", plugin="napari-myopic")
    user.qtbot.wait(50)
    folders.append(tmp_path)
    user.press("Deconvolve")
    user.press("Save layers…")
    user.qtbot.wait(100)
    assert user.native.findChild(QScrollArea).verticalScrollBar().maximum() == 0
    (saved,) = read_images(next(tmp_path.glob("*_restored.ome.tif")))
    assert [c.colour for c in saved.channels] == ["#ff0000", "#00ff00", "#ff00ff", "#ffffff"]
