"""One short tour, which scripts/test repeats under each Qt binding that napari supports."""

import os

import numpy as np
import pytest
import qtpy
import tifffile
from qtpy.QtWidgets import QMessageBox, QSlider, QTableWidget
from scenes import cells

IMAGE = cells((64, 64))[1]


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*PyQt5")
def test_a_tour_of_the_dock(user, folders, tmp_path, monkeypatch):
    assert os.environ.get("PYTEST_QT_API", qtpy.API) == qtpy.API
    user.viewer.add_image(np.stack([IMAGE, IMAGE.T]), name="a", axis_labels=tuple("cyx"))
    user.press("Split channels")
    user.choose("PSF from", "Beads")
    assert user.field("Bead").isVisible()
    user.choose("PSF from", "Each image itself")
    assert not user.field("Bead").isVisible()
    user.choose("Result", "Smooth")
    for text in ("Deconvolve", "Side by side", "Back to my view", "Flip (F)", "Details"):
        user.press(text)
    user.choose("Plot", "Spectra")
    assert user.says("verdict").count("good") == 2
    monkeypatch.setattr(QMessageBox, "question", lambda *_: QMessageBox.StandardButton.Yes)
    folders += [tmp_path] * 2
    user.press("Save layers…")
    user.press("Save layers…")
    assert tifffile.imread(tmp_path / "a_restored.ome.tif").shape == (2, 64, 64)
    user.native.findChild(QSlider, "strength").setValue(3)
    user.qtbot.waitUntil(lambda: "a channel 1 preview" in user.names, timeout=60_000)
    tifffile.imwrite(tmp_path / "b.tif", IMAGE)
    folders += [tmp_path] * 2
    user.press("Process folder…")
    assert user.native.findChild(QTableWidget).item(0, 1).text() == "good"
