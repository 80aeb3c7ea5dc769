"""Everyday jobs: folders, regions, figures, and results that come back."""

import json

import numpy as np
import pytest
import tifffile
from PIL import Image
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QApplication,
    QMessageBox,
    QSlider,
    QTableWidget,
)
from scenes import cells, gaussian

from napari_myopic.files.reading import read_images
from napari_myopic.plots.report import save_report
from napari_myopic.widget.sections import figure as figure_section
from napari_myopic.widget.sections.running import time_left

IMAGE = cells((64, 64))[1]
STACK = cells((12, 40, 48), (1.2, 1.5, 1.5), 4000)[1]
PLACED = {"scale": (0.05, 0.05), "units": "µm"}


def methods(user):
    user.press("Copy methods text")
    return QApplication.clipboard().text()


def table(user):
    rows = user.native.findChild(QTableWidget, "files")
    return {rows.item(n, 0).text(): rows.item(n, 1).text() for n in range(rows.rowCount())}


def test_a_corrected_size_is_the_results_and_the_strength_stays_with_its_image(user):
    source = user.viewer.add_image(IMAGE, name="a_long_file_name", scale=(0.0426,) * 2, units="µm")
    for axis in "xy":
        user.size_field(axis).setValue(85)
    user.press("Deconvolve")
    (restored,) = (x for x in user.viewer.layers if x.name.endswith("file_name (µm) restored"))
    np.testing.assert_allclose([restored.scale, source.scale], [[0.085] * 2, [0.0426] * 2])
    assert "finer detail" in user.says("verdict")

    slider = user.native.findChild(QSlider, "strength")
    automatic = slider.value()
    slider.setValue(slider.maximum())
    user.press("Deconvolve")
    assert "caution" in user.says("verdict") and "into beads" in methods(user)
    shortened = [(name[:13], name[-13:]) for name in user.names]
    assert len(set(shortened)) == len(shortened) >= 5
    user.viewer.add_image(IMAGE.T, name="next")
    assert slider.value() == automatic


def test_a_folder_takes_one_fit_and_keeps_its_verdicts(user, folders, pick, tmp_path):
    (source := tmp_path / "in").mkdir()
    tifffile.imwrite(source / "a.tif", IMAGE)
    tifffile.imwrite(source / "b.tif", cells((64, 64), seed=1)[1])

    def process(target):
        (tmp_path / target).mkdir(exist_ok=True)
        folders.extend([source, tmp_path / target])
        user.press("Process folder…")
        return [json.loads((tmp_path / target / f"{s}.json").read_text())["fit"] for s in "ab"]

    user.choose("PSF from", "All images together")
    first, second = process("pooled")
    assert first == second and "All share one fit" in user.says("folder")

    user.choose("PSF from", "Each image itself")
    tifffile.imwrite(source / "mask.tif", np.pad(np.ones((30, 30)), 20))
    own = process("own")
    assert own[0] != own[1] and table(user)["mask.tif"] == "unchanged"
    process("own")
    assert table(user)["mask.tif"].startswith("unchanged (")

    pick(tmp_path / "own" / "b.json")
    user.choose("PSF from", "A saved fit…")
    assert process("loaded") == [own[1]] * 2 and "b.json" in user.says("folder")


def test_a_result_comes_back(user, folders, tmp_path, monkeypatch):
    viewer = user.viewer
    tags = {"axes": "YX", "PhysicalSizeY": 0.05, "PhysicalSizeX": 0.05}
    tifffile.imwrite(tmp_path / "a.ome.tif", IMAGE, metadata=tags)
    viewer.open(tmp_path / "a.ome.tif", plugin="napari-myopic")
    user.press("Deconvolve")
    told, values = (user.says("verdict"), methods(user)), viewer.layers["a restored"].data

    viewer.window.remove_dock_widget(user.dock)
    user = type(user)(viewer, user.qtbot)
    assert (user.says("verdict"), methods(user)) == told
    folders.append(tmp_path)
    user.press("Save layers…")

    viewer.layers.clear()
    (opened,) = viewer.open(tmp_path / "a_restored.ome.tif", plugin="napari-myopic")
    assert (user.says("verdict"), methods(user)) == told
    user.press("Flip (F)")
    np.testing.assert_array_equal(viewer.layers["a"].data, IMAGE)
    assert not opened.visible
    (later := tmp_path / "later").mkdir()
    folders.append(later)
    user.press("Save layers…")
    np.testing.assert_array_equal(tifffile.imread(later / "a_restored.ome.tif"), values)

    # As released versions wrote it, and without its data.
    record = json.loads((tmp_path / "a.json").read_text())
    del record["restoration"], record["data"]
    (tmp_path / "a.json").write_text(json.dumps(record))
    viewer.layers.clear()
    viewer.open(tmp_path / "a_restored.ome.tif", plugin="napari-myopic")
    assert "good" in user.says("verdict") and "open its raw image" in user.says("remarks")
    assert methods(user) == told[1] and not user.button("Side by side").isEnabled()
    monkeypatch.setattr("napari_myopic.plots.report.save_report", save_report)
    (alone := tmp_path / "alone").mkdir()
    folders.append(alone)
    user.press("Save layers…")
    assert (alone / "a_report.png").read_bytes().startswith(b"\x89PNG")


