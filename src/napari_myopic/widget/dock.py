"""The dock widget: it wires the sections together, starts runs, and shows the selected one."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from magicgui.widgets import Container
from napari.layers import Image
from qtpy.QtWidgets import QVBoxLayout, QWidget

from napari_myopic.findings import DO_NOT_MEASURE
from napari_myopic.inference.fit import ChannelFit
from napari_myopic.judge.sentences import by_weight
from napari_myopic.pipeline.judging import residual
from napari_myopic.widget import layers, popups, verdict
from napari_myopic.widget.compare import Compare
from napari_myopic.widget.controls import button, show_text, side_by_side, text_label
from napari_myopic.widget.figure_section import FigureSection
from napari_myopic.widget.flicker import SAMPLES, Flicker
from napari_myopic.widget.folder_job import FolderJob
from napari_myopic.widget.judge import Judge
from napari_myopic.widget.measure_section import MeasureSection
from napari_myopic.widget.outputs import Outputs
from napari_myopic.widget.profile import Profile
from napari_myopic.widget.progress import ProgressBar
from napari_myopic.widget.region_section import RegionSection
from napari_myopic.widget.regions import Grid
from napari_myopic.widget.reopened import Reopened
from napari_myopic.widget.request import Request, Run, visible_region
from napari_myopic.widget.reuse import Reuse
from napari_myopic.widget.runner import Runner, explained
from napari_myopic.widget.scroller import Scroller
from napari_myopic.widget.settings import Settings
from napari_myopic.widget.sliders import fit_sliders
from napari_myopic.widget.strength import Strength
from napari_myopic.widget.work import Finished, restore_all

_ON_A_VIEW = (
    "Your layer has no scale, or another one, so it is hidden. The results lie on a calibrated "
    "view of it. You may delete the hidden layer: the view keeps its pixels."
)


class DeconvolveWidget(Container):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(labels=False)
        # napari's proxy wraps each layer anew, which would defeat comparing them by identity.
        self._viewer = viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self._run: Run | None = None
        self._selected_result: Run | None = None
        self._in_use: Sequence[Image] = ()
        self._is_adding = False
        self._runner, self._outputs = Runner(self.native), Outputs(viewer)
        self._strength = Strength(self.attempt(self._preview_strength))
        self._settings = Settings(self, viewer, on_other_image=self._strength.reset)
        self._compare = Compare(viewer, self._outputs, self._adding)
        self._verdict = verdict.Verdict(self._remedies())
        self._region = RegionSection(
            viewer, *map(self.attempt, (self._draw_region, self._run_region))
        )
        self._figure = FigureSection(self, viewer)
        self._reopened = Reopened(viewer, self._outputs)
        self._flicker = Flicker(self, viewer, self._compare.leave_grid)
        self._profile = Profile(viewer, self._compare.leave_grid, self._flicker.button)
        self._measure = MeasureSection(self, viewer, self._runs_on_show, self._restore_with)
        self._judge = Judge(viewer, self.attempt(self._add_residual))
        self._folder_job = FolderJob(self, self._settings, self.native)
        self._reuse = Reuse(self, viewer, self._apply_fit, self._process_folder)
        self._build()
        self._runner.progressed.connect(self._on_progress)
        self._runner.busy_changed.connect(self._refresh)
        self._runner.failed.connect(self._complain)
        self._runner.cancelled.connect(lambda: self.tell("Cancelled."))
        self._connections = [
            (viewer.layers.events.inserted, self._on_layers),
            (viewer.layers.events.renamed, self._on_layers),
            (viewer.layers.events.removed, self._on_removed),
            (viewer.layers.selection.events.changed, self._on_layers),
            (viewer.events.theme, self._on_theme),
            (viewer.dims.events.range, self._fit_sliders),
        ]
        for event, slot in self._connections:
            event.connect(slot)
        self._show_run(None)
        self._on_layers()

    def _build(self) -> None:
        self._run_button = button(
            "Deconvolve",
            "For each selected layer, add its restoration, a map of its uncertainty, and its PSF.",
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
        self._bar = ProgressBar()
        self._busy_row = side_by_side(self._bar, self._cancel_button)
        self._status = text_label(name="status")
        self._actions = side_by_side(
            self._compare.flip_button,
            self._compare.grid_button,
            self._compare.xz_button,
            self._reuse.save_button,
        )
        contents = QWidget()
        column = QVBoxLayout(contents)
        column.setContentsMargins(4, 2, 4, 2)
        column.setSpacing(4)
        settings = self._settings
        sections: tuple[Any, ...] = (
            self._verdict, settings.microscope, self._region, self._profile, self._measure,
            self._figure, self._judge, self._reuse, settings.advanced,
        )  # fmt: skip
        folds = [section.fold for section in sections]
        for part in (
            settings.native,
            side_by_side(self._run_button, self._preview_button),
            self._busy_row,
            self._status,
            self._verdict.native,
            self._actions,
            self._strength.native,
            *folds,
        ):
            column.addWidget(part)
        column.addStretch()
        self._scroller = Scroller(contents, self._shut_down)
        for fold in folds:
            fold.toggled.connect(partial(self._scroller.reveal, fold))
        self.native.layout().setContentsMargins(0, 0, 0, 0)
        self.native.layout().addWidget(self._scroller)
        self.native.installEventFilter(self._scroller)

    def _remedies(self) -> dict[str, Callable[[], None]]:
        settings = self._settings

        def use_sharp() -> None:
            settings.advanced.prior.value, settings.prior.value = None, "sharp"
            self._run_whole()

        def use_automatic() -> None:
            self._strength.reset()
            self._run_whole()

        def choose_beads() -> None:
            settings.use_beads()
            settings.picker.bead.native.setFocus()

        def answer(
            tell: Callable[[tuple[Image, ...], str], None], value: str
        ) -> Callable[[], None]:
            def answered() -> None:
                if self._run is not None and not self._runner.is_busy:
                    tell(self._run.request.layers, value)
                    settings.picker.follow(self._run.request.layers)
                    self._run_whole()

            return self.attempt(answered)

        return {
            verdict.WIDEFIELD: answer(settings.microscope.set_kind, "widefield"),
            verdict.CONFOCAL: answer(settings.microscope.set_kind, "confocal"),
            verdict.STACK: answer(settings.microscope.set_depth_axis, "Z"),
            verdict.SERIES: answer(settings.microscope.set_depth_axis, "T"),
            verdict.AXES: partial(settings.microscope.open_at, "axes"),
            verdict.INDEX: partial(settings.microscope.open_at, "sample_index"),
            verdict.AUTOMATIC: self.attempt(use_automatic),
            verdict.OPTICS: settings.microscope.open_at,
            verdict.BEADS: choose_beads,
            verdict.SHARP: self.attempt(use_sharp),
            verdict.ADVANCED: settings.advanced.fold.open,
            verdict.AFRESH: self.attempt(self._run_whole),
        }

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

    def work(
        self, work: Callable[[], Any], then: Callable[[Any], None], using: Sequence[Image] = ()
    ) -> None:
        if not self._runner.is_busy:
            self._in_use = using
            self.tell("Starting…")
            self._bar.start()
            self._runner.start(work, lambda value: self.attempt(lambda: then(value))())

    # Runs

    def _run_whole(self) -> None:
        self._start(self._settings.requests(self._strength.value))

    def _apply_fit(self) -> None:
        reuse = self._reuse
        fit = reuse.fit, reuse.fit_expression
        self._start(self._settings.requests(self._strength.value, *fit))

    def _in_view(self, request: Request) -> Request:
        self._compare.leave_grid()
        region = visible_region(request.layers[0], self._viewer)
        return replace(request, region=region, is_preview=True)

    def _draw_region(self) -> None:
        self._compare.leave_grid()
        self._region.start_drawing(self._settings.requests(1)[0].layers[0])

    def _run_region(self) -> None:
        requests = self._settings.requests(self._strength.value)
        self._start([replace(r, region=self._region.box(Grid.of(r))) for r in requests])

    def _run_preview(self) -> None:
        self._start(list(map(self._in_view, self._settings.requests(self._strength.value))))

    def _preview_strength(self) -> None:
        if self._runner.is_busy:
            self._strength.ask_again()
        elif (run := self._run) is not None and run.saved is None:
            self._start([self._in_view(request) for request in self._at_strength(run)])

    def _at_strength(self, run: Run) -> list[Request]:
        """What the dock's settings would run, with the run's fit wherever that still holds."""
        strength, earlier = self._strength.value, run.request
        if earlier.options.fit is not None and set(earlier.layers) == set(
            self._settings.picker.chosen
        ):
            return [replace(earlier, options=replace(earlier.options, strength=strength))]
        return [
            replace(request, known_fit=run.result.fit if request.shares_fit_with(earlier) else None)
            for request in self._settings.requests(strength)
        ]

    def _runs_on_show(self) -> list[Run]:
        """The whole results whose layers are visible, or else the selected one."""
        whole = [run for run in self._outputs.runs if run.has_data and not run.is_preview]
        visible = [run for run in whole if any(layer.visible for layer in run.restored)]
        return visible or [run for run in whole if run is self._run]

    def _restore_with(self, fit: ChannelFit, runs: Sequence[Run], then: Callable[[], None]) -> None:
        self._start([run.with_one_fit(fit) for run in runs], then)

    def _process_folder(self) -> None:
        reuse = self._reuse
        choices = reuse.are_planes.value, reuse.same_fit.value, reuse.fit_for_a_folder
        self._folder_job.start(self._strength.value, reuse.bits.value, *choices)

    def _start(self, requests: list[Request], then: Callable[[], None] = lambda: None) -> None:
        def show(finished: list[Finished]) -> None:
            self._show_all(finished)
            then()

        using = [layer for request in requests for layer in request.layers]
        self.work(partial(restore_all, requests), show, using)

    @contextmanager
    def _adding(self) -> Iterator[None]:
        """napari selects each new layer before it is known to belong to a run."""
        self._is_adding = True
        try:
            yield
        finally:
            self._is_adding = False
        self._on_layers()

    def _show_all(self, finished: list[Finished]) -> None:
        self._compare.leave_grid()
        with self._adding():
            runs = [self._outputs.show(each, self._reuse.replaces.value) for each in finished]
        moved = [
            run
            for run, each in zip(runs, finished, strict=True)
            if run.request.layers != each.request.layers
        ]
        for run, each in zip(runs, finished, strict=True):
            self._settings.knowledge.hand_over(each.request.layers, run.request.layers)
        self.tell(_ON_A_VIEW * bool(moved))
        for run in runs:
            if grave := by_weight(run.result.findings, run.request.channel_names)[DO_NOT_MEASURE]:
                popups.warn(f"{run.request.name}: {grave[0]}")

    def _add_residual(self) -> None:
        if (run := self._run) is None:
            return
        request = run.request
        number = self._judge.channel.value % len(request.layers)

        def show(values: Any) -> None:
            self._compare.leave_grid()
            with self._adding():
                self._outputs.show_residual(run, number, request.part(values, number))
            self.tell("The residual should look like noise. Structure in it was left unexplained.")

        work = partial(residual, request.data, request.about.axes, run.result, request.options)
        self.work(work, show, request.layers)

    def _show_run(self, run: Run | None) -> None:
        self._run = run
        for section in (self._verdict, self._compare, self._profile, self._judge, self._reuse):
            section.show(run)
        self._flicker.show(run)
        self._figure.show(run)
        self._refresh()

    # Events

    def _on_progress(self, stage: str, done: float) -> None:
        show_text(self._status, f"{stage}…")
        self._bar.advance(done)
        self._folder_job.show_arrivals()

    def _refresh(self, _: Any = None) -> None:
        is_busy = self._runner.is_busy
        self._run_button.enabled = self._preview_button.enabled = not is_busy
        self._region.restore_button.enabled = not is_busy
        image = next(iter(self._settings.picker.chosen), None)
        self._region.show(image, self._settings.knowledge.about(image, False).axes if image else "")
        # Before the first run, the dock offers only what leads to one.
        for section in (self._measure, self._figure):
            section.fold.setVisible(bool(self._outputs.runs))
        self._busy_row.setVisible(is_busy)
        self._actions.setVisible(self._run is not None)
        # A strength that is not the automatic one stays in sight, since the next run takes it.
        self._strength.native.setVisible(self._run is not None or self._strength.value != 1)
        self._reuse.refresh(is_busy)
        self._measure.refresh(is_busy)
        self._measure.forget(self._outputs.runs)
        self._folder_job.show_arrivals()

    def _complain(self, message: str) -> None:
        self.tell(message)
        self._status.setStyleSheet("border-left: 3px solid #e5484d; padding-left: 4px;")
        popups.complain(message)

    def _on_layers(self, _: Any = None) -> None:
        if self._is_adding:
            return
        if trouble := self._reopened.look():
            self.tell(trouble)
        selected = [layer for layer in self._viewer.layers.selection if isinstance(layer, Image)]
        selected = [layer for layer in selected if layer.metadata.get(layers.ROLE) != SAMPLES]
        # A line or a point that is being drawn leaves the run as it is.
        run = self._outputs.run_of(selected) if selected else self._run
        run = run if run in self._outputs.runs else None
        is_result = run is not None and all(map(layers.is_output, selected))
        self._settings.picker.follow(run.request.layers if run and is_result else selected)
        # Selecting the layers to apply a fit to must not change that fit.
        result = run if is_result and selected else None
        if result is not None and result is not self._selected_result:
            self._reuse.take_fit(result)
        self._selected_result = result
        if run is not self._run:
            self._show_run(run)
        self._refresh()

    def _fit_sliders(self, _: Any = None) -> None:
        fit_sliders(self._viewer)

    def _on_theme(self, _: Any = None) -> None:
        self._profile.plot.follow_theme()
        self._judge.plot.follow_theme()

    def _on_removed(self, event: Any) -> None:
        if event.value in self._in_use:
            self._in_use = ()
            self._runner.cancel()
        self._outputs.forget(event.value)
        self._settings.beads.forget(event.value)
        self._on_layers()
        self._profile.show(self._run)

    def _shut_down(self) -> None:
        self._runner.cancel()
        self._strength.stop()
        self._flicker.pause()
        for event, slot in self._connections:
            event.disconnect(slot)
        self._connections = []
        self._settings.watch(())
        for section in (self._compare, self._profile, self._folder_job, self._outputs):
            section.close()
