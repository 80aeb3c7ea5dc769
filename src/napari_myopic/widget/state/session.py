"""What every section may ask for: start work, say something, and follow napari's layers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image
from psygnal import Signal

from napari_myopic.findings import DO_NOT_MEASURE
from napari_myopic.judge.sentences import by_weight
from napari_myopic.widget import popups
from napari_myopic.widget.io.saved_runs import Reopened
from napari_myopic.widget.layers.draft import DraftLayers, draft_request
from napari_myopic.widget.layers.placing import (
    ROLE,
    SAMPLES,
    Layers,
    fit_sliders,
    is_output,
    make_canvas_current,
    visible_region,
)
from napari_myopic.widget.layers.results import Outputs
from napari_myopic.widget.state.beads import BeadRequest, bead_requests
from napari_myopic.widget.state.knowledge import Knowledge
from napari_myopic.widget.state.model import DockModel
from napari_myopic.widget.state.planning import Unanswered, requests_for
from napari_myopic.widget.state.request import Request, Run
from napari_myopic.widget.state.worker import Finished, Runner, drafted, explained, restore_all

_ON_A_VIEW = (
    "Your layer has no scale, or another one, so it is hidden. The results lie on a calibrated "
    "view of it. You may delete the hidden layer: the view keeps its pixels."
)


def _layers_of(requests: list[Request]) -> list[Image]:
    return [layer for request in requests for layer in request.layers]


class Session:
    """One dock's life in one viewer."""

    selected = Signal(tuple)
    """With the layers that the user's selection stands for: for a result, its data."""
    layers_changed = Signal()
    view_needed = Signal()
    """The user's own view is about to be read or changed, so any comparison must end."""
    closed = Signal()

    def __init__(self, viewer: Any, parent: Any) -> None:
        self.viewer, self.model, self.runner = viewer, DockModel(), Runner(parent)
        self.knowledge, self.outputs = Knowledge(viewer), Outputs(viewer, self.model)
        self._reopened = Reopened(viewer, self.model, self.outputs.add)
        self._draft = DraftLayers(viewer)
        self.unanswered: Callable[[], None] | None = None
        """What the user has asked for, while it waits for an answer about the axes."""
        self._in_use: Sequence[Any] = ()
        self._is_adding = False
        self._listening: list[tuple[Any, Callable[..., Any]]] = []
        self.runner.busy_changed.connect(self._on_busy_changed)
        self.runner.failed.connect(self._complain)
        self.runner.cancelled.connect(partial(self.tell, "Cancelled."))
        events = viewer.layers.events
        for event in (events.inserted, events.renamed, viewer.layers.selection.events.changed):
            self.listen(event, self.look_at_layers)
        self.listen(events.removing, lambda _: make_canvas_current(viewer))
        self.listen(events.removed, self._on_removed)
        self.listen(viewer.dims.events.range, lambda _: fit_sliders(viewer))

    def listen(self, event: Any, slot: Callable[..., Any]) -> None:
        """To one of napari's events, until the dock is closed."""
        event.connect(slot)
        self._listening.append((event, slot))

    def close(self) -> None:
        self.runner.cancel()
        self._draft.remove()
        while self._listening:
            event, slot = self._listening.pop()
            event.disconnect(slot)
        self.closed.emit()
        self.outputs.close()

    def _on_busy_changed(self, is_busy: bool) -> None:
        self.model.is_busy = is_busy
        if not is_busy:
            self._draft.remove()

    def attempt(self, action: Callable[..., Any], *arguments: Any) -> None:
        """Any error is shown in the dock instead of raised."""
        try:
            action(*arguments)
        except Unanswered as error:
            self.unanswered = partial(self.attempt, action, *arguments)
            self.tell(str(error))
        except Exception as error:
            self._complain(explained(error))

    def tell(self, message: str) -> None:
        self.model.status, self.model.is_failed = message, False

    def _complain(self, message: str) -> None:
        self.model.status, self.model.is_failed = message, True
        popups.complain(message)

    def work(
        self, work: Callable[[], Any], then: Callable[[Any], None], using: Sequence[Any] = ()
    ) -> None:
        """Do `work` in the background. It is cancelled if a layer that it is `using` goes."""
        if not self.model.is_busy:
            self._in_use = using
            self.tell("Starting…")
            self.runner.start(work, partial(self.attempt, then))

    def requests(self, reusing: Run | None = None) -> list[Request]:
        """What the model asks for. The fit of `reusing` is kept wherever it still holds."""
        requests = requests_for(self.model, self.knowledge, self.viewer)
        for number, each in enumerate(requests):
            if reusing and not reusing.saved and each.fit_settings == reusing.request.fit_settings:
                requests[number] = replace(each, known_fit=reusing.result.fit)
        return requests

    @property
    def first_image(self) -> Layers:
        """The channels of the first image among the chosen layers."""
        return next(iter(self.knowledge.images(self.model.source)), ())

    def bead_requests(self, layers: Layers) -> list[BeadRequest]:
        return bead_requests(layers, self.first_image, self.model, self.knowledge)

    def deconvolve(self) -> None:
        """A draft comes first, unless an earlier result is there to look at."""
        requests = self.requests()
        draft = draft_request(requests, self.viewer)
        if draft is None or self.outputs.run_of(draft.layers):
            return self.start(requests)

        def go_on(image: np.ndarray | None) -> None:
            try:
                if image is not None:
                    with self.adding():
                        self._draft.show(draft, image)
            finally:  # A draft that cannot be shown must not cost the user the result.
                self.start(requests)

        self.work(partial(drafted, draft), go_on, _layers_of(requests))

    def preview(self, requests: list[Request]) -> None:
        self.view_needed.emit()
        regions = [visible_region(request.layers[0], self.viewer) for request in requests]
        pairs = zip(requests, regions, strict=True)
        self.start([replace(request, region=box, is_preview=True) for request, box in pairs])

    def start(self, requests: list[Request], then: Callable[[], None] = lambda: None) -> None:
        def show(finished: list[Finished]) -> None:
            with self.adding():
                runs = list(map(self.outputs.show, finished))
                for request, run in zip(requests, runs, strict=True):
                    self.knowledge.hand_over(request.layers, run.request.layers)
            is_moved = [run.request.layers for run in runs] != [each.layers for each in requests]
            self.tell(_ON_A_VIEW if is_moved else "")
            for run in runs:
                said = by_weight(run.result.findings, run.request.channel_names)
                if grave := said[DO_NOT_MEASURE]:
                    popups.warn(f"{run.request.name}: {grave[0]}")
            then()

        self.work(partial(restore_all, requests, self.model.psf_from), show, _layers_of(requests))

    @contextmanager
    def adding(self) -> Iterator[None]:
        """napari selects each new layer before it is known to belong to a run."""
        self.view_needed.emit()
        self._is_adding = True
        try:
            yield
        finally:
            self._is_adding = False
        self.look_at_layers()

    def look_at_layers(self, _: Any = None) -> None:
        if self._is_adding:
            return
        if trouble := self._reopened.look():
            self.tell(trouble)
        selected = [layer for layer in self.viewer.layers.selection if isinstance(layer, Image)]
        selected = [layer for layer in selected if layer.metadata.get(ROLE) != SAMPLES]
        # A line or a point that is being drawn leaves the run as it is.
        run = self.outputs.run_of(selected) if selected else self.model.run
        run = run if run in self.model.runs else None
        is_result = all(map(is_output, selected))
        self.selected.emit(run.request.layers if run and is_result else tuple(selected))
        self.model.kept &= set(self.model.runs)
        self.model.run = run
        self.layers_changed.emit()

    def _on_removed(self, event: Any) -> None:
        if event.value in self._in_use:
            self._in_use = ()
            self.runner.cancel()
        self.outputs.forget(event.value)
        self.look_at_layers()
