"""Run one job at a time in a napari worker, with progress and Cancel."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from napari.qt.threading import create_worker
from qtpy.QtCore import QObject, QTimer, Signal

from napari_myopic.runtime.progress import Cancelled, watched_by


def explained(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "The computer ran out of memory. Close other programs, or crop the image."
    if isinstance(error, ValueError | TypeError | OSError):
        return str(error)
    logging.getLogger(__name__).warning("The deconvolution failed", exc_info=error)
    return f"Something went wrong ({type(error).__name__}: {error}). Please report it."


class _Background:
    """All that the worker's thread touches. It holds no Qt object of the dock, which may go."""

    def __init__(self, work: Callable[[], Any]) -> None:
        self._work, self.stage, self.done = [work], "Starting", 0.0
        self.outcome: tuple[Any, str | None] | None = None
        """The result and an error's message. It stays None after a cancel."""
        self.worker = create_worker(self._run, _start_thread=False)

    def _run(self) -> None:
        try:
            # Popped, since napari keeps the worker, and with it the data that the work holds.
            with suppress(Cancelled), watched_by(self._note):
                self.outcome = self._work.pop()(), None
        except Exception as error:
            self.outcome = None, explained(error)

    def _note(self, stage: str, done: float) -> None:
        if self.worker.abort_requested:  # napari asks for this too, when its window closes.
            raise Cancelled
        self.stage, self.done = stage, max(done, self.done)


class Runner(QObject):
    """As a child of the dock, it takes its connections with it when the dock is deleted."""

    progressed = Signal(str, float)
    busy_changed = Signal(bool)
    failed = Signal(str)
    cancelled = Signal()

    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        self._job: _Background | None = None
        self._then: Callable[[Any], None] | None = None
        self._timer = QTimer(self)
        self._timer.setInterval(50)
        self._timer.timeout.connect(self._report)

    @property
    def is_busy(self) -> bool:
        return self._job is not None

    def start(self, work: Callable[[], Any], then: Callable[[Any], None]) -> None:
        """`then` gets the result on the main thread, unless the work fails or is cancelled."""
        self._job, self._then = (job := _Background(work)), then
        job.worker.finished.connect(self._on_end)
        self.busy_changed.emit(True)
        self._timer.start()
        job.worker.start()

    def cancel(self) -> None:
        if self._job is not None:
            self._then = None
            self._job.worker.quit()

    def _report(self) -> None:
        if self._job is not None:
            self.progressed.emit(self._job.stage, self._job.done)

    def _on_end(self) -> None:
        job, then, self._job, self._then = self._job, self._then, None, None
        assert job is not None
        outcome, job.outcome = job.outcome, None
        self._timer.stop()
        self.busy_changed.emit(False)
        if then is None or outcome is None:
            self.cancelled.emit()
        elif outcome[1] is not None:
            self.failed.emit(outcome[1])
        else:
            then(outcome[0])
