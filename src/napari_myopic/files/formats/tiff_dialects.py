"""The tags that ImageJ, Micro-Manager and Zeiss's LSM add to a TIFF."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile

from napari_myopic.files.acquisition import Channel
from napari_myopic.files.formats import tags
from napari_myopic.files.formats.bioformats_notes import noted_channels
from napari_myopic.files.image_file import ImageFile

_IMAGEJ_COLOURS = "#ff0000", "#00ff00", "#0000ff", "#ffffff", "#00ffff", "#ff00ff", "#ffff00"
"""Those of a composite that saves none."""
_CENTIMETRE = 1e4
_PRINTERS_DPI = 72, 96, 100, 120, 144, 150, 180, 200, 240, 300, 350, 360, 400, 600, 1200
"""A resolution per inch is never believed, nor one of these that is stored per centimetre."""
_INFRARED = 700
"""In nanometres: a longer laser line excites with two photons."""


def with_imagej(image: ImageFile, imagej: Mapping[str, Any], page: Any) -> ImageFile:
    """Also for a plain TIFF, whose resolution and palette are kept in the same way."""
    unit = imagej.get("unit", "cm" if page.resolutionunit == tifffile.RESUNIT.CENTIMETER else None)
    sizes = {
        "T": tags.seconds(imagej.get("finterval"), imagej.get("tunit", "s")),
        "Y": _pixel_size(page, "Y", imagej.get("yunit", unit)),
        "X": _pixel_size(page, "X", unit),
    }
    # Without a pixel size, inches and centimetres are a printer's.
    is_for_print = sizes["X"] is None and unit in ("in", "inch", "cm") and "zunit" not in imagej
    sizes["Z"] = (
        None if is_for_print else tags.pixel_size(imagej.get("spacing"), imagej.get("zunit", unit))
    )
    is_in_micrometres = tags.micrometres(1, imagej.get("zunit", unit)) == 1
    # ImageJ leaves out a spacing of 1, whether it was measured or never set.
    if "Z" in image.axes and "spacing" not in imagej and is_in_micrometres and sizes["X"] != 1:
        image, sizes["Z"] = image.noting("z_step_assumed"), 1.0
    count, labels = image.count("C"), _labels(imagej)
    noted = noted_channels(str(imagej.get("Info", "")), labels, count)
    each = zip(noted, _names(labels, count), _colours(imagej, page, count), strict=True)
    channels = tuple(Channel(own.name or name, colour, own.optics) for own, name, colour in each)
    return replace(image, sizes=tags.stated(sizes), channels=channels)


def _pixel_size(page: Any, axis: str, unit: str | None) -> float | None:
    pixels, length = page.tags.valueof(f"{axis}Resolution", (0, 0))
    size = tags.micrometres(length / pixels, unit) if pixels else None
    if size is None or tags.micrometres(1, unit) != _CENTIMETRE:
        return None if unit in ("in", "inch") else size
    dots_per_inch = 2.54 * _CENTIMETRE / size
    is_for_print = size >= 100 or np.isclose(dots_per_inch, _PRINTERS_DPI, rtol=0.005).any()
    return None if is_for_print else size


def _labels(imagej: Mapping[str, Any]) -> list[str]:
    labels = imagej.get("Labels", [])
    return [label.partition("\n")[0] for label in ([labels] if isinstance(labels, str) else labels)]


def _names(labels: list[str], count: int) -> list[str]:
    """A label is a plane's, and names its channel only if every plane of that channel has it."""
    is_named = count > 1 and labels and labels == labels[:count] * (len(labels) // count)
    return labels[:count] if is_named else [""] * count


def _colours(imagej: Mapping[str, Any], page: Any, count: int) -> list[str | None]:
    tables = np.reshape(imagej.get("LUTs", []), (-1, 3, 256))
    if len(tables) == count:
        return [tags.hex_colour(table[:, -1]) for table in tables]
    if count > 1 and imagej.get("mode") in ("composite", "color"):
        return [_IMAGEJ_COLOURS[number % len(_IMAGEJ_COLOURS)] for number in range(count)]
    if count == 1 and page.colormap is not None:
        return [tags.hex_colour(page.colormap[:, -1] >> 8)]
    return [None] * count


def with_micromanager(image: ImageFile, summary: Mapping[str, Any]) -> ImageFile:
    pixel, step = tags.positive(summary.get("PixelSize_um")), summary.get("z-step_um")
    sizes = {"X": pixel, "Y": pixel, "T": tags.seconds(summary.get("Interval_ms"), "ms")}
    sizes["Z"] = tags.pixel_size(step)
    names, argb = (list(summary.get(key) or ()) for key in ("ChNames", "ChColors"))
    colours = [tags.colour_in(f"{c % 2**32:08x}") if isinstance(c, int) else None for c in argb]
    channels = tuple(map(Channel, map(str, names), colours + [None] * len(names)))
    channels = channels[: image.count("C")] or image.channels
    return replace(image, sizes={**image.sizes, **tags.stated(sizes)}, channels=channels)


def with_lsm(image: ImageFile, lsm: Mapping[str, Any]) -> ImageFile:
    spatial = [axis for axis in "ZYX" if axis in image.axes]
    sizes = {axis: tags.pixel_size(lsm.get(f"VoxelSize{axis}"), "m") for axis in spatial}
    sizes["T"] = tags.positive(lsm.get("TimeIntervall"))
    scan, shown, count = (
        lsm.get("ScanInformation", {}),
        lsm.get("ChannelColors", {}),
        image.count("C"),
    )
    lines = [
        laser.get("Wavelength", 0)
        for track in scan.get("Tracks", ())
        for laser in track.get("IlluminationChannels", ())
    ]
    line = tags.for_each(list(set(lines)), 1)[0]
    scanning = "two-photon" if lines and min(lines) > _INFRARED else "confocal"
    bands = tags.for_each(
        [float(np.mean(band)) for band in lsm.get("ChannelWavelength", ())], count
    )
    names = tags.for_each(list(shown.get("ColorNames", ())), count)
    colours = tags.for_each(list(map(tags.hex_colour, shown.get("Colors", ()))), count)
    channels = []
    for name, colour, band in zip(names, colours, bands, strict=True):
        optics = tags.stated_optics(
            "transmitted" if re.match("ChD|T PMT", name or "") else scanning,
            numerical_aperture=tags.engraved_aperture(scan.get("Objective", "")),
            wavelength=tags.micrometres(band, "m"),
            immersion_index=tags.immersion_index(scan.get("Objective")),
            excitation_wavelength=tags.micrometres(line, "nm"),
        )
        channels.append(Channel(name or "", colour, optics))
    stamps = np.asarray(lsm.get("TimeStamps", ()))
    times = tuple((stamps - stamps[:1]).tolist())
    return replace(image, sizes=tags.stated(sizes), channels=tuple(channels), times=times)
