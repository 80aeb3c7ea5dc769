"""The dock widget: its sections in a scrolling column."""

from collections.abc import Callable
from functools import partial
from typing import Any

from magicgui.widgets import Container
from qtpy.QtCore import QEvent, QObject, QSize, Qt
from qtpy.QtWidgets import QFrame, QLayout, QScrollArea, QVBoxLayout, QWidget

from napari_myopic.pipeline.warming import warm_up
from napari_myopic.widget.sections.compare import CompareButtons
from napari_myopic.widget.sections.controls import Fold, form, in_a_row, one_shot
from napari_myopic.widget.sections.export import ExportSection
from napari_myopic.widget.sections.figure import FigureSection
from napari_myopic.widget.sections.image import ImageSection
from napari_myopic.widget.sections.judge import JudgeSection
from napari_myopic.widget.sections.measure import MeasureSection
from napari_myopic.widget.sections.profile import ProfileSection
from napari_myopic.widget.sections.region import RegionSection
from napari_myopic.widget.sections.running import RunButtons, StrengthSlider
from napari_myopic.widget.sections.verdict import VerdictSection
from napari_myopic.widget.state.session import Session


class Scroller(QScrollArea):
    """Holds the contents, and tells when the dock is taken away, which napari itself does not."""

    def __init__(self, contents: QWidget, on_close: Callable[[], None]) -> None:
        super().__init__()
        self._on_close = on_close
        self.setWidget(contents)
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setMinimumWidth(350)
        self._opened = contents
        self._timer = one_shot(self, 30, self._show_opened)

    def reveal(self, section: QWidget, is_open: bool) -> None:
        """Scroll a section into view once it has been laid out."""
        if is_open:
            self._opened = section
            self._timer.start()

    def _show_opened(self) -> None:
        # Qt lays out one level of nesting at each turn of its loop, and may not have finished.
        for layout in reversed(self.findChildren(QLayout)):
            layout.activate()
        self.event(QEvent(QEvent.Type.LayoutRequest))
        self.ensureVisible(0, self._opened.y() + self._opened.height(), 0, 0)
        self.ensureVisible(0, self._opened.y(), 0, 0)

    def sizeHint(self) -> QSize:
        return QSize(350, 700)

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        if watched is not None and event is not None and watched is self.parent():
            is_orphaned = event.type() == QEvent.Type.ParentChange and watched.parent() is None
            if is_orphaned or event.type() == QEvent.Type.Close:
                self._on_close()
        return super().eventFilter(watched, event)


class DeconvolveWidget(Container):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(labels=False)
        # napari's proxy wraps each layer anew, which would defeat comparing them by identity.
        session = Session(getattr(napari_viewer, "__wrapped__", napari_viewer), self.native)
        image, run, strength = ImageSection(session), RunButtons(session), StrengthSlider(session)
        verdict, compare = VerdictSection(session, image), CompareButtons(session)
        region, profile = RegionSection(session), ProfileSection(session)
        measure, judge = MeasureSection(session), JudgeSection(session)
        figure, export = FigureSection(session), ExportSection(session)
        specialist = image.microscope, image.advanced, run.folder_job, measure, export, judge
        folds = [
            Fold(
                "Restore: optics and region",
                "None of this is required.",
                [*image.microscope.rows, *region.rows],
            ),
            Fold("Compare", "See whether a small feature is real.", profile.rows),
            Fold(
                "Measure objects", "Count spots, and measure light with error bars.", measure.rows
            ),
            Fold("Export", "A figure, the methods text and the fit.", [*figure.rows, *export.rows]),
            Fold(
                "For specialists",
                "Rarely needed settings, and plots of the fit.",
                [row for section in specialist for row in section.specialist_rows],
            ),
        ]
        views = in_a_row(compare.flip_button, compare.grid_button, compare.xz_button)
        actions = form([views, in_a_row(verdict.details, verdict.keep, export.save_button)])

        def show_what_applies() -> None:
            """Before the first run, the dock offers only what leads to one."""
            actions.setVisible(session.model.run is not None)
            for fold in folds[1:4]:
                fold.setVisible(bool(session.model.runs))

        # Signals hold them only weakly.
        self._sections = (
            image,
            run,
            strength,
            verdict,
            compare,
            region,
            profile,
            figure,
            *specialist,
        )
        contents = QWidget()
        column = QVBoxLayout(contents)
        column.setContentsMargins(4, 2, 4, 2)
        column.setSpacing(4)
        for part in (image.native, *run.parts, verdict.native, actions, strength.native, *folds):
            column.addWidget(part)
        column.addStretch()
        self._scroller = Scroller(contents, session.close)
        for fold in folds:
            fold.toggled.connect(partial(self._scroller.reveal, fold))
        self.native.layout().setContentsMargins(0, 0, 0, 0)
        self.native.layout().addWidget(self._scroller)
        self.native.installEventFilter(self._scroller)
        verdict.follow(show_what_applies, "run", "runs")
        session.look_at_layers()
        warm_up()
