"""From a Labels, Shapes or Points layer to a label image on an image layer's grid."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from napari.layers import Image, Labels, Points, Shapes
from scipy import ndimage

from napari_myopic.widget.layers.placing import ADDING, finest
from napari_myopic.widget.layers.results import run_behind
from napari_myopic.widget.state.request import Request, Run

RegionLayer: TypeAlias = Labels | Shapes | Points
_RINGS = "napari_myopic_rings"
"""The metadata key that marks points whose numbers we keep up, and holds their colour."""


@dataclass(frozen=True, eq=False)
class Grid:
    """An image's pixels, where a layer now shows them."""

    layer: Image
    axes: str
    """Of the layer, without any for RGB."""
    shape: tuple[int, ...]
    sizes: Mapping[str, float]
    """In micrometres, along those axes for which they are known."""
    corner: Any = 0
    """The image's pixel at which the layer starts, if it shows only a region."""

    @classmethod
    def of(cls, request: Request) -> "Grid":
        axes = request.layer_axes.replace("S", "")
        shape = tuple(request.data.shape[request.is_stacked :][: len(axes)])
        return cls(request.layers[0], axes, shape, request.about.sizes)

    @classmethod
    def of_result(cls, run: Run, number: int) -> "Grid":
        """Each channel has its own, since the user may have moved it."""
        corner = np.array(run.request.corner or 0)
        return replace(cls.of(run.request), layer=run.restored[number], corner=corner)

    @classmethod
    def of_channel(cls, run: Run, channel: int) -> "Grid":
        """Of the layer that shows it, which may show others too."""
        return cls.of_result(run, channel if run.request.is_stacked else 0)

    @property
    def is_calibrated(self) -> bool:
        return all(axis in self.sizes for axis in self.axes if axis in "ZYX")

    def step(self, axis: str) -> float:
        """In the unit of a radius: nm, or pixels if the grid is not calibrated."""
        return 1000 * self.sizes[axis] if self.is_calibrated else 1

    def places_of(self, layer: Any, places: np.ndarray) -> np.ndarray:
        """From rows of another layer's coordinates, over the last axes that both have."""
        matrix, offset = mapping(layer, self, count := min(layer.ndim, len(self.axes)))
        return np.asarray(places, float)[:, -count:] @ matrix.T + offset


def least_radius(run: Run) -> float:
    """That holds a restored point along every axis: half the PSF's width, and one pixel, since a
    mark is seldom exactly on its point. Rounded up to two digits."""
    grid, radius = Grid.of(run.request), 0.0
    for channel in run.result.fit.first_time:
        steps = [grid.step(axis) for axis in "ZYX"[-channel.grid.ndim :]]
        widths = 0 if channel.unchanged else channel.widths
        radius = max(radius, *np.multiply(steps, widths / 2 + 1))
    digit = 10.0 ** (math.floor(math.log10(radius)) - 1)
    return round(math.ceil(radius / digit) * digit, 1)


def label_image(regions: RegionLayer, grid: Grid, radius: float) -> Callable[[], np.ndarray]:
    """Reads the layer now, and returns the work that can wait for another thread. Its labels have
    the grid's axes but for the channels', which all share them. A point's or a shape's label is
    its place in the layer, from 1. `radius` is in nm, or in pixels on an uncalibrated grid."""
    count = min(regions.ndim, len(grid.axes))
    axes, shape = grid.axes[-count:], grid.shape[-count:]
    if not {"Y", "X"} <= set(axes):
        raise ValueError(f"{regions.name} has too few dimensions. Draw it anew on the image.")
    matrix, offset = mapping(regions, grid, count)
    if isinstance(regions, Labels):
        data, frame = finest(regions), _without(grid.shape, grid.axes, "CT")
        # Labels that were added without the image's scale go by their pixels.
        is_plain = np.allclose(regions.data_to_world(np.ones(regions.ndim)), 1)
        is_plain = is_plain and (regions.ndim != len(grid.axes) or set(grid.layer.scale) != {1})
        if data.shape == frame and (is_plain or "C" in axes):
            return lambda: data
        if regions.ndim > count:
            raise ValueError(
                f"{regions.name} has {regions.ndim} dimensions, and the image has {count}. Use "
                "labels with the image's shape."
            )
        if is_plain and data.shape == shape:
            matrix, offset = np.eye(count), np.zeros(count)
        return lambda: _spread(_resampled(data, shape, matrix, offset), axes, grid)
    if isinstance(regions, Shapes):
        outlines = [vertices[:, -count:] @ matrix.T + offset for vertices in regions.data]
        drawn = _filled(outlines, regions.shape_type, shape)
        return lambda: _spread(drawn, axes, grid, are_shapes=True)
    places = np.array(regions.data[:, -count:]) @ matrix.T + offset
    steps = [grid.step(axis) for axis in axes if axis in "ZYX"]
    reach = np.zeros(count)
    reach[[axis in "ZYX" for axis in axes]] = radius / np.array(steps)
    return lambda: _spread(_balls(places, reach, shape), axes, grid)


