"""Measure PSF: the beads' points, the user's corrections, and the saved PSF."""

import numpy as np
import pytest
from qtpy.QtWidgets import QApplication, QFileDialog
from scenes import cells, half_widths, slide

from napari_myopic.files.reading import read_images

IMAGE = cells((64, 64))[1]
PLACED = {"scale": (0.05, 0.05), "units": "µm"}


@pytest.mark.parametrize("beads_first", [True, False])
def test_image_and_bead_do_not_take_each_others_layer(user, beads_first):
    for name, data in [("one", IMAGE), ("two", slide())][:: -1 if beads_first else 1]:
        user.viewer.add_image(data, name=name)
    user.choose("PSF from", "Beads")
    for selected in ("one", "two"):
        user.select(selected)
        assert [user.field(label).currentText() for label in ("Image", "Bead")] == ["one", "two"]


def test_measure_correct_save_and_use(user, tmp_path, monkeypatch):
    user.viewer.add_image(IMAGE, name="a", **PLACED)
    user.field("Aperture (NA)").setValue(1.4)
    user.field("Emission (nm)").setText("520")
    user.viewer.add_image(slide(), name="slide", **PLACED)
    user.choose("PSF from", "Beads")
    user.press("Measure PSF")
    points = user.viewer.layers["slide beads"]
    assert sorted(points.features["fate"]) == ["touching"] * 2 + ["used"] * 8
    used = points.features[points.features["used"]]
    np.testing.assert_allclose(used["fwhm_x_nm"], 50 * 2.355 * 1.8, rtol=0.05)
    assert all(words in user.says("beads") for words in ("8 of 10 beads", "±", "(limit 191)"))

    points.selected_data = set(used.index[:3])
    points.remove_selected()
    points.add([[20.5, 19.5]])
    user.press("Measure PSF")
    assert user.says("beads").startswith("6 of 10") and len(user.names) == 4
    user.press("Measure PSF")
    assert user.says("beads").startswith("6 of 10")

    user.select("slide")
    user.press("Deconvolve")
    assert "mean of 6 of 10" in user.says("notes")
    user.press("Copy Python call")
    exec(QApplication.clipboard().text(), scope := {"viewer": user.viewer})
    first = user.viewer.layers["a restored"].data
    np.testing.assert_array_equal(scope["result"].image, first)

    for dialog in ("getSaveFileName", "getOpenFileName"):
        monkeypatch.setattr(QFileDialog, dialog, lambda *_: (str(tmp_path / "psf.ome.tif"), ""))
    user.press("Save PSF…")
    for layer in [layer for layer in user.viewer.layers if layer is not points]:
        user.viewer.layers.remove(layer)
    user.viewer.add_image(IMAGE, name="later", **PLACED)
    user.press("Open PSF…")
    user.press("Deconvolve")
    np.testing.assert_allclose(user.viewer.layers["later restored"].data, first, rtol=0.01)


@pytest.mark.parametrize("is_split", [True, False])
def test_each_channel_of_the_beads_serves_its_own(user, is_split, tmp_path, monkeypatch):
    for name, data in (("beads", [slide(1.4), slide(1.8)]), ("a", [IMAGE, IMAGE.T])):
        user.viewer.add_image(
            np.stack(data),
            name=name,
            scale=(1, 0.05, 0.05),
            units=("pixel", "µm", "µm"),
            axis_labels=tuple("cyx"),
        )
        if is_split:
            user.press("Split channels")
    user.choose("PSF from", "Beads")
    user.field("Bead diameter").setValue(50)
    user.press("Measure PSF")
    user.press("Deconvolve")
    widths = user.viewer.layers[-1].metadata["fit"].parameters["width_x"].mean
    np.testing.assert_allclose(widths, 0.05 * 2.355 * np.array([1.38, 1.79]), rtol=0.03)
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "p"), ""))
    user.press("Save PSF…")
    (saved,) = read_images(tmp_path / "p.ome.tif")
    np.testing.assert_allclose(
        [half_widths(k)[1] for k in np.asarray(saved.data)], widths / 0.05, rtol=0.03
    )


def test_a_specimen_is_refused_as_beads(user):
    user.viewer.add_image(cells()[1], name="a")
    user.choose("PSF from", "Beads")
    user.press("Measure PSF")
    assert "bead" in user.says("status") and user.names == ["a"]
