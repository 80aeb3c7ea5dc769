"""One click: the three layers, where they lie, and what goes wrong on the way."""

import dask.array as da
import numpy as np
import pytest
import tifffile
from napari.utils.transforms import Affine
from qtpy.QtWidgets import (
    QAbstractButton,
    QAbstractSpinBox,
    QComboBox,
    QLabel,
    QLineEdit,
    QScrollArea,
    QTableView,
)
from scenes import DATA, cells, needs_data, reference, two_blurs

from napari_myopic import Optics, deconvolve
from napari_myopic.pipeline import budget
from napari_myopic.runtime.progress import checkpoint
from napari_myopic.widget.state import worker as work

IMAGE = cells()[1]


@pytest.mark.parametrize("prior", ["smooth", "sharp"])
def test_one_click_adds_three_layers_and_shows_the_restoration(user, prior):
    user.viewer.add_image(IMAGE[:64, :64], name="other")
    source = user.viewer.add_image(IMAGE.copy(), name="<b>a</b>")
    assert user.field("Result").currentText() == "Sharp"
    user.choose("Result", prior.capitalize())
    before = user.viewer.screenshot(flash=False)
    user.press("Deconvolve")
    _, _, psf, restored, std = user.viewer.layers
    assert user.names[2:] == ["<b>a</b> PSF", "<b>a</b> restored", "<b>a</b> std"]
    np.testing.assert_array_equal(restored.data, reference(prior).image)
    np.testing.assert_array_equal(std.data, reference(prior).std)
    np.testing.assert_array_equal(source.data, IMAGE)
    assert (restored.visible, psf.visible, std.visible) == (True, True, False)
    assert restored.metadata["fit"].family == "gaussian"
    assert user.field("Image").currentText() == source.name
    assert "±" in user.says("details") and "px" in user.says("verdict")
    assert user.viewer.screenshot(flash=False).std() > 10 < before.std()


def test_notes_are_apart_from_cautions_and_an_unchanged_image_is_not_called_restored(user):
    user.viewer.add_image(np.pad(np.ones((30, 30)), 20), name="mask")
    user.press("Deconvolve")
    assert user.names[1:] == ["mask PSF", "mask unchanged", "mask std"]
    assert "already sharp" in user.says("notes") and not user.says("warnings")
    user.viewer.add_image(two_blurs(), name="faint")
    user.press("Deconvolve")
    assert "not determined" in user.says("warnings") and not user.says("notes")


FOLDS = "Restore: optics and region", "Compare", "Measure objects", "Export", "For specialists"


def test_it_follows_the_selection(user):
    first, _ = (user.viewer.add_image(IMAGE, name=name) for name in "ab")
    assert user.field("Image").currentText() == "b"
    user.viewer.layers.selection.active = first
    first.name = "renamed"
    assert user.field("Image").currentText() == "renamed"


def test_outputs_lie_on_a_transformed_layer(user):
    affine = Affine(scale=(1, 2), rotate=10, translate=(5, 5))
    placed = {
        "scale": (-65, 65),
        "translate": (3, 40),
        "rotate": 30,
        "shear": [0.2],
        "affine": affine,
    }
    source = user.viewer.add_image(
        IMAGE, units=("nm", "nm"), axis_labels=("y", "x"), name="a", **placed
    )
    user.press("Deconvolve")
    psf, *results = user.viewer.layers[1:]
    for layer in results:
        for corner in ((0, 0), (127, 3), (5, 127)):
            np.testing.assert_allclose(
                layer.data_to_world(corner), source.data_to_world(corner), atol=1e-6
            )
        assert layer.affine is not source.affine
    np.testing.assert_allclose(source.world_to_data(psf.data_to_world((2, 3))), (2, 135), atol=1e-6)
    assert all(
        (layer.units, layer.axis_labels) == (source.units, source.axis_labels)
        for layer in (psf, *results)
    )
    assert user.viewer.layers.extent.units is not None
    assert "nm" in user.says("verdict")


