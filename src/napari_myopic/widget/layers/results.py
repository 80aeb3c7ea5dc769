"""The layers that show a result: their data and look, and which run each belongs to."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, count
from typing import Any

import numpy as np
from napari.layers import Image

from napari_myopic.files.fit_file import estimates
from napari_myopic.files.image_file import Acquisition, ImageFile
from napari_myopic.judge.sentences import sentences
from napari_myopic.layout import Layout
from napari_myopic.pipeline.restoration import stacked_psf
from napari_myopic.pipeline.result import Fit
from napari_myopic.widget.layers.channels import calibrated_views
from napari_myopic.widget.layers.placing import (
    ADDING,
    COVERING,
    ROLE,
    beside,
    bring_into_view,
    is_output,
    is_wholly_in_view,
    moves_of,
    placement,
    show_layer,
)
from napari_myopic.widget.layers.source import ABOUT, WHOLE, Described, fingerprint, is_sibling
from napari_myopic.widget.state.model import DockModel
from napari_myopic.widget.state.request import Request, Run, fit_expression
from napari_myopic.widget.state.worker import Finished

Planned = tuple[str, int, Any, dict[str, Any]]
"""A role, the number of the source, and a layer's data and keywords."""


def planned(finished: Finished, label: str, viewer: Any) -> Iterator[Planned]:
    """From the bottom of the layer list up. Each PSF's place depends on those added before it."""
    request, result = finished.request, finished.result
    shared = {"fit": Fit(result.fit), "estimates": estimates(result.fit)}
    shared["warnings"] = sentences(result.findings)
    roles = {"PSF": _psf, "restored": _restored, "std": _std}
    for role, make in ({"preview": _restored} if request.is_preview else roles).items():
        for number, source in enumerate(request.layers):
            data, settings = make(finished, number, viewer)
            own = result.fit.first_time[number] if request.is_stacked else None
            is_unchanged = role == "restored" and (own.unchanged if own else result.is_unchanged)
            name = f"{source.name} {'unchanged' if is_unchanged else role}"
            name = f"{label}: {name}" if label else name
            about = _about(finished, number)
            is_restored = role != "PSF" and not is_unchanged
            marked = tuple(replace(c, is_restored=is_restored) for c in about.channels)
            described = Described(replace(about, channels=marked), name, fingerprint(data))
            metadata = {ROLE: role, ABOUT: described, **shared, **settings.pop("metadata", {})}
            settings |= {"name": name, "rgb": source.rgb, "metadata": metadata}
            if request.layer_axes.isalpha() and source.axis_labels[-1].lstrip("-").isdecimal():
                settings["axis_labels"] = tuple(request.layer_axes.lower())[: source.ndim]
            yield role, number, data, settings


def _about(finished: Finished, number: int) -> Acquisition:
    request = finished.request
    about = ImageFile.of(None, request.about).about
    channels = about.channels[number : number + 1] if request.is_stacked else about.channels
    return replace(about, axes=request.layer_axes, channels=channels)


def _restored(finished: Finished, number: int, viewer: Any) -> tuple[Any, dict[str, Any]]:
    """Under the data's own contrast, so that a look from one to the other is fair."""
    request, levels = finished.request, finished.levels[number]
    source = request.layers[number]
    look = {
        "colormap": source.colormap,
        "gamma": source.gamma,
        "contrast_limits": levels.match.to_result(source.contrast_limits),
        "span": levels.span,
        "blending": ADDING if number else COVERING,
        "visible": True,
    }
    return request.part(finished.result.image, number), placement(source, request.corner) | look


def _std(finished: Finished, number: int, viewer: Any) -> tuple[Any, dict[str, Any]]:
    source, levels = finished.request.layers[number], finished.levels[number]
    std = finished.request.part(finished.result.std, number)
    look = {"colormap": "magma", "blending": COVERING, "visible": False, "span": levels.std_span}
    look["contrast_limits"] = 0, max(levels.std_top, 1e-30)
    return std[..., :3] if source.rgb else std, placement(source, finished.request.corner) | look


def _psf(finished: Finished, number: int, viewer: Any) -> tuple[Any, dict[str, Any]]:
    request, result = finished.request, finished.result
    source, wanted = request.layers[number], request.layer_axes
    assert result.origin is not None
    (psf, axes), middle = stacked_psf(result.fit, result.origin.layout, by_depth=True), result.psf
    if request.is_stacked:
        psf, middle = (each.take(number, axes.index("C")) for each in (psf, middle))
        axes = axes.replace("C", "")
    about = replace(_about(finished, number), axes=axes, origin={})
    whole = ImageFile.of(middle.astype(np.float32), about)
    if "C" in axes:
        layout, at = Layout.of(request.data.shape, wanted), axes.index("C")
        sides = {a: layout.size(a) if a == "C" else 3 for a in "CS" if a in wanted}
        psf = psf.reshape(*psf.shape[:at], *sides.values(), *psf.shape[at + 1 :])
        axes = axes.replace("C", "".join(sides))
    psf = psf.transpose([axes.index(axis) for axis in wanted if axis in axes])
    psf = psf[tuple(slice(None) if axis in axes else None for axis in wanted)]
    data, look = beside(viewer, source, wanted, psf, axes, len(request.layers))
    colormap = source.colormap if request.is_stacked else "magma"
    return data, look | {"colormap": colormap, "visible": True, "metadata": {WHOLE: whole}}


