"""Read and write the OME-XML that describes an OME-TIFF, and some Zarr stores."""

import json
import math
import re
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import tifffile

from napari_myopic.files.formats import tags
from napari_myopic.files.image_file import Channel, ImageFile
from napari_myopic.layout import check_size
from napari_myopic.version import __version__

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_NO_COLOUR = "-2147483648"
"""The default of early schemas."""
_MODES = {
    "widefield": "WideField",
    "confocal": "LaserScanningConfocalMicroscopy",
    "spinning-disk": "SpinningDiskConfocal",
    "two-photon": "MultiPhotonMicroscopy",
    "sted": "STED",
    "sim": "StructuredIllumination",
    "light-sheet": "SPIM",
    "transmitted": "BrightField",
}


def with_ome(image: ImageFile, ome: Element, described: Element) -> ImageFile:
    """`described` is the Image element of `image`. What it leaves unsaid stays as it is."""
    if (pixels := described.find("{*}Pixels")) is None:
        return image
    sizes = {axis: _length(pixels, f"PhysicalSize{axis}", "µm") for axis in "YX"}
    sizes["Z"] = tags.pixel_size(pixels.get("PhysicalSizeZ"), pixels.get("PhysicalSizeZUnit", "µm"))
    sizes["T"] = tags.seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
    lens = _lens(ome, described)
    elements = pixels.findall("{*}Channel") or [Element("Channel")] * image.count("C")
    channels = [_channel(element, lens) for element in elements]
    if len(channels) != image.count("C"):  # As when one Channel stands for several samples.
        channels = [_channel(Element("Channel"), lens)] * image.count("C")
    earlier = image.channels if len(image.channels) == len(channels) else channels
    pairs = zip(channels, earlier, strict=True)
    merged = (
        Channel(a.name or b.name, a.colour or b.colour, a.optics or b.optics) for a, b in pairs
    )
    image = replace(image, sizes={**image.sizes, **tags.stated(sizes)}, channels=tuple(merged))
    image = replace(image, times=_times(pixels)[: image.count("T")])
    own = {reference.get("ID") for reference in described.findall("{*}AnnotationRef")}
    for note in ome.findall(f".//{{*}}CommentAnnotation[@Namespace='{tags.NAME}']"):
        if note.get("ID") in own:
            image = tags.with_extras(image, json.loads(note.findtext("{*}Value", "{}")))
    return image


def check_sizes(ome: Element) -> None:
    for pixels in ome.iterfind("{*}Image/{*}Pixels"):
        shape = [int(pixels.get(f"Size{axis}", 1)) for axis in "TCZYX"]
        check_size(shape, shape[-1] * shape[-2])


def _length(element: Element, name: str, unit: str) -> float | None:
    return tags.micrometres(element.get(name), element.get(f"{name}Unit", unit))


def _lens(ome: Element, described: Element) -> dict[str, Any]:
    settings = described.find("{*}ObjectiveSettings")
    chosen = {} if settings is None else settings.attrib
    lenses = [each.attrib for each in ome.findall(".//{*}Objective")]
    lenses = [each for each in lenses if chosen.get("ID") in (None, each.get("ID"))]
    lens = lenses[0] if len(lenses) == 1 else {}
    index = chosen.get("RefractiveIndex") or tags.immersion_index(lens.get("Immersion"))
    return {"numerical_aperture": lens.get("LensNA"), "immersion_index": index}


def _channel(element: Element, lens: dict[str, Any]) -> Channel:
    words = map(element.get, ("AcquisitionMode", "ContrastMethod", "IlluminationType"))
    # The pinhole's size is in its own plane, behind optics that no tag gives and that magnify from
    # one to four times. So it shows that there is a pinhole, whose size is then fitted.
    has_pinhole = _length(element, "PinholeSize", "µm")
    optics = tags.stated_optics(
        tags.modality_of(*words) or ("confocal" if has_pinhole else None),
        **lens,
        wavelength=_length(element, "EmissionWavelength", "nm"),
        excitation_wavelength=_length(element, "ExcitationWavelength", "nm"),
    )
    rgba = element.get("Color", _NO_COLOUR)
    is_colour = rgba != _NO_COLOUR and rgba.removeprefix("-").isdecimal()
    colour = tags.hex_colour((int(rgba) % 2**32).to_bytes(4)) if is_colour else None
    return Channel(element.get("Name") or element.get("Fluor", ""), colour, optics)


