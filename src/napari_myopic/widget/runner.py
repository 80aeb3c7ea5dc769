"""Run one job at a time in a napari worker, with progress and Cancel."""

import logging
import time
from collections.abc import Callable
from typing import Any

from napari.qt.threading import create_worker
from qtpy.QtCore import QObject, Signal

from napari_myopic.runtime.progress import Progress, Steps

_SECONDS_PER_REPORT = 0.05


def _guarded(steps: Steps[Any]) -> Steps[Any]:
    """Returns the value and an error message, one of them None: napari never reports the end of
    a generator that raises a RuntimeError."""
    reported, stage = 0.0, ""
    try:
        while True:
            step = next(steps)
            if step.stage != stage or time.monotonic() - reported > _SECONDS_PER_REPORT:
                reported, stage = time.monotonic(), step.stage
                yield step
    except StopIteration as end:
        return end.value, None
    except Exception as error:
        return None, explained(error)


def explained(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "The computer ran out of memory. Close other programs, or crop the image."
    if isinstance(error, ValueError | TypeError | OSError):
        return str(error)
    logging.getLogger(__name__).warning("The deconvolution failed", exc_info=error)
    return f"Something went wrong ({type(error).__name__}: {error}). Please report it."


class Runner(QObject):
    """As a child of the dock, it takes its connections with it when the dock is deleted."""

    progressed = Signal(object)
    busy_changed = Signal(bool)
    failed = Signal(str)
    cancelled = Signal()

    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        self._worker: Any = None
        self._steps: Steps[Any] | None = None
        self._then: Callable[[Any], None] | None = None
        self._returned: list[Any] = []

    @property
    def is_busy(self) -> bool:
        return self._worker is not None

    def start(self, steps: Steps[Any], then: Callable[[Any], None]) -> None:
        """`then` gets the job's return value on the main thread, unless it fails or is
        cancelled."""
        self._steps, self._then, self._returned = steps, then, []
        self._worker = create_worker(_guarded, steps, _start_thread=False)
        self._worker.yielded.connect(self._on_step)
        self._worker.returned.connect(self._on_return)
        self._worker.finished.connect(self._on_end)
        self.busy_changed.emit(True)
        self._worker.start()

    def cancel(self) -> None:
        if self._worker is not None:
            self._then = None
            self._worker.quit()

    def _on_step(self, step: Progress) -> None:
        self.progressed.emit(step)

    def _on_return(self, value: Any) -> None:
        self._returned = list(value)

    def _on_end(self) -> None:
        then, returned, steps = self._then, self._returned, self._steps
        self._worker, self._then, self._steps, self._returned = None, None, None, []
        if steps is not None:
            steps.close()  # A cancelled save removes its unfinished files now.
        self.busy_changed.emit(False)
        if then is None or not returned:
            self.cancelled.emit()
        elif returned[1] is not None:
            self.failed.emit(returned[1])
        else:
            then(returned[0])
