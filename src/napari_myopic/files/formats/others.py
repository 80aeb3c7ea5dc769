"""Read any other format through bioio, and whichever of its readers are installed."""

import re
from contextlib import suppress
from datetime import timedelta
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from bioio import BioImage
from bioio_base.exceptions import UnsupportedFileFormatError

from napari_myopic.files.formats import tags
from napari_myopic.files.formats.ome_xml import with_ome
from napari_myopic.files.image_file import Channel, ImageFile
from napari_myopic.files.reading import NoReader

_READERS = {".sldy": "bioio-sldy"}
"""Where a format has one of its own. The rest need Bio-Formats, which runs on Java."""


def read(path: Path) -> list[ImageFile]:
    try:
        file = BioImage(path)
    except UnsupportedFileFormatError as error:
        library = _READERS.get(path.suffix.lower(), "bioio-bioformats")
        if library == "bioio-bioformats" and find_spec("bioio_bioformats"):
            raise NoReader(
                f"Bio-Formats did not open this {path.suffix} file. It needs the internet on first "
                "use, to download Java. Or open the file in Fiji, and save it as OME-TIFF."
            ) from error
        raise NoReader(
            f"No installed reader opens this {path.suffix} file. Install one (pip install "
            f"{library}), or save the image as OME-TIFF."
        ) from error
    images: list[ImageFile] = []
    for number in range(len(file.scenes)):
        file.set_scene(number)
        image = _image(file, f"s{number}" if len(file.scenes) > 1 else "")
        with suppress(AttributeError, NotImplementedError):  # Not every reader has any.
            ome = ElementTree.fromstring(file.ome_metadata.to_xml())
            if len(described := ome.findall("{*}Image")) == len(file.scenes):
                image = with_ome(image, ome, described[number])
        image = image.squeezed()
        images += image.positions(re.sub("[TCZYXS]", "", image.axes))
    return images


def _image(file: Any, series: str) -> ImageFile:
    sizes = dict(zip("ZYX", map(tags.positive, file.physical_pixel_sizes), strict=True))
    step = getattr(file, "time_interval", None)
    sizes["T"] = tags.positive(step.total_seconds() if isinstance(step, timedelta) else step)
    # bioio makes up names such as Channel:0:0.
    names = (re.sub(r"^Channel(:\d+)+$", "", str(name)) for name in file.channel_names or ())
    channels = tuple(map(Channel, names))
    axes = file.dims.order
    return ImageFile(axes, tags.stated(sizes), channels, data=file.dask_data, series=series)
