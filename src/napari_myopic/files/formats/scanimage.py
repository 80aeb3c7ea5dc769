"""Lay out the pages of a ScanImage TIFF, which tifffile does without its averaging and volumes."""

import math
import re
from dataclasses import replace
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_myopic.files.formats import tags
from napari_myopic.files.image_file import Channel, ImageFile
from napari_myopic.files.lazy_arrays import by_frames, opened
from napari_myopic.model.optics import Optics

_UNCALIBRATED = 15
"""ScanImage's default for micrometres per degree of scan, until someone measures the objective."""
_MOST_CHANNELS = 4


def settings_of_page(page: Any) -> dict[str, str]:
    """By names such as "hStackManager.numSlices". Empty for other files."""
    text = f"{page.software}\n{page.description}"
    lines = re.findall(r"(?m)^(?:scanimage\.)?SI\.([\w.]+) = (.*)$", text)
    return {name: value.strip() for name, value in lines}


def _numbers(settings: dict[str, str], name: str) -> list[float]:
    text = settings.get(name, "").replace("true", "1").replace("false", "0")
    words = re.split(r"[\s,;\[\]]+", text)
    return [float(word) for word in words if re.fullmatch(r"-?(Inf|[\d.]+(e[-+]?\d+)?)", word)]


def _number(settings: dict[str, str], *names: str, default: float = 0) -> float:
    """Of the first name that has one. Releases of ScanImage differ in their names."""
    return next((number for name in names for number in _numbers(settings, name)), default)


def read(path: Path, tiff: tifffile.TiffFile, settings: dict[str, str]) -> ImageFile:
    number, first = partial(_number, settings), tiff.pages.first
    channels = _channels(tiff, settings)
    frames = len(tiff.pages) // len(channels)
    averaged = number("hScan2D.logAverageFactor", default=1)
    planes = int(number("hStackManager.actualNumSlices", "hStackManager.numSlices", default=1))
    planes = planes if number("hStackManager.enable", default=1) else 1
    is_fast = bool(number("hFastZ.enable"))
    repeats = number("hStackManager.framesPerSlice", default=1) / averaged
    repeats = max(int(repeats), 1) if planes > 1 and math.isfinite(repeats) else 1
    has_flyback = planes > 1 and is_fast and number("hFastZ.discardFlybackFrames", default=1)
    per_volume = planes * repeats + int(has_flyback and number("hFastZ.numDiscardFlybackFrames"))

    # The last volume's flyback need not have been saved.
    volumes = (frames + per_volume - planes * repeats) // per_volume
    taken = planes if volumes else frames // repeats
    if not taken:
        raise ValueError("it ends before its first plane is complete")
    volume, repeat, plane, channel = np.indices((volumes or 1, repeats, taken, len(channels)))
    pages = (volume * per_volume + plane * repeats + repeat) * len(channels) + channel
    pages = pages.reshape(-1, taken, len(channels))
    data = by_frames(partial(_page, path, pages), pages.shape + first.shape, 3, first.dtype)

    sizes = _pixel_sizes(settings, first.shape)
    if planes == 1:
        sizes["T"] = tags.positive(number("hRoiManager.scanFramePeriod") * averaged)
    else:
        sizes["Z"] = _z_step(settings)
        rate = number("hRoiManager.scanVolumeRate")
        sizes["T"] = 1 / rate if is_fast and repeats == 1 and rate else None
    image = ImageFile("TZCYX", tags.stated(sizes), channels, data=data).squeezed()
    if not volumes:
        return image.noting("planes_dropped", names="plane(s)", count=taken, given=planes)
    if frames > volumes * per_volume:
        counts = {"count": volumes, "given": volumes + 1}
        return image.noting("planes_dropped", names="volume(s)", **counts)
    return image


def _channels(tiff: tifffile.TiffFile, settings: dict[str, str]) -> tuple[Channel, ...]:
    """The pages of one frame share its number, which holds even where the settings are stale."""
    saved = _numbers(settings, "hChannels.channelSave")
    pages = (tiff.pages[n].aspage() for n in range(min(len(tiff.pages), _MOST_CHANNELS + 1)))
    frames = [re.findall(r"frameNumbers = (\d+)", page.description) for page in pages]
    shared = sum(1 for _ in takewhile(lambda frame: frame and frame == frames[0], frames))
    channel = Channel(optics=Optics(modality="two-photon"))
    if len(saved) < shared <= _MOST_CHANNELS:
        return (channel,) * shared
    names = dict(enumerate(re.findall("'(.*?)'", settings.get("hChannels.channelName", "")), 1))
    return tuple(replace(channel, name=names.get(int(n), "")) for n in saved) or (channel,)


def _z_step(settings: dict[str, str]) -> float | None:
    if "arbitrary" in settings.get("hStackManager.stackDefinition", ""):
        steps = np.diff(np.unique(_numbers(settings, "hStackManager.zs")))
        return float(steps[0]) if steps.size and np.allclose(steps, steps[0], 0.01) else None
    names = "hStackManager.actualStackZStepSize", "hStackManager.stackZStepSize"
    return tags.pixel_size(_number(settings, *names))


def _pixel_sizes(settings: dict[str, str], shape: tuple[int, ...]) -> dict[str, float | None]:
    corners = _numbers(settings, "hRoiManager.imagingFovUm")
    is_calibrated = _number(settings, "objectiveResolution") != _UNCALIBRATED
    if len(corners) != 8 or not is_calibrated or _number(settings, "hRoiManager.mroiEnable"):
        return {}
    width, height = np.ptp(np.reshape(corners, (4, 2)), axis=0)
    return {"Y": tags.positive(height / shape[0]), "X": tags.positive(width / shape[1])}


def _page(path: Path, pages: np.ndarray, index: tuple[int, ...]) -> np.ndarray:
    with opened(tifffile.TiffFile, path) as tiff:
        return tiff.pages[int(pages[index])].asarray()
