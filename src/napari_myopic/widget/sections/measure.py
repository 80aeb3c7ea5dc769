"""Measure marked objects: their light with error bars, and the ratio of two."""

import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakSet

import numpy as np
from magicgui.widgets import FloatSpinBox
from napari.layers import Labels, Points, Shapes

from napari_myopic.files.atomic import file_stem
from napari_myopic.files.table import write_measurements
from napari_myopic.widget.layers.features import remove_features, write_features
from napari_myopic.widget.layers.placing import finest, is_output, moves_of, placement
from napari_myopic.widget.layers.regions import (
    Grid,
    RegionLayer,
    has_napari_look,
    has_rings,
    least_radius,
    mapping,
    numbered_blobs,
    show_as_rings,
)
from napari_myopic.widget.sections.controls import (
    Plot,
    Section,
    choice,
    form,
    in_a_row,
    one_shot,
    reveal,
    show_text,
    text_label,
)
from napari_myopic.widget.sections.spots import SpotControls, SpotLayers
from napari_myopic.widget.sections.table import MeasurementTable
from napari_myopic.widget.state.measurements import Marked, Measurements, measure_all, with_error
from napari_myopic.widget.state.model import FROM_FIRST_CHANNEL
from napari_myopic.widget.state.request import Run
from napari_myopic.widget.state.session import Session
from napari_myopic.widget.state.spots import spots_of

_USUAL_NANOMETRES, _USUAL_PIXELS = 400, 4


