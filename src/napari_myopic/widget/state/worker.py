"""The background worker, with progress and Cancel, and its job for a press of Deconvolve."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from napari.qt.threading import create_worker
from qtpy.QtCore import QObject, QTimer, Signal

from napari_myopic.batch.same_fit import new_pool
from napari_myopic.findings import Finding
from napari_myopic.pipeline.draft import draft_of
from napari_myopic.pipeline.fitting import fit_of
from napari_myopic.pipeline.restoration import Restoration
from napari_myopic.pipeline.run import run, surveyed
from napari_myopic.runtime.progress import Cancelled, share, watched_by
from napari_myopic.widget.layers.channels import contrast, value_range
from napari_myopic.widget.state.model import FROM_ALL, FROM_FIRST_CHANNEL
from napari_myopic.widget.state.request import Match, Request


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


Range = tuple[float, float]


@dataclass(frozen=True)
class Levels:
    """Of one layer's result."""

    span: Range
    std_span: Range
    std_top: float
    match: Match


@dataclass(frozen=True, eq=False)
class Finished:
    request: Request
    result: Restoration
    levels: list[Levels]


def drafted(request: Request) -> np.ndarray | None:
    assert request.box is not None
    with share(0, 0, " for a draft"):
        return draft_of(request.data, request.options, request.box)


def restore_all(requests: list[Request], psf_from: Any) -> list[Finished]:
    finished, start = [], 0.0
    if psf_from == FROM_FIRST_CHANNEL or (psf_from == FROM_ALL and len(requests) > 1):
        with share(0, start := 0.4):
            requests = (_pooled if psf_from == FROM_ALL else _with_first_fit)(requests)
    ends = np.linspace(start, 1, len(requests) + 1)
    for number, request in enumerate(requests):
        suffix = f", image {number + 1} of {len(requests)}" if len(requests) > 1 else ""
        options = request.options
        if request.known_fit is not None and options.fit is None:
            options = replace(options, fit=request.known_fit, psf=None, optics=None)
        with share(ends[number], ends[number + 1], suffix):
            result = run(request.data, options, request.box).with_findings(request.notes)
        result = replace(result, fit=result.fit.named(request.fit_names))
        levels = [levels_of(request, result, n) for n in range(len(request.layers))]
        finished.append(Finished(request, result, levels))
    return finished


def _with_first_fit(requests: list[Request]) -> list[Request]:
    """That of the first channel which has a blur to undo."""
    first = requests[0]
    fit = first.known_fit or fit_of(surveyed(first.data, first.options, first.box))[0]
    channel = min(fit.channels, key=lambda each: each.unchanged)
    return [request.with_one_fit(channel) for request in requests]


def _pooled(requests: list[Request]) -> list[Request]:
    if (pool := new_pool([(each.named_image, each.options) for each in requests])) is None:
        return requests
    pooled = []
    for request in requests:
        options, reason = pool.options_for(request.named_image, request.options)
        notes = [Finding("not_of_the_pool", {"reason": reason})] if reason else []
        pooled.append(replace(request, options=options, notes=(*request.notes, *notes)))
    return pooled


def levels_of(request: Request, result: Restoration, number: int) -> Levels:
    image, std = (request.part(array, number) for array in (result.image, result.std))
    data = request.part(request.data, number)[request.region or ...]
    if not isinstance(image, np.ndarray):  # One tile must stand for the whole.
        middle = tuple(count // 2 for count in image.numblocks)
        starts = (sum(sides[:n]) for sides, n in zip(image.chunks, middle, strict=True))
        sides = image.blocks[middle].shape
        box = tuple(slice(start, start + n) for start, n in zip(starts, sides, strict=True))
        image, std, data = (array[box] for array in (image, std, data))
    image, std = _values(image, request), _values(std, request)
    channels = [result.fit.first_time[number]] if request.is_stacked else result.fit.channels
    is_rescaled = any(channel.is_hazy and not channel.unchanged for channel in channels)
    match = _match(_values(data, request), image) if is_rescaled else Match()
    return Levels(value_range(image), value_range(std), contrast(std)[1], match)


def _values(array: Any, request: Request) -> np.ndarray:
    return np.asarray(array[..., :3] if request.layers[0].rgb else array)


def _match(data: np.ndarray, image: np.ndarray) -> Match:
    """A widefield's haze goes back to where it came from, which makes objects many times brighter.
    So its darkest and its brightest parts are matched to the data's."""
    (low, top), (restored_low, restored_top) = contrast(data), contrast(image)
    # Rings around bright objects lie lower still, and are no background.
    black = max(restored_low, min(float(np.nanmedian(image.flat[::7])), low), min(low, 0))
    gain = (restored_top - black) / (top - low)
    return Match(gain, black - gain * low, black) if gain > 0 else Match()
