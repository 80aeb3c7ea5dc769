"""Where our layers lie and how they are marked; and what the canvas and the sliders show."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any
from weakref import WeakSet

import numpy as np
from napari.layers import Image, Shapes
from napari.utils.theme import get_theme

from napari_myopic.model.frequencies import Box

Layers = tuple[Image, ...]
ROLE = "napari_myopic_role"
"""The metadata key that marks a layer as one of ours."""
MEASURED, SAMPLES = "measured PSF", "samples"
COVERING, ADDING = "translucent_no_depth", "additive"
_PSF_GAP, _SMALLEST_PSF = 4, 15


def is_output(layer: Any) -> bool:
    return ROLE in layer.metadata


def placement(source: Image, offset: Sequence[float] | None = None) -> dict[str, Any]:
    """The source's transform, copied, for a layer that starts `offset` of its pixels away."""
    affine, translate = source.affine.affine_matrix.copy(), np.array(source.translate)
    if offset is not None:
        moved = np.subtract(source.data_to_world(offset), source.data_to_world([0] * source.ndim))
        translate = translate + np.linalg.solve(affine[:-1, :-1], moved)
    copied = {name: np.array(getattr(source, name)) for name in ("scale", "rotate", "shear")}
    names = {"units": source.units, "axis_labels": source.axis_labels}
    return copied | {"translate": translate, "affine": affine} | names


def moves_of(layer: Any) -> list[Any]:
    """The events that tell of a change to its transform."""
    return [
        getattr(layer.events, n)
        for n in ("scale", "translate", "rotate", "shear", "affine", "units")
    ]


def lie_together(layers: Sequence[Image]) -> bool:
    first, *others = map(placement, layers)
    return all(np.array_equal(first[name], other[name]) for other in others for name in first)


