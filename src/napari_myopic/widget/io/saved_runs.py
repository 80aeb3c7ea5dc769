"""Rebuild the run behind a saved result that has been opened, from the record beside its file."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from napari.layers import Image

from napari_myopic.files.fit_file import (
    assessments_in,
    findings_in,
    fit_in,
    options_in,
    read_record,
    settings_in,
)
from napari_myopic.files.image_file import (
    spacing_for,
)
from napari_myopic.files.lazy_arrays import as_dask
from napari_myopic.files.reading import read_images, record_beside, stem_of
from napari_myopic.files.stacking import stack_around
from napari_myopic.layout import Layout
from napari_myopic.model.frequencies import Box
from napari_myopic.pipeline.aligning import moves_for
from napari_myopic.pipeline.restoration import Restoration, stacked_psf
from napari_myopic.pipeline.result import Fit
from napari_myopic.pipeline.tiles import Origin, TileRestorer
from napari_myopic.survey.surveyor import Surveyor
from napari_myopic.widget.layers.channels import channel_layers
from napari_myopic.widget.layers.placing import ROLE, Layers, finest, is_output, placement
from napari_myopic.widget.layers.source import (
    ABOUT,
    Described,
    Guess,
    fingerprint,
    guess,
    image_of,
    middle_row,
)
from napari_myopic.widget.state.model import DockModel
from napari_myopic.widget.state.request import Match, Request, Run, Saved
from napari_myopic.widget.state.worker import levels_of

_KEPT_ON_SAVING = ["source", "settings", "image", "data"]


class NotAllOpen(Exception):
    """Some of a saved result's channels are not in the viewer."""


def file_of(layer: Any) -> Path | None:
    """The saved result that a layer was opened from, if its record lies beside it."""
    carried = layer.metadata.get(ABOUT)
    paths = carried.paths if isinstance(carried, Described) and layer.source.path else ()
    return next((path for path in paths if record_beside(path)), None)


def about_the_source(request: Request) -> dict[str, Any]:
    """For a record: where to look for the data, and which part of them was restored."""
    about: dict[str, Any] = {}
    if path := request.layers[0].source.path:
        about["opened_from"] = str(Path(path).resolve())
    if request.region is not None:
        spans = zip(request.layer_axes, request.region, strict=True)
        about["region"] = {axis: [span.start, span.stop] for axis, span in spans}
    return about


def saved_run(path: Path, viewer: Any) -> Run:
    """Raises ValueError if its files are not whole."""
    record_path = record_beside(path)
    assert record_path is not None
    (image,) = read_images(path)
    opened, count = [x for x in viewer.layers if file_of(x) == path], image.count("C")
    if len(opened) % count:
        raise NotAllOpen
    record, restored = read_record(record_path), tuple(opened[-count:])
    fit = fit_in(record, record_path)
    if count * (3 if restored[0].rgb else 1) != len(fit.first_time):
        raise ValueError(f"{record_path.name} is of an image with other channels.")
    sources = _sources(record, restored, viewer)
    region = _region(record, guess(restored[0]).axes) if sources else None
    stand_ins = tuple(Image(finest(x), name=x.name, rgb=x.rgb, **placement(x)) for x in restored)
    request = _request(sources or stand_ins, restored, record, region)
    layout = Layout(request.about.axes, request.data.shape, fit.channels[0].grid.ndim == 2)
    (std,) = read_images(path.with_name("_std".join(path.name.rsplit("_restored", 1))))
    values, scaling = _stacked(list(map(finest, restored))), record.get("scaling")
    if scaling:
        values = (scaling["offset"] + scaling["scale"] * values).astype("float32")
    settings = settings_in(record)
    restorers = request.options.restorers(fit, settings)
    surveyor = Surveyor(request.data, layout, request.options.is_periodic)
    result = Restoration(
        values,
        _stacked([_finest_of(data) for data, _, _ in channel_layers(std.squeezed(), "")]),
        *stacked_psf(fit, layout),
        Origin.of(
            TileRestorer(
                surveyor, restorers, fit.is_per_time, True, moves_for(fit.alignment, layout)
            )
        ),
        fit=fit,
        findings=tuple(findings_in(record)),
        settings=settings,
        assessments=assessments_in(record),
    )
    matches = [levels_of(request, result, number).match for number in range(count)]
    if scaling:
        scale, offset = scaling["scale"], scaling["offset"]
        matches = [
            Match(m.gain / scale, (m.offset - offset) / scale, (m.black - offset) / scale)
            for m in matches
        ]
    for layer in restored:
        layer.metadata.update({ROLE: "restored", "fit": Fit(fit)})
    about = {key: record[key] for key in _KEPT_ON_SAVING if key in record}
    saved = Saved(record.get("methods", ""), about, has_data=bool(sources))
    return Run(request, result, {"restored": restored}, "", matches, saved)


def _finest_of(data: Any) -> Any:
    return data[0] if isinstance(data, list) else data


def _stacked(arrays: Sequence[Any]) -> Any:
    return da.stack(list(map(da.asarray, arrays))) if len(arrays) > 1 else da.asarray(arrays[0])


def _region(record: Mapping[str, Any], axes: str) -> Box | None:
    spans = record.get("data", {}).get("region")
    return spans and tuple(slice(*spans[axis]) for axis in axes)


