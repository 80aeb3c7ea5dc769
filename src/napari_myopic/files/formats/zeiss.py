"""Read Zeiss CZI."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from pylibCZIrw import czi

from napari_myopic.files.formats import tags
from napari_myopic.files.image_file import Acquisition, Channel, ImageFile
from napari_myopic.files.lazy_arrays import by_tiles, opened
from napari_myopic.layout import check_size

_POSITIONS = "RIHVB"
"""Rotations, illuminations, phases, views and blocks: each index is an image of its own."""
_AIRYSCAN_ELEMENTS = 32
_DTYPES = {
    "Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4", "Bgr24": "u1", "Bgr48": "u2",
    "Bgr96Float": "f4",
}  # fmt: skip

Place = Mapping[str, int]


def _open(path: Path) -> Any:
    return czi.open_czi(str(path))


def read(path: Path) -> list[ImageFile]:
    """Each scene has its own planes, and each channel its own type of pixel."""
    groups: dict[tuple[int | None, bool], list[tuple[Place, str]]] = defaultdict(list)
    with _open(path) as file:
        frames = file.scenes_bounding_rectangle_no_pyramid
        frames = frames or {None: file.total_bounding_rectangle_no_pyramid}
        root = ElementTree.fromstring(file.raw_metadata or "<None/>")
        about, is_deconvolved = _acquisition(root), "DeconvolutionApplication" in file.raw_metadata

        def note(_: int, block: Any) -> bool:
            place, kind = block.coordinate.to_dict(), block.pixelType.name
            groups[place.get("S"), kind.startswith("Bgr")].append((place, kind))
            return True

        file.enumerate_subblocks(note)
    images: list[ImageFile] = []
    for (scene, is_colour), blocks in sorted(groups.items()):
        is_mixed = (scene, not is_colour) in groups
        name = ([f"s{scene}"] if len(frames) > 1 else []) + (
            ["colour"] if is_colour and is_mixed else []
        )
        plane = (frames[scene].h, frames[scene].w) + ((3,) if is_colour else ())
        kinds = {place.get("C", 0): kind for place, kind in blocks}
        dtype = np.result_type(*(_DTYPES[kind] for kind in kinds.values()))
        reader = partial(_tile, path, scene, tuple(frames[scene]), kinds)
        blank = ImageFile.of(np.broadcast_to(np.zeros((), dtype), plane), about)
        blank = replace(blank, series="_".join(name))
        places = [place for place, _ in blocks]
        scene_of = _airyscan if _is_raw_airyscan(root, places) else _scene
        images += scene_of(blank, places, reader)
    return [image.noting("deconvolved_before") for image in images] if is_deconvolved else images


def _is_raw_airyscan(root: Element, places: list[Place]) -> bool:
    kinds = " ".join(each.text or "" for each in root.iterfind(".//Channels/Channel/ChannelType"))
    elements = len({place.get("H") for place in places})
    return elements == _AIRYSCAN_ELEMENTS or (elements > 1 and "airyscanraw" in kinds.lower())


def _airyscan(plane: ImageFile, places: list[Place], reader: Any) -> Iterator[ImageFile]:
    """The sum of the detector's elements, which is a confocal image. ZEN adds a preview of each
    channel, as a channel that it does not describe."""
    elements: dict[int, set[int]] = defaultdict(set)
    for place in places:
        elements[place.get("C", 0)].add(place.get("H", 0))
    described = {n for n, each in enumerate(plane.optics) if each and each.modality}
    kept = {number for number, own in elements.items() if len(own) > 1 or number in described}
    dtype = np.result_type(plane.data.dtype, np.uint32 if plane.data.dtype.kind == "u" else "f4")

    channels = tuple(
        replace(c, optics=replace(c.optics, modality="confocal", pinhole=None))
        if c.optics and len(elements[number]) > 1
        else c
        for number, c in enumerate(plane.channels)
    )
    plane = replace(
        plane, data=np.broadcast_to(np.zeros((), dtype), plane.data.shape), channels=channels
    )
    places = [{a: n for a, n in p.items() if a != "H"} for p in places if p.get("C", 0) in kept]
    summed = _scene(plane, places, partial(_summed, reader, dict(elements), dtype))
    return (
        image.noting("airyscan_summed", count=max(map(len, elements.values()))) for image in summed
    )


def _summed(
    reader: Any,
    elements: Mapping[int, set[int]],
    dtype: np.dtype,
    taken: Mapping[str, Sequence[int]],
    index: tuple[int, ...],
    spans: Sequence[tuple[int, int]],
) -> np.ndarray:
    own = elements[_place(taken, index).get("C", 0)]
    return np.sum([reader({**taken, "H": [h]}, index, spans) for h in own], 0, dtype)


def _place(taken: Mapping[str, Sequence[int]], index: tuple[int, ...]) -> dict[str, int]:
    """`index` counts along the axes on which several steps were `taken`."""
    steps = iter(index)
    return {axis: along[next(steps) if len(along) > 1 else 0] for axis, along in taken.items()}


def _scene(plane: ImageFile, places: list[Place], reader: Any) -> Iterator[ImageFile]:
    """`plane` has the shape and type of one of the scene's planes."""
    taken: dict[str, Sequence[int]]
    taken = {a: sorted({p[a] for p in places}) for a in _POSITIONS + "TCZ" if a in places[0]}
    # A gap along z or time must show, or the step would be wrong.
    taken |= {a: range(taken[a][0], taken[a][-1] + 1) for a in "TZ" if a in taken}
    check_size([*map(len, taken.values()), *plane.data.shape], plane.data.size)
    varied = {axis: along for axis, along in taken.items() if len(along) > 1}
    present = np.zeros([len(along) for along in varied.values()], bool)
    for place in places:
        present[tuple(along.index(place[a]) for a, along in varied.items())] = True
    shape = present.shape + plane.data.shape
    data = by_tiles(partial(reader, taken), shape, present.ndim, plane.data.dtype)
    channels = tuple(c for n, c in enumerate(plane.channels) if n in taken.get("C", [0]))
    axes = "".join(varied) + "YXS"[: plane.data.ndim]
    image = replace(plane, data=data, axes=axes, channels=channels)
    return image.acquired(present, _POSITIONS, {axis: image.count(axis) for axis in "TZ"})


