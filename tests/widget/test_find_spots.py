"""Finding, editing and comparing spots in the dock; masks, and regions on movies."""

import numpy as np
import pandas as pd
import pytest
import tifffile
from qtpy.QtWidgets import QTableView
from scenes import DATA, cells, needs_data, slide

from napari_myopic import deconvolve
from napari_myopic.widget.sections.controls import Plot

SCALED = {"scale": (0.1, 0.1), "units": "um"}


@pytest.fixture
def exported(user, pick, tmp_path):
    def table():
        user.qtbot.waitUntil(lambda: user.has("Export CSV…"), timeout=30_000)
        user.wait()
        pick(tmp_path / "a.csv")
        user.click("Export CSV…")
        return pd.read_csv(tmp_path / "a.csv")

    return table


def test_spots_are_ringed_edited_and_compared_inside_a_region(user, exported):
    viewer = user.viewer
    centres, green, magenta = viewer.open_sample("napari-myopic", "spots")
    user.choose("Result", "Smooth")
    user.select(green.name, magenta.name)
    user.press("Deconvolve")
    user.press("Find spots")
    first, second = viewer.layers["green spots"], viewer.layers["magenta spots"]
    fit = viewer.layers["spots green restored"].metadata["fit"]
    image = np.stack([green.data, magenta.data])
    expected = deconvolve(image, axes="CZYX", spacing=green.scale, fit=fit).find_spots()
    table = exported()
    np.testing.assert_allclose(table["net"], expected["net"], rtol=0.01)
    np.testing.assert_allclose(table["z_um"], 0.3 * expected["centroid-0"], atol=0.01)
    assert (
        len(first.data) == 16 and abs(first.data[:, None] - centres.data).max(2).min(1).max() < 0.3
    )
    assert (
        first.text.values.tolist() == [str(n) for n in range(1, 17)]
        and not first.face_color[:, 3].any()
    )
    assert table["ratio"].median() == pytest.approx(0.5, abs=0.05)
    assert "green: 16 spot(s)" in user.says("spots") and "100 ± 6% of green" in user.says("spots")

    second.selected_data = {0, 1, 2, 3}
    second.remove_selected()
    first.add([9, 5, 90])
    edited = exported()
    np.testing.assert_allclose(edited["net"].drop(16), table["net"].drop([16, 17, 18, 19]))
    assert abs(edited["net"][16]) < 3 * edited["net_std"][16] and edited["label"].iloc[-1] == 12
    assert "71 ± 11% of green" in user.says("spots") and len(first.features) == 17

    viewer.add_shapes([[[0, 0], [50 * 0.09, 98 * 0.09]]], name="<b>top", units="um")
    user.select(first.name)
    user.press("Measure")
    assert "inside <b>top" in user.says("spots") and "green: 9 spot(s)" in user.says("spots")
    assert exported()["in_region"][:17].sum() == 9
    user.field("Partner within").setValue(0.1)
    user.qtbot.waitUntil(lambda: "\n0 ± " in user.says("spots"), timeout=30_000)
    user.wait()


def test_an_image_without_spots_says_so(user):
    user.viewer.add_image(np.random.default_rng(0).normal(100, 3, (64, 64)), name="a")
    user.press("Deconvolve")
    user.press("Find spots")
    assert user.says("spots") == "0 spot(s)." and not user.has("Export CSV…")


def test_a_mask_counts_as_its_blobs(user, exported):
    user.viewer.add_image(cells()[1], name="a", **SCALED)
    user.choose("Result", "Smooth")
    user.press("Deconvolve")
    mask = np.zeros((128, 128), np.uint8)
    mask[20:30, 20:30] = mask[70:80, 70:90] = 255
    drawn = user.viewer.add_labels(mask.copy(), name="mask", **SCALED)
    user.press("Measure")
    np.testing.assert_allclose(exported()[["label", "area_um2"]], [[1, 1], [2, 2]])
    assert "mask objects" in user.names and np.array_equal(drawn.data, mask)


def test_a_region_on_one_frame_gives_a_row_and_a_point_for_every_frame(user, exported):
    frame = slide()[:96, :96]
    movie = np.array([100 + share * (frame - 100.0) for share in (1, 0.8, 0.6)])
    placed = {"scale": (2.5, 0.1, 0.1), "units": ("s", "um", "um")}
    user.viewer.add_image(movie, axis_labels=tuple("tyx"), name="a", **placed)
    user.choose("Result", "Smooth")
    user.press("Deconvolve")
    y, x = np.unravel_index(frame[12:-12, 12:-12].argmax(), (72, 72))
    corners = np.array([[0, 0], [0, 14], [14, 14], [14, 0]]) + np.array([y, x]) + 5
    user.viewer.add_shapes([np.c_[np.ones(4), corners]], **placed)
    user.press("Measure")
    table = exported()
    assert table["time_s"].tolist() == [0, 2.5, 5]
    np.testing.assert_allclose(table["net"] / table["net"][0], [1, 0.8, 0.6], atol=0.03)
    (plot,) = (each for each in user.native.findChildren(Plot) if each.isVisible())
    (curve,) = plot.figure.axes[0].containers
    np.testing.assert_allclose(curve[0].get_xydata(), table[["time_s", "net"]])
    assert curve.has_yerr

    user.press("Find spots")
    rings = user.viewer.layers["a spots"]
    assert set(rings.data[:, 0]) == {0, 1, 2} and "at time" in user.says("spots")


def test_a_folder_gets_its_tables(user, folders, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", slide())
    user.button("Find spots in folders too").click()
    folders += [tmp_path, tmp_path / "out"]
    user.press("Process folder…")
    spots, counts = (pd.read_csv(tmp_path / "out" / f"{name}.csv") for name in ("spots", "counts"))
    assert counts["spots-0"].tolist() == [len(spots)] and len(spots) > 3
    assert "one fit" in user.says("folder")


@needs_data
def test_a_real_stack_is_counted_in_four_clicks(user):
    user.viewer.open(DATA / "neubias/xyzc_16bit__spots.tif", plugin="napari-myopic")
    user.viewer.layers.selection = list(user.viewer.layers)
    user.press("Deconvolve")
    user.press("Find spots")
    said = user.says("spots")
    assert all(words in said for words in ("spot(s), median light", "by chance", "Pearson"))
    assert user.native.findChild(QTableView, "measurements").model().rowCount() > 20
