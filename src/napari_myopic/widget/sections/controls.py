"""Small building blocks that every section of the dock uses."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from magicgui.widgets import CheckBox, ComboBox, FloatSpinBox, PushButton, SpinBox, Widget
from napari.utils.theme import get_theme
from qtpy.QtCore import QPoint, QRect, Qt, QTimer
from qtpy.QtGui import QColor, QIcon, QPainter, QPixmap, QPolygon
from qtpy.QtWidgets import (
    QComboBox,
    QFileDialog,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QMessageBox,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)
from superqt import QCollapsible

from napari_myopic.widget.state.session import Session

Control = TypeVar("Control", CheckBox, ComboBox, SpinBox, FloatSpinBox)
Row = Widget | QWidget | tuple[str, Widget | QWidget]


def _native(control: Widget | QWidget) -> QWidget:
    return control.native if isinstance(control, Widget) else control


def text_label(text: str = "", name: str = "") -> QLabel:
    """Wraps, and shows layer and file names as they are, never as markup."""
    label = QLabel()
    label.setObjectName(name)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setWordWrap(True)
    policy = QSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
    policy.setHeightForWidth(True)
    label.setSizePolicy(policy)
    show_text(label, text)
    return label


def show_text(label: QLabel, text: str) -> None:
    label.setText(text)
    label.setHidden(not text)


class Section:
    """A part of the dock. The dock puts its `rows` and its `specialist_rows` in their folds."""

    rows: Sequence[Row] = ()
    specialist_rows: Sequence[Row] = ()

    def __init__(self, session: Session) -> None:
        self.session, self.viewer, self.model = session, session.viewer, session.model
        self.knowledge = session.knowledge

    def follow(self, slot: Callable[[], Any], *names: str) -> None:
        """Call `slot` now, and whenever one of these fields of the model changes."""
        for name in names:
            self.model.events[name].connect(slot, max_args=0)
        slot()

    def bound(self, name: str, control: Control) -> Control:
        """`control`, which from now on shows and sets this field of the model."""
        control.value = getattr(self.model, name)
        control.changed.connect_setattr(self.model, name, maxargs=1)
        self.model.events[name].connect_setattr(control, "value", maxargs=1)
        return control

    def button(self, text: str, tooltip: str, action: Callable[[], Any]) -> PushButton:
        control = PushButton(text=text, tooltip=tooltip)
        control.clicked.connect(lambda: self.session.attempt(action))
        return control

    def ask_to_save(self, title: str, name: str, kinds: str) -> Path | None:
        """The dialog asks before it returns a file that exists."""
        start = str(self._folder / name)
        return self._noted(QFileDialog.getSaveFileName(self._window, title, start, kinds)[0])

    def ask_to_open(self, title: str, kinds: str = "") -> Path | None:
        start = str(self._folder)
        return self._noted(QFileDialog.getOpenFileName(self._window, title, start, kinds)[0])

    def ask_for_folder(self, title: str) -> Path | None:
        name = QFileDialog.getExistingDirectory(self._window, title, str(self._folder))
        self.model.folder = Path(name) if name else self.model.folder
        return Path(name) if name else None

    def confirms(self, title: str, question: str) -> bool:
        """`question` must start with plain words, or Qt may read a name in it as markup."""
        yes, no = QMessageBox.StandardButton.Yes, QMessageBox.StandardButton.No
        return QMessageBox.question(self._window, title, question, yes | no, no) == yes

    @property
    def _folder(self) -> Path:
        """That of the last dialog, or else that of the image."""
        files = (Path(layer.source.path) for layer in self.model.source if layer.source.path)
        return self.model.folder or next((path.parent for path in files), Path.home())

    def may_replace(self, names: Sequence[str]) -> bool:
        question = "These exist already. Replace them?\n\n" + "\n".join(names)
        return not names or self.confirms("Replace", question)

    @property
    def _window(self) -> Any:
        return self.session.runner.parent()

    def _noted(self, name: str) -> Path | None:
        self.model.folder = Path(name).parent if name else self.model.folder
        return Path(name) if name else None


def choice(choices: Any, tooltip: str, **settings: Any) -> ComboBox:
    """A drop-down list that a long entry cannot widen."""
    control = ComboBox(choices=choices, tooltip=tooltip, **settings)
    policy = QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
    control.native.setSizeAdjustPolicy(policy)
    control.native.setMinimumContentsLength(8)

    def announce_none(index: int) -> None:
        """magicgui keeps quiet about an entry whose value is None."""
        if index >= 0 and control.value is None:
            control.changed.emit(None)

    control.native.currentIndexChanged.connect(announce_none)
    return control


def optional_number(largest: float, step: float, tooltip: str, suffix: str = "") -> FloatSpinBox:
    """Zero reads as "unknown"."""
    control = FloatSpinBox(min=0, max=largest, step=step, tooltip=tooltip)
    control.native.setDecimals(3)
    control.native.setSpecialValueText("unknown")
    control.native.setSuffix(suffix)
    return control


def in_a_row(*controls: Widget | QWidget) -> QWidget:
    box = QWidget()
    layout = QHBoxLayout(box)
    layout.setContentsMargins(0, 0, 0, 0)
    for control in controls:
        layout.addWidget(_native(control))
    return box


class _FormLayout(QFormLayout):
    def setGeometry(self, rect: QRect) -> None:
        """Qt may reuse the rows' heights from its size hint's width, and so cut wrapped text off.
        Asking about another width first makes it work them out afresh."""
        self.heightForWidth(rect.width() + 1)
        super().setGeometry(rect)


def form(rows: Sequence[Row]) -> QWidget:
    box = QWidget()
    layout = _FormLayout(box)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setVerticalSpacing(4)
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    for row in rows:
        if isinstance(row, tuple):
            label = QLabel(row[0])
            label.setToolTip(_native(row[1]).toolTip())
            layout.addRow(label, _native(row[1]))
        else:
            layout.addRow(_native(row))
    return box


def one_shot(parent: QWidget, milliseconds: int, action: Callable[[], Any]) -> QTimer:
    """A timer that acts once, so long after it was last started."""
    timer = QTimer(parent)
    timer.setSingleShot(True)
    timer.setInterval(milliseconds)
    timer.timeout.connect(action)
    return timer


def show_row(control: Widget | QWidget, is_shown: bool) -> None:
    """Show or hide a control of a `form` together with its label. Qt 5 has no call for that."""
    field: Any = _native(control)
    for part in (field, field.parentWidget().layout().labelForField(field)):
        if part is not None:
            part.setVisible(is_shown)


def _arrow(*corners: tuple[int, int]) -> QIcon:
    """In a grey that shows in both themes, unlike superqt's own."""
    picture = QPixmap(16, 16)
    picture.fill(Qt.GlobalColor.transparent)
    painter = QPainter(picture)
    painter.setRenderHint(QPainter.RenderHint.Antialiasing)
    painter.setPen(Qt.PenStyle.NoPen)
    painter.setBrush(QColor("#8a8f98"))
    painter.drawPolygon(QPolygon([QPoint(*corner) for corner in corners]))
    painter.end()
    return QIcon(picture)


