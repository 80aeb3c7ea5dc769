"""Lay out the pages of a ScanImage TIFF, which tifffile does without its averaging and volumes."""

import math
import re
from dataclasses import replace
from functools import lru_cache, partial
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
    averaged = number("hScan2D.logAverageFactor", default=1)
    planes = int(number("hStackManager.actualNumSlices", "hStackManager.numSlices", default=1))
    planes = planes if number("hStackManager.enable", default=1) else 1
    is_fast = bool(number("hFastZ.enable"))
    repeats = number("hStackManager.framesPerSlice", default=1) / averaged
    repeats = max(int(repeats), 1) if planes > 1 and math.isfinite(repeats) else 1
    has_flyback = planes > 1 and is_fast and number("hFastZ.discardFlybackFrames", default=1)
    per_volume = planes * repeats + int(has_flyback and number("hFastZ.numDiscardFlybackFrames"))

    # A volume that began in one file of a series may end in the next.
    is_split = planes > 1 and number("hScan2D.logFramesPerFile") % per_volume > 0
    files = _series_around(path, len(channels), averaged) if is_split else [path]
    own = _frame_number(first), len(tiff.pages)
    extents = [own if file == path else _extent(file) for file in files]
    lengths = [length for _, length in extents]
    skipped = -_frames_before(extents[0][0], averaged) % per_volume
    frames = max(sum(lengths) // len(channels) - skipped, 0)

    # The last volume's flyback need not have been saved.
    volumes = (frames + per_volume - planes * repeats) // per_volume
    taken = planes if volumes else frames // repeats
    if not taken:
        raise ValueError("it ends before its first plane is complete")
    volume, repeat, plane, channel = np.indices((volumes or 1, repeats, taken, len(channels)))
    pages = (skipped + volume * per_volume + plane * repeats + repeat) * len(channels) + channel
    pages = pages.reshape(-1, taken, len(channels))
    page = partial(_page, files, np.cumsum([0, *lengths]), pages)
    data = by_frames(page, pages.shape + first.shape, 3, first.dtype)

    sizes = _pixel_sizes(settings, first.shape)
    if planes == 1:
        sizes["T"] = tags.positive(number("hRoiManager.scanFramePeriod") * averaged)
    else:
        sizes["Z"] = _z_step(settings)
        rate = number("hRoiManager.scanVolumeRate")
        sizes["T"] = 1 / rate if is_fast and repeats == 1 and rate else None
    image = ImageFile("TZCYX", tags.stated(sizes), channels, data=data).squeezed()
    if files[1:]:
        image = replace(image, parts=frozenset(files), home=files[0])
    if not volumes:
        return image.noting("planes_dropped", names="plane(s)", count=taken, given=planes)
    if lost := (frames > volumes * per_volume) + (0 < -skipped % per_volume < planes * repeats):
        counts = {"count": volumes, "given": volumes + lost}
        return image.noting("planes_dropped", names="volume(s)", **counts)
    return image


def with_every_page(path: Path) -> tifffile.TiffFile:
    """tifffile computes where a classic ScanImage file's pages lie, and misses the last. That is
    needed only beyond 2 GiB, where the file's own pointers fail."""
    is_small = path.stat().st_size < 2**31
    return tifffile.TiffFile(path, is_scanimage=False) if is_small else tifffile.TiffFile(path)


def _frame_number(page: Any) -> int:
    """Within its acquisition, from 1."""
    found = re.search(r"frameNumberAcquisition = (\d+)", page.description)
    return max(int(found[1]), 1) if found else 1


def _extent(path: Path) -> tuple[int, int]:
    """The number of its first frame, and how many pages it has."""
    return _cached_extent(path, path.stat().st_mtime_ns)


@lru_cache(maxsize=4096)
def _cached_extent(path: Path, modified: int) -> tuple[int, int]:
    with with_every_page(path) as tiff:
        return _frame_number(tiff.pages.first), len(tiff.pages)


def _frames_before(number: int, averaged: float) -> int:
    """How many were saved before the frame of that number."""
    return math.ceil(number / averaged) - 1


def _series_around(path: Path, channels: int, averaged: float) -> list[Path]:
    """The files before and after it, as far as each goes on where the last one ended."""
    if not (name := re.fullmatch(r"(.*_)(\d{5})", path.stem)):
        return [path]

    def goes_on(number: int) -> bool:
        one, two = (path.with_stem(f"{name[1]}{n:05}") for n in (number, number + 1))
        if not (one.is_file() and two.is_file()):
            return False
        (start, pages), (following, _) = _extent(one), _extent(two)
        frames = _frames_before(following, averaged) - _frames_before(start, averaged)
        return pages == channels * frames

    first = last = int(name[2])
    while goes_on(first - 1):
        first -= 1
    while goes_on(last):
        last += 1
    return [path.with_stem(f"{name[1]}{n:05}") for n in range(first, last + 1)]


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
    steps = np.diff(np.unique(_numbers(settings, "hStackManager.zs")))
    # Older files have no definition, and keep a step that was not used.
    definition = settings.get("hStackManager.stackDefinition", "arbitrary" if steps.size else "")
    if "arbitrary" in definition:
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


def _page(
    files: list[Path], starts: np.ndarray, pages: np.ndarray, index: tuple[int, ...]
) -> np.ndarray:
    """`pages` count through all the files, each of which `starts` at one of them."""
    number = int(np.searchsorted(starts, pages[index], "right")) - 1
    with opened(with_every_page, files[number]) as tiff:
        return tiff.pages[int(pages[index] - starts[number])].asarray()