def _tile(
    path: Path,
    scene: int | None,
    frame: tuple[int, ...],
    kinds: Mapping[int, str],
    taken: Mapping[str, Sequence[int]],
    index: tuple[int, ...],
    spans: Sequence[tuple[int, int]],
) -> np.ndarray:
    (top, bottom), (left, right) = spans[:2]
    tile = frame[0] + left, frame[1] + top, right - left, bottom - top
    place = _place(taken, index)
    with opened(_open, path) as file:
        # Colour is stored as blue, green, red.
        kind = kinds[place.get("C", 0)]
        return file.read(roi=tile, plane=place, scene=scene, pixel_type=kind)[..., ::-1]


def _acquisition(root: Element) -> Acquisition:
    distances = root.findall(".//Scaling/Items/Distance")
    sizes = {d.get("Id", ""): tags.pixel_size(d.findtext("Value"), "m") for d in distances}
    about = root.find(".//Information")
    about = root if about is None else about
    sizes["T"] = tags.positive(about.findtext("Image/Dimensions/T/Positions/Interval/Increment"))
    offsets = about.findtext("Image/Dimensions/T/Positions/List/Offsets", "")
    shown = root.findall(".//DisplaySetting/Channels/Channel")
    elements = about.findall("Image/Dimensions/Channels/Channel")
    by_id = {each.get("Id"): each for each in shown}
    in_order = (
        shown if len(shown) == len(elements) else elements
    )  # Where the two lists' ids differ.
    pairs = zip(elements, in_order, strict=True)
    channels = tuple(
        _channel(each, by_id.get(each.get("Id"), other), about) for each, other in pairs
    )
    return Acquisition("", tags.stated(sizes), channels, tuple(map(float, offsets.split())))


def _channel(element: Element, shown: Element, about: Element) -> Channel:
    lenses = about.findall("Instrument/Objectives/Objective")
    if len(lenses) > 1 and (used := about.find("Image/ObjectiveSettings/ObjectiveRef")) is not None:
        lenses = [lens for lens in lenses if lens.get("Id") == used.get("Id")]
    names = "AcquisitionMode", "ContrastMethod", "IlluminationType", "ChannelType"
    optics = tags.stated_optics(
        tags.modality_of(*map(element.findtext, names)),
        numerical_aperture=lenses[0].findtext("LensNA") if len(lenses) == 1 else None,
        wavelength=tags.micrometres(element.findtext("EmissionWavelength"), "nm"),
        immersion_index=about.findtext("Image/ObjectiveSettings/RefractiveIndex"),
        excitation_wavelength=tags.micrometres(element.findtext("ExcitationWavelength"), "nm"),
        pinhole=element.findtext("PinholeSizeAiry"),
    )
    colour = tags.colour_in(shown.findtext("Color") or element.findtext("Color"))
    return Channel(element.get("Name") or shown.get("Name", ""), colour, optics)
