"""Small building blocks that every section of the dock uses."""

from collections.abc import Callable, Sequence
from typing import Any

from magicgui.widgets import ComboBox, FloatSpinBox, PushButton, Widget
from qtpy.QtCore import QPoint, Qt
from qtpy.QtGui import QColor, QIcon, QPainter, QPixmap
from qtpy.QtWidgets import QComboBox, QFormLayout, QHBoxLayout, QLabel, QSizePolicy, QWidget
from superqt import QCollapsible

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
    return control


def optional_number(largest: float, step: float, tooltip: str, suffix: str = "") -> FloatSpinBox:
    """Zero reads as "unknown"."""
    control = FloatSpinBox(min=0, max=largest, step=step, tooltip=tooltip)
    control.native.setDecimals(3)
    control.native.setSpecialValueText("unknown")
    control.native.setSuffix(suffix)
    return control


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


def show_row(control: Widget, is_shown: bool) -> None:
    """Show or hide a control of a `form` together with its label."""
    control.native.parentWidget().layout().setRowVisible(control.native, is_shown)


def _arrow(*corners: tuple[int, int]) -> QIcon:
    """In a grey that shows in both themes, unlike superqt's own."""
    picture = QPixmap(16, 16)
    picture.fill(Qt.GlobalColor.transparent)
    painter = QPainter(picture)
    painter.setRenderHint(QPainter.RenderHint.Antialiasing)
    painter.setPen(Qt.PenStyle.NoPen)
    painter.setBrush(QColor("#8a8f98"))
    painter.drawPolygon(*(QPoint(*corner) for corner in corners))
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
        self.toggleButton().setToolTip(tooltip)
        self.toggleButton().setStyleSheet("text-align: left; border: none; padding: 3px;")
        self.setContent(form(rows))
        self.toggled.connect(self._fit_contents)
        self.collapse(animate=False)
        self.content().hide()

    def _fit_contents(self, is_open: bool) -> None:
        # QCollapsible fixes the height as it opens, which would cut off a plot that comes later.
        self._animation.stop()
        self.content().setMaximumHeight(2**24 - 1)
        self.content().setVisible(is_open)
