"""Turn a result into layers that lie on their source."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.layers import Image

from napari_myopic.files.fit_file import estimates
from napari_myopic.pipeline.layout import Layout
from napari_myopic.pipeline.result import Result
from napari_myopic.widget.request import Request

ROLE = "napari_myopic_role"
"""The metadata key that marks a layer as one of ours."""
_PSF_GAP = 4


def is_output(layer: Any) -> bool:
    return ROLE in layer.metadata


def placement(source: Image, offset: Sequence[float] | None = None) -> dict[str, Any]:
    """The source's transform, copied, for a layer that starts `offset` of its pixels away."""
    affine, translate = source.affine.affine_matrix.copy(), np.array(source.translate)
    if offset is not None:
        moved = np.subtract(
            source.data_to_world(offset), source.data_to_world(np.zeros(source.ndim))
        )
        translate = translate + np.linalg.solve(affine[:-1, :-1], moved)
    return {
        "scale": np.array(source.scale),
        "translate": translate,
        "rotate": np.array(source.rotate),
        "shear": np.array(source.shear),
        "affine": affine,
        "units": source.units,
        "axis_labels": source.axis_labels,
    }


def _psf_image(request: Request, result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The PSF with the source's axes, repeated along those it lacks, and its sides' mask."""
    layout = Layout.of(request.data.shape, request.about.axes)
    psf, axes = result.psf, result._psf_axes
    if "C" in axes:
        letters, at = [axis for axis in "CS" if axis in layout.axes], axes.index("C")
        sides = [
            min(layout.size(axis), 3) if axis == "S" else layout.size(axis) for axis in letters
        ]
        psf = psf.reshape(*psf.shape[:at], *sides, *psf.shape[at + 1 :])
        axes = axes.replace("C", "".join(letters))
    psf = psf.astype(np.float32).transpose(
        [axes.index(axis) for axis in layout.axes if axis in axes]
    )
    psf = psf[tuple(slice(None) if axis in axes else None for axis in layout.axes)]
    shape = [
        n if a in axes else side
        for a, n, side in zip(layout.axes, psf.shape, layout.shape, strict=True)
    ]
    return np.broadcast_to(psf, shape), np.array([axis in axes for axis in layout.axes])


def _psf_layer(request: Request, result: Result, viewer: Any) -> tuple[np.ndarray, dict[str, Any]]:
    """Beside the image's top right corner, and as near as it fits to the plane being shown."""
    source, axes = request.layer, request.about.axes
    psf, is_own = _psf_image(request, result)
    offset = np.zeros(source.ndim)
    offset[axes.index("X")] = request.data.shape[axes.index("X")] + _PSF_GAP
    if "Z" in axes and is_own[z := axes.index("Z")]:
        # Within the stack, or the slider would gain planes and renumber the rest.
        planes, plane = request.data.shape[z], round(source.world_to_data(viewer.dims.point)[z])
        beyond = max(-(-(psf.shape[z] - planes) // 2), 0)
        psf = psf[(slice(None),) * z + (slice(beyond, psf.shape[z] - beyond),)]
        offset[z] = np.clip(plane - psf.shape[z] // 2, 0, planes - psf.shape[z])
    style = {"colormap": "magma", "gamma": 0.6, "contrast_limits": (0, float(result.psf.max()))}
    return psf, placement(source, offset.tolist()) | style


def _restored_style(source: Image, limits: tuple[float, float], is_overlay: bool) -> dict[str, Any]:
    # An additive source would shine through, so only a further channel of one image adds up.
    blending = "additive" if is_overlay else "translucent_no_depth"
    return {
        "colormap": source.colormap,
        "gamma": source.gamma,
        "contrast_limits": limits,
        "blending": blending,
    }


def layer_settings(
    request: Request,
    result: Result,
    limits: Sequence[tuple[float, float]],
    viewer: Any,
    is_overlay: bool,
) -> dict[str, tuple[Any, dict[str, Any]]]:
    """Data and keywords for each role, from the bottom of the layer list up."""
    source = request.layer
    metadata = {"fit": result.fit, "estimates": estimates(result.fit), "warnings": result.warnings}
    restored = _restored_style(source, limits[0], is_overlay)
    if request.region is not None:
        corner = [span.start for span in request.region[: source.ndim]]
        parts = {"preview": (result.image, placement(source, corner) | restored)}
    else:
        std = result.std[..., :3] if source.rgb else result.std
        doubt = {"colormap": "magma", "contrast_limits": (0, limits[1][1]), "visible": False}
        parts = {
            "PSF": _psf_layer(request, result, viewer),
            "restored": (result.image, placement(source) | restored),
            "std": (std, placement(source) | doubt),
        }
        if result._is_unchanged:
            parts["restored"][1]["name"] = f"{source.name} unchanged"
    return {
        role: (data, named(source, role, metadata) | settings)
        for role, (data, settings) in parts.items()
    }


def named(source: Image, role: str, metadata: dict[str, Any]) -> dict[str, Any]:
    return {
        "name": f"{source.name} {role}",
        "rgb": source.rgb,
        "metadata": {ROLE: role, **metadata},
    }


def show(viewer: Any, data: Any, settings: dict[str, Any], earlier: Image | None) -> Image:
    """Add a layer, or update `earlier` in place if it is still there and of the same kind."""
    if settings["rgb"]:
        settings = {key: value for key, value in settings.items() if key != "colormap"}
    if earlier is None or earlier not in viewer.layers or len(earlier.data.shape) != data.ndim:
        return viewer.add_image(data, multiscale=False, **settings)
    earlier.data = data
    for key in settings.keys() - {
        "name",
        "rgb",
        "colormap",
        "gamma",
        "blending",
        "visible",
        "contrast_limits",
    }:
        setattr(earlier, key, settings[key])
    earlier.contrast_limits = settings["contrast_limits"]
    earlier.visible = earlier.visible or settings.get("visible", True)
    return earlier


def is_wholly_in_view(layer: Image, viewer: Any) -> bool:
    """Whether the user has not zoomed in, so that making room for the PSF loses them nothing."""
    if viewer.dims.ndisplay == 3 or layer.multiscale:
        return False
    shown = [axis - (viewer.dims.ndim - layer.ndim) for axis in viewer.dims.displayed]
    seen = np.diff(layer.corner_pixels, axis=0)[0] + 1
    return all(axis >= 0 and seen[axis] >= layer.data.shape[axis] for axis in shown)


def bring_into_view(viewer: Any, shown: Sequence[Image]) -> None:
    """napari can fit the view to chosen layers only if they have all of the viewer's axes."""
    is_complete = all(layer.ndim == viewer.dims.ndim for layer in shown)
    viewer.fit_to_view(layers=shown if is_complete else None)
