"""The Compare section: side by side, a key that flips, and a line profile."""

from contextlib import suppress
from typing import Any

import numpy as np
from napari.experimental import link_layers, unlink_layers
from napari.layers import Image, Shapes
from scipy import ndimage

from napari_myopic.widget.canvas import Plot
from napari_myopic.widget.controls import Fold, button, show_text, side_by_side, text_label
from napari_myopic.widget.layers import ROLE, bring_into_view, is_wholly_in_view, placement
from napari_myopic.widget.request import Run

FLIP_KEY = "F"
_SIDE_BY_SIDE, _BACK = "Side by side", "Back to my view"
_LINKED = ("contrast_limits", "gamma")


class Compare:
    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self._run: Run | None = None
        self._undo: list[tuple[Any, str, Any]] = []
        self._linked: list[Image] = []
        self._lines: Shapes | None = None
        self.grid_button = button(
            _SIDE_BY_SIDE,
            "Show the data, the restoration and its uncertainty next to each other.",
            self.toggle_grid,
        )
        self.flip_button = button(
            f"Flip ({FLIP_KEY})",
            f"Switch between data and restoration. The {FLIP_KEY} key does the same.",
            self.flip,
        )
        self.line_button = button(
            "Draw a line profile",
            "Drag across a structure to plot the intensity along the line.",
            self.start_line,
        )
        self._hint = text_label()
        self.plot = Plot(
            viewer, "The true intensity should lie in the shaded band 95 times in 100."
        )
        self.fold = Fold(
            "Compare",
            "Look at the data and the restoration together.",
            [
                side_by_side(self.grid_button, self.flip_button),
                self.line_button,
                self._hint,
                self.plot,
            ],
        )
        self._has_key = False
        self.show(None)

    def show(self, run: Run | None) -> None:
        self.leave_grid()
        self._run = run
        for control in (self.grid_button, self.flip_button, self.line_button):
            control.enabled = run is not None
        if run is not None and not self._has_key:
            with suppress(ValueError):  # The user has bound the key to something else.
                self._viewer.bind_key(FLIP_KEY, lambda _: self.flip())
                self._has_key = True
        self.draw_profile()

    def close(self) -> None:
        self.show(None)
        self._forget_lines()
        if self._has_key:
            self._viewer.bind_key(FLIP_KEY, None, overwrite=True)
            self._has_key = False

    def flip(self) -> None:
        if self._run is not None and not self._undo:
            restored = self._run.layers["restored"]
            restored.visible = not restored.visible

    def toggle_grid(self) -> None:
        if self._undo:
            self.leave_grid()
        elif self._run is not None:
            self._enter_grid(self._run)

    def _set(self, owner: Any, name: str, value: Any) -> None:
        self._undo.append((owner, name, getattr(owner, name)))
        setattr(owner, name, value)

    def _enter_grid(self, run: Run) -> None:
        viewer, source, restored = self._viewer, run.request.layer, run.layers["restored"]
        camera, grid = viewer.scene.camera, viewer.canvas.grid
        self._undo += [
            (camera, name, getattr(camera, name)) for name in ("center", "zoom", "angles")
        ]
        view, was_in_view = (camera.center, camera.zoom), is_wholly_in_view(source, viewer)
        shown = [layer for layer in (source, restored, run.layers["std"]) if layer in viewer.layers]
        for layer in viewer.layers:
            self._set(layer, "visible", any(layer is other for other in shown))
        for layer in shown:
            for name, value in (("position", "bottom_left"), ("font_size", 9), ("visible", True)):
                self._set(layer.name_overlay, name, value)
            self._set(layer.colorbar, "visible", not layer.rgb)
        # Setting the limits may widen their range, which is put back after them.
        self._undo += [
            (source, name, getattr(source, name))
            for name in ("contrast_limits", "contrast_limits_range")
        ]
        for name in _LINKED:
            self._set(source, name, getattr(restored, name))
        self._linked = [source, restored]
        link_layers(self._linked, _LINKED)
        for name, setting in (
            ("shape", (1, len(shown))),
            ("stride", 1),
            ("spacing", 6),
            ("enabled", True),
        ):
            self._set(grid, name, setting)
        bring_into_view(viewer, [restored])
        if not was_in_view:  # Stay on the structure that the user was looking at.
            camera.center, camera.zoom = view
        self.grid_button.text = _BACK
        self.flip_button.enabled = False

    def leave_grid(self) -> None:
        if self._linked:
            unlink_layers(self._linked, _LINKED)
        undo, self._undo, self._linked = self._undo, [], []
        for owner, name, value in reversed(undo):
            setattr(owner, name, value)
        self.grid_button.text = _SIDE_BY_SIDE
        self.flip_button.enabled = self._run is not None

    def start_line(self) -> None:
        if self._run is None:
            return
        self.leave_grid()
        source, viewer = self._run.request.layer, self._viewer
        viewer.dims.ndisplay = 2
        if (
            self._lines is None
            or self._lines not in viewer.layers
            or self._lines.ndim != source.ndim
        ):
            self._forget_lines()
            self._lines = viewer.add_shapes(
                ndim=source.ndim,
                name="line profile",
                edge_color="#e69f00",
                metadata={ROLE: "line"},
                **placement(source),
            )
            self._lines.events.data.connect(self.draw_profile)
            self._lines.events.set_data.connect(self.draw_profile)
        viewer.layers.move(viewer.layers.index(self._lines), len(viewer.layers))
        viewer.layers.selection.active = self._lines
        self._lines.mode = "add_line"
        self.draw_profile()

    def _forget_lines(self) -> None:
        if self._lines is not None:
            self._lines.events.data.disconnect(self.draw_profile)
            self._lines.events.set_data.disconnect(self.draw_profile)
        self._lines = None

    def draw_profile(self, _: Any = None) -> None:
        run, lines = self._run, self._lines
        if (
            run is None
            or lines is None
            or lines not in self._viewer.layers
            or lines.ndim != run.request.layer.ndim
        ):
            show_text(self._hint, "")
            self.plot.hide()
            return
        drawn = [
            d
            for d, kind in zip(lines.data, lines.shape_type, strict=True)
            if kind == "line" and np.ptp(d, 0).any()
        ]
        show_text(self._hint, "" if drawn else "Drag across a structure in the image.")
        if not drawn:
            self.plot.hide()
            return
        from napari_myopic.plots.posterior import draw_profile

        ends = np.array(
            [run.request.layer.world_to_data(lines.data_to_world(end)) for end in drawn[-1]]
        )
        profile = line_profile(run, ends)
        self.plot.draw(lambda figure: draw_profile(figure.subplots(), *profile), 190)


