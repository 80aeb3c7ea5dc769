"""The Measure section: a table of objects' light with error bars, and the ratio of two."""

from collections.abc import Callable
from functools import partial
from itertools import compress, takewhile
from typing import Any

import numpy as np
import pandas as pd
from magicgui.widgets import FloatSpinBox
from napari.layers import Labels, Points
from qtpy.QtCore import QAbstractTableModel, QItemSelection, QModelIndex, QSortFilterProxyModel, Qt
from qtpy.QtWidgets import QAbstractItemView, QTableView

from napari_myopic.files.atomic import file_stem
from napari_myopic.files.table import write_measurements
from napari_myopic.pipeline.measuring import FLAGS
from napari_myopic.widget.layers.placing import is_output
from napari_myopic.widget.layers.regions import Grid, RegionLayer, label_image, least_radius
from napari_myopic.widget.sections.controls import (
    Fold,
    Section,
    choice,
    show_row,
    show_text,
    text_label,
)
from napari_myopic.widget.state.measurements import (
    Measurements,
    measure_all,
    with_error,
    write_features,
)
from napari_myopic.widget.state.request import Run
from napari_myopic.widget.state.session import Session

_HEADINGS = {
    "label": ("Object", "Its label, or its place among the points or shapes."),
    "net": ("Net light", "The light above the local background, ± one standard deviation."),
    "image": ("Image", "The restored layer that was measured."),
    "time": ("Time", "The time point, from 0."),
    "notes": ("Notes", "Why this row's error bar may be too small."),
    "sum": ("All light", "With the background and the camera's offset."),
    "area": ("Pixels", "The region's size."),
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
        flags = table[list(FLAGS)].to_numpy()
        notes = [", ".join(compress(FLAGS, row)) for row in flags]
        table = table.assign(notes=notes, image=_without_shared_words(table["image"]))
        self._columns = {name: table[name].tolist() for name in table}
        is_idle = {"image": table["image"].nunique() < 2, "time": not table["time"].any()}
        self._shown = [name for name in _HEADINGS if not is_idle.get(name)]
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
        stds = self._columns.get(f"{name}_std")
        return str(value) if stds is None else with_error(value, stds[index.row()])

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


_USUAL_NANOMETRES, _USUAL_PIXELS = 400, 4
_OTHER_FITS = (
    "These images were not restored with one fit, so equal objects may read differently in them. "
    "One fit makes them comparable, if their blur is about the same."
)


class MeasureSection(Section):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._found: Measurements | None = None
        self._name = ""
        self._regions = choice(self._choices, "A Labels, Shapes or Points layer.")
        self._offered_radius: float = _USUAL_NANOMETRES
        tip = "Of the ball around each point."
        self._radius = FloatSpinBox(value=_USUAL_NANOMETRES, min=0.5, max=1e6, tooltip=tip)
        self._least_radius, self._too_small = 0.0, text_label(name="radius")
        self._radius.native.setDecimals(1)
        self._is_in_nm = True
        self._button = self.button(
            "Measure",
            "The light of each object, in all channels of every result that is on show.",
            self._measure,
        )
        self._hint = text_label("Add a Points, Shapes or Labels layer, and mark the objects.")
        self._table = MeasurementTable(self._go_to, self._show_ratio)
        self._ratio, self._remark = text_label(name="ratio"), text_label(name="fits")
        self._one_fit = self.button(
            "Restore with one fit",
            "Restore them all with the first image's PSF, and measure again.",
            self._share_fit,
        )
        self._export = self.button("Export CSV…", "Save the whole table.", self._save)
        fields = ("Objects", self._regions), ("Radius", self._radius)
        rows = *fields, self._too_small, self._hint, self._button
        found = self._table, self._ratio, self._remark, self._one_fit, self._export
        self.fold = Fold("Measure objects", "Intensities, with error bars.", [*rows, *found])
        self._regions.changed.connect(self._show_radius)
        self._radius.changed.connect(self._show_radius)
        self._show(None)
        self.follow(self._refresh, "runs", "is_busy")
        session.layers_changed.connect(self._refresh)

    def _choices(self, _: Any) -> list[tuple[str, Any]]:
        """The topmost first."""
        return [
            (layer.name, layer)
            for layer in reversed(self.viewer.layers)
            if isinstance(layer, RegionLayer) and not is_output(layer)
        ]

    def _refresh(self) -> None:
        self.fold.setVisible(bool(self.model.runs))
        if self._found is not None and not set(self._found.runs) <= set(self.model.runs):
            self._show(None)  # The table goes with the results that it measured.
        self._regions.reset_choices()
        if (active := self.viewer.layers.selection.active) in self._regions.choices:
            self._regions.value = active
        runs = self.model.runs_on_show
        self._hint.setVisible(not self._regions.choices)
        self._button.enabled = bool(runs and self._regions.choices) and not self.model.is_busy
        self._one_fit.enabled = not self.model.is_busy
        if runs:
            self._offer_radius(runs)
        self._radius.native.setSuffix(" nm" if self._is_in_nm else " pixels")
        self._radius.native.setSingleStep(10 if self._is_in_nm else 0.5)
        self._show_radius()

    def _offer_radius(self, runs: list[Run]) -> None:
        """One that takes in a whole spot. A radius that the user has typed is kept."""
        is_in_nm = Grid.of(runs[0].request).is_calibrated
        is_typed = self._radius.value != self._offered_radius and is_in_nm == self._is_in_nm
        self._is_in_nm = is_in_nm
        self._least_radius = max(map(least_radius, self._in_our_unit(runs)))
        usual = _USUAL_NANOMETRES if is_in_nm else _USUAL_PIXELS
        self._offered_radius = max(usual, self._least_radius)
        if not is_typed:
            self._radius.value = self._offered_radius

    def _in_our_unit(self, runs: list[Run]) -> list[Run]:
        return [run for run in runs if Grid.of(run.request).is_calibrated == self._is_in_nm]

    def _show_radius(self) -> None:
        show_row(self._radius, has_points := isinstance(self._regions.value, Points))
        words = (
            f"Below {self._least_radius:g}{self._radius.native.suffix()}, the ball may miss part "
            "of each spot, and the error bars do not count that."
        )
        is_too_small = has_points and self._radius.value < self._least_radius
        show_text(self._too_small, words if is_too_small else "")

    def _measure(self) -> None:
        regions, runs = self._regions.value, self._in_our_unit(self.model.runs_on_show)
        if regions is None or not runs:
            return
        jobs = [
            (run, label_image(regions, Grid.of(run.request), self._radius.value)) for run in runs
        ]
        count = None if isinstance(regions, Labels) else len(regions.data)
        using = [regions, *(layer for run in runs for layer in run.restored)]
        self.session.work(partial(measure_all, jobs), partial(self._take, regions, count), using)

    def _take(self, regions: RegionLayer, count: int | None, found: Measurements) -> None:
        if count is not None and count != len(regions.data):
            raise ValueError(f"{regions.name} changed while it was measured. Measure it again.")
        if not (measured := found.table["label"].nunique()):
            raise ValueError(
                f"No object of {regions.name} lies on the image. Mark some, and check that the "
                "two layers have the same scale."
            )
        write_features(regions, found.table)
        self._name = regions.name
        self._show(found)
        self.fold.reveal()
        stack = self.viewer.layers  # The restored layers would hide the marks.
        stack.move(stack.index(regions), len(stack))
        lost = f" {count - measured} lie outside the image, or under others." if count else ""
        self.session.tell(f"Measured {measured} object(s)." + ("" if count == measured else lost))

    def _show(self, found: Measurements | None) -> None:
        self._found = found
        has_other_fits = found is not None and len(found.fits) > 1
        for control in (self._table, self._ratio, self._export.native):
            control.setVisible(found is not None)
        self._one_fit.native.setVisible(has_other_fits)
        show_text(self._remark, "")
        if found is None:
            return
        self._table.fill(found.table)
        self._show_ratio([])
        shared = found.table["shared_std"].max()
        if has_other_fits:
            show_text(self._remark, _OTHER_FITS)
        elif shared:
            amount = f"about {shared:.0%}" if shared < 1 else "several times"
            words = f"All values share a factor that may be off by {amount}. It cancels in ratios."
            show_text(self._remark, words)

    def _show_ratio(self, rows: list[int]) -> None:
        if self._found is None:
            return
        table, text = self._found.table, "Select two rows for their ratio."
        if len(rows) == 2:
            differing = [n for n in ("label", "image", "time") if table.loc[rows, n].nunique() > 1]
            words = {"label": "object {}", "image": "{}", "time": "time {}"}
            top, bottom = (
                ", ".join(words[name].format(table[name][row]) for name in differing)
                for row in rows
            )
            if table["net"][rows[1]] > 2 * table["net_std"][rows[1]]:
                text = f"{top} / {bottom} = {with_error(*self._found.ratio(*rows))}"
            else:
                text = f"No ratio: {bottom} does not stand clear of its background."
        show_text(self._ratio, text)

    def _go_to(self, row: int) -> None:
        if self._found is None:
            return
        viewer, image = self.viewer, self._found.runs[row].request.layers[0]
        place = np.array(viewer.dims.point, float)
        place[-image.ndim :] = image.data_to_world(self._found.place_of(row))
        # The world is in the finest unit of any layer, and a layer's transform in its own.
        of_world = viewer.layers.extent.units or image.units
        units = zip(image.units, of_world[-image.ndim :], strict=True)
        place[-image.ndim :] *= [(1 * own).to(world).magnitude for own, world in units]
        viewer.dims.point = place
        viewer.scene.camera.center = place[list(viewer.dims.displayed)]

    def _share_fit(self) -> None:
        if (found := self._found) is not None:
            requests = [run.with_one_fit(found.fits[0]) for run in dict.fromkeys(found.runs)]
            self.session.start(requests, self._measure)

    def _save(self) -> None:
        name = f"{file_stem(self._name)}_measured.csv"
        if (path := self.ask_to_save("Export the table", name, "CSV (*.csv)")) and self._found:
            write_measurements(path, self._found.table.to_dict("list"))
            self.session.tell(f"Saved the table as {path}.")
