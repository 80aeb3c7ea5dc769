"""A matplotlib figure in the dock, in the colours of napari's theme."""

from collections.abc import Callable
from typing import Any

from napari.utils.theme import get_theme
from qtpy.QtWidgets import QVBoxLayout, QWidget


class Plot(QWidget):
    """matplotlib is imported by the first drawing, so that opening the dock stays quick."""

    def __init__(self, viewer: Any, tooltip: str) -> None:
        super().__init__()
        self.setToolTip(tooltip)
        self._layout = QVBoxLayout(self)
        self._layout.setContentsMargins(0, 0, 0, 0)
        self._viewer = viewer
        self._canvas: Any = None
        self._last: tuple[Callable[[Any], None], int] | None = None
        self.hide()

    @property
    def figure(self) -> Any:
        return self._canvas.figure

    def draw(self, painter: Callable[[Any], None], height: int) -> None:
        import matplotlib
        from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
        from matplotlib.figure import Figure

        self._last = painter, height
        if self._canvas is None:
            self._canvas = FigureCanvasQTAgg(Figure(figsize=(2.8, 2), layout="constrained"))
            self._canvas.wheelEvent = lambda event: event.ignore()  # The wheel scrolls the dock.
            self._layout.addWidget(self._canvas)
        theme = get_theme(self._viewer.theme)
        ink, paper = theme.text.as_hex("long"), theme.background.as_hex("long")
        inked = "text.color", "axes.labelcolor", "axes.edgecolor", "xtick.color", "ytick.color"
        style: Any = dict.fromkeys(inked, ink) | {"axes.facecolor": paper, "font.size": 7.5}
        with matplotlib.rc_context(style):
            self.figure.clear()
            self.figure.set_facecolor(paper)
            painter(self.figure)
            for axes in self.figure.axes:  # Ticks are made later, outside this context.
                axes.tick_params(which="both", colors=ink, labelsize=7)
        self._canvas.setFixedHeight(height)
        self.show()
        self._canvas.draw_idle()

    def follow_theme(self) -> None:
        if self._last is not None and not self.isHidden():
            self.draw(*self._last)
