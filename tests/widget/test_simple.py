"""The dock is small, and what it shows is not confusing."""

import numpy as np
import pytest
from hazy import hazy_slab
from qtpy.QtWidgets import (
    QAbstractButton,
    QAbstractSpinBox,
    QComboBox,
    QFileDialog,
    QLineEdit,
    QSlider,
    QTableView,
)
from scenes import cells, spot_image
from superqt import QCollapsible

from napari_myopic.plots import fonts
from napari_myopic.widget.sections import figure

IMAGE = cells((64, 64))[1]
SCALED = {"scale": (0.3, 0.11, 0.11), "units": "um"}


@pytest.fixture
def figures(monkeypatch, pick, tmp_path):
    drawn, save = [], figure.save_figure
    monkeypatch.setattr(figure, "save_figure", lambda f, paths: (drawn.append(f), save(f, paths)))
    pick(tmp_path / "figure.png")
    return drawn


def caption(drawn):
    return " ".join(drawn.texts[0].get_text().split())


def test_four_folds_and_a_door_with_few_controls_outside_it(user):
    *folds, door = user.native.findChildren(QCollapsible)
    kinds = QAbstractButton, QAbstractSpinBox, QComboBox, QSlider, QLineEdit
    controls = [
        control
        for kind in kinds
        for control in user.native.findChildren(kind)
        if not door.content().isAncestorOf(control)
        and not isinstance(control.parent(), (*kinds, QTableView))
    ]
    assert len(folds) == 4 and door.text() == "For specialists" and len(controls) < 60
    user.viewer.add_image(np.zeros((9, 16, 16)), **SCALED)
    assert user.field("Microscope").isVisible() and user.has("Process folder…")


def test_a_widefields_background_is_black_and_its_figure_shows_the_row_in_view(user, figures):
    data = user.viewer.add_image(hazy_slab(0)[1], name="a", **SCALED)
    data.contrast_limits = 0, data.contrast_limits[1]
    user.choose("Microscope", "Widefield")
    user.press("Deconvolve")
    restored = user.viewer.layers["a restored"]
    for _ in range(3):
        low, high = restored.contrast_limits
        assert low >= 0 and np.quantile(restored.data, 0.25) - low < 0.02 * (high - low)
        user.click("Flip (F)")
    user.viewer.dims.order = 1, 0, 2
    user.viewer.dims.set_point(1, 11 * 0.11)
    user.viewer.reset_view()
    user.press("Export figure…")
    assert "xz at row 11." in caption(figures[0])


def test_a_name_in_another_script_is_printed_or_announced(user, figures, monkeypatch):
    user.viewer.add_image(IMAGE, name="细胞 세포")
    user.choose("Result", "Smooth")
    user.press("Deconvolve")
    monkeypatch.setattr(
        fonts, "_family_with", lambda letter: None if letter > "\u2fff" else "DejaVu Sans"
    )
    user.press("Export figure…")
    assert "No installed font has 细胞세포" in user.says("status")
    assert "\\u7ec6\\u80de" in caption(figures[0])


def test_a_letter_gets_a_font_that_has_it():
    letter = "\N{MATHEMATICAL BOLD CAPITAL A}"  # matplotlib has it, but not in its usual font.
    assert fonts._family_with("µ") == "DejaVu Sans"
    assert fonts._family_with(letter) not in (None, "DejaVu Sans")


def test_one_fit_for_all_images_is_not_doubted_and_adds_no_layers_twice(user):
    places = [[16, 16], [16, 48], [46, 30]]
    for seed in range(2):
        pair = np.array([spot_image(places, 9000, 2 * seed + n) for n in range(2)])
        names = [f"{seed} green", f"{seed} red"]
        user.viewer.add_image(pair, channel_axis=0, name=names, translate=(0, 80 * seed))
    user.viewer.layers.select_all()
    user.choose("Result", "Smooth")
    user.choose("PSF from", "All images together")
    user.press("Deconvolve")
    user.viewer.add_points([[16, 16], [16, 96]])
    user.press("Measure")
    assert "not restored with one fit" not in user.says("fits") and "Each channel" in user.says(
        "fits"
    )
    user.press("Restore with one fit")
    assert user.field("PSF from").currentText() == "The first channel, for all"
    assert "cancels in ratios" in user.says("fits") and len(user.names) == 4 + 12 + 1


def test_coarse_pixels_are_not_blamed_on_optics_that_were_never_given(user):
    user.viewer.add_image(cells(sigmas=(0.6, 0.6))[1], scale=(0.2, 0.2), units="um")
    user.choose("Result", "Smooth")
    user.field("Width a").setText("250")
    user.field("Width b").setText("250")
    user.press("Deconvolve")
    assert "Too coarse for the fitted blur" in user.says("remarks")


def test_pixels_are_square_until_the_user_says_otherwise(user):
    user.viewer.add_image(IMAGE)
    for size in (6, 65):
        user.field("Pixel size").setValue(size)
    assert "pixels 65 x 65 nm" in user.says("summary")
    user.field("Pixel size y").setValue(80)
    user.field("Pixel size").setValue(70)
    assert "pixels 70 x 80 nm" in user.says("summary")


def test_dialogs_open_where_the_last_one_ended(user, tmp_path, monkeypatch):
    starts = []

    def dialog(_, title, start, *__):
        starts.append(start)
        return str(tmp_path / "fit.json"), ""

    monkeypatch.setattr(QFileDialog, "getSaveFileName", dialog)
    user.viewer.add_image(IMAGE, name="a")
    user.choose("Result", "Smooth")
    for action in ("Deconvolve", "Save fit…", "Export figure…"):
        user.press(action)
    assert starts[1] == str(tmp_path / "a_figure.png")


def test_long_names_differ_at_their_ends_and_the_psf_is_small(user):
    names = [f"2026-03-14_experiment_well_A01 Alexa {dye} nm emission" for dye in (488, 568)]
    user.viewer.add_image(np.array([cells()[1], cells(seed=1)[1]]), channel_axis=0, name=names)
    user.viewer.layers.select_all()
    user.choose("Result", "Smooth")
    user.press("Deconvolve")
    user.button("Keep").setChecked(True)
    user.press("Deconvolve")
    ours = user.names[2:]
    assert len({name[:12] + name[-12:] for name in ours}) == len(ours) == 12
    assert ours[0].startswith("488 ") and user.viewer.layers[2].data.shape[1] <= 128 / 5
