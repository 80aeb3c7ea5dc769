"""Which alignment of the colours a run uses, whether it suits the image, and what to say of it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from napari_myopic.beads.registration import alignment_from
from napari_myopic.findings import Finding
from napari_myopic.layout import Layout, as_array, spacing_by_axis
from napari_myopic.model.alignment import Alignment, Move
from napari_myopic.model.frequencies import whole_of
from napari_myopic.options import Options

_MATTERS = 0.25
"""Pixels."""


def alignment_for(layout: Layout, options: Options) -> Alignment | None:
    """That of `align`, or else that of the fit."""
    given, sizes = options.align, spacing_by_axis(options.spacing, layout.spatial)
    if given is None and options.fit is not None:
        given = options.fit.alignment
    if given is None or given is False:
        return None
    if len(layout.channels) < 2:
        raise ValueError(
            "The image has one channel, so it has no colours to align. Check its axes."
        )
    if not isinstance(given, Alignment):
        given = of_beads(*_like(given, layout), sizes)
    if len(given.channels) != len(layout.channels):
        raise ValueError(
            f"The beads have {len(given.channels)} channels, and the image has "
            f"{len(layout.channels)}. Give beads with its channels, or leave the alignment out."
        )
    for axis, theirs in zip("ZYX", given.sizes, strict=True):
        if (
            theirs
            and axis in layout.blurred
            and not np.isclose(sizes.get(axis, theirs), theirs, 0.01)
        ):
            raise ValueError(
                f"The beads' pixel size along {axis.lower()} is {1000 * theirs:.4g} nm, and the "
                f"image's is {1000 * sizes[axis]:.4g} nm. Give beads that were taken with the "
                "image's settings, or leave the alignment out."
            )
    return given


def _like(beads: Any, image: Layout) -> tuple[Any, Layout]:
    """An array has the image's axes, with or without its time."""
    if isinstance(beads, bool | str) or hasattr(beads, "__fspath__"):
        raise TypeError(f"align is {beads!r}. Give an array of multicolour beads, a fit, or False.")
    beads = as_array(beads)
    for axes in (image.axes, image.axes.replace("T", "")):
        if len(axes) == len(beads.shape):
            layout = Layout.of(beads.shape, axes)
            if len(layout.channels) == len(image.channels):
                return beads, layout
    raise ValueError(
        f"The beads have the shape {beads.shape}. Give them the image's axes, {image.axes}, and "
        f"its {len(image.channels)} channels."
    )


def of_beads(beads: Any, layout: Layout, sizes: Mapping[str, float]) -> Alignment:
    """At their first time point."""
    whole = whole_of(layout.frame_shape)
    found = alignment_from([layout.read(beads, channel, whole) for channel in layout.channels])
    return replace(found, sizes=tuple(sizes.get(a) if a in layout.blurred else None for a in "ZYX"))


def moves_for(alignment: Alignment | None, layout: Layout) -> tuple[Move | None, ...]:
    """For each channel. Planes that are restored one by one are too far apart to be blended."""
    return alignment.moves(tuple(map(layout.size, "ZYX")), layout.planewise) if alignment else ()


def about_the_alignment(alignment: Alignment, layout: Layout, options: Options) -> list[Finding]:
    sizes, is_stack = spacing_by_axis(options.spacing, layout.spatial), layout.size("Z") > 1
    found = [
        Finding("aligned", shift_in_words(alignment, number, sizes, is_stack), number)
        for number in range(1, len(alignment.channels))
    ]
    if is_stack and not alignment.has_depth:
        found.append(Finding("depth_not_aligned"))
    # How far the middle of a crop may lie from that of the beads' frame.
    slack = abs(np.subtract(alignment.frame, layout.frame_shape[-2:])) / 2
    errors = [abs(np.reshape(each.distortion, (2, 2))) @ slack for each in alignment.channels]
    if (worst := float(np.linalg.norm(errors, axis=1).max())) > _MATTERS:
        found.append(Finding("crop_not_placed", {"pixels": worst}))
    return found


def shift_in_words(
    alignment: Alignment, channel: int, sizes: Mapping[str, float], is_stack: bool
) -> dict[str, Any]:
    """The details of the finding "aligned"."""
    own, has_depth = alignment.channels[channel], is_stack and alignment.has_depth
    known = dict(zip("ZYX", alignment.sizes, strict=True)) | dict(sizes)

    def length(pixels: float, axis: str) -> str:
        size, unit = known[axis], "planes" if axis == "Z" else "pixels"
        return f"{1000 * pixels * size:.0f} nm" if size else f"{pixels:.2f} {unit}"

    along = dict(zip("ZYX", own.shift, strict=True))
    shifts = [f"{axis.lower()} {length(along[axis], axis)}" for axis in "XYZ"[: 2 + has_depth]]
    a, b, c, d = own.distortion
    terms = {
        "magnification {:+.2%}": (a + d) / 2,
        "rotation {:+.2f}°": np.degrees(c - b) / 2,
        "shear {:.2%}": np.hypot(a - d, b + c) / 2,
    }
    shifts += [words.format(value) for words, value in terms.items() if abs(value) > 1e-9]
    left = f"{length(own.left[1], 'X')} in the plane"
    left += f" and {length(own.left[0], 'Z')} along z" if has_depth else ""
    return {"shift": ", ".join(shifts), "count": own.beads, "left": left}
