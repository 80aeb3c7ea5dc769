"""Measure labelled regions in every channel and at every time, block by block."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy import ndimage

from napari_myopic.inference.fit import ChannelFit
from napari_myopic.layout import Frame, FrameKey, Layout, channel_of, key_of
from napari_myopic.measure import apertures
from napari_myopic.measure.apertures import Regions
from napari_myopic.measure.photometer import Columns, Photometer
from napari_myopic.measure.pilot import Pilot, Response
from napari_myopic.model.alignment import Move
from napari_myopic.model.camera import without_tail
from napari_myopic.model.frequencies import Box, as_volume, corner_of
from napari_myopic.pipeline.tiles import Origin, TileRestorer
from napari_myopic.runtime.progress import checkpoint, counted, in_turn
from napari_myopic.survey.defects import find_defects

TILE = np.array([128, 512, 512])
"""Labels are searched, and their regions gathered into blocks, in tiles of this size."""
FLAGS = ("saturated", "masked", "cut", "crowded")
VALUES = ("sum", "sum_std", "net", "net_std", "shared_std")


VolumeReader = Callable[[Box], list[np.ndarray]]
"""Gives one frame's data, restoration, std and labels in a box (z, y, x)."""


def tile_of(regions: Regions) -> np.ndarray:
    return regions.starts // TILE


@dataclass(frozen=True, eq=False)
class Labels:
    array: Any
    layout: Layout
    """With the axes of `array`, which has length 1 along any that it serves whole."""
    move: Move | None = None
    """From the grid of the channel that is measured to theirs, if that is another."""

    @classmethod
    def of(cls, labels: Any, image: Layout) -> "Labels":
        if hasattr(labels, "variable"):  # An xarray.
            labels = labels.data
        if not (hasattr(labels, "shape") and isinstance(getattr(labels, "dtype", None), np.dtype)):
            labels = np.asarray(labels)
        if labels.dtype.kind not in "iu":
            remedy = {
                "b": "Number the objects of a mask first, with skimage.measure.label(mask).",
                "f": "If they hold whole numbers, give labels.astype(int).",
            }.get(labels.dtype.kind, "Give an array, with 0 for the background.")
            raise TypeError(f"The labels are of type {labels.dtype}, not integers. {remedy}")
        shape = tuple(labels.shape)
        for dropped in ("TCS_", "CS_", "T_", ""):
            axes = "".join(axis for axis in image.axes if axis not in dropped)
            allowed = [(image.size(a),) if a in "ZYX" else (image.size(a), 1) for a in axes]
            if shape in product(*allowed):
                return cls(labels, Layout(axes, shape))
        frame = tuple(map(image.size, image.spatial))
        whole = f", or the image's, {image.shape}" if frame != image.shape else ""
        raise ValueError(
            f"The labels have the shape {shape}. Give them the shape of one frame, {frame} along "
            f"{image.spatial}{whole}."
        )

    def frame_for(self, frame: Frame) -> Frame:
        """Of the labels, for one of the image."""
        return {axis: index for axis, index in frame.items() if self.layout.size(axis) > 1}

    def read(self, frame: Frame, box: Box) -> np.ndarray:
        """As a volume. `box` is along z, y and x."""
        layout, move = self.layout, self.move
        if move is not None:
            source = move.source_of(box, shape := (1, *layout.frame_shape)[-3:])
            box = tuple(slice(s.start, min(s.stop, n)) for s, n in zip(box, shape, strict=True))
            moved = move.resampled(replace(self, move=None).read(frame, source), source, box, 0)
            return moved * ~move.is_beyond(box, shape)
        part = np.asarray(self.array[layout.index(frame, box[-len(layout.blurred) :])])
        return np.ascontiguousarray(as_volume(layout.to_working_order(part)))

    def regions(self, frame: Frame) -> Regions:
        """In the order of their labels."""
        shape = (1, *self.layout.frame_shape)[-3:]
        names, corners = [], [np.zeros((0, 2, 3), int)]
        for start in product(*map(range, (0, 0, 0), shape, TILE)):
            checkpoint("Finding the objects")
            tile = self.read(frame, tuple(map(slice, start, start + TILE)))
            inside = tile != 0
            found, numbers = np.unique(tile[inside], return_inverse=True)
            if found.size and found[0] < 0:
                raise ValueError(
                    f"The labels include {found[0]}. Give 0 for the background, and positive "
                    "numbers for the objects."
                )
            # Renumbered, since SciPy lists every number up to the largest.
            numbered = np.zeros(tile.shape, np.int32)
            numbered[inside] = numbers + 1
            boxes = [[(s.start, s.stop) for s in box] for box in ndimage.find_objects(numbered)]
            names.append(found)
            corners.append(np.array(boxes, int).reshape(-1, 3, 2).transpose(0, 2, 1) + start)
        labels, rows = np.unique(np.concatenate(names), return_inverse=True)
        starts, stops = np.full((len(labels), 3), max(shape)), np.zeros((len(labels), 3), int)
        np.minimum.at(starts, rows, np.concatenate(corners)[:, 0])
        np.maximum.at(stops, rows, np.concatenate(corners)[:, 1])
        return Regions(labels, starts, stops)


