"""The Figure section: export the data and the restoration side by side."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox

from napari_myopic.files.atomic import file_stem
from napari_myopic.files.writing import figure_paths, save_figure
from napari_myopic.findings import NOTE
from napari_myopic.judge.sentences import sentences
from napari_myopic.model.frequencies import shifted
from napari_myopic.runtime.progress import checkpoint, counted
from napari_myopic.widget.layers.placing import finest, visible_region
from napari_myopic.widget.sections.controls import Fold, Section, in_a_row
from napari_myopic.widget.state.request import Run
from napari_myopic.widget.state.session import Session

PLANE, PROJECTION, SECTION = "Plane", "Projection", "xz section"
_TOOLTIPS = {
    PLANE: "The plane that the slider shows.",
    PROJECTION: "The brightest value along z at each pixel.",
    SECTION: "A section along z through the middle of the view.",
}
Spans = dict[str, slice]
"""By axis, in the pixels of a run's data."""


class FigureSection(Section):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._views = {n: CheckBox(text=n, value=True, tooltip=t) for n, t in _TOOLTIPS.items()}
        self._choices = in_a_row(*self._views.values())
        self._button = self.button(
            "Export figure…",
            "Save the part in view as PNG and PDF, with the restored layers' colours and contrast.",
            self._export,
        )
        self.fold = Fold("Figure", "A figure for print.", [self._choices, self._button])
        self.follow(self._show, "run", "runs")

    def _show(self) -> None:
        self.fold.setVisible(bool(self.model.runs))
        self._button.enabled = self.model.run_with_data is not None
        self._choices.setVisible(self.model.run is not None and _is_stack(self.model.run))

    def _export(self) -> None:
        if (run := self.model.run) is None:
            return
        kinds = [n for n, box in self._views.items() if box.value] if _is_stack(run) else [PLANE]
        if not kinds:
            raise ValueError("No view is ticked. Tick the plane, the projection or the section.")
        name = f"{file_stem(run.request.name)}_figure.png"
        if not (typed := self.ask_to_save("Export the figure", name, "PNG and PDF (*.png *.pdf)")):
            return
        paths = figure_paths(str(typed))
        if self.may_replace([path.name for path in paths if path != typed and path.exists()]):
            saved = f"Saved {paths[0].name} and {paths[1].name}."
            looks = [look for number in run.shown_channels for look in _looks(run, number)]
            work = partial(
                _exported, run, run.shown_channels, looks, kinds, *self._in_view(run), paths
            )
            self.session.work(work, lambda _: self.session.tell(saved), run.restored)

    def _in_view(self, run: Run) -> tuple[Spans, int]:
        """The part of the result in view, through all its planes; and the slider's plane."""
        request, source = run.request, run.request.layers[0]
        axes, shape = request.layer_axes, request.part(request.data, 0).shape
        spans = dict(zip(axes, request.region or [slice(0, n) for n in shape], strict=True))
        restored = run.restored[0]
        point = np.round(restored.world_to_data(self.viewer.dims.point)).astype(int)
        seen = dict(zip(axes, visible_region(restored, self.viewer), strict=True))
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
    name = run.request.channel_names[number] if run.request.is_stacked else ""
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
    cuts = {PLANE: {"Z": slice(plane, plane + 1)}, SECTION: {"Y": slice(row, row + 1)}}
    titles = {
        PLANE: f"Plane {plane}" if "Z" in spans else "One plane",
        PROJECTION: f"Maximum projection of planes {depth.start} to {depth.stop - 1}",
        SECTION: f"Section in xz at row {row}" + ("" if "Z" in sizes else ", z step unknown"),
    }
    views = []
    for kind in counted(kinds, "Drawing the figure"):
        cut, along = cuts.get(kind, {}), "Y" if kind == SECTION else "Z"
        down = sizes.get("Y" if along == "Z" else "Z")
        aspect = down / sizes["X"] if down and "X" in sizes else 1
        planes = [pair for n in shown for pair in _pairs(run, n, spans | cut, along)]
        views.append(View(titles[kind], planes, aspect))
    checkpoint("Drawing the figure")
    save_figure(comparison(views, looks, sizes.get("X"), _about(run, spans)), paths)


def _pairs(run: Run, number: int, spans: Spans, along: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """A layer's data and restoration in each colour, at their brightest `along` an axis."""
    request, axes = run.request, run.request.layer_axes
    starts = [span.start for span in request.region] if request.region else [0] * len(axes)
    arrays, pair = (request.part(request.data, number), finest(run.restored[number])), []
    for array, corner in zip(arrays, ([0] * len(axes), starts), strict=True):
        box = shifted(tuple(spans[axis] for axis in axes), [-start for start in corner])
        kept = [axis for axis in "ZYXS" if axis in axes and axis != along]
        flat = array[box].max(axis=tuple(n for n, axis in enumerate(axes) if axis not in kept))
        left = [axis for axis in axes if axis in kept]
        pair.append(np.atleast_3d(np.asarray(flat, float).transpose([left.index(a) for a in kept])))
    return [(pair[0][..., c], pair[1][..., c]) for c in range(min(pair[0].shape[-1], 3))]


def _about(run: Run, spans: Spans) -> str:
    request = run.request
    named = {"C": "channel", "T": "time"}
    places = (f", {word} {spans[axis].start}" for axis, word in named.items() if axis in spans)
    grave = sentences([finding for finding in run.result.findings if finding.weight != NOTE])
    words = f"{request.name}{''.join(places)}, deconvolved with napari-myopic."
    return " ".join([words, *(f"Caution: {sentence}" for sentence in grave)])
