"""Data and restoration under one contrast: a key that flips, and side by side."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image

from napari_myopic.widget.layers.placing import ADDING, COVERING, bring_into_view, is_wholly_in_view
from napari_myopic.widget.sections.controls import Section
from napari_myopic.widget.state.request import Run
from napari_myopic.widget.state.session import Session

FLIP_KEY = "F"
_SIDE_BY_SIDE, _IN_XZ, _BACK = "Side by side", "In xz", "Back to my view"


def _match(run: Run, number: int, to_data: bool, _: Any = None) -> None:
    """Give one of a pair of layers the other's contrast."""
    data, result, match = run.request.layers[number], run.restored[number], run.matches[number]
    own, wanted = result.contrast_limits, match.to_result(data.contrast_limits)
    if not np.allclose(wanted, own, rtol=0, atol=1e-6 * np.ptp(own)):
        if not to_data:
            result.contrast_limits = wanted
        elif not np.allclose(match.to_data(own), data.contrast_limits, rtol=1e-9):
            data.contrast_limits = match.to_data(own)
    leader, follower = (result, data) if to_data else (data, result)
    if follower.gamma != leader.gamma:
        follower.gamma = leader.gamma


class CompareButtons(Section):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._undo: list[Callable[[], Any]] = []
        self._flipped: list[Image] = []
        self._has_key = False
        self.grid_button = self.button(
            _SIDE_BY_SIDE, "Show the data and the restoration next to each other.", self.toggle_grid
        )
        self.xz_button = self.button(
            _IN_XZ,
            "Side by side, in a section along z through the middle of the view.",
            partial(self.toggle_grid, is_xz=True),
        )
        self.flip_button = self.button(
            f"Flip ({FLIP_KEY})",
            f"Switch between data and restoration, under one contrast. So does the {FLIP_KEY} key.",
            self.flip,
        )
        self.follow(self._on_run, "run")
        session.view_needed.connect(self.leave_grid)
        session.closed.connect(self._close)

    def _on_run(self) -> None:
        self.leave_grid()
        self._flipped = []
        if self.model.run is not None and not self._has_key:
            with suppress(ValueError):  # The user has bound the key to something else.
                self.viewer.bind_key(FLIP_KEY, lambda _: self.flip())
                self._has_key = True

    def _enable(self) -> None:
        run, is_in_grid = self.model.run, bool(self._undo)
        self.grid_button.enabled = has_data = run is not None and run.has_data
        self.flip_button.enabled = has_data and not is_in_grid
        is_stack = run is not None and "Z" in run.request.layer_axes and not run.is_preview
        self.xz_button.native.setVisible(has_data and is_stack and not is_in_grid)

    def _open_the_data(self, run: Run) -> None:
        """Those of a saved result are added only when they are wanted."""
        listed = self.viewer.layers
        with self.session.adding():
            for source, restored in zip(run.request.layers, run.restored, strict=True):
                if source not in listed:
                    source.colormap = restored.colormap
                    listed.insert(listed.index(run.restored[0]), source)
                    listed.selection = run.restored
        if run.saved and run.restored[0].blending == ADDING:
            run.restored[0].blending = COVERING

    def _close(self) -> None:
        self.leave_grid()
        if self._has_key:
            self.viewer.bind_key(FLIP_KEY, None, overwrite=True)
            self._has_key = False

    def flip(self) -> None:
        if (run := self.model.run) is None or self._undo or not run.has_data:
            return
        self._open_the_data(run)
        to_data = any(layer.visible for layer in run.restored)
        for number in range(len(run.restored)):
            _match(run, number, to_data)
        if to_data:
            # A channel that is hidden in one is hidden in the other.
            for source, restored in zip(run.request.layers, run.restored, strict=True):
                source.visible = restored.visible
            self._flipped = self.session.outputs.covering(run)
        for layer in self._flipped or run.restored:
            layer.visible = not to_data
        if not to_data and not self._flipped:  # Another run's layers may lie on top.
            for layer in set(self.session.outputs.covering(run)) - set(run.restored):
                layer.visible = False

    def toggle_grid(self, is_xz: bool = False) -> None:
        if self._undo:
            self.leave_grid()
        elif (run := self.model.run) is not None:
            self._open_the_data(run)
            self._enter_grid(run, is_xz)

    def _keep(self, owner: Any, *names: str) -> None:
        self._undo += [partial(setattr, owner, name, getattr(owner, name)) for name in names]

    def _set(self, owner: Any, **values: Any) -> None:
        self._keep(owner, *values)
        for name, value in values.items():
            setattr(owner, name, value)

    def _enter_grid(self, run: Run, is_xz: bool) -> None:
        viewer, sources = self.viewer, run.request.layers
        camera, was_in_view = viewer.scene.camera, is_wholly_in_view(sources[0], viewer)
        view = camera.center, camera.zoom
        self._keep(camera, "center", "zoom", "angles")
        if is_xz:
            self._turn_to_xz(run)
        # The stds of several channels would make no picture together.
        std = [x for x in run.layers.get("std", ()) if len(sources) == 1 and x in viewer.layers]
        cells = [cell for cell in (sources, run.restored, std) if cell]
        shown = [layer for cell in cells for layer in cell]
        if len(sources) > 1:  # napari fills each cell with neighbours in the list.
            self._undo.append(partial(self._arrange, list(viewer.layers)))
            self._arrange(shown)
        for layer in viewer.layers:
            self._set(layer, visible=layer in shown)
        for layer in sources:
            self._set(layer, blending=COVERING if layer is sources[0] else ADDING)
        titles = "data", "preview" if run.is_preview else "restored", "std"
        look = {"position": "top_center", "font_size": 10, "gridded": False, "visible": True}
        self._set(viewer.canvas.overlays.text, text="   |   ".join(titles[: len(cells)]), **look)
        for layer in std:
            self._set(layer.colorbar, position="bottom_right", visible=not layer.rgb)
        self._link(run)
        grid = viewer.canvas.grid
        self._set(grid, shape=(1, len(cells)), stride=len(sources), spacing=6, enabled=True)
        bring_into_view(viewer, run.restored)
        if not (was_in_view or run.request.region or is_xz):  # Stay on what the user looks at.
            camera.center, camera.zoom = view
        self.grid_button.text = _BACK
        self._enable()

    def _turn_to_xz(self, run: Run) -> None:
        dims, axes = self.viewer.dims, run.request.layer_axes.replace("S", "")
        z, y, x = (dims.ndim - len(axes) + axes.index(axis) for axis in "ZYX")
        row = run.restored[0].extent.world[:, axes.index("Y")]
        camera = self.viewer.scene.camera
        centre = dict(zip(dims.displayed[::-1], camera.center[::-1], strict=False))
        middle = centre[y] if row[0] <= centre.get(y, np.inf) <= row[1] else row.mean()
        self._keep(dims, "point")
        self._set(dims, ndisplay=2, order=(*(n for n in dims.order if n not in (z, x)), z, x))
        dims.set_point(y, middle)

    def _link(self, run: Run) -> None:
        for number, pair in enumerate(zip(run.request.layers, run.restored, strict=True)):
            # Setting the limits may widen their range, which is put back after them.
            self._keep(pair[0], "contrast_limits", "contrast_limits_range", "gamma")
            _match(run, number, to_data=True)
            for layer, to_data in zip(pair, (False, True), strict=True):
                for event in (layer.events.contrast_limits, layer.events.gamma):
                    event.connect(follow := partial(_match, run, number, to_data))
                    self._undo.append(partial(event.disconnect, follow))

    def _arrange(self, lowest: list[Any]) -> None:
        listed = self.viewer.layers
        for place, layer in enumerate(layer for layer in lowest if layer in listed):
            if listed[place] is not layer:
                listed.move(listed.index(layer), place)

    def leave_grid(self) -> None:
        undo, self._undo = self._undo, []
        for step in reversed(undo):
            step()
        self.grid_button.text = _SIDE_BY_SIDE
        self._enable()