_RUN = "napari_myopic_run"
_SERIAL = count()
_SHOWN_LETTERS = 12
"""Of each end of a name, in napari's layer list at its usual width."""


class _Carried:
    """A run in its layers' metadata, for the next dock to find. A copy of a layer gets none."""

    def __init__(self, run: Run | None = None) -> None:
        self.run, self.serial = run, next(_SERIAL)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Carried, ()


def run_behind(layer: Any) -> Run | None:
    """The run whose restored layer this is."""
    return getattr(layer.metadata.get(_RUN), "run", None)


class Outputs:
    """Keeps the model's `runs` and their layers in step."""

    def __init__(self, viewer: Any, model: DockModel) -> None:
        self._viewer, self._model = viewer, model
        self._residuals: dict[Run, Image] = {}
        carried = (layer.metadata[_RUN] for layer in viewer.layers if _RUN in layer.metadata)
        for run in (each.run for each in sorted(carried, key=lambda each: each.serial)):
            if run and (run.saved or set(run.request.layers) <= set(viewer.layers)):
                self.add(run)

    def add(self, run: Run) -> None:
        """It takes the place of any other on the same layers."""
        others = (other for other in self._model.runs if other.restored != run.restored)
        self._model.runs = *others, run
        for layer in run.restored:
            layer.metadata[_RUN] = _Carried(run)
            layer.events.visible.connect(self._blend)
        for event in (event for layer in run.request.layers for event in moves_of(layer)):
            event.connect(self._follow)

    def close(self) -> None:
        for run in self._model.runs:
            for layer in run.restored:
                layer.events.visible.disconnect(self._blend)
            for event in (event for layer in run.request.layers for event in moves_of(layer)):
                event.disconnect(self._follow)

    def _follow(self, event: Any) -> None:
        """A result stays on its data when the user moves them."""
        for run in self._model.runs:
            if event.source in run.request.layers:
                number = run.request.layers.index(event.source)
                value = placement(event.source, run.request.corner)
                for role in run.layers.keys() - {"PSF"}:
                    for name in {event.type, "translate"}:
                        setattr(run.layers[role][number], name, value[name])

    def run_of(self, selected: Iterable[Any]) -> Run | None:
        """The run that one of these layers shows, or else the latest that was made of one."""
        chosen, latest = set(selected), self._model.runs[::-1]
        showing = (run for run in latest if chosen & set(self._shown_by(run)))
        made = (run for run in latest if chosen & set(run.request.layers))
        return next(showing, None) or min(made, key=lambda run: run.is_preview, default=None)

    def _shown_by(self, run: Run) -> list[Image]:
        return [*run.outputs, *filter(None, [self._residuals.get(run)])]

    def _related(self, request: Request) -> list[Run]:
        return [run for run in self._model.runs if set(run.request.layers) & set(request.layers)]

    def covering(self, run: Run) -> list[Image]:
        """Every layer of ours that hides the run's image, or another of its channels."""
        source, listed = run.request.layers[0], self._viewer.layers
        runs = (r for r in self._model.runs if is_sibling(r.request.layers[0], source, False))
        shown = (x for other in runs for x in self._shown_by(other) if x.visible and x in listed)
        return [layer for layer in shown if layer.metadata[ROLE] != "PSF"]

    def show(self, finished: Finished) -> Run:
        viewer, request = self._viewer, finished.request
        was_in_view = is_wholly_in_view(request.layers[0], viewer)
        if views := calibrated_views(viewer, request):
            for layer in (x for run in self._related(request) for x in self._shown_by(run)):
                layer.visible = False
            request, was_in_view = replace(request, layers=views), True
            finished = replace(finished, request=request)
        is_preview, point, related = request.is_preview, viewer.dims.point, self._related(request)
        alike = [r for r in related if r.request.layers == request.layers and not r.saved]
        alike = [r for r in alike if r.is_preview == is_preview]
        alike = [r for r in alike if is_preview or r.request.region == request.region]
        earlier = next((r for r in reversed(alike) if r not in self._model.kept), None)
        # What is left of other runs would cover this one, or pass for the data.
        for run in related:
            for layer in self._shown_by(run) if run.is_preview or not is_preview else ():
                layer.visible = False
        self._model.runs = tuple(run for run in self._model.runs if run is not earlier)
        label = "" if is_preview else _label(request, [r for r in related if r is not earlier])
        shown: dict[str, tuple[Image, ...]] = {}
        for role, number, data, settings in planned(finished, label, viewer):
            spare = earlier.layers[role][number] if earlier else None
            name = settings["name"] = _legible(
                settings["name"], request.layers[number], spare, viewer
            )
            settings["metadata"][ABOUT] = replace(settings["metadata"][ABOUT], name=name)
            if spare is not None and spare.name.split(" [")[0] != spare.metadata[ABOUT].name:
                settings["name"] = spare.name  # The user has named it.
            layer = show_layer(viewer, data, settings, spare)
            shown[role] = (*shown.get(role, ()), layer)
        if request.options.fit is not None and not request.expressions:
            # No other layer or file holds a fit that was put together for this run.
            layer = next(iter(shown.values()))[0]
            request = replace(request, expressions={"fit": fit_expression(layer)})
        if request.options.align:
            held = fit_expression(next(iter(shown.values()))[0])
            request = replace(request, expressions={**request.expressions, "align": held})
        run = Run(request, finished.result, shown, label, [x.match for x in finished.levels])
        self.add(run)
        for layer in run.restored if is_preview else ():
            viewer.layers.move(viewer.layers.index(layer), len(viewer.layers))
        self._blend()
        viewer.dims.point = point
        if was_in_view and (views or not is_preview):
            bring_into_view(viewer, [*request.layers, *shown.get("PSF", ())])
        viewer.layers.selection = run.restored
        return run

    def _blend(self, _: Any = None) -> None:
        """The lowest channel on show covers the data, and the others add to it."""
        runs = {layer: run for run in self._model.runs for layer in run.restored}
        below: list[Image] = []
        for layer in (x for x in self._viewer.layers if x in runs and x.visible):
            own = runs[layer]
            adds = [x for x in below if runs[x] is own or _are_other_channels(runs[x], own)]
            if layer.blending in (COVERING, ADDING):
                layer.blending = ADDING if adds else COVERING
            below.append(layer)

    def show_residual(self, run: Run, number: int, values: np.ndarray) -> None:
        source = run.request.layers[number]
        settings = placement(source) | {"name": f"{source.name} residual", "rgb": source.rgb}
        settings |= {"metadata": {ROLE: "residual"}, "blending": COVERING, "visible": True}
        settings |= {"colormap": "PiYG", "contrast_limits": (-4, 4)}
        data = values[..., :3] if source.rgb else values
        self._residuals[run] = show_layer(self._viewer, data, settings, self._residuals.get(run))

    def forget(self, gone: Any) -> None:
        orphaned = (run for run in self._model.runs if gone in run.request.layers)
        for layer in (layer for run in orphaned for layer in run.restored):
            layer.metadata.pop(_RUN, None)
        listed = set(self._viewer.layers)
        kept = (run for run in self._model.runs if gone not in run.request.layers)
        self._model.runs = tuple(run for run in kept if listed & set(run.restored))
        self._residuals = {run: x for run, x in self._residuals.items() if run in self._model.runs}


