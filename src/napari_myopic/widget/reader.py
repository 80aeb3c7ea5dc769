"""Open a microscope file in napari: a lazy, calibrated layer for each channel of each series."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import napari

from napari_myopic.files.image_file import ImageFile
from napari_myopic.files.lazy_arrays import as_dask
from napari_myopic.files.reading import BIOIO_SUFFIXES, is_zarr, read_images, stem_of
from napari_myopic.judge.sentences import sentences
from napari_myopic.widget import popups
from napari_myopic.widget.channel_layers import LayerData, channel_layers, widen_slider
from napari_myopic.widget.source import ABOUT, Described

MOST_LAYERS = 100
"""napari takes minutes to add the thousands that a plate would give."""


def get_reader(path: str | list[str]) -> Callable[..., list[LayerData]] | None:
    """None for a plain folder, and for files to be stacked, which napari's own reader does."""
    paths = [Path(each) for each in (path if isinstance(path, list) else [path])]
    is_folder = paths[0].is_dir() and paths[0].suffix.lower() not in BIOIO_SUFFIXES
    return None if len(paths) > 1 or (is_folder and not is_zarr(paths[0])) else _read


def _read(path: str | list[str]) -> list[LayerData]:
    file = Path(path[0] if isinstance(path, list) else path)
    try:
        images = read_images(file)
    except ValueError as error:
        raise ValueError(popups.plain(f"{file.name}: {error}")) from error
    usable = _aligned([image.squeezed() for image in images if not image.refusal])
    said = [f"{image.series}: {image.refusal}".lstrip(": ") for image in images if image.refusal]
    if not usable:
        raise ValueError(popups.plain(f"{file.name}: {said[0]}"))
    layers: list[LayerData] = []
    for number, image in enumerate(usable):
        if len(layers) + image.count("C") > MOST_LAYERS and number:
            said.append(
                f"Only the first {number} of its {len(usable)} series were opened. The command "
                "line restores them all."
            )
            break
        name = f"{stem_of(image.home or file)} {image.series}".strip()
        for data, settings, kind in channel_layers(image, name, image.parts | {file.resolve()}):
            layers.append((data, settings | {"visible": number == 0}, kind))
        said += sentences(image.notes)
    if said:
        popups.warn(f"{file.name}: {' '.join(dict.fromkeys(said))}")
    elif len(usable) > 1:
        popups.inform(f"{file.name} has {len(usable)} series. All but the first are hidden.")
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
    return [
        replace(
            image,
            data=as_dask(image.data, image.axes)[None],
            coarser=(),
            axes=f"Z{image.axes}",
            sizes={**image.sizes, **({"Z": step["Z"]} if "Z" in step else {})},
        )
        if "T" in image.axes and "Z" not in image.axes
        else image
        for image in images
    ]