def beside(
    viewer: Any, source: Image, axes: str, psf: np.ndarray, psf_axes: str, share: int
) -> tuple[np.ndarray, dict[str, Any]]:
    """The middle of a PSF, and its place to the right of the image, below any others there.

    `psf` has the source's `axes`, and length 1 along those that are not among its `psf_axes`. It is
    one of `share` that are to fit beside the image.
    """
    shape = dict(zip(axes, finest(source).shape, strict=True))
    side = max(min(shape["Y"] // share - _PSF_GAP, shape["X"] // 6), _SMALLEST_PSF)
    # Within the stack, or the slider would gain planes and renumber the rest.
    room = {"Z": shape.get("Z", 1), "Y": side, "X": side}
    cuts = [max(-(-(n - room.get(a, n)) // 2), 0) for a, n in zip(axes, psf.shape, strict=True)]
    psf = psf[tuple(slice(cut, n - cut) for cut, n in zip(cuts, psf.shape, strict=True))]
    sides = [n if a in psf_axes else shape[a] for a, n in zip(axes, psf.shape, strict=True)]
    offset = np.zeros(source.ndim)
    offset[axes.index("X")] = shape["X"] + _PSF_GAP
    offset[axes.index("Y")] = _first_free_row(viewer, source, axes)
    if "Z" in psf_axes:
        z = axes.index("Z")
        plane = round(source.world_to_data(viewer.dims.point)[z])
        offset[z] = np.clip(plane - sides[z] // 2, 0, shape["Z"] - sides[z])
    # A covering layer can cut a box out of the 3-D view, but nothing shows if added to white.
    is_white = min(get_theme(viewer.theme).canvas.as_rgb_tuple()[:3]) > 127
    blending = COVERING if is_white else ADDING
    style = {"gamma": 0.6, "contrast_limits": (0, float(psf.max())), "blending": blending}
    data = np.broadcast_to(psf.astype(np.float32), sides)
    return data, placement(source, offset.tolist()) | style


def _first_free_row(viewer: Any, source: Image, axes: str) -> float:
    psfs = (x for x in viewer.layers if x.metadata.get(ROLE) in ("PSF", MEASURED) and x.visible)
    ends = (x.data_to_world(x.data.shape[: x.ndim]) for x in psfs if x.ndim == source.ndim)
    rows = [source.world_to_data(end)[axes.index("Y")] for end in ends]
    return max(round(max(rows)) + _PSF_GAP, 0) if rows else 0


def show_layer(
    viewer: Any, data: Any, settings: dict[str, Any], earlier: Image | None = None
) -> Image:
    """Add a layer, or update `earlier` in place if it is still there and of the same kind."""
    settings = dict(settings)
    span = settings.pop("span", ())
    if settings.get("rgb"):
        settings.pop("colormap", None)
    if earlier is None or earlier not in viewer.layers or len(earlier.data.shape) != data.ndim:
        layer = viewer.add_image(data, multiscale=False, **{"rgb": False} | settings)
    else:
        layer, earlier.data = earlier, data
        for key in settings.keys() - {"rgb", "colormap", "gamma", "blending", "contrast_limits"}:
            setattr(layer, key, settings[key])
        layer.contrast_limits = settings["contrast_limits"]
    ends = [*span, *settings["contrast_limits"]]
    layer.contrast_limits_range = min(ends), max(ends)
    return layer


def make_canvas_current(viewer: Any) -> None:
    """When a layer goes, napari sends its waiting OpenGL commands to whichever context is current.
    If that is not the canvas's, they are lost, and the next draw can crash."""
    with suppress(AttributeError, RuntimeError):  # No window, another napari, or a closed canvas.
        viewer.window._qt_viewer.canvas.native.makeCurrent()  # noqa: SLF001


def is_wholly_in_view(layer: Image, viewer: Any) -> bool:
    """Whether the user has not zoomed in, so that making room for the PSF loses them nothing."""
    if viewer.dims.ndisplay == 3 or layer.multiscale:
        return False
    shown = [axis - (viewer.dims.ndim - layer.ndim) for axis in viewer.dims.displayed]
    seen = np.diff(layer.corner_pixels, axis=0)[0] + 1
    return all(axis >= 0 and seen[axis] >= 0.95 * layer.data.shape[axis] for axis in shown)


def bring_into_view(viewer: Any, shown: Sequence[Image]) -> None:
    """napari can fit the view to chosen layers only if they have all of the viewer's axes."""
    shown = [layer for layer in shown if layer in viewer.layers]
    is_complete = all(layer.ndim == viewer.dims.ndim for layer in shown)
    viewer.fit_to_view(layers=shown if is_complete else None)


def visible_region(layer: Image, viewer: Any) -> Box:
    """What the canvas shows of `layer`, at the sliders' positions."""
    shown = [axis - (viewer.dims.ndim - layer.ndim) for axis in viewer.dims.displayed]
    factors = layer.downsample_factors[layer.data_level]
    corners = (layer.corner_pixels + np.array([[0], [1]])) * factors
    point = np.round(layer.world_to_data(viewer.dims.point)).astype(int)
    region = []
    for axis, side in enumerate(finest(layer).shape):
        start, stop = 0, side
        if axis < layer.ndim and axis not in shown:
            start = int(np.clip(point[axis], 0, side - 1))
            stop = start + 1
        elif axis < layer.ndim and len(shown) == 2:
            start, stop = int(max(corners[0, axis], 0)), int(min(corners[1, axis], side))
            if stop - start < min(2, side):
                raise ValueError("The image is out of view. Pan to the part that you want.")
        region.append(slice(start, stop))
    return tuple(region)


def finest(layer: Image) -> Any:
    return layer.data[0] if getattr(layer, "multiscale", False) else layer.data


_set_aside: WeakSet[Any] = WeakSet()


def set_aside(layer: Any) -> None:
    """Hide it. Until it is shown again, the sliders go by the other layers."""
    layer.visible = False
    _set_aside.add(layer)


def fit_sliders(viewer: Any) -> None:
    """napari sets them by all the layers at each change, so this must follow every one."""
    if not any(layer in _set_aside for layer in viewer.layers):
        return
    counted = [x for x in viewer.layers if x.visible or not (x in _set_aside or is_output(x))]
    if counted and max(layer.ndim for layer in counted) == viewer.dims.ndim:
        extent = viewer.layers.get_extent(counted)
        ranges = tuple(zip(*extent.world, extent.step, strict=True))
        if ranges != tuple(map(tuple, viewer.dims.range)):
            viewer.dims.range = ranges


def shapes_on(viewer: Any, image: Image, role: str, name: str, colour: str) -> Shapes:
    """Our layer of this `role`, on the image's grid: on top, selected and ready to be drawn in."""
    viewer.dims.ndisplay = 2
    own = (x for x in viewer.layers if x.metadata.get(ROLE) == role and x.ndim == image.ndim)
    look = {"name": name, "edge_color": colour, "face_color": "transparent", **placement(image)}
    shapes = next(own, None) or viewer.add_shapes(ndim=image.ndim, metadata={ROLE: role}, **look)
    viewer.layers.move(viewer.layers.index(shapes), len(viewer.layers))
    viewer.layers.selection.active, shapes.visible = shapes, True
    return shapes