def _times(pixels: Element) -> tuple[float, ...]:
    """When each time point began, if the planes say so for all."""
    starts: dict[int, float] = {}
    for plane in pixels.findall("{*}Plane[@DeltaT][@TheT]"):
        unit = tags.seconds(1, plane.get("DeltaTUnit", "s")) or math.nan
        time, number = float(plane.attrib["DeltaT"]) * unit, int(plane.attrib["TheT"])
        starts[number] = min(starts.get(number, time), time)
    times = tuple(starts.get(number, math.nan) for number in range(len(starts)))
    return times if np.isfinite(times).all() else ()


def ome_xml_of(image: ImageFile, name: str, description: str) -> bytes:
    """For one uncompressed TIFF series whose axes end in YX or YXS. In ASCII, as TIFF wants."""
    given: dict[str, Any] = {"Name": _NOT_XML.sub(" ", name), "Description": description or None}
    for axis, size in image.sizes.items():
        tag, unit = ("TimeIncrement", "s") if axis == "T" else (f"PhysicalSize{axis}", "µm")
        given |= {tag: size, f"{tag}Unit": unit} if axis in "TZYX" else {}
    given["Channel"] = [_channel_tags(channel) for channel in image.channels] or {}
    extras = json.dumps(tags.extras_of(image))
    given["CommentAnnotation"] = {"Namespace": tags.NAME, "Value": extras}
    leading = image.data.shape[: image.axes.index("Y")]
    if image.times or any(image.origin.values()):
        given["Plane"] = [_plane_tags(image, index) for index in np.ndindex(leading)]
    stored = math.prod(leading), 1, 1, image.count("Y"), image.count("X"), image.count("S")
    writer = tifffile.OmeXml(Creator=f"napari-myopic {__version__}")
    writer.addimage(image.data.dtype, image.data.shape, stored, axes=image.axes, **given)
    ome = ElementTree.fromstring(writer.tostring())
    _add_objective(ome, image)
    for element in ome.iter():  # ElementTree would give every tag a prefix, which readers miss.
        element.tag = element.tag.rpartition("}")[2]
    ome.set("xmlns", _SCHEMA)
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(ome, "us-ascii")


def _channel_tags(channel: Channel) -> dict[str, Any]:
    given: dict[str, Any] = {"Name": _NOT_XML.sub(" ", channel.name) or None}
    if channel.colour:
        given["Color"] = int.from_bytes(bytes.fromhex(f"{channel.colour[1:]}ff"), signed=True)
    if optics := channel.optics:
        given["AcquisitionMode"] = _MODES.get(optics.modality or "")
        lengths = {"Emission": optics.wavelength, "Excitation": optics.excitation_wavelength}
        for kind, length in tags.stated(lengths).items():
            given |= {f"{kind}Wavelength": round(1000 * length, 6), f"{kind}WavelengthUnit": "nm"}
    return {name: value for name, value in given.items() if value is not None}


def _plane_tags(image: ImageFile, index: tuple[int, ...]) -> dict[str, Any]:
    place = dict(zip(image.axes, index, strict=False))
    given: dict[str, Any] = {}
    if image.times:
        given |= {"DeltaT": image.times[place.get("T", 0)], "DeltaTUnit": "s"}
    for axis, start in image.origin.items():
        position = start + place.get(axis, 0) * image.sizes.get(axis, 0)
        given |= {f"Position{axis}": position, f"Position{axis}Unit": "µm"}
    return given


def _add_objective(ome: Element, image: ImageFile) -> None:
    lenses = {(o.numerical_aperture, o.immersion_index) for o in image.optics if o}
    if len(lenses) != 1 or not (lens := lenses.pop())[0]:
        return
    described = ome.findall("{*}Image")[0]
    instrument, settings = Element("Instrument", ID="Instrument:0"), {"ID": "Objective:0:0"}
    SubElement(instrument, "Objective", settings, LensNA=str(lens[0]))
    ome.insert(list(ome).index(described), instrument)
    settings |= {"RefractiveIndex": str(lens[1])} if lens[1] else {}
    at = len(described.findall("{*}Description"))
    described.insert(at, Element("InstrumentRef", instrument.attrib))
    described.insert(at + 1, Element("ObjectiveSettings", settings))
