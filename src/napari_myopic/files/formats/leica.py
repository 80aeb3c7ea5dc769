"""Read Leica LIF.

liffile finds each image's description and bytes. The pixels are then read by the strides that the
description gives, since liffile shears padded rows, and refuses channels of different depths.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from liffile import LifFile

from napari_myopic.files.atomic import file_stem
from napari_myopic.files.formats import tags
from napari_myopic.files.image_file import Channel, ImageFile
from napari_myopic.files.lazy_arrays import by_frames, stored_frame
from napari_myopic.model.optics import Optics

_LETTERS = dict(enumerate("XYZTλANDΛML", start=1))
"""By Leica's number for the dimension."""
_BLUE = 3
"""Leica's number for that colour."""
_COLOURS = {
    "red": "#ff0000", "green": "#00ff00", "blue": "#0000ff", "cyan": "#00ffff",
    "magenta": "#ff00ff", "yellow": "#ffff00", "gray": "#ffffff",
}  # fmt: skip
_INFRARED = 0.7


class _Dimension(NamedTuple):
    letter: str
    length: int
    stride: int
    """In bytes."""
    step: float | None = None


class _Sample(NamedTuple):
    """A channel, or one colour of it."""

    offset: int
    dtype: np.dtype
    colour: int


def read(path: Path) -> list[ImageFile]:
    images: list[ImageFile] = []
    with LifFile(path) as file:
        for number, described in enumerate(file.images):
            series = file_stem(f"s{number}_{described.name}") * (len(file.images) > 1)
            try:
                image = _image(path, described, series)
            except (ValueError, TypeError, LookupError) as error:
                images.append(ImageFile("", data=np.empty(0), series=series, refusal=str(error)))
            else:
                # Tiles, loops, rotations and the like: each index is an image of its own.
                images += image.positions(re.sub("[TCZYXS]", "", image.axes))
    return images


def _image(path: Path, described: Any, series: str) -> ImageFile:
    if described.is_flim:
        raise ValueError("It holds photon arrival times. Export its intensities.")
    element, block = described.xml_element, described.memory_block
    channels, dimensions = _samples(element), _dimensions(element)
    if len(dimensions) < 2 or not channels:
        raise ValueError("It is a curve or a table, and no image.")
    last = max(each.offset + each.dtype.itemsize for channel in channels for each in channel)
    end = last + sum((d.length - 1) * d.stride for d in dimensions)
    if end > min(block.size, path.stat().st_size - block.offset):
        raise ValueError("Some of its pixels are missing. Check that the file is whole.")
    *leading, rows, columns = dimensions
    if len(channels) > 1:
        stride = channels[1][0].offset - channels[0][0].offset
        leading.append(_Dimension("C", len(channels), stride))
        leading.sort(key=lambda dimension: -dimension.stride)
    every = [*leading, rows, columns] + ([_Dimension("S", 3, 0)] if len(channels[0]) == 3 else [])
    axes = "".join(dimension.letter for dimension in every)
    frame = partial(_frame, path, block.offset, leading, (rows, columns), channels)
    dtype = np.result_type(*(each.dtype for channel in channels for each in channel))
    data = by_frames(frame, tuple(dimension.length for dimension in every), len(leading), dtype)
    described_channels = channels_in(element)
    if "λ" in axes and "C" not in axes:
        axes, described_channels = axes.replace("λ", "C"), _scanned(element, described_channels[0])
    sizes = tags.stated({d.letter: d.step for d in every if d.letter in "TZYX"})
    times = _times(described.timestamps, leading)
    return ImageFile(axes, sizes, described_channels, times, data=data, series=series)


def _dimensions(element: Element) -> list[_Dimension]:
    """The slowest first."""
    found = []
    for each in element.iterfind("Data/Image/ImageDescription/Dimensions/DimensionDescription"):
        letter = _LETTERS.get(int(each.attrib["DimID"]), "E")
        if (count := int(each.attrib["NumberOfElements"])) > 1:
            extent = abs(float(each.get("Length", 0)))
            convert = tags.seconds if letter == "T" else tags.micrometres
            step = convert(extent / (count - 1), each.get("Unit"))
            found.append(_Dimension(letter, count, int(each.attrib["BytesInc"]), step))
    return sorted(found, key=lambda dimension: -dimension.stride)


def _samples(element: Element) -> list[list[_Sample]]:
    """For each channel: one, or its red, green and blue."""
    samples = []
    for each in element.iterfind("Data/Image/ImageDescription/Channels/ChannelDescription"):
        size = next((n for n in (1, 2, 4) if 8 * n >= int(each.attrib["Resolution"])), 8)
        dtype = np.dtype(f"<{'f' if each.get('DataType') == '1' else 'u'}{size}")
        samples.append(_Sample(int(each.attrib["BytesInc"]), dtype, int(each.get("ChannelTag", 0))))
    samples.sort(key=lambda sample: sample.offset)
    triples = [samples[start : start + 3] for start in range(0, len(samples), 3)]
    if all(len(t) == 3 and t[1].offset - t[0].offset == t[0].dtype.itemsize for t in triples):
        return [t[::-1] if t[0].colour == _BLUE else t for t in triples]
    return [[sample] for sample in samples]


def _times(stamps: np.ndarray | None, leading: Sequence[_Dimension]) -> tuple[float, ...]:
    """From the stamp that each frame has."""
    letters, shape = [d.letter for d in leading], [d.length for d in leading]
    if stamps is None or "T" not in letters or stamps.size != np.prod(shape):
        return ()
    seconds = ((stamps - stamps[0]) / np.timedelta64(1, "s")).reshape(shape)
    return tuple(seconds[tuple(slice(None) if a == "T" else 0 for a in letters)].tolist())