def _request(
    sources: tuple[Image, ...],
    restored: tuple[Image, ...],
    record: Mapping[str, Any],
    region: Box | None,
) -> Request:
    each = list(map(guess, restored))
    channels = tuple(replace(c, is_restored=False) for one in each for c in one.channels)
    axes = f"C{each[0].axes}" if len(each) > 1 else each[0].axes
    about: Guess = replace(each[0], axes=axes, channels=channels, origin=guess(sources[0]).origin)
    options = replace(options_in(record), axes=axes, spacing=spacing_for(about.sizes, axes))
    arrays = [as_dask(finest(layer), each[0].axes) for layer in sources]
    return Request(sources, _stacked(arrays), about, options, region=region)


def _sources(record: Mapping[str, Any], restored: Layers, viewer: Any) -> Layers:
    """The data's layers, one for each of `restored`: the viewer's own, or else new ones that are
    not yet in it. None at all if nothing has the pixels that were restored."""
    about = record.get("data", {})
    shown = [x for x in viewer.layers if isinstance(x, Image) and not (is_output(x) or file_of(x))]
    groups = lambda: shown, lambda: _split(shown), lambda: _of_the_file(record, restored[0])
    for group in groups:
        candidates = group()
        if "region" not in about:
            candidates = [x for x in candidates if finest(x).shape == finest(restored[0]).shape]
        if found := _recognised(candidates, record, len(restored)):
            return found
    return ()


def _recognised(candidates: list[Image], record: Mapping[str, Any], count: int) -> Layers:
    about = record.get("data", {})
    if wanted := about.get("digests") or about.get("pixel_checks"):
        known = {(_digest if "digests" in about else _pixel_check)(x): x for x in candidates}
        found = [known[each] for each in wanted if each in known]
    else:  # An earlier batch noted only its file's size and time.
        found = [x for x in candidates if _is_from(x, record.get("source", {}))]
        found.sort(key=lambda layer: layer.metadata[ABOUT].channel)
    return tuple(found) if len(found) == count else ()


def _digest(layer: Image) -> str:
    return " ".join(image_of(layer).digests())


def _is_from(layer: Image, source: Mapping[str, Any]) -> bool:
    carried = layer.metadata.get(ABOUT)
    if not isinstance(carried, Described) or carried.pixels != fingerprint(finest(layer)):
        return False
    files = (path for path in carried.paths if path.name == Path(source.get("path", "")).name)
    stamps = [(path.stat().st_size, path.stat().st_mtime_ns) for path in files if path.exists()]
    stamp = source.get("bytes"), source.get("modified")
    return stamp in stamps and carried.series == source.get("series")


def _split(layers: list[Image]) -> list[Image]:
    """The channels of those that hold several."""
    whole = ((image, x.name) for x in layers if (image := image_of(x)).count("C") > 1)
    return [Image(data, **look) for each in whole for data, look, _ in channel_layers(*each)]


def _of_the_file(record: Mapping[str, Any], restored: Image) -> list[Image]:
    """Calibrated as the result is."""
    source = record.get("source", {})
    path = Path(source.get("path") or record.get("data", {}).get("opened_from") or "")
    if not path.name or not path.exists():
        return []
    try:
        images = stack_around(path) if source.get("is_assembled") else read_images(path)
    except ValueError:
        return []
    planned, sizes = [], guess(restored).sizes
    for number, image in enumerate(images):
        if source.get("series") == f"p{number}":  # As earlier releases called a labelled position.
            image = replace(image, series=f"p{number}")
        axes = record.get("image", {}).get("axes", image.axes).replace("Q", "Z")
        is_alike = not image.refusal and len(axes) == len(image.axes)
        if is_alike and source.get("series", image.series) == image.series:
            described = replace(image, axes=axes, sizes=sizes).squeezed()
            name = f"{image.stem or stem_of(path)} {image.series}".strip()
            planned += channel_layers(described, name, image.parts | {path.resolve()})
    return [Image(data, **settings) for data, settings, _ in planned]


class Reopened:
    """Notices saved results among the viewer's layers, and gives them back their runs."""

    def __init__(self, viewer: Any, model: DockModel, add: Callable[[Run], None]) -> None:
        self._viewer, self._model, self._add = viewer, model, add
        self._seen: list[int] = []
        self._unusable: set[Path] = set()

    def look(self) -> str:
        """Returns what went wrong, if anything did."""
        listed = self._viewer.layers
        if self._seen == (now := sorted(map(id, listed))):
            return ""
        self._seen, trouble = now, ""
        # A run gets another turn while its data are missing, or are not the viewer's own layers.
        whole = (run for run in self._model.runs if set(run.request.layers) <= set(listed))
        settled = {layer for run in whole for layer in run.restored}
        paths = {path for x in listed if x not in settled and (path := file_of(x))}
        for path in paths - self._unusable:
            try:
                self._add(saved_run(path, self._viewer))
            except NotAllOpen:  # napari adds a file's channels one by one.
                continue
            except (LookupError, OSError, TypeError, ValueError) as error:
                self._unusable.add(path)
                trouble = f"How {path.name} was made could not be read: {error}"
        return trouble


def _pixel_check(layer: Image) -> str:
    """By which records without digests know their data."""
    data = finest(layer)
    row = np.asarray(middle_row(data) if not layer.rgb else data[(0,) * (data.ndim - 2)], float)
    return f"{'x'.join(map(str, data.shape))} {zlib.crc32(row.tobytes()):08x}"
