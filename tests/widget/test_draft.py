"""What is shown between the click and the result."""

import threading
from unittest.mock import Mock

import numpy as np
import pytest
from qtpy.QtWidgets import QProgressBar
from scenes import cells, gain_db

from napari_myopic.runtime.progress import checkpoint
from napari_myopic.widget.layers import draft as draft_layers
from napari_myopic.widget.sections import running
from napari_myopic.widget.state import worker

TRUTH, STACK = cells((12, 128, 128), (1.2, 1.8, 1.8), 8000)
PLACED = {"axis_labels": tuple("zyx"), "scale": (0.2, 0.07, 0.07), "units": ("µm",) * 3}


@pytest.fixture
def gate(monkeypatch):
    """The real run waits until it is set."""
    gate, run = threading.Event(), worker.run

    def held(*arguments):
        while not gate.wait(0.02):
            checkpoint("Held")
        return run(*arguments)

    monkeypatch.setattr(worker, "run", held)
    yield gate
    gate.set()


def drafts(user):
    return [layer for layer in user.viewer.layers if layer.name.startswith("draft of")]


def drafted(user):
    user.click("Deconvolve")
    user.qtbot.waitUntil(lambda: user.says("status") == "Held…", timeout=60_000)
    return drafts(user)


def test_the_plane_in_view_is_drafted_and_the_result_replaces_it(user, gate):
    source = user.viewer.add_image(STACK, name="a", translate=(1, 2, 3), **PLACED)
    user.viewer.dims.set_current_step(0, 7)
    (draft,) = drafted(user)
    assert draft.data.shape == (1, 128, 128) and gain_db(draft.data[0], STACK[7], TRUTH[7]) > 0.2
    np.testing.assert_allclose(draft.data_to_world((0, 4, 5)), source.data_to_world((7, 4, 5)))
    assert draft.contrast_limits == source.contrast_limits
    assert user.viewer.layers.selection.active is source and user.viewer.dims.current_step[0] == 7
    gate.set()
    user.wait()
    assert user.names == ["a", "a PSF", "a restored", "a std"]
    gate.clear()
    assert not drafted(user), "it would cover the earlier result"
    user.press("Cancel")


@pytest.mark.parametrize("end", ["cancel", "close", "delete"])
def test_a_draft_never_outlasts_its_run(user, gate, end):
    user.viewer.add_image(STACK, name="a", **PLACED)
    assert drafted(user)
    if end == "cancel":
        user.click("Cancel")
    elif end == "close":
        user.viewer.window.remove_dock_widget(user.dock)
    else:
        user.viewer.layers.remove("a")
    assert user.no_worker_is_left() and user.names == ([] if end == "delete" else ["a"])


@pytest.mark.parametrize("view", ["3-D", "xz"])
def test_each_visible_channel_is_drafted_in_any_view(user, gate, view):
    colours = {"a": "green", "b": "magenta", "hidden": "blue"}
    for name, colour in colours.items():
        user.viewer.add_image(STACK, name=name, colormap=colour, visible=name in "ab", **PLACED)
    user.select(*colours)
    if view == "3-D":
        user.viewer.dims.ndisplay = 3
    else:
        user.viewer.dims.order = 1, 0, 2
    looks = [(layer.colormap.name, layer.blending, len(layer.data)) for layer in drafted(user)]
    assert looks == [("green", "translucent_no_depth", 10), ("magenta", "additive", 10)]
    user.press("Cancel")


def test_a_quick_run_has_no_draft_and_nor_has_a_plane_of_nan(user, gate):
    user.viewer.add_image(STACK[0])
    assert not drafted(user)
    user.press("Cancel")
    user.viewer.add_image(np.where(np.arange(12)[:, None, None] == 3, np.nan, STACK), **PLACED)
    user.viewer.dims.set_current_step(0, 3)
    assert not drafted(user)
    user.press("Cancel")


def test_the_result_comes_even_if_its_draft_cannot_be_shown(user, monkeypatch):
    monkeypatch.setattr(draft_layers, "show_layer", broken := Mock(side_effect=ValueError("No.")))
    user.viewer.add_image(STACK, name="a", **PLACED)
    user.press("Deconvolve")
    assert broken.called and user.names == ["a", "a PSF", "a restored", "a std"]
    assert "No." not in user.says("status")


def test_the_bar_says_when_the_wait_is_for_the_compiler(user, gate, monkeypatch):
    user.viewer.add_image(STACK[0])
    drafted(user)
    bar = user.native.findChild(QProgressBar)
    monkeypatch.setattr(running, "is_compiling", lambda: True)
    user.qtbot.waitUntil(lambda: "Compiling" in bar.text())
    assert "only once after installing" in user.says("status")
    monkeypatch.setattr(running, "is_compiling", lambda: False)
    user.qtbot.waitUntil(lambda: "%" in bar.text())
    user.press("Cancel")