def _frame(
    path: Path,
    start: int,
    leading: Sequence[_Dimension],
    plane: Sequence[_Dimension],
    channels: Sequence[Sequence[_Sample]],
    index: tuple[int, ...],
) -> np.ndarray:
    place = dict(zip(leading, index, strict=True))
    start += sum(i * dimension.stride for dimension, i in place.items() if dimension.letter != "C")
    channel = channels[sum(i for dimension, i in place.items() if dimension.letter == "C")]
    shape, strides = tuple(d.length for d in plane), tuple(d.stride for d in plane)
    colours = [stored_frame(path, start + s.offset, shape, s.dtype, strides) for s in channel]
    return np.stack(colours, axis=-1)


def channels_in(element: Element) -> tuple[Channel, ...]:
    shown = element.findall("Data/Image/ImageDescription/Channels/ChannelDescription")
    hardware = "Data/Image/Attachment[@Name='HardwareSetting']"
    settings = element.find(f"{hardware}/*[@NumericalAperture]")
    found: list[Channel] = []
    if settings is not None:
        scans = element.findall(f"{hardware}//LDM_Block_Sequential_List/{settings.tag}")
        found = [channel for scan in scans or [settings] for channel in _detected(scan, settings)]
        found += [_filmed(info, settings) for info in _cubes(settings)]
    if len(found) != len(shown):  # Which detector gave which channel is not known.
        unnamed = Channel() if settings is None else _channel("", settings, _sted(settings))
        found = [unnamed] * len(shown)
    colours = (_COLOURS.get(each.get("LUTName", "").lower()) for each in shown)
    return tuple(replace(c, colour=colour) for c, colour in zip(found, colours, strict=True))


def _scanned(element: Element, detector: Channel) -> tuple[Channel, ...]:
    """One for each step of an emission scan. The dimension lists where each band begins."""
    steps = element.find("Data/Image/ImageDescription/Dimensions/DimensionDescription[@DimID='5']")
    assert steps is not None
    start, extent = float(steps.get("Origin", 0)), float(steps.get("Length", 0))
    band = element.find(".//*[@LambdaDetectionBandWidth]")
    width = 0 if band is None else float(band.attrib["LambdaDetectionBandWidth"]) / 1000
    known, channels = asdict(detector.optics or Optics()), []
    for begins in np.linspace(start, start + extent, int(steps.attrib["NumberOfElements"])):
        middle = (length := tags.micrometres(begins, steps.get("Unit"))) and length + width / 2
        own: dict[str, Any] = known | {"wavelength": middle}
        if middle and known["pinhole"] and known["wavelength"]:
            own["pinhole"] *= known["wavelength"] / middle
        channels.append(
            Channel(f"{1000 * middle:.0f} nm" if middle else "", optics=tags.stated_optics(**own))
        )
    return tuple(channels)


def _sted(scan: Element) -> str:
    return "STED" if scan.get("IsSTEDActive") == "1" else ""


def _detected(scan: Element, settings: Element) -> Iterator[Channel]:
    """One for each detector that is on in a confocal's scan."""
    lasers = [laser.attrib for laser in scan.iterfind(".//LaserLineSetting")]
    on = [laser["LaserLine"] for laser in lasers if tags.positive(laser.get("IntensityDev"))]
    lines = [float(line) / 1000 for line in on]
    for detector in scan.iterfind("DetectorList/Detector[@IsActive='1']"):
        place = f".//MultiBand[@Channel='{int(detector.get('Channel', 0))}']"
        band = next((b.attrib for b in [*scan.findall(place), *settings.findall(place)]), {})
        low, high = (float(band.get(edge, 0)) / 1000 for edge in ("LeftWorld", "RightWorld"))
        line = max((line for line in lines if line < low), default=max(lines, default=0))
        words = ["transmitted"] if "Transmission" in detector.get("ChannelName", "") else []
        words += [_sted(scan), "multiphoton" if line > max(high, _INFRARED) else ""]
        name = band.get("DyeName", "").rpartition("/")[2] or detector.get("Name", "")
        yield _channel(name, settings, *words, emission=(low + high) / 2, excitation=line)


def _cubes(settings: Element) -> Iterator[Element]:
    """One for each of a camera's channels."""
    for block in settings.iterfind(".//WideFieldChannelConfigurator"):
        if block.get("ThisIsHSAutofocusInstance") != "1":
            yield from block.iterfind("WideFieldChannelInfo")


def _filmed(info: Element, settings: Element) -> Channel:
    contrast = "transmitted" if info.get("ContrastingMethodName", "").startswith("TL") else ""
    emission = tags.micrometres(info.get("EmissionWavelength"), "nm") or 0
    return _channel(info.get("UserDefName", ""), settings, contrast, emission=emission)


def _channel(
    name: str, settings: Element, *words: str, emission: float = 0, excitation: float = 0
) -> Channel:
    # The pinhole is in Airy units of one wavelength, whatever the channel's.
    pinhole = tags.positive(settings.get("PinholeAiry"))
    nominal = tags.micrometres(settings.get("EmissionWavelengthForPinholeAiryCalculation"), "nm")
    optics = tags.stated_optics(
        tags.modality_of(*words, settings.tag),
        numerical_aperture=settings.get("NumericalAperture"),
        wavelength=emission,
        immersion_index=settings.get("RefractionIndex"),
        sample_index=settings.get("MountingMediumRefractionIndex"),
        excitation_wavelength=excitation,
        pinhole=pinhole * nominal / emission if pinhole and nominal and emission else pinhole,
    )
    return Channel(name, optics=optics)
