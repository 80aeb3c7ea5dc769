"""Aligning the colours in the dock."""

import re

import numpy as np
import tifffile
from qtpy.QtWidgets import QApplication, QInputDialog
from scipy import ndimage

from napari_myopic.files.microscopes import load_microscope

PLACED = {"scale": (1, 0.1, 0.1), "units": ("pixel", "um", "um"), "axis_labels": tuple("cyx")}


def slide(seed):
    rng, scene = np.random.default_rng(seed), np.zeros((2, 128, 128))
    y, x = np.mgrid[16:120:24, 16:120:24].reshape(2, -1) + rng.integers(-3, 4, (2, 25))
    scene[0, y, x] = scene[1, y + 3, x - 2] = 3e4
    return rng.poisson(ndimage.gaussian_filter(scene, (0, 1.5, 1.5)) + 20)


def test_measured_beads_offer_it_and_nothing_moves_until_it_is_ticked(
    user, monkeypatch, folders, tmp_path
):
    def likeness():
        user.select("a")
        user.press("Deconvolve")
        return np.corrcoef(viewer.layers["a restored"].data.reshape(2, -1))[0, 1]

    viewer = user.viewer
    viewer.add_image(slide(1), name="a", **PLACED)
    viewer.add_image(slide(0), name="beads", **PLACED)
    user.choose("Result", "Smooth")
    user.choose("PSF from", "Beads")
    assert not user.has("Align the colours")
    user.press("Measure PSF")
    shift = re.search(r"x (\S+) nm, y (\S+) nm", user.says("beads"))
    np.testing.assert_allclose(np.array(shift.groups(), float), [-200, 300], atol=2)
    user.choose("PSF from", "Each image itself")
    assert user.has("Align the colours") and likeness() < 0.3
    user.button("Align the colours").click()
    assert likeness() > 0.9

    user.press("Copy Python call")
    exec(QApplication.clipboard().text(), scope := {"viewer": viewer})
    np.testing.assert_array_equal(scope["result"].image, viewer.layers["a restored"].data)
    user.press("Copy methods text")
    assert "chromatic shift" in QApplication.clipboard().text()
    monkeypatch.setattr(QInputDialog, "getText", lambda *_: ("room", True))
    user.press("Save…")
    assert load_microscope("room").alignment.channels[1].beads == 25
    user.press("Add a residual layer")
    assert np.nanstd(viewer.layers["a residual"].data[1]) < 1.2

    folders.append(tmp_path)
    user.press("Save layers…")
    viewer.layers.remove("a restored")
    viewer.open(tmp_path / "a_restored.ome.tif", plugin="napari-myopic")
    user.press("Find spots")
    assert "100 ± 4% of" in user.says("spots")


def test_named_channels_are_paired_and_old_rings_are_not_moved_twice(user, tmp_path):
    def opened(name, data, names):
        about = {"axes": "CYX", "Channel": {"Name": names}}
        tifffile.imwrite(tmp_path / f"{name}.ome.tif", data.astype("u2"), metadata=about)
        return [
            x.name for x in user.viewer.open(tmp_path / f"{name}.ome.tif", plugin="napari-myopic")
        ]

    user.choose("Result", "Smooth")
    user.select(*opened("beads", slide(0), ["green", "red"]))
    user.choose("PSF from", "Beads")
    user.press("Measure PSF")
    user.choose("PSF from", "Each image itself")
    names = opened("a", slide(1)[::-1], ["red", "green"])
    user.select(*names)
    user.press("Deconvolve")
    user.press("Find spots")
    user.button("Align the colours").click()
    user.select(*names)
    user.press("Deconvolve")
    assert (
        np.corrcoef([user.viewer.layers[f"{n} restored"].data.ravel() for n in names])[0, 1] > 0.9
    )
    user.select("red spots")
    user.press("Measure")
    assert "Find them again" in user.says("status")
