"""Measuring objects, and playing samples, in the dock."""

import csv

import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog, QTableView
from scenes import DATA, cells, needs_data
from scipy import ndimage

from napari_myopic import deconvolve

SCALED = {"scale": (0.1, 0.1), "units": "um"}


def table_of(user):
    return user.native.findChild(QTableView, "measurements")


def column(user, number):
    model = table_of(user).model()
    return [model.index(row, number).data() for row in range(model.rowCount())]


def click_rows(user, *rows):
    table = table_of(user)
    for row, keys in zip(rows, ("NoModifier", "ControlModifier"), strict=False):
        table.scrollTo(index := table.model().index(row, 0))
        place, keys = table.visualRect(index).center(), getattr(Qt.KeyboardModifier, keys)
        user.qtbot.mouseClick(table.viewport(), Qt.MouseButton.LeftButton, keys, place)


def ratio(user):
    return [float(part) for part in user.says("ratio").split("=")[-1].split("±")]


def test_from_two_channels_of_spots_to_a_ratio(user, tmp_path, monkeypatch):
    def exported():
        user.click("Export CSV…")
        return list(csv.DictReader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines()))

    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "a.csv"), ""))
    points, green, magenta = user.viewer.open_sample("napari-myopic", "spots")
    green.name, points.features = "=<b>green", {"net =<b>green restored": np.arange(16)}
    user.choose("Result", "Smooth")
    user.select(green.name, magenta.name)
    user.press("Deconvolve")
    user.press("Measure")
    assert user.field("Radius").suffix() == " nm" and "has its own PSF" in user.says("fits")
    click_rows(user, 1, 0)
    assert ratio(user)[1] > 0.1  # Each fit has a factor of its own.
    assert exported()[0]["image"] == "'=<b>green restored"

    user.press("Restore with one fit")
    assert "cancels in ratios" in user.says("fits")
    assert not user.button("Restore with one fit").isVisible()
    assert column(user, 0)[:4] == ["1", "1", "2", "2"]
    assert column(user, 2)[:2] == ["=<b>green restored", "spots magenta restored"]
    assert "finer detail" in user.says("verdict")
    click_rows(user, 1, 0)
    value, std = ratio(user)
    assert abs(value - 0.5) < 3 * std < 0.05 and "=<b>green" in user.says("ratio")
    user.click("Copy Python call")

    table_of(user).sortByColumn(1, Qt.SortOrder.DescendingOrder)
    shown = [float(text.split("±")[0].replace(",", "")) for text in column(user, 1)]
    assert shown == sorted(shown, reverse=True)
    net = points.features["restored net =<b>green restored"]
    assert points.features.iloc[:, 0].tolist() == list(range(16)) and points.features.shape[1] == 23
    click_rows(user, 0)
    brightest = points.data_to_world(points.data[net.argmax()])
    np.testing.assert_allclose(user.viewer.dims.point, brightest, atol=0.05)
    np.testing.assert_allclose(user.viewer.scene.camera.center[1:], brightest[1:], atol=0.05)

    rows = exported()
    assert rows[0]["image"] == "'=<b>green restored" and len(rows) == 32
    assert [float(row["net"]) for row in rows[:16]] == net.tolist()


def test_labels_shapes_and_points_give_what_the_api_does(user):
    viewer, data = user.viewer, cells()[1]
    viewer.add_image(data, name="cells", translate=(3, 5), **SCALED)
    user.choose("Result", "Smooth")
    user.press("Deconvolve")
    assert not user.button("Measure").isEnabled()
    result, labels = deconvolve(data, spacing=(0.1, 0.1)), np.zeros(data.shape, np.uint8)
    labels[20:31, 40:51], labels[70:81, 90:101] = 1, 2
    expected = result.measure(labels)["net"]

    plain = viewer.add_labels(7 * labels, features={"index": [14, 7], "kind": ["big", "small"]})
    user.press("Measure")
    features = plain.features.set_index("index")
    np.testing.assert_allclose(features["net"][[7, 14]], expected, rtol=1e-4)
    assert features["kind"][14] == "big" and column(user, 0) == ["7", "14"]

    # As napari's own button makes it: over all the layers, and so larger than the image.
    larger = viewer.add_labels(np.pad(labels, ((10, 0), (0, 40))), translate=(2, 5), **SCALED)
    user.press("Measure")
    np.testing.assert_allclose(larger.features["net"], expected, rtol=1e-4)

    corners = np.array([[[20, 40], [31, 51]], [[70, 90], [81, 101]]]) - 0.5
    shapes = viewer.add_shapes(list(100 * corners + (3000, 5000)), units="nm")
    user.press("Measure")
    assert shapes.features["area"].between(110, 144).all()
    np.testing.assert_allclose(shapes.features["net"], expected, atol=0.3 * abs(expected).max())

    points = viewer.add_points([[25, 45], [25, 49], [500, 0]], translate=(3, 5), **SCALED)
    user.field("Radius").setValue(300)
    user.press("Measure")
    assert "1 lie outside" in user.says("status")
    np.testing.assert_array_equal(points.features["area"], [28, 23, np.nan])

    viewer.add_points([[500, 0]], **SCALED)
    user.press("Measure")
    assert "No object of" in user.says("status")
    viewer.layers.remove("cells restored")
    assert not table_of(user).isVisible()


