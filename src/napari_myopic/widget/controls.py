"""Small building blocks that every section of the dock uses."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from magicgui.widgets import ComboBox, FloatSpinBox, PushButton, Widget
from qtpy.QtCore import QPoint, Qt
from qtpy.QtGui import QColor, QIcon, QPainter, QPixmap, QPolygon
from qtpy.QtWidgets import (
    QComboBox,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QMessageBox,
    QSizePolicy,
    QWidget,
)
from superqt import QCollapsible

Row = Widget | QWidget | tuple[str, Widget | QWidget]


class Dock(Protocol):
    """What a section may ask of the dock."""

    def work(
        self, work: Callable[[], Any], then: Callable[[Any], None], using: Sequence[Any] = ()
    ) -> None:
        """Do `work` in the background. It is cancelled if a layer that it is `using` goes."""

    def tell(self, message: str) -> None: ...
    def attempt(self, action: Callable[[], Any]) -> Callable[[], None]: ...


def _native(control: Widget | QWidget) -> QWidget:
    return control.native if isinstance(control, Widget) else control


def text_label(text: str = "", name: str = "") -> QLabel:
    """Wraps, and shows layer and file names as they are, never as markup."""
    label = QLabel()
    label.setObjectName(name)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.setWordWrap(True)
    label.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
    policy = label.sizePolicy()
    policy.setHeightForWidth(True)
    label.setSizePolicy(policy)
    show_text(label, text)
    return label


def show_text(label: QLabel, text: str) -> None:
    label.setText(text)
    label.setHidden(not text)


def button(text: str, tooltip: str, action: Callable[[], Any]) -> PushButton:
    control = PushButton(text=text, tooltip=tooltip)
    control.clicked.connect(lambda: action())
    return control


def choice(choices: Any, tooltip: str, **settings: Any) -> ComboBox:
    """A drop-down list that a long entry cannot widen."""
    control = ComboBox(choices=choices, tooltip=tooltip, **settings)
    control.native.setSizeAdjustPolicy(
        QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
    )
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


def may_replace(parent: QWidget, names: Sequence[str]) -> bool:
    buttons = QMessageBox.StandardButton
    # Starting with plain words keeps Qt from reading a name as markup.
    question = "These exist already. Replace them?\n\n" + "\n".join(names)
    return (
        not names
        or QMessageBox.question(parent, "Replace", question, buttons.Yes | buttons.No, buttons.No)
        == buttons.Yes
    )


def side_by_side(*controls: Widget | QWidget) -> QWidget:
    box = QWidget()
    layout = QHBoxLayout(box)
    layout.setContentsMargins(0, 0, 0, 0)
    for control in controls:
        layout.addWidget(_native(control))
    return box


def form(rows: Sequence[Row]) -> QWidget:
    box = QWidget()
    layout = QFormLayout(box)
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
        super().__init__(
            title, None, _arrow((2, 4), (14, 4), (8, 13)), _arrow((4, 2), (4, 14), (13, 8))
        )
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