class Fold(QCollapsible):
    """A section that starts folded, and is as tall as its contents need once open."""

    def __init__(self, title: str, tooltip: str, rows: Sequence[Row]) -> None:
        down, right = _arrow((2, 4), (14, 4), (8, 13)), _arrow((4, 2), (4, 14), (13, 8))
        super().__init__(title, None, down, right)
        self.setDuration(0)
        if (layout := self.layout()) is not None:
            layout.setContentsMargins(0, 0, 0, 0)
            layout.setAlignment(Qt.AlignmentFlag(0))  # Aligned, it cuts off text that wraps.
        self.content().hide()  # The empty one that it comes with would leave a gap.
        self.toggleButton().setToolTip(tooltip)
        self.toggleButton().setStyleSheet("text-align: left; border: none; padding: 3px;")
        self.setContent(form(rows))
        self.toggled.connect(self._fit_contents)
        self.collapse(animate=False)
        self.content().hide()

    def open(self) -> None:
        if not self.isExpanded():
            self.toggleButton().click()

    def reveal(self) -> None:
        """Open it, and have the dock scroll to it even if it was open."""
        self.open()
        self.toggled.emit(True)

    def _fit_contents(self, is_open: bool) -> None:
        # QCollapsible fixes the height as it opens, which would cut off a plot that comes later.
        self._animation.stop()
        self.content().setMaximumHeight(2**24 - 1)
        self.content().setVisible(is_open)


class Plot(QWidget):
    """matplotlib is imported by the first drawing, so that opening the dock stays quick."""

    def __init__(self, session: Session, tooltip: str) -> None:
        super().__init__()
        self.setToolTip(tooltip)
        self._layout = QVBoxLayout(self)
        self._layout.setContentsMargins(0, 0, 0, 0)
        self._viewer = session.viewer
        session.listen(session.viewer.events.theme, self._follow_theme)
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

        from napari_myopic.plots.fonts import set_fonts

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
            set_fonts(self.figure)
            for axes in self.figure.axes:  # Ticks are made later, outside this context.
                axes.tick_params(which="both", colors=ink, labelsize=7)
        self._canvas.setFixedHeight(height)
        self.show()
        self._canvas.draw_idle()

    def _follow_theme(self, _: Any) -> None:
        if self._last is not None and not self.isHidden():
            self.draw(*self._last)


def reveal(control: Widget | QWidget) -> None:
    """Open the fold that holds it, and give it the focus."""
    holder: Any = _native(control)
    while holder is not None and not isinstance(holder, Fold):
        holder = holder.parentWidget()
    if holder is not None:
        holder.reveal()
    _native(control).setFocus()