def test_the_radius_reaches_past_the_psf_along_z(user):
    points = np.zeros((16, 64, 64))
    points[8, 20, 20] = points[7, 44, 40] = 1e5
    light = ndimage.gaussian_filter(points, (1, 1.5, 1.5))
    data = np.random.default_rng(0).poisson(light + 20)
    grid = {"scale": (0.4, 0.1, 0.1), "units": "um"}
    user.viewer.add_image(data, axis_labels=tuple("zyx"), **grid)
    user.choose("Result", "Smooth")
    user.press("Deconvolve")
    user.viewer.add_points(np.argwhere(points), **grid)
    user.press("Measure")
    radius = user.field("Radius")
    assert radius.value() == pytest.approx(400 * (2.355 / 2 + 1), rel=0.15)
    assert not user.says("radius")
    radius.setValue(400)
    user.press("Measure")
    assert radius.value() == 400 and "miss part of each spot" in user.says("radius")


def test_a_flat_region_serves_every_time(user):
    data = cells()[1][:64, :64]
    user.viewer.add_image(np.array([data, 2 * data - 100]), axis_labels=tuple("tyx"))
    user.choose("Result", "Smooth")
    user.press("Deconvolve")
    points = user.viewer.add_points(
        [np.unravel_index(data[9:55, 9:55].argmax(), (46, 46))], translate=(9, 9)
    )
    user.press("Measure")
    assert user.field("Radius").suffix() == " pixels" and "net at time 1" in points.features
    click_rows(user, 0, 1)
    assert user.says("ratio").startswith("time 0 / time 1") and user.viewer.dims.point[0] == 1
    assert ratio(user)[0] == pytest.approx(0.5, abs=0.02)


@needs_data
def test_a_real_stack_of_spots(user):
    first, _ = user.viewer.open(DATA / "neubias/xyzc_16bit__spots.tif", plugin="napari-myopic")
    user.viewer.layers.selection = list(user.viewer.layers)
    user.press("Deconvolve")
    image = next(x for x in user.viewer.layers if x.name.endswith(f"{first.name} restored")).data
    peaks = (image == ndimage.maximum_filter(image, 7)) & (image > image.max() / 4)
    user.viewer.add_points(np.argwhere(peaks), scale=first.scale, units=first.units)
    user.press("Measure")
    assert len(column(user, 0)) == 2 * peaks.sum()
    click_rows(user, 0, 2)
    value, std = ratio(user)
    assert 0 < std < 0.2 * value


def test_what_is_real_plays_samples_of_the_view(user):
    viewer = user.viewer
    viewer.add_image(cells()[1], name="cells", **SCALED)
    user.press("Deconvolve")
    viewer.scene.camera.zoom *= 4
    user.qtbot.wait(100)
    before = user.names
    user.press("What is real?")
    layer = viewer.layers["cells samples"]
    first = layer.data
    user.qtbot.waitUntil(lambda: layer.data is not first)
    y, x = np.round(layer.translate / 0.1).astype(int)
    restored = viewer.layers["cells restored"].data[y:, x:][: len(first), : first.shape[1]]
    assert first.size < 128**2 / 2 and 0.8 < np.corrcoef(first.flat, restored.flat)[0, 1] < 1
    user.click("Stop playing")
    assert user.names == before
    user.press("What is real?")
    viewer.layers.remove("cells restored")
    user.qtbot.waitUntil(lambda: "cells samples" not in user.names)
