"""A file of multicolour beads, or a saved fit, as the `align` of a run."""

from dataclasses import replace
from pathlib import Path

from napari_myopic.choices.suitability import places_of
from napari_myopic.files.fit_file import load_fit
from napari_myopic.files.image_file import UNLABELLED, Acquisition, known_sizes
from napari_myopic.files.reading import read_images
from napari_myopic.layout import Layout
from napari_myopic.model.alignment import Alignment
from napari_myopic.pipeline.aligning import of_beads
from napari_myopic.pipeline.result import alignment_in


def read_alignment(path: Path, axes: str | None) -> Alignment:
    """`axes` are those that the user gave the images."""
    try:
        if path.suffix.lower() == ".json":
            return alignment_in(load_fit(path))
        image, *others = read_images(path)
        if others or image.refusal:
            raise ValueError(image.refusal or "It holds several images. Save the beads alone.")
        if axes and len(axes) == len(image.axes):
            image = replace(image, axes=axes.upper())
        if UNLABELLED in image.axes:
            if image.axes != f"{UNLABELLED}YX":
                raise ValueError("It does not say what its axes are. Give --axes.")
            image = replace(image, axes="CYX")
        found = of_beads(
            image.data, Layout.of(image.data.shape, image.axes), known_sizes(image.sizes)
        )
    except ValueError as error:
        raise ValueError(f"--align {path} cannot be used. {error}") from error
    names = tuple(channel.name for channel in image.channels)
    is_named = all(names) and len(set(names)) == len(found.channels)
    return replace(found, names=names) if is_named else found


def in_order_of(image: Acquisition, alignment: Alignment) -> Alignment | None:
    """With the channels that have the image's names. Unless both have names, they go by order."""
    names = [channel.name for channel in image.channels]
    if not (alignment.names and all(names) and len(set(names)) == len(names) > 1):
        return alignment
    if (order := places_of(names, alignment.names)) is None:
        raise ValueError(
            f"The beads' channels are {', '.join(alignment.names)}, and the image's are "
            f"{', '.join(names)}. Give beads with the same channels, or leave the alignment out."
        )
    return alignment if order == list(range(len(alignment.names))) else alignment.picked(order)