def measure(origin: Origin, image: Any, std: Any, labels: Any) -> Columns:
    """The table of `Result.measure`."""
    layout, restorer = origin.volumes, origin.restorer()
    labels, found = Labels.of(labels, layout), dict[tuple[FrameKey, Move | None], Regions]()

    def table_of(frame: Frame) -> Columns | None:
        own, move = labels.frame_for(frame), restorer.move_of(frame)
        moved = replace(labels, move=move and move.inverse)
        if (key := (key_of(own), move)) not in found:
            found[key] = moved.regions(own)
        if not len((regions := found[key]).labels):
            return None
        response = response_in(origin, restorer, frame)
        read = partial(_read, (origin.data, image, std), layout, moved, frame, response.fit)
        table = _in_frame(read, np.array((1, *layout.frame_shape)[-3:]), regions, response)
        if moved.move is not None:
            table["centroid"] = moved.move(table["centroid"])
        place = {"channel": channel_of(layout, frame, False), "time": frame.get("T", 0)}
        return table | {name: np.full(len(regions.labels), at) for name, at in place.items()}

    tables = in_turn(table_of, [frame for frame in layout.frames({}) if frame.get("S") != 3])
    return _assembled([table for table in tables if table], origin)


def response_in(origin: Origin, restorer: TileRestorer, frame: Frame) -> Response:
    """Of a whole volume. If it was restored plane by plane, its middle plane stands for all."""
    is_by_plane = origin.layout.blurred != origin.volumes.blurred
    middle = {"Z": origin.layout.size("Z") // 2} if is_by_plane else {}
    return Response.of(restorer.for_frame(frame | middle), origin.corner)


def flagged_pixels(data: np.ndarray, fit: ChannelFit) -> dict[str, np.ndarray]:
    """Masks, by the flag that they raise."""
    defects = find_defects(data, fit.pixel_noise).given(fit.tells_hot_pixels)
    nothing = np.zeros(data.shape, bool)
    unknown = nothing if defects.unknown is None else defects.unknown
    saturated = defects.masks.get("saturated", nothing)
    return {"saturated": saturated, "masked": unknown & ~saturated}


def joined_tables(tables: list[Columns]) -> Columns:
    return {name: np.concatenate([t[name] for t in tables]) for name in tables[0]} if tables else {}


def rows_of(table: Columns, rows: np.ndarray) -> Columns:
    return {name: column[rows] for name, column in table.items()}


def _read(
    arrays: tuple[Any, ...], layout: Layout, labels: Labels, frame: Frame, fit: ChannelFit, box: Box
) -> list[np.ndarray]:
    """A moved channel is measured on its raw pixels, so its result is moved back to them."""

    def read(array: Any, part: Box) -> np.ndarray:
        return as_volume(layout.read(array, frame, part[-len(layout.blurred) :]))

    volumes = [read(arrays[0], box)]
    for array, background in zip(arrays[1:], (fit.camera.background, 0), strict=True):
        if (move := labels.move) is None:
            volumes.append(read(array, box))
        else:
            source = move.source_of(box, (1, *layout.frame_shape)[-3:])
            volumes.append(
                move.with_light_kept(move.resampled(read(array, source), source, box), background)
            )
    return [*volumes, labels.read(labels.frame_for(frame), box)]


def _in_frame(
    read: VolumeReader, shape: np.ndarray, regions: Regions, response: Response
) -> Columns:
    halo = np.maximum(apertures.margin(response.widths), (0, *response.restorer.halo)[-3:])
    if is_periodic := response.restorer.is_periodic:
        halo = shape
    tiles = np.unique(tile_of(regions) * (not is_periodic), axis=0, return_inverse=True)[1]
    parts = []
    for tile in counted(range(tiles.max() + 1), "Reading"):
        some = regions[tiles.ravel() == tile]
        start = np.maximum(some.starts.min(axis=0) - halo, 0)
        box = tuple(map(slice, start, np.minimum(some.stops.max(axis=0) + halo, shape)))
        here = replace(response, corner=corner_of(box, response.corner))
        photometer = _photometer(read(box), here)
        for rows, patch in apertures.batches(some, response.widths, response.restorer.is_hazy):
            checkpoint("Measuring")
            part = photometer.measured(some[rows].moved(-start), patch)
            parts.append(part | {"centroid": part["centroid"] + start})
    table = joined_tables(parts)
    table = rows_of(table, table["label"].argsort())
    table["cut"] = (((regions.starts == 0) | (regions.stops == shape)) & (shape > 1)).any(axis=1)
    return _with_errors(table, response.scale_error)


def _photometer(volumes: list[np.ndarray], response: Response) -> Photometer:
    (data, image, std, numbers), fit = volumes, response.fit
    masks = flagged_pixels(data if len(data) > 1 else data[0], fit)
    flagged = {flag: as_volume(mask) for flag, mask in masks.items()}
    unknown = flagged["saturated"] | flagged["masked"]
    pilot = Pilot.of(without_tail(data, fit.tail), image, std, unknown, numbers, response)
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
    table = {name: column(name, np.int64) for name in ("label", "channel", "time", "area")}
    for number, axis in enumerate(origin.layout.spatial):
        table[f"centroid-{number}"] = centroids[:, "ZYX".index(axis)]
    return table | {n: column(n, float) for n in VALUES} | {n: column(n, bool) for n in FLAGS}