def _are_other_channels(one: Run, other: Run) -> bool:
    """Of one image, though they were run apart. Two images of one colour are not."""
    first, second = one.request.layers, other.request.layers
    colours = {layer.colormap.name for layer in first}
    if colours & {layer.colormap.name for layer in second} or one.is_preview != other.is_preview:
        return False
    return is_sibling(first[0], second[0], same_file=False)


def _label(request: Request, earlier: Sequence[Run]) -> str:
    others = [run.request.settings for run in earlier if not run.is_preview]
    differing = [v for n, v in request.settings.items() if any(o.get(n, v) != v for o in others)]
    return ", ".join(differing if request.region is None else ["region", *differing])


def _legible(name: str, source: Image, spare: Image | None, viewer: Any) -> str:
    """napari shortens a long name in its middle, so what tells it apart is put at its start."""

    def shown(text: str) -> str:
        return text[:_SHOWN_LETTERS] + text[-_SHOWN_LETTERS:]

    if len(name) <= 2 * _SHOWN_LETTERS + 2:
        return name
    images = (x.name for x in viewer.layers if isinstance(x, Image) and not is_output(x))
    own, *others = (re.findall(r"[^\W_]+", each) for each in (source.name, *images))
    alike = [words for words in others if words[:1] == own[:1]]
    if telling := [word for word in own if not all(word in words for words in alike)]:
        name = f"{' '.join(telling)} · {name}"
    taken = {shown(layer.name) for layer in viewer.layers if layer is not spare}
    numbered = (f"{number} · {name}" for number in count(2))
    return next(each for each in chain([name], numbered) if shown(each) not in taken)
