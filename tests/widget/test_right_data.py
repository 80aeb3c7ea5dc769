"""Every number that the dock shows is of the data, the place and the fit that the user sees."""

import json
import os

import numpy as np
import pandas as pd
import pytest
import tifffile
from qtpy.QtWidgets import QTableView
from scenes import cells, spot_image
from skimage.measure import regionprops_table

from napari_myopic import deconvolve, load_fit, save_fit
from napari_myopic.cli.main import main
from napari_myopic.widget.layers.regions import _filled

PLACES = np.array([[16.0, 16], [16, 48], [46, 30]])
ONE, OTHER = spot_image(PLACES, 8000, seed=0), spot_image(PLACES, 3000, seed=1)


@pytest.fixture
def user(user):
    user.choose("Result", "Smooth")
    return user


@pytest.fixture
def exported(user, pick, tmp_path):
    def table():
        pick(tmp_path / "table.csv")
        user.click("Export CSV…")
        return pd.read_csv(tmp_path / "table.csv", encoding="utf-8-sig")

    return table


def measured(user, places=PLACES, **look):
    points = user.viewer.add_points(places, name="marks", **look)
    user.field("Radius").setValue(7)
    user.press("Measure")
    return points


def as_an_earlier_release_wrote_it(record):
    held = json.loads(record.read_text())
    del held["data"]
    record.write_text(json.dumps(held))


@pytest.mark.parametrize("is_old", [False, True])
def test_a_saved_result_knows_its_data(user, exported, tmp_path, no_report, is_old):
    (raw := tmp_path / "raw").mkdir()
    tifffile.imwrite(raw / "a.tif", ONE)
    assert main([str(raw), "-o", str(tmp_path / "out"), "--quiet"]) == 0
    if is_old:
        as_an_earlier_release_wrote_it(tmp_path / "out/a.json")
    raw.rename(tmp_path / "renamed")
    raw.mkdir()
    tifffile.imwrite(raw / "a.tif", OTHER)
    assert os.path.getsize(raw / "a.tif") == os.path.getsize(tmp_path / "renamed/a.tif")

    user.viewer.open(raw / "a.tif", plugin="napari-myopic")
    user.viewer.open(tmp_path / "out/a_restored.ome.tif", plugin="napari-myopic")
    user.viewer.add_points(PLACES)
    assert "open its raw image" in user.says("remarks") and not user.button("Measure").isEnabled()
    user.viewer.open(tmp_path / "renamed/a.tif", plugin="napari-myopic")
    measured(user)
    np.testing.assert_allclose(exported()["net"], 8000, rtol=0.1)


def test_a_loaded_fit_serves_every_kind_of_run(user, pick, tmp_path):
    save_fit(deconvolve(cells((64, 80), (3, 3))[1]).fit, path := tmp_path / "fit.json")
    expected = deconvolve(ONE, fit=load_fit(path))
    user.viewer.add_image(ONE, name="a")
    user.press("Deconvolve")
    pick(path)
    user.choose("PSF from", "A saved fit…")
    user.viewer.add_shapes([[8, 8], [40, 56]], shape_type="rectangle")
    for action in ("Deconvolve", "Restore region", "Deconvolve", "Preview"):
        user.press(action)
        (shown,) = user.viewer.layers.selection
        assert (
            shown.metadata["fit"].parameters["width_x"].mean == expected.parameters["width_x"].mean
        )
    np.testing.assert_array_equal(user.viewer.layers["a restored"].data, expected.image)


@pytest.mark.parametrize("moved", ["red", "red restored"])
def test_a_channel_is_measured_where_it_now_lies(user, exported, moved):
    red = spot_image(PLACES - [0, 9], 8000, seed=2)
    user.viewer.add_image(np.array([ONE, red]), channel_axis=0, name=["green", "red"])
    user.select("green", "red")
    user.press("Deconvolve")
    user.viewer.layers[moved].translate = 0, 9
    assert tuple(user.viewer.layers["red restored"].translate) == (0, 9)
    measured(user)
    np.testing.assert_allclose(exported()["net"], 8000, rtol=0.1)
    user.viewer.layers[moved].translate = 0, 0
    assert not user.has("Export CSV…")


