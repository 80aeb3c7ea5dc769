"""The controls that start a run and show its progress, and the strength slider."""

import time

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel, QProgressBar, QSlider

from napari_myopic.runtime.compiling import COMPILING, is_compiling
from napari_myopic.widget.sections.controls import (
    Section,
    in_a_row,
    one_shot,
    show_text,
    text_label,
)
from napari_myopic.widget.sections.folder import FolderJob
from napari_myopic.widget.state.session import Session

_STRENGTHS = 0.03, 0.05, 0.1, 0.2, 0.3, 0.5, 1.0, 2.0, 3.0, 5.0, 10.0, 20.0, 30.0


_LEAST_SECONDS, _LEAST_SHARE = 1.5, 0.02
"""Before both have passed, an estimate would be wild."""


def time_left(elapsed: float, fraction: float) -> str:
    if elapsed < _LEAST_SECONDS or fraction < _LEAST_SHARE:
        return ""
    seconds = elapsed * (1 - fraction) / fraction
    if seconds > 90:
        return f"about {seconds / 60:.0f} min left"
    step = 1 if seconds < 20 else 5
    return f"about {max(step * round(seconds / step), 1)} s left"


class RunButtons(Section):
    """With the progress of whatever is running, and the last thing that the dock had to say."""

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        tip = "For each selected layer, add its restoration, a map of its uncertainty, and its PSF."
        self._run = self.button("Deconvolve", tip, session.deconvolve)
        tip = "Restore only the part that is in view, just as the full run would."
        self._preview = self.button("Preview", tip, lambda: session.preview(session.requests()))
        self._run.native.setStyleSheet("font-weight: bold; padding: 6px;")
        self._preview.native.setStyleSheet("padding: 6px;")
        self._bar, self._status, self._started = QProgressBar(), text_label(name="status"), 0.0
        self._bar.setToolTip("How much of the work is done.")
        cancel = self.button("Cancel", "Stop, and add nothing.", session.runner.cancel)
        self._busy_row = in_a_row(self._bar, cancel)
        self.folder_job = FolderJob(session)
        self.folder_job.start.native.setStyleSheet("padding: 6px;")
        buttons = in_a_row(self._run, self._preview, self.folder_job.start)
        self.parts = buttons, self._busy_row, self._status
        self.follow(self._show_busy, "is_busy")
        self.follow(self._show_status, "status", "is_failed")
        session.runner.progressed.connect(self._advance)

    def _show_busy(self) -> None:
        self._run.enabled = self._preview.enabled = not self.model.is_busy
        self._busy_row.setVisible(self.model.is_busy)
        self._started = time.monotonic()
        self._bar.setValue(0)
        self._bar.setFormat("%p%")

    def _show_status(self) -> None:
        show_text(self._status, self.model.status)
        style = "border-left: 3px solid #e5484d; padding-left: 4px;"
        self._status.setStyleSheet(style if self.model.is_failed else "")

    def _advance(self, stage: str, done: float) -> None:
        self._bar.setValue(round(100 * done))
        if is_compiling():
            self.model.status = f"{COMPILING}. This takes about 20 seconds…"
            self._bar.setFormat("Compiling, only once")
            self._started = time.monotonic()  # That wait says nothing of the time that is left.
            return
        self.model.status = f"{stage}…"
        left = time_left(time.monotonic() - self._started, done)
        self._bar.setFormat(f"%p%, {left}" if left else "%p%")


class StrengthSlider(Section):
    """Moving it previews the selected result at that strength."""

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._slider, self._number = QSlider(Qt.Orientation.Horizontal), QLabel()
        self._slider.setObjectName("strength")
        self._slider.setRange(0, len(_STRENGTHS) - 1)
        self._slider.setPageStep(1)
        self._slider.setToolTip(
            "Preview another strength with the same fit; 1 is the automatic choice. Deconvolve "
            "then applies it to the whole image."
        )
        self._number.setMinimumWidth(28)
        self.native = in_a_row(QLabel("Gentler"), self._slider, QLabel("Stronger"), self._number)
        self._pause = one_shot(self.native, 250, lambda: session.attempt(self._preview))
        self.follow(self._show, "strength", "run")
        self._slider.valueChanged.connect(self._on_move)
        session.closed.connect(lambda: self._pause.stop())

    def _show(self) -> None:
        if (place := _STRENGTHS.index(self.model.strength)) != self._slider.value():
            self._slider.setValue(place)
            self._pause.stop()  # No hand has moved it.
        self._number.setText(f"{self.model.strength:g}")
        # A strength that is not the automatic one stays in sight, since the next run takes it.
        self.native.setVisible(self.model.run is not None or self.model.strength != 1)

    def _on_move(self, place: int) -> None:
        self.model.strength = _STRENGTHS[place]
        self._pause.start()

    def _preview(self) -> None:
        if self.model.is_busy:
            self._pause.start()
        elif (run := self.model.run) is not None and not run.saved:
            self.session.preview(self.session.requests(reusing=run))
