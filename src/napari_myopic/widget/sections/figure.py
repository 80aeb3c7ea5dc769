"""Export the data and the restoration side by side, as a figure for print."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from napari_myopic.files.atomic import file_stem
from napari_myopic.files.writing import figure_paths, save_figure
from napari_myopic.findings import NOTE
from napari_myopic.judge.sentences import sentences
from napari_myopic.model.frequencies import shifted, whole_of
from napari_myopic.runtime.progress import checkpoint, counted
from napari_myopic.widget.layers.placing import finest, lie_together, visible_region
from napari_myopic.widget.sections.controls import Section, choice, form
from napari_myopic.widget.state.request import Run
from napari_myopic.widget.state.session import Session

PLANE, PROJECTION, SECTION = _ROWS = "plane", "projection", "xz section"
_SUBSETS = [rows for count in (3, 2, 1) for rows in combinations(_ROWS, count)]
Spans = dict[str, slice]
"""By axis, in the pixels of a run's data."""


class FigureSection(Section):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._views = choice(
            [(", ".join(rows).capitalize(), rows) for rows in _SUBSETS],
            "A stack's figure can show the plane in view, the brightest value along z at each "
            "pixel, and a section along z through the view.",
        )
        self._choices = form([("Figure rows", self._views)])
        self._button = self.button(
            "Export figure…",
            "Save the part in view as PNG and PDF, with the restored layers' colours and contrast.",
            self._export,
        )
        self.rows = [self._choices, self._button]
        self.follow(self._show, "run")

    def _show(self) -> None:
        self._button.enabled = self.model.run_with_data is not None
        self._choices.setVisible(self.model.run is not None and _is_stack(self.model.run))

    def _export(self) -> None:
        if (run := self.model.run) is None:
            return
        name = f"{file_stem(run.request.name)}_figure.png"
        if not (typed := self.ask_to_save("Export the figure", name, "PNG and PDF (*.png *.pdf)")):
            return
        paths, kinds = figure_paths(str(typed)), self._views.value if _is_stack(run) else [PLANE]
        words = f"Saved {paths[0].name} and {paths[1].name}."
        if not lie_together([run.restored[number] for number in run.shown_channels]):
            words += " It shows the channels as they were taken, and not as you have moved them."

        def tell(lacking: str) -> None:
            remedy = f" No installed font has {lacking}, so numbers stand in for it."
            remedy += " Install such a font, or rename the layer."
            self.session.tell(words + remedy if lacking else words)

        if self.may_replace([path.name for path in paths if path != typed and path.exists()]):
            looks = [look for number in run.shown_channels for look in _looks(run, number)]
            view = run.shown_channels, looks, kinds, *self._in_view(run)
            self.session.work(partial(_exported, run, *view, paths), tell, run.restored)

    def _in_view(self, run: Run) -> tuple[Spans, dict[str, int]]:
        """The part of the result in view, through all its planes; and the place that the view
        passes through, which is a slider's or else the middle."""
        request, restored = run.request, run.restored[run.shown_channels[0]]
        axes, shape = request.layer_axes, request.part(request.data, 0).shape
        spans = dict(zip(axes, request.region or whole_of(shape), strict=True))
        seen = shifted(visible_region(restored, self.viewer), [s.start for s in spans.values()])
        place = {}
        for axis, span in zip(axes, seen, strict=True):
            place[axis] = (span.start + span.stop) // 2
            if axis != "Z" and (axis not in "YX" or span.stop - span.start > 1):
                spans[axis] = span
        return spans, place


def _is_stack(run: Run) -> bool:
    return dict(zip(run.request.about.axes, run.result.image.shape, strict=True)).get("Z", 1) > 1


def _looks(run: Run, number: int) -> list[Any]:
    """One, or one for each colour. The data get the contrast that Flip gives them."""
    from napari_myopic.plots.comparison import Look  # matplotlib is slow to import

    layer = run.restored[number]
    limits: Any = run.matches[number].to_data(layer.contrast_limits), layer.contrast_limits
    if layer.rgb:
        colours = zip(("red", "green", "blue"), np.eye(3), strict=True)
        return [Look(n, limits, layer.gamma, partial(np.outer, b=colour)) for n, colour in colours]
    name = run.request.channel_names[number] if run.request.is_stacked else ""
    return [Look(name, limits, layer.gamma, layer.colormap.map)]


def _exported(
    run: Run,
    shown: Sequence[int],
    looks: list[Any],
    kinds: Sequence[str],
    spans: Spans,
    place: dict[str, int],
    paths: list[Path],
) -> str:
    """Returns the letters that could not be printed."""
    from napari_myopic.plots.comparison import View, comparison
    from napari_myopic.plots.fonts import set_fonts

    sizes, plane, row = run.request.about.sizes, place.get("Z", 0), place["Y"]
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
    figure = comparison(views, looks, sizes.get("X"), _about(run, spans))
    lacking = set_fonts(figure)
    save_figure(figure, paths)
    return lacking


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
