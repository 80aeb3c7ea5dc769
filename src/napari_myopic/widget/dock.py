"""The dock widget: it wires the sections together, starts runs, and shows their results."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from magicgui.widgets import Container
from napari.layers import Image
from qtpy.QtWidgets import QProgressBar, QVBoxLayout, QWidget

from napari_myopic.judge.sentences import by_weight
from napari_myopic.model.findings import CAUTION, DO_NOT_MEASURE, NOTE, WEIGHTS
from napari_myopic.model.steps import Progress, Steps
from napari_myopic.pipeline.residual import residual
from napari_myopic.plots.summary import verdict
from napari_myopic.widget import layers, popups
from napari_myopic.widget.compare import Compare
from napari_myopic.widget.controls import button, show_text, side_by_side, text_label
from napari_myopic.widget.judge import Judge
from napari_myopic.widget.outputs import Finished, Outputs, restore_all
from napari_myopic.widget.request import Request, Run, visible_region
from napari_myopic.widget.reuse import Reuse
from napari_myopic.widget.runner import Runner, explained
from napari_myopic.widget.scroller import Scroller
from napari_myopic.widget.settings import Settings


class DeconvolveWidget(Container):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(labels=False)
        # napari's proxy wraps each layer anew, which would defeat comparing them by identity.
        self._viewer = viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self._last: Run | None = None
        self._outputs = Outputs(viewer)
        self._in_use: list[Image] = []
        self._settings, self._compare = Settings(viewer), Compare(viewer)
        self._judge, self._reuse = Judge(viewer, self.attempt(self._add_residual)), Reuse(self)
        self._runner = Runner(self.native)
        self._build()
        self._runner.progressed.connect(self._on_progress)
        self._runner.busy_changed.connect(self._refresh)
        self._runner.failed.connect(self._complain)
        self._runner.cancelled.connect(lambda: self.tell("Cancelled."))
        self._connections = [
            (viewer.layers.events.inserted, self._on_layers),
            (viewer.layers.events.renamed, self._on_layers),
            (viewer.layers.events.removed, self._on_removed),
            (viewer.layers.selection.events.active, self._on_selection),
            (viewer.events.theme, self._on_theme),
        ]
        for event, slot in self._connections:
            event.connect(slot)
        self._refresh()

    def _build(self) -> None:
        self._run_button = button(
            "Deconvolve",
            "Add the restored image, a map of its uncertainty, and the PSF.",
            self.attempt(self._run_whole),
        )
        self._preview_button = button(
            "Preview",
            "Restore only the part that is in view, just as the full run would.",
            self.attempt(self._run_preview),
        )
        self._cancel_button = button("Cancel", "Stop, and add nothing.", self._runner.cancel)
        self._run_button.native.setStyleSheet("font-weight: bold; padding: 6px;")
        self._preview_button.native.setStyleSheet("padding: 6px;")
        self._bar = QProgressBar()
        self._bar.setToolTip("How much of the work is done.")
        self._busy_row = side_by_side(self._bar, self._cancel_button)
        self._status, self._verdict = text_label(name="status"), text_label(name="verdict")
        self._warnings, self._notes = text_label(name="warnings"), text_label(name="notes")
        self._notes.setStyleSheet("border-left: 3px solid gray; padding-left: 4px;")
        contents = QWidget()
        column = QVBoxLayout(contents)
        column.setContentsMargins(4, 2, 4, 2)
        column.setSpacing(5)
        sections = (
            self._settings.microscope,
            self._compare,
            self._judge,
            self._reuse,
            self._settings.advanced,
        )
        for part in (
            self._settings.native,
            side_by_side(self._run_button, self._preview_button),
            self._busy_row,
            self._status,
            self._verdict,
            self._warnings,
            self._notes,
            *(section.fold for section in sections),
        ):
            column.addWidget(part)
        column.addStretch()
        self._scroller = Scroller(contents, self._shut_down)
        for section in sections:
            section.fold.toggled.connect(partial(self._scroller.reveal, section.fold))
        self.native.layout().setContentsMargins(0, 0, 0, 0)
        self.native.layout().addWidget(self._scroller)
        self.native.installEventFilter(self._scroller)

    # What the sections ask of the dock

    def attempt(self, action: Callable[[], Any]) -> Callable[[], None]:
        """`action`, with any error shown in the dock instead of raised."""

        def attempted() -> None:
            try:
                action()
            except Exception as error:
                self._complain(explained(error))

        return attempted

    def tell(self, message: str) -> None:
        show_text(self._status, message)
        self._status.setStyleSheet("")
        self._refresh()

    def work(self, steps: Steps[Any], then: Callable[[Any], None]) -> None:
        if not self._runner.is_busy:
            self.tell("Starting…")
            self._bar.setValue(0)
            self._runner.start(steps, lambda value: self.attempt(lambda: then(value))())

    def run_selected(self, reuse: bool) -> None:
        selection = self._viewer.layers.selection
        chosen = [
            layer
            for layer in self._viewer.layers
            if layer in selection and not layers.is_output(layer)
        ]
        if not chosen:
            raise ValueError(
                "No image is selected. Select some in the layer list, holding Shift or Ctrl."
            )
        fit = (self._reuse.fit, self._reuse.fit_expression()) if reuse else (None, "")
        self._start([self._settings.request(layer, *fit) for layer in chosen])

    # Runs

    def _chosen_layer(self) -> Any:
        """With no image to offer, the selected layer, so that the refusal can name its kind."""
        layer, active = self._settings.image.value, self._viewer.layers.selection.active
        return (
            active
            if layer is None and active is not None and not layers.is_output(active)
            else layer
        )

    def _run_whole(self) -> None:
        self._start([self._settings.request(self._chosen_layer())])

    def _run_preview(self) -> None:
        request = self._settings.request(self._chosen_layer())
        self._start(
            [
                replace(
                    request, region=visible_region(request.layer, request.about.axes, self._viewer)
                )
            ]
        )

    def _start(self, requests: list[Request]) -> None:
        if not self._runner.is_busy:
            self._in_use = [request.layer for request in requests]
            self.work(restore_all(requests), self._show_all)

    def _show_all(self, finished: list[Finished]) -> None:
        self._compare.leave_grid()
        lines, runs = [], []
        said: dict[str, list[str]] = {weight: [] for weight in reversed(WEIGHTS)}
        for number, (request, result, limits) in enumerate(finished):
            is_overlay = number > 0 and request.layer.blending == "additive"
            shown = self._outputs.show(
                (request, result, limits), self._reuse.replaces.value, is_overlay
            )
            if request.region is None:
                runs.append(Run(request, result, shown))
            name = f"{request.layer.name}: " if len(finished) > 1 else ""
            lines += [name.strip()] * bool(name) + verdict(result.fit, request.about.sizes)
            for weight, warnings in by_weight(result.findings).items():
                said[weight] += [name + warning for warning in warnings]
        if runs:
            self._reuse.runs = runs
            self._set_last(runs[-1])
        show_text(self._verdict, "\n".join(lines))
        warnings = said[DO_NOT_MEASURE] + said[CAUTION]
        colour = "#d55e00" if said[DO_NOT_MEASURE] else "#e69f00"
        self._warnings.setStyleSheet(f"border-left: 3px solid {colour}; padding-left: 4px;")
        show_text(self._warnings, "\n\n".join(warnings))
        show_text(self._notes, "\n\n".join(said[NOTE]))
        self.tell("")
        if warnings:
            popups.warn(warnings[0] + " More are in the dock." * (len(warnings) > 1))

    def _add_residual(self) -> None:
        if (last := self._last) is None:
            return
        source = last.request.layer

        def show(values: Any) -> None:
            self._compare.leave_grid()
            self._outputs.show_residual(source, values)
            self.tell("The residual should look like noise. Structure in it was left unexplained.")

        self._in_use = [source]
        self.work(
            residual(
                last.request.data,
                last.request.about.axes,
                last.result,
                last.request.options.is_sharp,
            ),
            show,
        )

    def _set_last(self, last: Run | None) -> None:
        self._last = last
        for section in (self._compare, self._judge, self._reuse):
            section.show(last)
        self._refresh()

    # Events

    def _on_progress(self, step: Progress) -> None:
        show_text(self._status, f"{step.stage}…")
        self._bar.setValue(round(100 * step.fraction))

    def _refresh(self, _: Any = None) -> None:
        is_busy = self._runner.is_busy
        self._run_button.enabled = self._preview_button.enabled = not is_busy
        self._busy_row.setVisible(is_busy)
        self._reuse.refresh(is_busy)

    def _complain(self, message: str) -> None:
        self.tell(message)
        self._status.setStyleSheet("border-left: 3px solid #e5484d; padding-left: 4px;")
        popups.complain(message)

    def _on_layers(self, _: Any = None) -> None:
        self._settings.refresh_layers()

    def _on_selection(self, _: Any = None) -> None:
        self._settings.follow_selection()

    def _on_theme(self, _: Any = None) -> None:
        self._compare.plot.follow_theme()
        self._judge.plot.follow_theme()

    def _on_removed(self, event: Any) -> None:
        gone, last = event.value, self._last
        if gone in self._in_use:
            self._in_use = []
            self._runner.cancel()
        self._outputs.forget(gone)
        self._reuse.runs = [
            run
            for run in self._reuse.runs
            if gone not in (run.request.layer, run.layers["restored"])
        ]
        if last is not None and gone in (last.request.layer, last.layers["restored"]):
            self._set_last(None)
        self._compare.draw_profile()
        self._on_layers()

    def _shut_down(self) -> None:
        self._runner.cancel()
        for event, slot in self._connections:
            event.disconnect(slot)
        self._connections = []
        self._settings.watch(None)
        self._compare.close()
