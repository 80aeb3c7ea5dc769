"""The Measure section: objects' light with error bars, and the ratio of two."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import FloatSpinBox
from napari.layers import Labels, Points
from qtpy.QtWidgets import QFileDialog

from napari_myopic.files.atomic import file_stem
from napari_myopic.files.table import write_measurements
from napari_myopic.inference.fit import ChannelFit
from napari_myopic.widget import controls, layers
from napari_myopic.widget.controls import Dock, Fold, button, show_row, show_text, text_label
from napari_myopic.widget.measurement_table import MeasurementTable
from napari_myopic.widget.measurements import Measurements, measure_all, with_error, write_features
from napari_myopic.widget.regions import Grid, RegionLayer, label_image, least_radius
from napari_myopic.widget.request import Run

_USUAL_NANOMETRES, _USUAL_PIXELS = 400, 4
_OTHER_FITS = (
    "These images were not restored with one fit, so equal objects may read differently in them. "
    "One fit makes them comparable, if their blur is about the same."
)


class MeasureSection:
    def __init__(
        self,
        dock: Dock,
        viewer: Any,
        runs_on_show: Callable[[], list[Run]],
        restore_with: Callable[[ChannelFit, Sequence[Run], Callable[[], None]], None],
    ) -> None:
        self._dock, self._viewer = dock, viewer
        self._runs_on_show, self._restore_with = runs_on_show, restore_with
        self._found: Measurements | None = None
        self._name = ""
        self._regions = controls.choice(self._choices, "A Labels, Shapes or Points layer.")
        self._offered_radius: float = _USUAL_NANOMETRES
        self._radius = FloatSpinBox(
            value=self._offered_radius,
            min=0.5,
            max=1e6,
            step=10,
            tooltip="Of the ball around each point.",
        )
        self._least_radius, self._too_small = 0.0, text_label(name="radius")
        self._radius.native.setDecimals(1)
        self._is_in_nm = True
        self._button = button(
            "Measure",
            "The light of each object, in all channels of every result that is on show.",
            dock.attempt(self._measure),
        )
        self._hint = text_label("Add a Points, Shapes or Labels layer, and mark the objects.")
        self._table = MeasurementTable(self._go_to, self._show_ratio)
        self._ratio, self._remark = text_label(name="ratio"), text_label(name="fits")
        self._one_fit = button(
            "Restore with one fit",
            "Restore them all with the first image's PSF, and measure again.",
            dock.attempt(self._share_fit),
        )
        self._export = button("Export CSV…", "Save the whole table.", dock.attempt(self._save))
        fields = ("Objects", self._regions), ("Radius", self._radius)
        rows = *fields, self._too_small, self._hint, self._button
        found = self._table, self._ratio, self._remark, self._one_fit, self._export
        self.fold = Fold("Measure objects", "Intensities, with error bars.", [*rows, *found])
        self._regions.changed.connect(self._show_radius)
        self._radius.changed.connect(self._show_radius)
        self._show(None)

    def _choices(self, _: Any) -> list[tuple[str, Any]]:
        """The topmost first."""
        return [
            (layer.name, layer)
            for layer in reversed(self._viewer.layers)
            if isinstance(layer, RegionLayer) and not layers.is_output(layer)
        ]

    def refresh(self, is_busy: bool) -> None:
        self._regions.reset_choices()
        if (active := self._viewer.layers.selection.active) in self._regions.choices:
            self._regions.value = active
        runs = self._runs_on_show()
        self._hint.setVisible(not self._regions.choices)
        self._button.enabled = bool(runs and self._regions.choices) and not is_busy
        self._one_fit.enabled = not is_busy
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

    def forget(self, runs: Sequence[Run]) -> None:
        """The table goes with the results that it measured, which are no longer among `runs`."""
        if self._found is not None and not set(self._found.runs) <= set(runs):
            self._show(None)

    def _show_radius(self) -> None:
        show_row(self._radius, has_points := isinstance(self._regions.value, Points))
        words = (
            f"Below {self._least_radius:g}{self._radius.native.suffix()}, the ball may miss part "
            "of each spot, and the error bars do not count that."
        )
        show_text(self._too_small, words * (has_points and self._radius.value < self._least_radius))

    def _measure(self) -> None:
        regions, runs = self._regions.value, self._in_our_unit(self._runs_on_show())
        if regions is None or not runs:
            return
        jobs = [
            (run, label_image(regions, Grid.of(run.request), self._radius.value)) for run in runs
        ]
        count = None if isinstance(regions, Labels) else len(regions.data)
        using = [regions, *(layer for run in runs for layer in run.restored)]
        self._dock.work(partial(measure_all, jobs), partial(self._take, regions, count), using)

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
        stack = self._viewer.layers  # The restored layers would hide the marks.
        stack.move(stack.index(regions), len(stack))
        lost = f" {count - measured} lie outside the image, or under others." if count else ""
        self._dock.tell(f"Measured {measured} object(s)." + lost * (count != measured))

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
        viewer, image = self._viewer, self._found.runs[row].request.layers[0]
        place = np.array(viewer.dims.point, float)
        place[-image.ndim :] = image.data_to_world(self._found.place_of(row))
        # The world is in the finest unit of any layer, and a layer's transform in its own.
        units = zip(
            image.units, (viewer.layers.extent.units or image.units)[-image.ndim :], strict=True
        )
        place[-image.ndim :] *= [(1 * own).to(world).magnitude for own, world in units]
        viewer.dims.point = place
        viewer.scene.camera.center = place[list(viewer.dims.displayed)]

    def _share_fit(self) -> None:
        if self._found is not None:
            runs = list(dict.fromkeys(self._found.runs))
            self._restore_with(self._found.fits[0], runs, self._measure)

    def _save(self) -> None:
        start = str(Path.home() / f"{file_stem(self._name)}_measured.csv")
        name, _ = QFileDialog.getSaveFileName(self.fold, "Export the table", start, "CSV (*.csv)")
        if name and self._found is not None:  # The dialog has asked before replacing a file.
            write_measurements(Path(name), self._found.table.to_dict("list"))
            self._dock.tell(f"Saved the table as {name}.")