class MeasureSection(Section):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._found: Measurements | None = None
        self._marks: tuple[list[RegionLayer], str] | None = None
        """The layers that were measured, and the state of all that the table rests on."""
        self._watched: WeakSet[Any] = WeakSet()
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
        tip = "Then click on each object. A Shapes or Labels layer of your own serves too."
        self._mark = self.button("Mark objects", tip, self._start_marking)
        self._table = MeasurementTable(self._go_to, self._show_ratio)
        self._ratio, self._remark = text_label(name="ratio"), text_label(name="fits")
        self._one_fit = self.button(
            "Restore with one fit",
            "Take the PSF from the first channel for all, restore again, and measure again.",
            self._share_fit,
        )
        self._export = self.button("Export CSV…", "Save the whole table.", self._save)
        self._radius_row = form([("Radius", self._radius), self._too_small])
        self._spots, self._summary = SpotControls(session), text_label(name="spots")
        tip = "Ring and count the spots of each channel of the selected result, and compare them."
        self._find = self.button("Find spots", tip, self._find_spots)
        self._plot = Plot(session, "Net light against time, ± one standard deviation.")
        self._edited = one_shot(self._table, 300, lambda: session.attempt(self._measure_edited))
        self._edited_rings: SpotLayers | None = None
        self.rows = [in_a_row(self._find, self._mark, self._button), ("Objects", self._regions)]
        self.rows += [self._radius_row, self._spots.within_row, self._summary, self._table]
        self.rows += [self._plot, self._ratio, self._remark, self._one_fit, self._export]
        self.rows += self._spots.rows
        self.specialist_rows = self._spots.specialist_rows
        self._spots.within.changed.connect(self._on_distance)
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
        self._check()
        self._regions.reset_choices()
        if (active := self.viewer.layers.selection.active) in self._regions.choices:
            self._regions.value = active
        runs = self.model.runs_on_show
        self._mark.enabled = bool(runs)
        self._button.enabled = bool(runs and self._regions.choices) and not self.model.is_busy
        self._find.enabled = bool(runs) and not self.model.is_busy
        self._one_fit.enabled = not self.model.is_busy
        if runs:
            self._offer_radius(runs)
        for length in (self._radius, self._spots.within):
            length.native.setSuffix(" nm" if self._is_in_nm else " pixels")
            length.native.setSingleStep(10 if self._is_in_nm else 0.5)
        self._show_radius()

    def _offer_radius(self, runs: list[Run]) -> None:
        """One that takes in a whole spot. A radius that the user has typed is kept."""
        is_in_nm = Grid.of(runs[0].request).is_calibrated
        is_typed = self._radius.value != self._offered_radius and is_in_nm == self._is_in_nm
        if is_in_nm != self._is_in_nm:
            self._spots.within.value = 0
        self._is_in_nm = is_in_nm
        self._least_radius = max(map(least_radius, self._in_our_unit(runs)))
        usual = _USUAL_NANOMETRES if is_in_nm else _USUAL_PIXELS
        self._offered_radius = max(usual, self._least_radius)
        if not is_typed:
            self._radius.value = self._offered_radius

    def _in_our_unit(self, runs: list[Run]) -> list[Run]:
        return [run for run in runs if Grid.of(run.request).is_calibrated == self._is_in_nm]

    def _show_radius(self) -> None:
        rings = self._spots.rings_with(self._regions.value)
        self._spots.within_row.setVisible(rings is not None and len(rings.layers) > 1)
        has_points = isinstance(self._regions.value, Points) and rings is None
        self._radius_row.setVisible(has_points)
        words = (
            f"Below {self._least_radius:g}{self._radius.native.suffix()}, the ball may miss part "
            "of each spot, and the error bars do not count that."
        )
        is_too_small = has_points and self._radius.value < self._least_radius
        show_text(self._too_small, words if is_too_small else "")

    def _start_marking(self) -> None:
        self.session.view_needed.emit()
        grid = Grid.of_result(self.model.runs_on_show[-1], 0)
        points = self.viewer.add_points(
            name="objects", ndim=grid.layer.ndim, **placement(grid.layer)
        )
        self._show_rings(points, grid)
        points.mode = "add"

    def _show_rings(self, points: Points, grid: Grid) -> None:
        per_pixel = np.linalg.norm(mapping(points, grid, 2)[0][:, -1])
        show_as_rings(points, float(2 * self._radius.value / grid.step("X") / per_pixel))
        self._watch(points)

    def _measure(self) -> None:
        regions, runs = self._regions.value, self._in_our_unit(self.model.runs_on_show)
        if regions is None or not runs:
            return
        if rings := self._spots.rings_with(regions):
            self._measure_rings(rings)
            return
        if (blobs := numbered_blobs(regions)) is not None:
            regions.visible, name = False, f"{regions.name} objects"
            regions = self.viewer.add_labels(blobs, name=name, **placement(regions))
        each = [Marked.of(run, regions, self._radius.value, self.viewer) for run in runs]
        shown = [marked for marked in each if not marked.is_hidden] or each
        hidden = [marked.run.request.name for marked in each if marked not in shown]
        layers = [layer for marked in shown for layer in marked.run.restored]
        take = partial(self._take, regions, layers, _state_of([regions], layers), hidden)
        self.session.work(partial(measure_all, shown), take, [regions, *layers])

    def _take(
        self,
        regions: RegionLayer,
        layers: list[Any],
        state: str,
        hidden: list[str],
        found: Measurements,
    ) -> None:
        if state != _state_of([regions], layers):
            raise ValueError(f"{regions.name} changed while it was measured. Measure it again.")
        if not (measured := found.table["label"].nunique()):
            raise ValueError(
                f"No object of {regions.name} lies on the image. Mark some, and check that the "
                "two layers have the same scale."
            )
        self._forget()
        write_features(regions, found.table)
        if isinstance(regions, Points) and has_napari_look(regions):
            self._show_rings(regions, found.grid_of(0))
        elif isinstance(regions, Points) and not any(np.ravel(regions.text.values)):
            show_as_rings(regions)
        self._hold([regions], found)
        stack = self.viewer.layers  # The restored layers would hide the marks.
        stack.move(stack.index(regions), len(stack))
        words = f"Measured {measured} object(s)."
        if not isinstance(regions, Labels) and (lost := len(regions.data) - measured):
            words += f" {lost} lie outside the image, or under others."
        if hidden:
            words += f" Not measured, since another image covers it: {', '.join(hidden)}."
        self.session.tell(words)

    def _hold(self, marks: list[RegionLayer], found: Measurements) -> None:
        self._marks = marks, _state_of(marks, found.layers)
        for layer in (*marks, *found.layers):
            self._watch(layer)
        self._show(found)
        reveal(self._table)

    def _find_spots(self) -> None:
        runs = self.model.runs_on_show
        run = self.model.run if self.model.run in runs else runs[-1]

        def take(found: Measurements) -> None:
            self.session.view_needed.emit()
            self._take_spots(self._spots.show(run, found), found)

        self.session.work(partial(spots_of, self._spots.request(run)), take, run.restored)

    def _measure_rings(self, rings: SpotLayers) -> None:
        run, marks = self._spots.run_under(rings), list(self._spots.open_layers(rings).values())
        state = _state_of(marks, run.restored)

        def take(found: Measurements) -> None:
            if state == _state_of(marks, run.restored):  # Or else another edit is on its way.
                self._take_spots(rings, found)

        work = partial(spots_of, self._spots.request(run, rings))
        self.session.work(work, take, [*marks, *run.restored])

    def _take_spots(self, rings: SpotLayers, found: Measurements) -> None:
        self._forget()
        layers, stack = self._spots.open_layers(rings), self.viewer.layers
        for channel, layer in layers.items():
            write_features(layer, found.table[found.table["channel"] == channel])
            if any(stack.index(image) > stack.index(layer) for image in found.layers):
                stack.move(stack.index(layer), len(stack))
        self._hold(list(layers.values()), found)
        self._show_radius()
        self.session.tell("")

    def _on_distance(self) -> None:
        self._edited_rings = self._spots.rings_with(self._regions.value)
        self._edited.start()

    def _measure_edited(self) -> None:
        if self.model.is_busy:
            self._edited.start()
        elif self._edited_rings and self._spots.open_layers(self._edited_rings):
            self._measure_rings(self._edited_rings)

    def _watch(self, layer: Any) -> None:
        if layer not in self._watched:
            self._watched.add(layer)
            edits = [
                getattr(layer.events, n) for n in ("data", "paint") if hasattr(layer.events, n)
            ]
            for event in (*moves_of(layer), *edits):
                self.session.listen(event, self._on_edit)

    def _on_edit(self, event: Any) -> None:
        """napari also tells of a change that it has only begun."""
        if str(getattr(event, "action", "")).endswith("ing"):
            return
        if event.type == "paint" and self._marks and event.source in self._marks[0]:
            self._forget()
        self._check()
        if event.type == "data" and has_rings(event.source):
            show_as_rings(event.source)
            if rings := self._spots.rings_with(event.source):
                self._edited_rings = rings
                self._edited.start()

    def _check(self) -> None:
        """The table goes as soon as its results or its marks have gone, moved or changed."""
        if self._found is None or self._marks is None:
            return
        marks, state = self._marks
        is_there = set(marks) <= set(self.viewer.layers) and set(self._found.runs) <= set(
            self.model.runs
        )
        if not is_there or state != _state_of(marks, self._found.layers):
            self._forget()

    def _forget(self) -> None:
        marks, self._marks = self._marks, None
        self._show(None)
        for layer in marks[0] if marks else ():
            remove_features(layer)

    def _show(self, found: Measurements | None) -> None:
        self._found = found
        has_rows = found is not None and len(found.table) > 0
        remark, needs_one_fit = found.remark if found and has_rows else ("", False)
        show_text(self._summary, found.summary if found else "")
        for control in (self._table, self._ratio, self._export.native):
            control.setVisible(has_rows)
        self._plot.hide()
        self._one_fit.native.setVisible(needs_one_fit)
        show_text(self._remark, remark)
        if found is not None and has_rows:
            self._table.fill(found.table)
            self._show_ratio([])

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
        if table.duplicated(["image", "label"]).any():
            from napari_myopic.plots.time_course import draw_time_course  # matplotlib is slow

            shown = table[table["label"].isin(table["label"][rows])] if rows else table
            self._plot.draw(partial(draw_time_course, table=shown), 190)

    def _go_to(self, row: int) -> None:
        if self._found is None:
            return
        viewer, image = self.viewer, (grid := self._found.grid_of(row)).layer
        place = np.array(viewer.dims.point, float)
        place[-image.ndim :] = image.data_to_world(
            self._found.places_of([row], self._found.runs[row])[0] - grid.corner
        )
        # The world is in the finest unit of any layer, and a layer's transform in its own.
        of_world = viewer.layers.extent.units or image.units
        units = zip(image.units, of_world[-image.ndim :], strict=True)
        place[-image.ndim :] *= [(1 * own).to(world).magnitude for own, world in units]
        viewer.dims.point = place
        viewer.scene.camera.center = place[list(viewer.dims.displayed)]

    def _share_fit(self) -> None:
        if self._found is None:
            return
        runs = list(dict.fromkeys(self._found.runs))
        self.model.psf_from = FROM_FIRST_CHANNEL
        settings = ({**run.request.settings, "psf": "one fit"} for run in runs)
        requests = [
            replace(r.request, known_fit=r.result.fit, settings=next(settings)) for r in runs
        ]
        self.session.start(requests, self._measure)

    def _save(self) -> None:
        self._check()
        if self._found is None or self._marks is None:
            raise ValueError("The marks have changed since they were measured. Measure them again.")
        table, name = self._found.table, f"{file_stem(self._marks[0][0].name)}_measured.csv"
        if path := self.ask_to_save("Export the table", name, "CSV (*.csv)"):
            write_measurements(path, table.to_dict("list"))
            self.session.tell(f"Saved the table as {path}.")


def _state_of(regions: Sequence[RegionLayer], layers: Sequence[Any]) -> str:
    """It differs once a mark has been edited, or any of the layers moved."""
    marks = [part for x in regions for part in (x.data if isinstance(x, Shapes) else [finest(x)])]
    # Lazy labels cannot be edited but by painting, which napari tells of.
    parts = [np.ascontiguousarray(each) for each in marks if isinstance(each, np.ndarray)]
    places = [[np.asarray(v).tolist() for v in placement(x).values()] for x in (*regions, *layers)]
    return repr([[zlib.crc32(part.tobytes()) for part in parts], places])