def test_a_files_tags_fill_the_form(user, tmp_path):
    data = np.stack([IMAGE, IMAGE.T])
    channels = {"EmissionWavelength": [520, 610], "EmissionWavelengthUnit": ["nm"] * 2}
    tags = {"axes": "CYX", "PhysicalSizeX": 0.0325, "PhysicalSizeY": 0.0325, "Channel": channels}
    tifffile.imwrite(tmp_path / "a.ome.tif", data, metadata=tags)
    user.viewer.open(tmp_path / "a.ome.tif", plugin="napari")
    assert "CYX (from the file), pixels 32.5 x 32.5 nm" in user.says("summary")
    assert user.field("Emission (nm)").text() == "520, 610"
    user.press("Deconvolve")
    optics = [Optics(wavelength=0.52), Optics(wavelength=0.61)]
    expected = deconvolve(data, axes="CYX", spacing=(0.0325,) * 2, optics=optics, prior="sharp")
    np.testing.assert_array_equal(user.viewer.layers[-2].data, expected.image)
    np.testing.assert_array_equal(user.viewer.layers[-2].scale, (1, 1, 1))


@pytest.mark.parametrize(
    ("shape", "axes"),
    [((2, 16, 16), "ZYX"), ((3, 1, 16, 16), "ZTYX"), ((9, 16, 16), "ZYX"), ((9, 2, 16, 16), "ZCYX"),
     ((6, 9, 16, 16), "TZYX"), ((2, 9, 2, 16, 16), "TZCYX"), ((16, 16, 2), "YXC"),
     ((40, 40, 3), "YXS")],
)  # fmt: skip
def test_axes_are_guessed_from_the_shape(shape, axes):
    from napari.layers import Image

    from napari_myopic.widget.layers.source import guess

    found = guess(Image(np.zeros(shape), units="µm"))
    assert (found.axes, found.sizes) == (axes, {})


def test_the_guess_can_be_changed(user):
    user.viewer.add_image(np.stack([IMAGE, IMAGE.T]))
    user.field("Axes").setText("tyx")
    user.press("Deconvolve")
    assert user.viewer.layers[-2].metadata["fit"].family == "gaussian"


@pytest.mark.parametrize("prior", ["Smooth", "Sharp"])
@pytest.mark.parametrize("alpha", [False, True])
def test_colour_is_displayed_as_colour(user, alpha, prior):
    colours = [IMAGE / 4, IMAGE / 8, IMAGE.T / 16] + [np.full(IMAGE.shape, 255)] * alpha
    user.viewer.add_image(np.clip(np.stack(colours, -1), 0, 255).astype(np.uint8))
    user.choose("Result", prior)
    user.press("Deconvolve")
    user.viewer.layers[0].visible = False
    assert all(layer.rgb for layer in user.viewer.layers)
    red, green, blue = user.viewer.screenshot(flash=False)[..., :3].mean(axis=(0, 1))
    assert 128 > red > 1.3 * green > 1.3 * blue


def test_multiscale_and_lazy_layers(user, monkeypatch):
    user.viewer.add_image([IMAGE, IMAGE[::2, ::2]], name="pyramid")
    user.press("Deconvolve")
    monkeypatch.setattr(budget, "LAZY_VOXELS", 1000)
    user.viewer.add_image(da.from_array(IMAGE), name="lazy")
    user.press("Deconvolve")
    assert isinstance(user.viewer.layers["lazy restored"].data, da.Array)
    for name in ("pyramid", "lazy"):
        np.testing.assert_array_equal(
            user.viewer.layers[f"{name} restored"].data, reference("sharp").image
        )


def test_refusals_name_their_cause(user):
    user.press("Deconvolve")
    assert "no image" in user.says("status")
    for add, data, cause in [
        (user.viewer.add_labels, np.ones((32, 32), int), "Labels layer"),
        (user.viewer.add_points, np.ones((3, 2)), "Points layer"),
        (user.viewer.add_image, IMAGE > 200, "boolean"),
        (user.viewer.add_image, IMAGE[:4], "too small"),
    ]:
        add(data)
        user.press("Deconvolve")
        assert cause in user.says("status")
    user.viewer.add_image(IMAGE)
    user.field("Width a").setText("5 to 2")
    user.press("Deconvolve")
    assert "inverted" in user.says("status")
    assert len(user.names) == 5


def test_warnings_are_shown(user):
    user.viewer.add_image(np.pad(IMAGE, 2, constant_values=np.nan))
    user.press("Deconvolve")
    assert "1040 pixel(s) are NaN" in user.says("notes")


