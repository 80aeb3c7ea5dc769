"""Open files in napari: a lazy, calibrated layer for each channel of each series."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import napari

from napari_myopic.files.image_file import ImageFile
from napari_myopic.files.inputs import Input, inputs_of, is_hidden_or_sidecar, is_plain_folder
from napari_myopic.files.lazy_arrays import as_dask
from napari_myopic.files.reading import is_supported, stem_of
from napari_myopic.files.stacking import entries_of, in_natural_order, is_projection, natural_order
from napari_myopic.findings import labelled
from napari_myopic.judge.sentences import sentences
from napari_myopic.samples import LayerData
from napari_myopic.widget import popups
from napari_myopic.widget.layers.channels import channel_layers, widen_slider
from napari_myopic.widget.layers.source import ABOUT, Described

_MOST_LAYERS = 100
"""napari takes minutes to add the thousands that a plate would give."""


def get_reader(path: str | list[str]) -> Callable[..., list[LayerData]]:
    """napari offers this for any folder and any list of files, so it must open them all."""
    return _read


def _read(given: str | list[str]) -> list[LayerData]:
    names = [str(name) for name in (given if isinstance(given, list) else [given])]
    paths = [Path(name) for name in names]
    said: list[str] = []
    if is_folder := len(paths) == 1 and is_plain_folder(paths[0]):
        entries = [
            e for e in entries_of(paths[0]) if not (is_hidden_or_sidecar(e) or is_projection(e))
        ]
        paths = sorted(filter(is_supported, entries), key=lambda path: natural_order(path.name))
    is_ours = len(names) == 1 or all(map(is_supported, paths))
    if not paths or not is_ours or "://" in names[0]:
        return _as_napari_does(given)
    title = Path(names[0]).name
    try:
        inputs = _inputs(paths, is_folder, said)
        images = [(each.path, image) for each in inputs for image in _images(each, inputs, said)]
    except ValueError as error:
        raise ValueError(popups.plain(f"{title}: {error}")) from error
    return _layers(_once(images), title, said)


def _as_napari_does(given: str | list[str]) -> list[LayerData]:
    from napari_builtins.io import napari_get_reader

    return napari_get_reader(given)(given)


def _inputs(paths: list[Path], is_folder: bool, said: list[str]) -> list[Input]:
    """Files that were chosen to be a stack become one, whatever their names say."""
    inputs = inputs_of(paths, stack=True)
    if is_folder or len(paths) == 1:
        return inputs
    planes = inputs[0].planes if len(inputs) == 1 else None
    if planes is not None and (gap := planes.gap()):
        said.append(f"No file holds {gap}, so this stack has a gap. Do not deconvolve it in 3-D.")
    return inputs if planes and not planes.gap() else [Input(paths[0], in_natural_order(paths))]


def _images(each: Input, inputs: list[Input], said: list[str]) -> list[ImageFile]:
    """One bad file does not keep a folder's others shut."""
    try:
        return each.read()
    except ValueError as error:
        if len(inputs) == 1:
            raise
        said.append(f"{each.path.name}: {error}")
        return []


def _once(images: list[tuple[Path, ImageFile]]) -> list[tuple[Path, ImageFile]]:
    """Each file of a set describes all of it."""
    return list({(i.parts or path, i.series): (path, i) for path, i in images[::-1]}.values())[::-1]


def _layers(images: list[tuple[Path, ImageFile]], title: str, said: list[str]) -> list[LayerData]:
    said += [labelled(image.series, image.refusal) for _, image in images if image.refusal]
    files = [file for file, image in images if not image.refusal]
    usable = _aligned([image.squeezed() for _, image in images if not image.refusal])
    if not usable:
        raise ValueError(popups.plain(f"{title}: {said[0]}"))
    layers: list[LayerData] = []
    for number, (file, image) in enumerate(zip(files, usable, strict=True)):
        if len(layers) + image.count("C") > _MOST_LAYERS and number:
            said.append(
                f"Only the first {number} of its {len(usable)} series were opened. The command "
                "line restores them all."
            )
            break
        name = f"{image.stem or stem_of(image.home or file)} {image.series}".strip()
        for data, settings, kind in channel_layers(image, name, image.parts | {file.resolve()}):
            layers.append((data, settings | {"visible": number == 0}, kind))
        said += sentences(image.notes)
    if said:
        popups.warn(f"{title}: {' '.join(dict.fromkeys(said))}")
    elif len(usable) > 1:
        popups.inform(f"{title} has {len(usable)} series. All but the first are hidden.")
    if (viewer := napari.current_viewer()) is not None:
        from qtpy.QtCore import QTimer  # Without a viewer, there need be no Qt.

        viewer.layers.events.inserted.connect(widen_slider)
        shown = [settings["metadata"][ABOUT] for _, settings, _ in layers if settings["visible"]]
        QTimer.singleShot(0, partial(_select, shown))
    return layers


def _select(shown: list[Described]) -> None:
    """Every channel that is on show, where napari would select the last layer alone."""
    if (viewer := napari.current_viewer()) is None:
        return
    own = [x for x in viewer.layers if any(x.metadata.get(ABOUT) is about for about in shown)]
    if own:
        viewer.layers.selection = own


def _aligned(images: list[ImageFile]) -> list[ImageFile]:
    """napari lines up axes from the last, so a movie beside a stack needs a z axis of its own."""
    step = next((image.sizes for image in images if "Z" in image.axes), None)
    if step is None:
        return images

    def with_depth(image: ImageFile) -> ImageFile:
        sizes = {**image.sizes, **({"Z": step["Z"]} if "Z" in step else {})}
        data = as_dask(image.data, image.axes)[None]
        return replace(image, data=data, coarser=(), axes=f"Z{image.axes}", sizes=sizes)

    return [with_depth(each) if set(each.axes) & set("TZ") == {"T"} else each for each in images]
