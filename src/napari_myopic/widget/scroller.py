"""The dock's scrolling frame."""

from collections.abc import Callable

from qtpy.QtCore import QEvent, QObject, QSize, Qt, QTimer
from qtpy.QtWidgets import QFrame, QScrollArea, QWidget


class Scroller(QScrollArea):
    """Holds the contents, and tells when the dock is taken away, which napari itself does not."""

    def __init__(self, contents: QWidget, on_close: Callable[[], None]) -> None:
        super().__init__()
        self._on_close = on_close
        self.setWidget(contents)
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setMinimumWidth(350)
        self._opened = contents
        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.setInterval(30)
        self._timer.timeout.connect(self._show_opened)

    def reveal(self, section: QWidget, is_open: bool) -> None:
        """Scroll a section into view once it has been laid out."""
        if is_open:
            self._opened = section
            self._timer.start()

    def _show_opened(self) -> None:
        self.ensureVisible(0, self._opened.geometry().bottom(), 0, 0)
        self.ensureVisible(0, self._opened.y(), 0, 0)

    def sizeHint(self) -> QSize:
        return QSize(350, 700)

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        if watched is not None and event is not None and watched is self.parent():
            is_orphaned = event.type() == QEvent.Type.ParentChange and watched.parent() is None
            if is_orphaned or event.type() == QEvent.Type.Close:
                self._on_close()
        return super().eventFilter(watched, event)
