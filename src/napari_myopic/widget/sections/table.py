"""The sortable table of measurements."""

import math
from collections.abc import Callable
from itertools import compress, takewhile
from typing import Any

import pandas as pd
from qtpy.QtCore import QAbstractTableModel, QItemSelection, QModelIndex, QSortFilterProxyModel, Qt
from qtpy.QtWidgets import QAbstractItemView, QTableView

from napari_myopic.findings import WEIGHTS
from napari_myopic.pipeline.measuring import FLAGS
from napari_myopic.widget.state.measurements import with_error

_HEADINGS = {
    "label": ("Object", "Its label, or its place among the points or shapes."),
    "net": ("Net light", "The light above the local background, ± one standard deviation."),
    "image": ("Image", "The restored layer that was measured."),
    "time": ("Time", "The time point, from 0."),
    "ratio": ("Ratio", "Its net light over that in the first channel: of a spot, its partner's."),
    "notes": ("Notes", "Why this row may be wrong, or its error bar too small."),
    "sum": ("All light", "With the background and the camera's offset."),
    "area": ("Pixels", "The region's size."),
    "time_s": ("Seconds", "The time of its frame."),
    **{f"{axis}_um": (f"{axis} (µm)", "Its centre, from the first pixel.") for axis in "xyz"},
    "width_x_um": ("Width (µm)", "At half its height in the raw image, along x."),
    "area_um2": ("µm²", "The region's size."),
    "volume_um3": ("µm³", "The region's size."),
}
_SORTING = Qt.ItemDataRole.UserRole


def _without_shared_words(names: pd.Series) -> pd.Series:
    """The dock is narrow, and channels' names often differ only at their ends."""
    places = zip(*(name.split(" ")[:-2] for name in names.unique()), strict=False)
    shared = len(list(takewhile(lambda words: len(set(words)) == 1, places)))
    return names.map(lambda name: name.split(" ", shared)[-1])


class _Rows(QAbstractTableModel):
    def __init__(self, table: pd.DataFrame, parent: Any) -> None:
        super().__init__(parent)
        names = [name for name in (*FLAGS, "extended") if name in table]
        flags = table[names].to_numpy()
        grave = [[state] if state in WEIGHTS else [] for state in table["verdict"]]
        notes = [", ".join([*grave[n], *compress(names, row)]) for n, row in enumerate(flags)]
        table = table.assign(notes=notes, image=_without_shared_words(table["image"]))
        self._columns = {name: table[name].tolist() for name in table}
        is_idle = {"image": table["image"].nunique() < 2, "time": not table["time"].any()}
        self._shown = [name for name in _HEADINGS if name in table and not is_idle.get(name)]
        if not any(notes):
            self._shown.remove("notes")

    def rowCount(self, parent: QModelIndex | None = None) -> int:
        return len(self._columns["label"])

    def columnCount(self, parent: QModelIndex | None = None) -> int:
        return len(self._shown)

    def data(self, index: QModelIndex, role: int = Qt.ItemDataRole.DisplayRole) -> Any:
        name = self._shown[index.column()]
        value = self._columns[name][index.row()]
        if role == _SORTING:
            return value
        if role != Qt.ItemDataRole.DisplayRole:
            return None
        if (stds := self._columns.get(f"{name}_std")) and not math.isnan(stds[index.row()]):
            return with_error(value, stds[index.row()])
        if isinstance(value, float):
            return "" if math.isnan(value) else f"{value:.4g}"
        return str(value)

    def headerData(
        self, section: int, orientation: Qt.Orientation, role: int = Qt.ItemDataRole.DisplayRole
    ) -> Any:
        if orientation != Qt.Orientation.Horizontal:
            return None
        roles: tuple[int, int] = Qt.ItemDataRole.DisplayRole, Qt.ItemDataRole.ToolTipRole
        return dict(zip(roles, _HEADINGS[self._shown[section]], strict=True)).get(role)


class MeasurementTable(QTableView):
    """It speaks of rows by their place in the unsorted table."""

    def __init__(
        self, on_click: Callable[[int], None], on_select: Callable[[list[int]], None]
    ) -> None:
        super().__init__()
        self._on_click, self._on_select = on_click, on_select
        self.setObjectName("measurements")
        self._sorted = QSortFilterProxyModel(self)
        self._sorted.setSortRole(_SORTING)
        self.setModel(self._sorted)
        self.setToolTip("Click a row to go to its object. Select two rows for their ratio.")
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.setFixedHeight(170)
        if (rows := self.verticalHeader()) is not None:
            rows.hide()
            rows.setDefaultSectionSize(20)
        self.sortByColumn(0, Qt.SortOrder.AscendingOrder)
        self.setSortingEnabled(True)
        self.clicked.connect(self._tell_click)

    def _tell_click(self, index: QModelIndex) -> None:
        self._on_click(self._row(index))

    def selectionChanged(self, selected: QItemSelection, deselected: QItemSelection) -> None:
        super().selectionChanged(selected, deselected)
        self._on_select(list(dict.fromkeys(map(self._row, self.selectedIndexes()))))

    def _row(self, index: QModelIndex) -> int:
        return self._sorted.mapToSource(index).row()

    def fill(self, table: pd.DataFrame) -> None:
        earlier = self._sorted.sourceModel()
        self._sorted.setSourceModel(_Rows(table, self))
        if earlier is not None:
            earlier.deleteLater()
        self.resizeColumnsToContents()
        for column in range(self._sorted.columnCount()):
            self.setColumnWidth(column, min(self.columnWidth(column), 140))
