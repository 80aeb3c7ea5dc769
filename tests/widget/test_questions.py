"""Questions in the verdict, answered with one click."""

import deep
import numpy as np
from hazy import hazy_slab
from qtpy.QtWidgets import QComboBox
from scenes import cells, half_widths

from napari_myopic import Optics, deconvolve
from napari_myopic.files import microscopes

SCALED = {"scale": (0.3, 0.11, 0.11), "units": "um"}


def test_a_movie_without_axes_is_asked_about_before_any_work(user):
    user.viewer.add_image(cells((10, 48, 48), (1.8, 1.4, 1.4), 4000)[1], name="movie")
    user.choose("Result", "Smooth")
    assert user.has("Z-stack") and '10 planes of "movie"' in user.says("question")
    user.press("Deconvolve")
    assert user.names == ["movie"] and "First say" in user.says("status")
    user.press("Time series")
    assert user.field("Axes").text() == "TYX" and not user.has("Z-stack")
    assert "good" in user.says("verdict") and "movie restored" in user.names


def test_the_kind_of_microscope_is_asked_once_and_remembered(user):
    microscopes.save_microscope("ours", microscopes.Microscope((Optics(),), 0.11), False)
    stack = hazy_slab(0)[1][7:13]  # Too thin to tell.
    user.viewer.add_image(stack, name="tissue", **SCALED)
    user.choose("Result", "Smooth")
    user.field("Saved optics").findChild(QComboBox).setCurrentText("ours")
    user.press("Deconvolve")
    user.click("Choose the microscope")
    assert (
        user.native.focusWidget() is user.field("Microscope")
        and user.field("Microscope").isVisible()
    )
    user.choose("Microscope", "Widefield")
    user.press("Deconvolve")
    assert "(widefield" in user.says("details") and not user.has("Choose the microscope")
    assert microscopes.load_microscope("ours").optics[0].modality == "widefield"

    user.viewer.add_image(np.flip(stack)[:, :70], name="next", **SCALED)
    assert user.field("Microscope").currentText() == "Widefield"
    user.viewer.add_image(stack[:, :60], name="other", scale=(0.3, 0.2, 0.2), units="um")
    assert user.field("Microscope").currentText() == "unknown"


def test_a_blur_that_grows_with_depth_asks_for_the_medium(user):
    layer = user.viewer.add_image(deep.stack()[2], name="deep", scale=deep.SPACING, units="um")
    user.choose("Result", "Smooth")
    user.choose("Microscope", "Confocal")
    user.field("Aperture (NA)").setValue(deep.APERTURE)
    user.field("Immersion index").setValue(deep.OIL)
    user.field("Emission (nm)").setText("520")
    user.press("Deconvolve")
    user.click("Give the medium")
    user.choose("Specimen in", "Water or buffer")
    assert user.field("Specimen index").value() == 1.333
    user.press("Deconvolve")
    assert "µm deep" in user.says("details") and not user.has("Give the medium")
    assert "nm at the top" in user.says("remarks") and "along z are 0.8" in user.says("remarks")
    restored, psf = (user.viewer.layers[f"deep {role}"] for role in ("restored", "PSF"))
    np.testing.assert_array_equal(restored.scale, layer.scale)
    assert half_widths(psf.data[-14:])[0] > 1.3 * half_widths(psf.data[:14])[0]
    user.field("Specimen index").setValue(1.38)
    assert user.field("Specimen in").currentText() == "other, or unknown"


def test_three_planes_are_taken_for_a_stack_as_in_python(user):
    data = np.stack([cells(seed=seed)[1] for seed in range(3)])
    user.viewer.add_image(data, name="three", rgb=False)
    user.choose("Result", "Smooth")
    assert user.has("Channels")
    user.press("Z-stack")
    user.press("Deconvolve")
    np.testing.assert_array_equal(user.viewer.layers["three restored"].data, deconvolve(data).image)
