"""A real napari window with the dock in it, driven as a user would."""

import pytest
from qtpy.QtCore import Qt, QThreadPool
from qtpy.QtWidgets import QAbstractButton, QFileDialog, QFormLayout, QLabel
from superqt import QCollapsible

from napari_myopic.pipeline.warming import warm_up


class User:
    def __init__(self, viewer, qtbot):
        self.viewer, self.qtbot = viewer, qtbot
        self.dock, self.widget = viewer.window.add_plugin_dock_widget("napari-myopic")
        self.native = self.widget.native

    def button(self, text):
        return next(b for b in self.native.findChildren(QAbstractButton) if b.text() == text)

    def field(self, label):
        for form in self.native.findChildren(QFormLayout):
            for row in range(form.rowCount()):
                name = form.itemAt(row, QFormLayout.ItemRole.LabelRole)
                if name is not None and name.widget().text() == label:
                    return form.itemAt(row, QFormLayout.ItemRole.FieldRole).widget()
        raise LookupError(label)

    def size_field(self, axis):
        return self.field({"z": "Z step", "y": "Pixel size y", "x": "Pixel size"}[axis])

    def select(self, *names):
        self.viewer.layers.selection = [self.viewer.layers[name] for name in names]

    def choose(self, label, text):
        assert self.field(label).findText(text) >= 0
        self.field(label).setCurrentText(text)

    def has(self, text):
        return any(
            b.text() == text and b.isVisible() for b in self.native.findChildren(QAbstractButton)
        )

    def says(self, name):
        return self.native.findChild(QLabel, name).text()

    def click(self, text):
        assert self.button(text).isEnabled(), text
        for fold in self.native.findChildren(QCollapsible):
            if fold.content().isAncestorOf(self.button(text)) and not fold.isExpanded():
                fold.toggleButton().click()
                self.qtbot.wait(50)
        self.qtbot.mouseClick(self.button(text), Qt.MouseButton.LeftButton)

    def press(self, text):
        self.click(text)
        self.wait()

    def wait(self):
        self.qtbot.waitUntil(self.button("Deconvolve").isEnabled, timeout=120_000)

    def no_worker_is_left(self):
        self.qtbot.waitUntil(
            lambda: QThreadPool.globalInstance().activeThreadCount() == 0, timeout=60_000
        )
        self.qtbot.wait(50)
        return True

    @property
    def names(self):
        return [layer.name for layer in self.viewer.layers]


@pytest.fixture(autouse=True, scope="session")
def warmed_up():
    """So that the first dock's warm-up does not run into a test's patches."""
    warm_up().join()


@pytest.fixture
def folders(monkeypatch, no_report):
    """Those that the user picks in the dialogs to come. The tests of files draw the reports."""
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(picked.pop(0)))
    picked = []
    return picked


@pytest.fixture
def user(make_napari_viewer, qtbot):
    viewer = make_napari_viewer(show=True)
    viewer.window.resize(1366, 768)
    return User(viewer, qtbot)


@pytest.fixture
def pick(monkeypatch):
    """Sets the file that the user picks in the dialogs to come."""

    def picked(path):
        for dialog in ("getSaveFileName", "getOpenFileName"):
            monkeypatch.setattr(QFileDialog, dialog, lambda *_: (str(path), ""))

    return picked