@pytest.mark.parametrize(
    ("error", "words"), [(RuntimeError("boom"), "boom"), (MemoryError(), "out of memory")]
)
def test_the_button_comes_back_after_any_error(user, monkeypatch, error, words):
    def failing(*_):
        checkpoint("Fitting")
        raise error

    monkeypatch.setattr(work, "run", failing)
    user.viewer.add_image(IMAGE)
    user.press("Deconvolve")
    assert words in user.says("status")


@pytest.fixture
def running(user):
    user.viewer.add_image(cells((400, 400))[1], name="a")
    user.choose("Result", "Sharp")
    user.click("Deconvolve")
    assert not user.button("Deconvolve").isEnabled()
    return user


def test_progress_names_its_stage_and_cancel_adds_nothing(running):
    running.qtbot.waitUntil(lambda: running.says("status") not in ("", "Starting…"), timeout=60_000)
    assert running.says("status").endswith("…")
    running.press("Cancel")
    assert (running.names, running.says("status")) == (["a"], "Cancelled.")


def test_a_double_click_and_a_rename_mid_run(running):
    running.button("Deconvolve").clicked.emit()
    running.viewer.layers[0].name = "b"
    running.wait()
    assert running.no_worker_is_left()
    assert running.names == ["b", "b PSF", "b restored", "b std"]


def test_the_layer_is_deleted_mid_run(running):
    running.viewer.layers.clear()
    running.wait()
    assert running.no_worker_is_left() and running.names == []


def test_the_dock_is_closed_mid_run(running):
    running.viewer.window.remove_dock_widget(running.dock)
    assert running.no_worker_is_left()
    running.viewer.add_image(IMAGE, name="later")
    assert running.names == ["a", "later"]


def test_the_viewer_is_closed_mid_run(running):
    running.viewer.close()
    assert running.no_worker_is_left() and running.names == []


@pytest.mark.parametrize("theme", ["dark", "light"])
def test_it_fits_a_small_screen_and_every_control_has_a_tooltip(user, theme):
    user.viewer.theme = theme
    user.viewer.open_sample("napari-myopic", "cells")
    user.press("Deconvolve")
    scroller = user.native.findChild(QScrollArea)
    user.qtbot.wait(100)
    assert scroller.verticalScrollBar().maximum() == 0
    for title in FOLDS:
        user.click(title)
    user.qtbot.wait(100)
    assert user.viewer.window.geometry()[2:] == (1366, 768)
    assert scroller.widget().minimumSizeHint().width() <= scroller.viewport().width()
    for label in user.native.findChildren(QLabel):
        assert not label.isVisible() or label.height() >= label.heightForWidth(label.width())
    for control in user.native.findChildren(
        (QAbstractButton, QComboBox, QAbstractSpinBox, QLineEdit)
    ):
        is_qts_own = isinstance(control.parent(), QAbstractSpinBox | QTableView)
        assert control.toolTip() or is_qts_own, control


def test_the_manifest_offers_samples_and_a_filter_entry(user):
    import npe2

    contributions = npe2.PluginManifest.from_distribution("napari-myopic").contributions
    assert (
        contributions.menus["napari/layers/filter"][0].command == contributions.widgets[0].command
    )
    shapes = [
        user.viewer.open_sample("napari-myopic", key)[0].data.ndim
        for key in ("cloud", "cells", "stack")
    ]
    assert shapes == [2, 2, 4]


@needs_data
def test_a_real_stack_runs_with_nothing_typed(user):
    user.viewer.open(DATA / "neubias/xyzc_16bit__spots.tif", plugin="napari")
    assert "ZCYX (from the file), pixels 94.13 x 94.13 x 400 nm" in user.says("summary")
    user.press("Deconvolve")
    source, restored = user.viewer.layers[0], user.viewer.layers[-2]
    assert (restored.data.shape, restored.axis_labels) == ((17, 2, 88, 89), tuple("zcyx"))
    np.testing.assert_allclose(restored.scale, (0.4, 1, 0.09413, 0.09413), rtol=1e-3)
    assert set(source.scale) == {1} and not source.visible
    assert "nm" in user.says("verdict")
