"""The Figure section: export the data and the restoration side by side."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox
from qtpy.QtWidgets import QFileDialog

from napari_myopic.files.atomic import file_stem
from napari_myopic.files.writing import figure_paths, save_figure
from napari_myopic.findings import NOTE
from napari_myopic.judge.sentences import sentences
from napari_myopic.runtime.progress import checkpoint, counted
from napari_myopic.widget.controls import Dock, Fold, button, may_replace, side_by_side
from napari_myopic.widget.request import Run, visible_region

PLANE, PROJECTION, SECTION = "Plane", "Projection", "xz section"
_TOOLTIPS = {
    PLANE: "The plane that the slider shows.",
    PROJECTION: "The brightest value along z at each pixel.",
    SECTION: "A section along z through the middle of the view.",
}
Spans = dict[str, slice]
"""By axis, in the pixels of a run's data."""


class FigureSection:
    def __init__(self, dock: Dock, viewer: Any) -> None:
        self._dock, self._viewer = dock, viewer
        self._run: Run | None = None
        self._folder = Path.home()
        self._views = {
            name: CheckBox(text=name, value=True, tooltip=tip) for name, tip in _TOOLTIPS.items()
        }
        self._choices = side_by_side(*self._views.values())
        self._button = button(
            "Export figure…",
            "Save the part in view as PNG and PDF, with the restored layers' colours and contrast.",
            dock.attempt(self._export),
        )
        self.fold = Fold("Figure", "A figure for print.", [self._choices, self._button])

    def show(self, run: Run | None) -> None:
        self._run = run
        self._button.enabled = run is not None and run.has_data
        self._choices.setVisible(run is not None and _is_stack(run))

    def _export(self) -> None:
        if (run := self._run) is None:
            return
        kinds = (
            [name for name, box in self._views.items() if box.value] if _is_stack(run) else [PLANE]
        )
        if not kinds:
            raise ValueError("No view is ticked. Tick the plane, the projection or the section.")
        start = self._folder / f"{file_stem(run.request.name)}_figure.png"
        name, _ = QFileDialog.getSaveFileName(
            self.fold, "Export the figure", str(start), "PNG and PDF (*.png *.pdf)"
        )
        if not name:
            return
        paths = figure_paths(name)
        # The dialog has asked about the name that was typed.
        if may_replace(self.fold, [p.name for p in paths if p != Path(name) and p.exists()]):
            self._folder, saved = paths[0].parent, f"Saved {paths[0].name} and {paths[1].name}."
            shown = [n for n, layer in enumerate(run.restored) if layer.visible] or range(
                len(run.restored)
            )
            looks = [look for number in shown for look in _looks(run, number)]
            work = partial(_exported, run, shown, looks, kinds, *self._in_view(run), paths)
            self._dock.work(work, lambda _: self._dock.tell(saved), run.restored)

    def _in_view(self, run: Run) -> tuple[Spans, int]:
        """The part of the result in view, through all its planes; and the slider's plane."""
        request, source = run.request, run.request.layers[0]
        axes, shape = request.layer_axes, request.part(request.data, 0).shape
        spans = dict(zip(axes, request.region or [slice(0, n) for n in shape], strict=True))
        restored = run.restored[0]
        point = np.round(restored.world_to_data(self._viewer.dims.point)).astype(int)
        seen = dict(zip(axes, visible_region(restored, self._viewer), strict=True))
        plane = 0
        for axis, place in zip(axes[: source.ndim], point.tolist(), strict=True):
            start, length = spans[axis].start, spans[axis].stop - spans[axis].start
            place = start + int(np.clip(place, 0, length - 1))
            if axis == "Z":
                plane = place
            elif axis not in "YX":
                spans[axis] = slice(place, place + 1)
            elif seen[axis].stop - seen[axis].start > 1:
                spans[axis] = slice(start + seen[axis].start, start + seen[axis].stop)
        return spans, plane


def _is_stack(run: Run) -> bool:
    return dict(zip(run.request.about.axes, run.result.image.shape, strict=True)).get("Z", 1) > 1


def _looks(run: Run, number: int) -> list[Any]:
    """One, or one for each colour. The data get the contrast that Flip gives them."""
    from napari_myopic.plots.comparison import Look  # matplotlib is slow to import

    layer, (gain, offset) = run.restored[number], run.matches[number]
    low, high = layer.contrast_limits
    limits = ((low - offset) / gain, (high - offset) / gain), (low, high)
    if layer.rgb:
        colours = zip(("red", "green", "blue"), np.eye(3), strict=True)
        return [Look(n, limits, layer.gamma, partial(np.outer, b=colour)) for n, colour in colours]
    name = run.request.channel_names[number] * run.request.is_stacked
    return [Look(name, limits, layer.gamma, layer.colormap.map)]


def _exported(
    run: Run,
    shown: Sequence[int],
    looks: list[Any],
    kinds: list[str],
    spans: Spans,
    plane: int,
    paths: list[Path],
) -> None:
    from napari_myopic.plots.comparison import View, comparison

    sizes, row = run.request.about.sizes, (spans["Y"].start + spans["Y"].stop) // 2
    depth = spans.get("Z", slice(0, 1))
    views = []
    for kind in counted(kinds, "Drawing the figure"):
        cut, along, title = {
            PLANE: (
                {"Z": slice(plane, plane + 1)},
                "Z",
                f"Plane {plane}" if "Z" in spans else "One plane",
            ),
            PROJECTION: (
                {},
                "Z",
                f"Maximum projection of planes {depth.start} to {depth.stop - 1}",
            ),
            SECTION: ({"Y": slice(row, row + 1)}, "Y", f"Section in xz at row {row}"),
        }[kind]
        down = sizes.get("Y" if along == "Z" else "Z")
        aspect = down / sizes["X"] if down and "X" in sizes else 1
        planes = [pair for n in shown for pair in _pairs(run, n, spans | cut, along)]
        views.append(View(title + ", z step unknown" * (along == "Y" and not down), planes, aspect))
    checkpoint("Drawing the figure")
    save_figure(comparison(views, looks, sizes.get("X"), _about(run, spans)), paths)


def _pairs(run: Run, number: int, spans: Spans, along: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """A layer's data and restoration in each colour, at their brightest `along` an axis."""
    request, axes = run.request, run.request.layer_axes
    starts = [span.start for span in request.region] if request.region else [0] * len(axes)
    restored, pair = run.restored[number], []
    arrays = (
        request.part(request.data, number),
        restored.data[0] if restored.multiscale else restored.data,
    )
    for array, corner in zip(arrays, ([0] * len(axes), starts), strict=True):
        box = tuple(
            slice(spans[a].start - c, spans[a].stop - c) for a, c in zip(axes, corner, strict=True)
        )
        kept = [axis for axis in "ZYXS" if axis in axes and axis != along]
        flat = array[box].max(axis=tuple(n for n, axis in enumerate(axes) if axis not in kept))
        left = [axis for axis in axes if axis in kept]
        pair.append(np.atleast_3d(np.asarray(flat, float).transpose([left.index(a) for a in kept])))
    return [(pair[0][..., c], pair[1][..., c]) for c in range(min(pair[0].shape[-1], 3))]


def _about(run: Run, spans: Spans) -> str:
    request = run.request
    places = (
        f", {word} {spans[a].start}" for a, word in (("C", "channel"), ("T", "time")) if a in spans
    )
    grave = sentences([finding for finding in run.result.findings if finding.weight != NOTE])
    words = f"{request.name}{''.join(places)}, deconvolved with napari-myopic."
    return " ".join([words, *(f"Caution: {sentence}" for sentence in grave)])