def mapping(regions: Any, grid: Grid, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and offset from the regions' coordinates to the grid's, over the last axes."""
    image = grid.layer
    units = zip(regions.units[-count:], image.units[-count:], strict=True)
    factors = [(1 * a).to(b).magnitude if a.is_compatible_with(b) else 1 for a, b in units]

    def on_the_grid(place: np.ndarray) -> np.ndarray:
        world = np.array(regions.data_to_world(np.pad(place, (regions.ndim - count, 0))))
        world = np.pad(world[-count:] * factors, (image.ndim - count, 0))
        return (np.array(image.world_to_data(world)) + grid.corner)[-count:]

    offset = on_the_grid(np.zeros(count))
    return np.array([on_the_grid(step) - offset for step in np.eye(count)]).T, offset


def _resampled(
    labels: Any, shape: tuple[int, ...], matrix: np.ndarray, offset: np.ndarray
) -> np.ndarray:
    is_same = np.allclose(matrix, np.eye(len(shape))) and np.allclose(offset, 0, atol=1e-3)
    if is_same and labels.shape == shape:
        return labels
    back = np.linalg.inv(matrix)
    labels, start = np.asarray(labels), -back @ offset
    return ndimage.affine_transform(labels, back, start, shape, order=0, mode="grid-constant")


def _filled(outlines: list[np.ndarray], kinds: list[str], shape: tuple[int, ...]) -> np.ndarray:
    """Each shape in the plane in which it was drawn."""
    labels, planes = np.zeros(shape, np.int32), dict[tuple[int, ...], list[int]]()
    for number, outline in enumerate(outlines):
        leading = outline[:, :-2].round().astype(int)
        if np.ptp(leading, axis=0).any():
            raise ValueError(f"Shape {number + 1} crosses several planes. Draw each in one plane.")
        is_in_a_plane = ((leading[0] >= 0) & (leading[0] < shape[:-2])).all()
        low, high = outline[:, -2:].min(axis=0), outline[:, -2:].max(axis=0)
        if is_in_a_plane and (high > -1).all() and (low < shape[-2:]).all():
            planes.setdefault(tuple(leading[0]), []).append(number)
    for plane, numbers in planes.items():
        # napari moves what lies beyond its canvas onto the edge, so the canvas must hold it all.
        corners = np.vstack([(0, 0), shape[-2:], *(outlines[n][:, -2:] for n in numbers)])
        start = np.floor(corners.min(axis=0)).astype(int) - 1
        in_plane = [outlines[n][:, -2:] - start for n in numbers]
        flat = Shapes(in_plane, shape_type=[kinds[n] for n in numbers])
        drawn = flat.to_labels(np.ceil(corners.max(axis=0)).astype(int) + 2 - start)
        frame = tuple(map(slice, -start, shape[-2:] - start))
        labels[plane] = np.r_[0, np.add(numbers, 1)][drawn[frame]]
    return labels


def _balls(places: np.ndarray, reach: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Where they overlap, the nearer point gets the pixel. `reach` is 0 along time and channels."""
    labels, weights = np.zeros(shape, np.int32), (reach > 0) / np.maximum(reach, 1e-9)
    for number, place in enumerate(places, 1):
        nearest = np.round(place).astype(int)
        if ((nearest < 0) | (nearest >= shape)).any():
            continue
        low, high = np.maximum(nearest - np.ceil(reach), 0), nearest + np.ceil(reach) + 1
        box = tuple(map(slice, low.astype(int), np.minimum(high, shape).astype(int)))
        pixels, owners = np.moveaxis(np.mgrid[box], 0, -1), labels[box]
        own = np.linalg.norm((pixels - place) * weights, axis=-1)
        other = np.linalg.norm((pixels - places[owners - 1]) * weights, axis=-1)
        is_inside = (own <= 1 + 1e-6) | (pixels == nearest).all(axis=-1)
        owners[is_inside & ((owners == 0) | (own < other))] = number
    return labels


def _spread(labels: Any, axes: str, grid: Grid, are_shapes: bool = False) -> np.ndarray:
    """Regions that lack an axis show all along it, and those of any channel serve all."""
    if "C" in axes:
        labels, axes = labels.max(axis=axes.index("C")), axes.replace("C", "")
    if axes.startswith("T") and isinstance(labels, np.ndarray):
        labels = _for_every_frame(labels, are_shapes)
    shape = _without(grid.shape, grid.axes, "C" if "T" in axes else "CT")
    return labels if labels.shape == shape else np.broadcast_to(labels, shape)


def _for_every_frame(labels: np.ndarray, are_shapes: bool) -> np.ndarray:
    """Marks that are all on one frame serve every frame. So do shapes on several, unless they
    overlap, as those do that follow an object."""
    marked = labels[labels.reshape(len(labels), -1).any(axis=1)]
    is_still = len(marked) == 1 or (are_shapes and np.count_nonzero(marked, axis=0).max() == 1)
    return marked.max(axis=0, keepdims=True) if is_still else labels


def numbered_blobs(regions: RegionLayer) -> np.ndarray | None:
    """Of a mask that has one value and several separate blobs."""
    if not isinstance(regions, Labels) or not isinstance(mask := finest(regions), np.ndarray):
        return None
    values = mask[mask != 0]
    if not values.size or (values != values[0]).any():
        return None
    numbered, count = ndimage.label(mask, np.ones((3,) * mask.ndim))
    return numbered if count > 1 else None


def _without(shape: tuple[int, ...], axes: str, dropped: str) -> tuple[int, ...]:
    return tuple(side for axis, side in zip(axes, shape, strict=True) if axis not in dropped)


def covered_parts(run: Run, viewer: Any) -> list[np.ndarray]:
    """The parts of a result that other images hide, each as its first and last (y, x)."""
    listed, grid, parts = list(viewer.layers), Grid.of_result(run, 0), []
    top = max((listed.index(x) for x in run.restored if x in listed), default=len(listed))
    for layer in listed[top + 1 :]:
        is_opaque = layer.visible and layer.opacity == 1 and layer.blending != ADDING
        if isinstance(layer, Image) and is_opaque and _is_other_image(layer, run):
            ends = [np.zeros(layer.ndim), np.subtract(finest(layer).shape[: layer.ndim], 1)]
            parts.append(np.sort(grid.places_of(layer, np.array(ends))[:, -2:], axis=0))
    return parts


def _is_other_image(layer: Image, run: Run) -> bool:
    """Another result of the same data is not: the marks are meant for both."""
    other = run_behind(layer)
    return (
        other is not None
        and not other.is_preview
        and not set(other.request.layers) & set(run.request.layers)
    )


def show_as_rings(points: Points, diameter: float | None = None, colour: str = "#ffd23f") -> None:
    """Numbered as in the table. `diameter` is in the layer's own pixels."""
    selected, colour = set(points.selected_data), points.metadata.setdefault(_RINGS, colour)
    points.selected_data = set()
    if diameter is not None:
        look = {"face_color": "transparent", "border_color": colour, "border_width": 0.08}
        for name, value in (look | {"size": diameter}).items():
            setattr(points, f"current_{name}", value)
            if len(points.data):
                setattr(points, name, value)
    numbers = {"array": [str(n + 1) for n in range(len(points.data))], "default": ""}
    points.text = {"string": numbers, "color": colour, "size": 8, "anchor": "upper_left"}
    points.selected_data = selected


def has_rings(layer: Any) -> bool:
    return _RINGS in layer.metadata


def has_napari_look(points: Points) -> bool:
    """Opaque white discs without text, which hide what they mark."""
    return bool(np.all(points.face_color == 1)) and not any(np.ravel(points.text.values))