def line_profile(
    run: Run, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, str]:
    """Distance, data, restoration, std and the distance's unit, between two points in pixels."""
    request, result, ndim = run.request, run.result, ends.shape[1]
    step = ends[1] - ends[0]
    points = np.linspace(ends[0], ends[1], int(np.clip(2 * np.linalg.norm(step), 2, 4000)) + 1)
    last = np.array(request.data.shape[:ndim]) - 1
    low = np.clip(np.floor(ends.min(axis=0)), 0, last).astype(int)
    box = tuple(map(slice, low, np.clip(np.ceil(ends.max(axis=0)), 0, last).astype(int) + 1))
    is_outside = ((points < -0.5) | (points > last + 0.5)).any(axis=1)

    def along(array: Any) -> np.ndarray:
        part = np.asarray(array[box], float)
        part = part[..., :3].mean(axis=-1) if request.layer.rgb else part
        return np.where(
            is_outside,
            np.nan,
            ndimage.map_coordinates(part, (points - low).T, order=1, mode="nearest"),
        )

    sizes = [
        request.about.sizes.get(axis)
        for axis, moves in zip(request.about.axes, step, strict=False)
        if moves
    ]
    length, unit = np.linalg.norm(step), "px"
    if all(sizes):
        length, unit = np.linalg.norm(step[step != 0] * np.array(sizes, float)), "µm"
    return (
        np.linspace(0, length, len(points)),
        along(request.data),
        along(result.image),
        along(result.std),
        unit,
    )
