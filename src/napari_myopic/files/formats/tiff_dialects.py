"""What acquisition software adds to a TIFF: Micro-Manager, Zeiss's LSM, MetaMorph and MetaXpress,
and Harmony, whose index lies beside the images of an Operetta or an Opera.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from napari_myopic.files.atomic import file_stem
from napari_myopic.files.formats import tags
from napari_myopic.files.image_file import UNLABELLED, Channel, ImageFile

_INFRARED = 700
"""In nanometres: a longer laser line excites with two photons."""


def with_micromanager(image: ImageFile, summary: Mapping[str, Any]) -> ImageFile:
    pixel, step = tags.positive(summary.get("PixelSize_um")), summary.get("z-step_um")
    sizes = {"X": pixel, "Y": pixel, "T": tags.seconds(summary.get("Interval_ms"), "ms")}
    sizes["Z"] = tags.pixel_size(step)
    names, argb = (list(summary.get(key) or ()) for key in ("ChNames", "ChColors"))
    colours = [tags.colour_in(f"{c % 2**32:08x}") if isinstance(c, int) else None for c in argb]
    channels = tuple(map(Channel, map(str, names), colours + [None] * len(names)))
    channels = channels[: image.count("C")] or image.channels
    return replace(image, sizes={**image.sizes, **tags.stated(sizes)}, channels=channels)


def ndtiff_images(image: ImageFile, path: Path, positions: str) -> list[ImageFile]:
    """Its index names the channels and the positions, in the order in which tifffile counts them.
    `positions` are the letters of axes along which the images are separate."""
    entries = list(tifffile.read_ndtiff_index(path.with_name("NDTiff.index")))

    def names(axis: str) -> list[str]:
        return list(dict.fromkeys(n for e in entries if isinstance(n := e[0].get(axis), str)))

    def depth(entry: tuple[Any, ...]) -> float | None:
        with path.with_name(entry[1]).open("rb") as file:
            file.seek(entry[7])
            return json.loads(file.read(entry[8])).get("ZPosition_um_Intended")

    start = entries[0][0]
    stack = (e for e in entries if "z" in start and {**e[0], "z": start["z"]} == start)
    depths = [depth(entry) for entry in sorted(stack, key=lambda entry: entry[0]["z"])]
    if step := tags.even_step([each for each in depths if each is not None]):
        image = replace(image, sizes={**image.sizes, "Z": step})
    if len(channels := names("channel")) == image.count("C"):
        image = replace(image, channels=tuple(map(Channel, channels)))
    images, labels = list(image.positions(positions)), list(map(file_stem, names("position")))
    if len(set(labels)) != len(images) or len(images) == 1:
        return images
    return [replace(each, series=label) for each, label in zip(images, labels, strict=True)]


def with_lsm(image: ImageFile, lsm: Mapping[str, Any]) -> ImageFile:
    spatial = [axis for axis in "ZYX" if axis in image.axes]
    sizes = {axis: tags.pixel_size(lsm.get(f"VoxelSize{axis}"), "m") for axis in spatial}
    sizes["T"] = tags.positive(lsm.get("TimeIntervall"))
    scan, shown = lsm.get("ScanInformation", {}), lsm.get("ChannelColors", {})
    count = image.count("C")
    lasers = (track.get("IlluminationChannels", ()) for track in scan.get("Tracks", ()))
    lines = [laser.get("Wavelength", 0) for of_track in lasers for laser in of_track]
    line = tags.for_each(list(set(lines)), 1)[0]
    scanning = "two-photon" if lines and min(lines) > _INFRARED else "confocal"
    bands = tags.for_each([float(np.mean(b)) for b in lsm.get("ChannelWavelength", ())], count)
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


def with_metaseries(image: ImageFile, tiff: tifffile.TiffFile) -> ImageFile:
    plane = (tiff.metaseries_metadata or {}).get("PlaneInfo", {})
    unit = plane.get("spatial-calibration-state") and plane.get("spatial-calibration-units")
    sizes = {a: tags.micrometres(plane.get(f"spatial-calibration-{a.lower()}"), unit) for a in "YX"}
    depth = plane.get("z-position")
    if image.axes == f"{UNLABELLED}YX" and depth is not None:
        later = (tiff.pages[n].aspage().description for n in range(1, len(tiff.pages)))
        found = (re.search(r'id="z-position"[^>]*value="([-\d.]+)"', text) for text in later)
        sizes["Z"] = tags.even_step([depth, *(float(each[1]) for each in found if each)])
    return _described(replace(image, stage_z=depth), sizes, plane)


def with_stk(image: ImageFile, stk: Mapping[str, Any]) -> ImageFile:
    unit = stk.get("SpatialCalibration") and stk.get("CalibrationUnits")
    sizes = {axis: tags.micrometres(stk.get(f"{axis}Calibration"), unit) for axis in "YX"}
    step = np.ravel(stk.get("ZDistance", 0))[0] if "Z" in image.axes else None
    sizes["Z"] = tags.pixel_size(step)
    properties = {each["name"]: each["value"] for each in stk.get("PlaneProperty", ())}
    wavelengths = np.unique(stk.get("Wavelengths", ()))
    wavelength = wavelengths[0] if len(wavelengths) == 1 else None
    return _described(image, sizes, {"wavelength": wavelength, **properties})


def _described(
    image: ImageFile, sizes: Mapping[str, float | None], plane: Mapping[str, Any]
) -> ImageFile:
    axes = image.axes.replace(UNLABELLED, "Z") if sizes.get("Z") else image.axes
    channels = (channel_of_plane(plane),) if image.count("C") == 1 else image.channels
    return replace(image, axes=axes, sizes=tags.stated(sizes), channels=channels)


def channel_of_plane(plane: Mapping[str, Any]) -> Channel:
    """From a plane's properties."""
    light, disk = str(plane.get("_IllumSetting_") or ""), str(plane.get("IXConfocal Module Disk"))
    optics = tags.stated_optics(
        tags.modality_of(
            "transmitted" if re.match(r"(?i)(TL|BF|trans)(?![a-z])", light) else light,
            {"IN": "spinning disk", "OUT": "widefield"}.get(disk.partition(" ")[0].upper()),
        ),
        numerical_aperture=plane.get("_MagNA_"),
        wavelength=tags.micrometres(plane.get("wavelength"), "nm"),
        immersion_index=plane.get("_MagRI_"),
    )
    return Channel(light, optics=optics)


