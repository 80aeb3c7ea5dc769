"""From the beads or the kernel that a user gives, to a kernel on the image's own grid."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_myopic.beads.cleaning import prepare
from napari_myopic.beads.distilling import distil
from napari_myopic.findings import Finding
from napari_myopic.model.priors import is_number
from napari_myopic.model.psf.base import Field
from napari_myopic.model.psf.measured import KernelPSF, MeasuredPSF
from napari_myopic.pipeline.layout import Layout, spacing_by_axis


def split_by_channel(psf: Any, layout: Layout) -> Any:
    """A list, if `psf` has an axis for the channels: the first, or where the image has it."""
    if isinstance(psf, list | tuple):
        is_nested_numbers = all(isinstance(row, list | tuple) or np.ndim(row) == 1 for row in psf)
        psf = np.asarray(psf) if is_nested_numbers or all(map(is_number, psf)) else psf
    image = psf.image if isinstance(psf, MeasuredPSF) else psf
    shape, count = getattr(image, "shape", ()), len(layout.channels)
    if not layout.channels[0] or len(shape) != len(layout.spatial) + 1:
        return psf
    order = [axis for axis in layout.axes if axis in "CSZYX"]
    own = next(number for number, axis in enumerate(order) if axis in "CS")
    axis = next((n for n in (0, own) if shape[n] == count), None)
    if axis is None:
        raise ValueError(
            f"The PSF has {len(shape)} dimensions (shape {shape}), but none for the image's "
            f"{count} channel(s). Give one PSF for all, or one for each."
        )
    parts = list(np.moveaxis(np.asarray(image), axis, 0))
    return [replace(psf, image=part) for part in parts] if isinstance(psf, MeasuredPSF) else parts


def measured_kernel(psf: Any, layout: Layout, grid: Field) -> tuple[KernelPSF, list[Finding]]:
    given = psf if isinstance(psf, MeasuredPSF) else MeasuredPSF(psf)
    axes = "".join(axis for axis in layout.spatial if axis in layout.blurred)
    bead = _in_working_order(given.image, layout, axes)
    own = spacing_by_axis(given.spacing, axes, "The PSF's spacing")
    sizes = tuple(own[axis] for axis in layout.blurred) if own else None
    sizes = sizes or (grid.spacing if grid.calibrated else None)
    diameter = diameter_in_pixels(given.bead_diameter, sizes)
    distilled = distil(bead, sizes)
    zoom = np.divide(sizes, grid.spacing) if sizes and grid.calibrated else np.ones(grid.ndim)
    kernel, notes = prepare(distilled.image, zoom, grid.shape, diameter)
    assumed = [Finding("psf_size_assumed")] * bool(own and not grid.calibrated)
    return kernel, [*distilled.findings, *notes, *assumed]


def diameter_in_pixels(
    diameter: float | None, sizes: tuple[float, ...] | None
) -> np.ndarray | None:
    if diameter is not None and sizes is None:
        raise ValueError(
            "The beads' diameter cannot be used while the pixel size is unknown. Give that too."
        )
    return None if diameter is None or sizes is None else diameter / np.array(sizes)


def _in_working_order(image: Any, layout: Layout, axes: str) -> np.ndarray:
    bead = np.asarray(image)
    if bead.dtype.kind not in "iufbc":
        raise TypeError(f"psf must be None, a PSF model or an image of a bead, not {image!r}.")
    if bead.ndim == len(layout.spatial) > len(axes) and bead.shape[layout.spatial.index("Z")] == 1:
        bead = bead.squeeze(layout.spatial.index("Z"))
    if bead.ndim != len(axes):
        remedy = (
            "restore plane by plane"
            if bead.ndim == 2
            else "its plane of best focus, or check the axes"
        )
        raise ValueError(
            f"The PSF has {bead.ndim} dimensions, but the image is deconvolved in {len(axes)} "
            f"({axes}). Give a {len(axes)}-D PSF, or {remedy}."
        )
    return layout.to_working_order(bead)
