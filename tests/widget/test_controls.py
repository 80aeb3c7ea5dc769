"""The dock's building blocks."""

from qtpy.QtCore import QRect
from qtpy.QtWidgets import QPushButton

from napari_myopic.widget.sections.controls import form, text_label


def test_wrapped_text_is_whole_after_a_form_was_measured_at_another_width(qtbot):
    labels = [text_label("Some words that wrap. " * count) for count in (1, 12, 3)]
    box = form([*labels, QPushButton("Go")])
    qtbot.addWidget(box)
    layout = box.layout()
    height = layout.heightForWidth(340)
    layout.heightForWidth(layout.sizeHint().width())
    layout.setGeometry(QRect(0, 0, 340, height))
    assert [label.height() for label in labels] == [label.heightForWidth(340) for label in labels]