def test_an_image_that_lies_underneath_is_not_measured(user, exported):
    for name, data in (("under", OTHER), ("over", ONE)):
        user.viewer.add_image(data, name=name)
        user.press("Deconvolve")
    measured(user)
    assert "covers it: under" in user.says("status")
    assert set(exported()["image"]) == {"over restored"}
    user.viewer.layers["over"].translate = 0, 32  # Now it covers only the second spot.
    user.press("Measure")
    rows = exported()
    assert rows[rows["image"] == "under restored"]["label"].tolist() == [1, 3]


def test_the_table_keeps_do_not_measure(user, exported, monkeypatch):
    user.viewer.add_image(ONE, name="a")
    monkeypatch.setattr("napari_myopic.judge.tuning.MOST_LIGHT_CHANGE", 1e-12)
    user.press("Deconvolve")
    measured(user)
    rows = exported()
    assert set(rows["verdict"]) == {"do not measure"} and "Do not measure" in rows["warnings"][0]
    model = user.native.findChild(QTableView, "measurements").model()
    assert "do not measure" in [model.index(0, n).data() for n in range(model.columnCount())]


def test_editing_the_points_drops_what_was_measured_and_keeps_the_users_own(user):
    user.viewer.add_image(ONE, name="a")
    user.press("Deconvolve")
    own = {"features": {"kind": ["x", "y", "z"], "size": [1, 2, 3]}}
    points = measured(user, **own, feature_defaults={"kind": "new", "size": 0})
    assert points.feature_defaults.iloc[0, :2].tolist() == ["new", 0]
    assert points.feature_defaults["net"].isna().all() and points.features["size"].dtype == int
    assert not points.face_color[:, 3].any() and points.text.values.tolist() == ["1", "2", "3"]

    points.add([50, 50])
    assert points.features.to_dict("list") == {"kind": [*"xyz", "new"], "size": [1, 2, 3, 0]}
    assert points.text.values.tolist() == [*"1234"] and not user.has("Export CSV…")
    user.press("Measure")
    points.selected_data = {0}
    points.remove_selected()
    assert points.text.values.tolist() == [*"123"] and not user.has("Export CSV…")


def test_marking_starts_with_numbered_rings(user):
    user.viewer.add_image(ONE, name="a")
    user.press("Deconvolve")
    user.click("Mark objects")
    (points := user.viewer.layers["objects"]).add(PLACES)
    assert points.mode == "add" and not points.face_color[:, 3].any()
    assert points.text.values.tolist() == [*"123"]
    assert points.size[0] == 2 * user.field("Radius").value()


@pytest.mark.parametrize("properties", [("label", "num_pixels"), ("num_pixels",)])
def test_features_from_scikit_image_keep_their_rows_and_types(user, properties):
    labels = np.zeros(ONE.shape, int)
    for label, (y, x) in enumerate(PLACES.astype(int), 1):
        labels[y - 5 - label : y + 6, x - 6 : x + 7] = 2 * label
    own = pd.DataFrame(regionprops_table(labels, properties=properties))
    user.viewer.add_image(ONE, name="a")
    user.press("Deconvolve")
    layer = user.viewer.add_labels(labels, features=own)
    for _ in range(2):
        user.press("Measure")
        pd.testing.assert_frame_equal(layer.features[list(own)], own)
        assert layer.features["area"].tolist() == own["num_pixels"].tolist()
        assert layer.features["index"].tolist() == [2, 4, 6]
    layer.paint((60, 5), 2)
    assert list(layer.features) == list(own) and not user.has("Export CSV…")


def test_what_lies_outside_the_image_labels_none_of_it():
    outside, crossing = np.array([[-9.0, 2], [-4, 12]]), np.array([[-10.0, 0], [10, 20]])
    assert not _filled([outside], ["line"], (16, 16)).any()
    rows, columns = np.nonzero(_filled([crossing], ["line"], (16, 16)))
    assert rows.size and abs(columns - rows - 10).max() <= 1
