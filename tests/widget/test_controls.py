"""The dock's building blocks."""

from qtpy.QtCore import QRect
from qtpy.QtWidgets import QPushButton, QWidget

from napari_myopic.widget.dock import Scroller
from napari_myopic.widget.sections.controls import Fold, form, text_label


def test_wrapped_text_is_whole_after_a_form_was_measured_at_another_width(qtbot):
    labels = [text_label("Some words that wrap. " * count) for count in (1, 12, 3)]
    box = form([*labels, QPushButton("Go")])
    qtbot.addWidget(box)
    layout = box.layout()
    height = layout.heightForWidth(340)
    layout.heightForWidth(layout.sizeHint().width())
    layout.setGeometry(QRect(0, 0, 340, height))
    assert [label.height() for label in labels] == [label.heightForWidth(340) for label in labels]


def test_a_fold_that_has_just_grown_is_scrolled_into_view(qtbot):
    above, late = QWidget(), QWidget()
    above.setFixedHeight(250)
    late.setFixedHeight(200)
    fold = Fold("Title", "Tip", [form([form([late])])])
    scroller = Scroller(form([above, fold]), lambda: None)
    qtbot.addWidget(scroller)
    scroller.resize(350, 320)
    late.hide()
    fold.open()
    with qtbot.waitExposed(scroller):
        scroller.show()
    qtbot.wait(100)
    late.show()
    scroller.reveal(fold, is_open=True)
    scroller._timer.timeout.emit()  # When Qt is busy, it can come before any layout is made.
    scroller._timer.stop()
    qtbot.wait(100)
    assert late.visibleRegion().boundingRect().height() == 200
