"""Measure labelled regions in every channel and at every time, block by block."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_myopic.inference.survey.defects import find_defects
from napari_myopic.inference.survey.tail import without_tail
from napari_myopic.measure import apertures
from napari_myopic.measure.apertures import Regions
from napari_myopic.measure.photometer import Columns, Photometer
from napari_myopic.measure.pilot import Pilot
from napari_myopic.measure.response import Response
from napari_myopic.model.frequencies import Box
from napari_myopic.pipeline.labels import Labels, tile_of
from napari_myopic.pipeline.layout import Frame, FrameKey, Layout, key_of
from napari_myopic.pipeline.origin import Origin
from napari_myopic.pipeline.tiles import channel_of
from napari_myopic.runtime.progress import checkpoint, counted, in_turn
from napari_myopic.runtime.threads import as_volume

FLAGS = ("saturated", "masked", "cut", "crowded")
VALUES = ("sum", "sum_std", "net", "net_std", "shared_std")


Reader = Callable[[Box], list[np.ndarray]]
"""Gives one frame's data, restoration, std and labels in a box (z, y, x)."""


def measure(origin: Origin, image: Any, std: Any, labels: Any) -> Columns:
    """The table of `Result.measure`."""
    layout, restorer = origin.volumes, origin.restorer()
    labels, found = Labels.of(labels, layout), dict[FrameKey, Regions]()

    def table_of(frame: Frame) -> Columns | None:
        own = labels.frame_for(frame)
        if key_of(own) not in found:
            found[key_of(own)] = labels.regions(own)
        if not len((regions := found[key_of(own)]).labels):
            return None
        middle = {"Z": layout.size("Z") // 2} if origin.layout.blurred != layout.blurred else {}
        response = Response(restorer.for_frame(frame | middle), origin.first_plane)
        read = partial(_read, (origin.data, image, std), layout, labels, frame)
        table = _in_frame(read, np.array((1, *layout.frame_shape)[-3:]), regions, response)
        place = {"channel": channel_of(layout, frame, False), "time": frame.get("T", 0)}
        return table | {name: np.full(len(regions.labels), at) for name, at in place.items()}

    tables = in_turn(table_of, [frame for frame in layout.frames({}) if frame.get("S") != 3])
    return _assembled([table for table in tables if table], origin)


def _read(
    arrays: tuple[Any, ...], layout: Layout, labels: Labels, frame: Frame, box: Box
) -> list[np.ndarray]:
    volumes = (as_volume(layout.read(a, frame, box[-len(layout.blurred) :])) for a in arrays)
    return [*volumes, labels.read(labels.frame_for(frame), box)]


def _in_frame(read: Reader, shape: np.ndarray, regions: Regions, response: Response) -> Columns:
    halo = np.maximum(apertures.margin(response.widths), (0, *response.restorer.halo)[-3:])
    if is_periodic := response.restorer.is_periodic:
        halo = shape
    tiles = np.unique(tile_of(regions) * (not is_periodic), axis=0, return_inverse=True)[1]
    parts = []
    for tile in counted(range(tiles.max() + 1), "Reading"):
        some = regions[tiles.ravel() == tile]
        start = np.maximum(some.starts.min(axis=0) - halo, 0)
        box = tuple(map(slice, start, np.minimum(some.stops.max(axis=0) + halo, shape)))
        here = replace(response, first_plane=response.first_plane + int(start[0]))
        photometer = _photometer(read(box), here)
        for rows, patch in apertures.batches(some, response.widths, response.is_hazy):
            checkpoint("Measuring")
            part = photometer.measured(some[rows].moved(-start), patch)
            parts.append(part | {"centroid": part["centroid"] + start})
    table = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = table["label"].argsort()
    table = {name: column[order] for name, column in table.items()}
    table["cut"] = (((regions.starts == 0) | (regions.stops == shape)) & (shape > 1)).any(axis=1)
    return _with_errors(table, response.scale_error)


def _photometer(volumes: list[np.ndarray], response: Response) -> Photometer:
    (data, image, std, numbers), fit = volumes, response.fit
    defects = find_defects(data if len(data) > 1 else data[0], fit.pixel_noise)
    defects = defects.given(fit.tells_hot_pixels)
    nothing = np.zeros(data.shape, bool)
    unknown = nothing if defects.unknown is None else as_volume(defects.unknown)
    saturated = as_volume(defects.masks.get("saturated", nothing))
    pilot = Pilot.of(without_tail(data, fit.tail), image, std, unknown, numbers, response)
    flagged = {"saturated": saturated, "masked": unknown & ~saturated}
    return Photometer(response, pilot, numbers, flagged)


def _with_errors(table: Columns, scale_error: float) -> Columns:
    """A PSF of another width changes most objects by one factor, which is set apart."""
    net = table["net"]
    is_clear = net > 2 * np.sqrt(table["net_variance"])
    shared = np.zeros(2)
    if is_clear.any():
        shared = np.median(table["net_changes"][is_clear] / net[is_clear, None], axis=0)
    for name in ("sum", "net"):
        own = table[f"{name}_changes"] - shared * net[:, None]
        table[f"{name}_std"] = np.sqrt(table[f"{name}_variance"] + (own**2).sum(axis=1))
    return table | {"shared_std": np.full(len(net), np.linalg.norm([*shared, scale_error]))}


def _assembled(tables: list[Columns], origin: Origin) -> Columns:
    def column(name: str, kind: type) -> np.ndarray:
        return np.concatenate([np.zeros(0, kind), *(table[name] for table in tables)]).astype(kind)

    centroids = np.concatenate([np.zeros((0, 3)), *(table["centroid"] for table in tables)])
    return {
        **{name: column(name, np.int64) for name in ("label", "channel", "time", "area")},
        **{
            f"centroid-{number}": centroids[:, "ZYX".index(axis)]
            for number, axis in enumerate(origin.layout.spatial)
        },
        **{name: column(name, float) for name in VALUES},
        **{name: column(name, bool) for name in FLAGS},
    }
