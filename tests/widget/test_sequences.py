"""One action after another: each must use the image, the PSF and the fit that the user meant."""

import numpy as np
import pytest
import tifffile
from command_line import run
from qtpy.QtWidgets import QApplication, QFileDialog, QSlider
from scenes import cells, slide

from napari_myopic.files.reading import read_images

IMAGE, WIDER = cells((64, 64))[1], cells((64, 80), (3, 3))[1]
PLACED = {"scale": (0.05, 0.05), "units": "µm"}


@pytest.fixture
def user(user):
    user.choose("Result", "Smooth")
    return user


def copied(user, what):
    user.press(f"Copy {what}")
    return QApplication.clipboard().text()


def shown(user):
    return next(iter(user.viewer.layers.selection))


def test_a_fit_is_applied_to_a_layer_that_has_its_own(user):
    for name, data in (("a", IMAGE), ("b", WIDER)):
        user.viewer.add_image(data, name=name)
        user.press("Deconvolve")
    user.select("a restored")
    user.viewer.layers["a restored"].name = "first"
    user.select("b")
    user.choose("PSF from", "The fit of first")
    user.press("Deconvolve")
    assert shown(user).metadata["estimates"] == user.viewer.layers["first"].metadata["estimates"]
    exec(copied(user, "Python call"), scope := {"viewer": user.viewer})
    np.testing.assert_array_equal(scope["result"].image, shown(user).data)


def test_a_choice_can_be_set_back_to_unknown(user):
    user.viewer.add_image(IMAGE, name="a", **PLACED)
    user.choose("Microscope", "Confocal")
    user.choose("Microscope", "unknown")
    user.press("Deconvolve")
    assert "confocal" not in copied(user, "Python call")


def test_the_slider_previews_what_deconvolve_would_run(user):
    user.viewer.add_image(IMAGE, name="a")
    user.press("Deconvolve")
    user.choose("Result", "Sharp")
    user.native.findChild(QSlider, "strength").setValue(4)
    user.qtbot.waitUntil(lambda: "a preview" in user.names, timeout=60_000)
    user.wait()
    user.press("Deconvolve")
    np.testing.assert_allclose(user.viewer.layers["a preview"].data, shown(user).data, rtol=1e-3)


def test_a_size_typed_for_the_beads_is_theirs_alone(user, folders, tmp_path):
    user.viewer.add_image(slide(), name="beads")
    user.choose("PSF from", "Beads")
    for axis in "xy":
        user.size_field(axis).setValue(25)
    sizes = {"PhysicalSizeX": 0.05, "PhysicalSizeY": 0.05}
    tifffile.imwrite(tmp_path / "a.ome.tif", IMAGE, metadata=sizes)
    folders += [tmp_path, tmp_path / "out"]
    user.press("Process folder…")
    assert read_images(tmp_path / "out/a_restored.ome.tif")[0].sizes["X"] == pytest.approx(0.05)

    user.viewer.add_image(IMAGE, name="a", **PLACED)
    user.select("beads")
    user.field("Pixel size").setValue(30)
    assert "50 x 50 nm" in user.says("summary")


def test_the_beads_size_is_removed_once(user, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    user.viewer.add_image(slide(), name="beads", **PLACED)
    user.viewer.add_image(IMAGE, name="a", **PLACED)
    user.choose("PSF from", "Beads")
    user.field("Bead diameter").setValue(150)
    user.press("Measure PSF")
    user.press("Deconvolve")
    first, call = shown(user).data, copied(user, "Python call")
    assert "diameter of 150 nm" in copied(user, "methods text")
    for dialog in ("getSaveFileName", "getOpenFileName"):
        monkeypatch.setattr(QFileDialog, dialog, lambda *_: (str(tmp_path / "psf.ome.tif"), ""))
    user.press("Save PSF…")

    user.field("Bead diameter").setValue(100)
    user.press("Deconvolve")
    assert "150 nm were removed" in user.says("status")
    user.press("Measure PSF")
    exec(call, scope := {"viewer": user.viewer})
    np.testing.assert_array_equal(scope["result"].image, first)

    user.field("Bead diameter").setValue(150)
    user.press("Open PSF…")
    user.press("Deconvolve")
    np.testing.assert_allclose(shown(user).data, first, rtol=0.01, atol=0.01)
    tifffile.imwrite("a.tif", IMAGE)
    flags = "--psf", "psf.ome.tif", "--bead-diameter", "0.15", "--spacing", "0.05", "0.05"
    assert run("a.tif", *flags) == 0
    np.testing.assert_allclose(
        tifffile.imread("out/a_restored.ome.tif"), first, rtol=0.01, atol=0.01
    )


def test_channels_keep_their_psfs_and_fits_when_layers_move(user):
    layers = user.viewer.layers
    for name, data in (("beads", [slide(1.4), slide(1.8)]), ("a", [IMAGE, IMAGE.T])):
        user.viewer.add_image(np.array(data), channel_axis=0, name=[f"{name} gfp", f"{name} rfp"])
    user.select("a gfp", "a rfp")
    user.choose("PSF from", "Beads")
    user.press("Measure PSF")
    user.press("Deconvolve")
    first = layers["a gfp restored"].data
    layers.move(layers.index("a rfp"), layers.index("a gfp"))
    for origin in ("The fit of a gfp restored", "Beads"):
        user.select("a gfp", "a rfp")
        user.choose("PSF from", origin)
        user.press("Deconvolve")
        again = next(layer for layer in layers.selection if "a gfp" in layer.name)
        assert again.data is not first
        np.testing.assert_allclose(again.data, first, rtol=0.01, atol=0.01)

    layers.remove(again)
    user.select(next(layer.name for layer in reversed(layers) if "rfp restored" in layer.name))
    assert "rfp" in user.says("verdict")
    for action in ("Flip (F)", "Flip (F)", "Side by side", "Back to my view"):
        user.press(action)
    assert not user.says("status")
    layers.remove("beads rfp PSF")
    user.press("Deconvolve")
    assert "PSFs for 1 channel(s), and 2" in user.says("status")