HARMONY_MAKERS = ("PerkinElmer", "Revvity")
_INDEX_NAMES = ("Index.idx.xml", "Index.xml", "index.xml", "Index.ref.xml")
_USED = {
    "URL", "ChannelID", "ChannelName", "ChannelType", "AcquisitionType", "ImageResolutionX",
    "ImageResolutionY", "PositionZ", "MainEmissionWavelength", "MainExcitationWavelength",
    "ObjectiveNA",
}  # fmt: skip


def harmony_indexes(folder: Path) -> list[Path]:
    return list(filter(Path.is_file, map(folder.joinpath, _INDEX_NAMES)))


def with_harmony_index(image: ImageFile, path: Path) -> ImageFile:
    """The TIFF's own resolution is the camera's pixel, without the objective, and is never used."""
    # Newer exports have a folder for each well.
    indexes = [*harmony_indexes(path.parent), *harmony_indexes(path.parent.parent)]
    found = (_entries(index, index.stat().st_mtime_ns).get(path.name) for index in indexes)
    if (entry := next(filter(None, found), None)) is None:
        return replace(image, sizes={}).noting("index_missing")
    sizes = {axis: tags.micrometres(entry.get(f"ImageResolution{axis}"), "m") for axis in "YX"}
    optics = tags.stated_optics(
        tags.modality_of(entry.get("ChannelType"), entry.get("AcquisitionType")),
        numerical_aperture=entry.get("ObjectiveNA"),
        wavelength=tags.micrometres(entry.get("MainEmissionWavelength"), "nm"),
        excitation_wavelength=tags.micrometres(entry.get("MainExcitationWavelength"), "nm"),
    )
    channels = (Channel(entry.get("ChannelName", ""), optics=optics),)
    stage_z = 1e6 * float(entry["PositionZ"]) if entry.get("PositionZ") else None
    return replace(image, sizes=tags.stated(sizes), channels=channels, stage_z=stage_z)


@lru_cache(maxsize=1)
def _entries(index: Path, modified: int) -> dict[str, dict[str, str]]:
    """By file name. Kept, since one index describes a whole plate."""
    channels: dict[str, dict[str, str]] = {}
    images = {}
    for _, element in ElementTree.iterparse(index):
        if (kind := element.tag.rpartition("}")[2]) not in ("Entry", "Image"):
            continue
        fields = {child.tag.rpartition("}")[2]: child.text or "" for child in element}
        fields = {name: text for name, text in fields.items() if name in _USED}
        if kind == "Entry":  # Later versions give once what a channel's images share.
            channels.setdefault(element.get("ChannelID", ""), {}).update(fields)
        elif "URL" in fields:
            shared = channels.get(fields.get("ChannelID", ""), {})
            images[Path(fields["URL"]).name] = shared | fields
        element.clear()
    return images