def test_a_stack_from_its_sizes_to_a_region_and_a_figure(
    user, folders, pick, tmp_path, monkeypatch
):
    viewer = user.viewer
    viewer.add_image(STACK, name="s")
    user.field("Axes").setText("ZYX")
    for axis, size in zip("zyx", (200, 100, 100), strict=True):
        user.size_field(axis).setValue(size)
    user.choose("PSF model", "Gaussian")
    user.choose("Result", "Smooth")
    user.press("Deconvolve")
    whole = viewer.layers["s (µm) restored"]
    assert viewer.dims.nsteps[0] == len(STACK) and "along z" in user.says("verdict")
    user.press("In xz")
    assert viewer.dims.displayed == (0, 2) and viewer.canvas.grid.enabled
    user.press("Back to my view")
    assert viewer.dims.displayed == (1, 2)

    figures, save = [], figure_section.save_figure
    monkeypatch.setattr(figure_section, "save_figure", lambda f, p: (figures.append(f), save(f, p)))
    pick(tmp_path / "figure.png")
    user.press("Export figure…")
    with Image.open(tmp_path / "figure.png") as png:
        assert png.info["dpi"][0] > 299
    assert (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")
    panels, (low, high) = figures[0].axes, whole.contrast_limits
    expected = np.clip((whole.data.max(0) - low) / (high - low), 0, 1)
    np.testing.assert_allclose(panels[3].images[0].get_array()[..., 0], expected, atol=0.01)
    assert panels[5].images[0].get_array().shape == (12, 48, 3)
    assert panels[1].texts[0].get_text() == "1 µm"
    assert np.ptp(panels[1].lines[0].get_xdata()) == pytest.approx(10 / 48)
    assert f"{high:.4g}" in figures[0].texts[0].get_text()

    user.press("Draw a region")
    viewer.layers.selection.active.add_rectangles(
        [[5, 9.6, 4.6], [5, 9.6, 30], [5, 29, 30], [5, 29, 4.6]]
    )
    for end, plane in (("first", 2), ("last", 8)):
        user.native.findChild(QAbstractSpinBox, f"{end} plane").setValue(plane)
    user.press("Restore region")
    folders.append(tmp_path)
    user.press("Save layers…")
    (saved,) = read_images(next(tmp_path.glob("*region_restored.ome.tif")))
    np.testing.assert_allclose(np.squeeze(saved.data), whole.data[2:9, 10:30, 5:31], rtol=0.01)
    assert saved.sizes == pytest.approx({"Z": 0.2, "Y": 0.1, "X": 0.1})
    assert saved.origin == pytest.approx({"Z": 0.4, "Y": 1, "X": 0.5})
    np.testing.assert_allclose(viewer.layers["region: s (µm) restored"].translate, [0.4, 1, 0.5])


def test_a_psf_leaves_the_slider_and_is_saved_with_all_its_sizes(user, pick, tmp_path):
    bead = np.pad(1e5 * gaussian((2, 2, 2)), 6) + 100
    user.viewer.add_image(STACK, name="s", scale=(0.2, 0.1, 0.1), units="µm")
    user.choose("PSF from", "Beads")
    tags = {"axes": "ZYX", "PhysicalSizeZ": 0.05, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}
    tifffile.imwrite(tmp_path / "fine.ome.tif", bead, metadata=tags)
    pick(tmp_path / "fine.ome.tif")
    user.press("Open PSF…")
    assert user.viewer.dims.nsteps[0] == len(STACK)

    user.viewer.add_image(np.random.default_rng(0).poisson(bead), name="bead")
    user.choose("Bead", "bead")
    user.select("bead")
    for axis, size in (("x", 40), ("z", 50)):
        user.size_field(axis).setValue(size)
    user.press("Measure PSF")
    pick(tmp_path / "psf.ome.tif")
    user.press("Save PSF…")
    (saved,) = read_images(tmp_path / "psf.ome.tif")
    assert saved.sizes == pytest.approx({"Z": 0.05, "Y": 0.04, "X": 0.04})


@pytest.mark.parametrize(
    ("elapsed", "fraction", "words"),
    [(0.5, 0.5, ""), (4, 0.25, "about 12 s left"), (60, 0.2, "about 4 min left")],
)
def test_the_time_left(elapsed, fraction, words):
    assert time_left(elapsed, fraction) == words


def test_a_folder_of_planes_is_restored_and_comes_back(user, folders, tmp_path, monkeypatch):
    for name in ("in", "out"):
        (tmp_path / name).mkdir()
        folders.append(tmp_path / name)
    for z, plane in enumerate(STACK):
        tifffile.imwrite(tmp_path / f"in/cell_z{z}.tif", plane)
    monkeypatch.setattr(QMessageBox, "question", lambda *_: QMessageBox.StandardButton.Yes)
    user.press("Process folder…")
    user.viewer.open(tmp_path / "out/cell_restored.ome.tif", plugin="napari-myopic")
    user.press("Flip (F)")
    np.testing.assert_array_equal(user.viewer.layers["cell"].data, STACK)
