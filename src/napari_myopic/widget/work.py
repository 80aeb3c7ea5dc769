"""What the worker does for a press of Deconvolve: restore, and look at the values."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_myopic.pipeline.restoration import Restoration
from napari_myopic.pipeline.run import run
from napari_myopic.runtime.progress import share
from napari_myopic.widget import display
from napari_myopic.widget.request import Request

Range = tuple[float, float]


@dataclass(frozen=True)
class Levels:
    """Of one layer's result."""

    span: Range
    std_span: Range
    std_top: float
    match: tuple[float, float]
    """See `Run.matches`."""


@dataclass(frozen=True, eq=False)
class Finished:
    request: Request
    result: Restoration
    levels: list[Levels]


def restore_all(requests: list[Request]) -> list[Finished]:
    finished = []
    for number, request in enumerate(requests):
        suffix = f", image {number + 1} of {len(requests)}" if len(requests) > 1 else ""
        options = request.options
        if request.known_fit is not None:
            options = replace(options, fit=request.known_fit, psf=None, optics=None)
        with share(number / len(requests), (number + 1) / len(requests), suffix):
            result = run(request.data, options, request.box).with_findings(request.notes)
        result = replace(result, fit=result.fit.named(request.fit_names))
        levels = [levels_of(request, result, n) for n in range(len(request.layers))]
        finished.append(Finished(request, result, levels))
    return finished


def levels_of(request: Request, result: Restoration, number: int) -> Levels:
    image, std = (request.part(array, number) for array in (result.image, result.std))
    data = request.part(request.data, number)[request.region or ...]
    if not isinstance(image, np.ndarray):  # One tile must stand for the whole.
        middle = tuple(count // 2 for count in image.numblocks)
        starts = (sum(sides[:n]) for sides, n in zip(image.chunks, middle, strict=True))
        box = tuple(
            slice(s, s + n) for s, n in zip(starts, image.blocks[middle].shape, strict=True)
        )
        image, std, data = (array[box] for array in (image, std, data))
    image, std = _values(image, request), _values(std, request)
    channels = (
        result.fit.first_time[number : number + 1] if request.is_stacked else result.fit.channels
    )
    is_rescaled = any(channel.is_hazy and not channel.unchanged for channel in channels)
    match = _match(_values(data, request), image) if is_rescaled else (1.0, 0.0)
    return Levels(display.span(image), display.span(std), display.contrast(std)[1], match)


def _values(array: Any, request: Request) -> np.ndarray:
    return np.asarray(array[..., :3] if request.layers[0].rgb else array)


def _match(data: np.ndarray, image: np.ndarray) -> tuple[float, float]:
    """A widefield's haze goes back to where it came from, which makes objects many times brighter.
    So its median and its brightest parts are matched to the data's."""
    (middle, top), (restored_middle, restored_top) = (
        (float(np.nanmedian(values.flat[::7])), display.contrast(values)[1])
        for values in (data, image)
    )
    gain = (restored_top - restored_middle) / (top - middle) if top > middle else 0
    return (gain, restored_middle - gain * middle) if gain > 0 else (1.0, 0.0)
