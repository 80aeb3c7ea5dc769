"""Read Nikon ND2 and Zeiss CZI, through the libraries of the `vendor` extra."""

from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import dask.array as da
import numpy as np

from napari_myopic.files.image_file import ImageFile, micrometres, stated, stated_optics

_CZI_POSITIONS = "RIHVB"
"""Rotations, illuminations, phases, views and blocks: each index is an image of its own."""


def _library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise ValueError(
            f"it needs the {name.split('.')[0]} package; install napari-myopic with its "
            "[vendor] extra"
        ) from error


def read_nd2(path: Path) -> list[ImageFile]:
    with _library("nd2").ND2File(path.resolve()) as file:
        channels, voxel = file.metadata.channels or [], file.voxel_size()
        calibrated = channels[0].volume.axesCalibrated if channels else (False,) * 3
        sizes = {a: size for a, size, known in zip("XYZ", voxel, calibrated, strict=True) if known}
        for loop in file.experiment:
            if loop.type == "TimeLoop" and loop.parameters.periodMs > 0:
                sizes["T"] = loop.parameters.periodMs / 1000
        optics = tuple(
            stated_optics(
                c.microscope.objectiveNumericalAperture,
                micrometres(c.channel.emissionLambdaNm, "nm"),
                c.microscope.immersionRefractiveIndex,
                micrometres(c.channel.excitationLambdaNm, "nm"),
            )
            for c in channels
        )
        names = tuple(c.channel.name for c in channels)
        axes, meta = "".join(file.sizes), np.empty((0,) * file.ndim, file.dtype)
        chunks = tuple(
            (side,) if axis in "CYXS" else (1,) * side for axis, side in file.sizes.items()
        )
    data = da.map_blocks(partial(_nd2_frame, path.resolve()), chunks=chunks, meta=meta)
    return list(ImageFile(data, axes, sizes, optics, names).positions("PU"))


def _nd2_frame(path: Path, block_info: dict[Any, Any]) -> np.ndarray:
    """Opens the file for each frame, so that no handle outlives a read."""
    block = block_info[None]
    with _library("nd2").ND2File(path) as file:
        number = np.ravel_multi_index(block["chunk-location"], block["num-chunks"])
        return np.array(file.read_frame(int(number))).reshape(block["chunk-shape"])


def read_czi(path: Path) -> list[ImageFile]:
    with _library("pylibCZIrw.czi").open_czi(str(path)) as file:
        box, scenes = file.total_bounding_box, file.scenes_bounding_rectangle
        scenes = scenes or {None: file.total_bounding_rectangle}
        first = next(iter(scenes))
        corner = (scenes[first].x, scenes[first].y, 1, 1)
        pixel = file.read(roi=corner, scene=first)
        tags = ElementTree.fromstring(file.raw_metadata)
    ranges = {a: range(*box[a]) for a in _CZI_POSITIONS + "TCZ" if a in box and np.ptp(box[a]) > 1}
    sizes = {
        d.get("Id", ""): micrometres(d.findtext("Value"), "m")
        for d in tags.findall(".//Scaling/Items/Distance")
    }
    about = tags.find(".//Information")
    about = tags if about is None else about
    channels = about.findall("Image/Dimensions/Channels/Channel")
    lenses = about.findall("Instrument/Objectives/Objective")
    optics = tuple(
        stated_optics(
            lenses[0].findtext("LensNA") if len(lenses) == 1 else None,
            micrometres(c.findtext("EmissionWavelength"), "nm"),
            about.findtext("Image/ObjectiveSettings/RefractiveIndex"),
            micrometres(c.findtext("ExcitationWavelength"), "nm"),
            c.findtext("PinholeSizeAiry"),
        )
        for c in channels
    )
    names = tuple(c.get("Name", "") for c in channels)
    images: list[ImageFile] = []
    for scene, frame in scenes.items():
        plane = (frame.h, frame.w) + (3,) * (pixel.shape[-1] == 3)
        data = da.map_blocks(
            partial(_czi_plane, path.resolve(), scene, ranges),
            chunks=(
                *((1,) * len(along) for along in ranges.values()),
                *((side,) for side in plane),
            ),
            meta=np.empty((0,) * (len(ranges) + len(plane)), pixel.dtype),
        )
        axes, series = "".join(ranges) + "YXS"[: len(plane)], f"s{scene}" if len(scenes) > 1 else ""
        images += ImageFile(data, axes, stated(sizes), optics, names, series).positions(
            _CZI_POSITIONS
        )
    return images


def _czi_plane(
    path: Path, scene: int | None, ranges: dict[str, range], block_info: dict[Any, Any]
) -> np.ndarray:
    block = block_info[None]
    place = {
        a: along[i] for (a, along), i in zip(ranges.items(), block["chunk-location"], strict=False)
    }
    with _library("pylibCZIrw.czi").open_czi(str(path)) as file:
        # Colour is stored as blue, green, red.
        return file.read(plane=place, scene=scene)[..., ::-1].reshape(block["chunk-shape"])
