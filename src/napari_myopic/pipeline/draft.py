"""A quick, rough restoration of what is in view, to look at while the real one is made.

It is "smooth", with one 2-D PSF that is fitted to those pixels alone.
"""

import math
from typing import Any

import numpy as np

from napari_myopic.layout import Layout
from napari_myopic.model.frequencies import Box, sides_of
from napari_myopic.options import Options
from napari_myopic.pipeline.run import run

_QUICK_PIXELS = 2**20
"""A run on so many takes about a second, unless it must fit a stack."""
_MOST_PIXELS, _MOST_PLANES = 2**21, 32
"""Of all channels together. A draft of so many takes under a second."""
_LEAST_SIDE = 96
"""Pixels. A narrower view shows too little of the blur."""


def is_worth_a_draft(layout: Layout) -> bool:
    return layout.size("Z") > 1 or math.prod(layout.shape) > _QUICK_PIXELS


def draft_box(view: Box, layout: Layout) -> Box:
    """Every channel of the `view`, cut about its middle to what is quick, and not too narrow."""
    sides = dict(zip(layout.axes, sides_of(view), strict=True))
    channels = len(layout.channels)
    for axis in sides.keys() & set("TZ"):
        sides[axis] = min(sides[axis], max(_MOST_PLANES // channels, 1))
    sides |= {axis: layout.size(axis) for axis in sides.keys() & set("CS")}
    shrink = min(_MOST_PIXELS / math.prod(sides.values()), 1) ** 0.5
    for axis in "YX":
        sides[axis] = min(max(int(shrink * sides[axis]), _LEAST_SIDE), layout.size(axis))
    box = []
    for span, side, length in zip(view, sides.values(), layout.shape, strict=True):
        start = min(max((span.start + span.stop - side) // 2, 0), length - side)
        box.append(slice(start, start + side))
    return tuple(box)


def draft_of(image: Any, options: Options, box: Box) -> np.ndarray | None:
    """None if that part cannot be restored. If the whole cannot either, its own run says why."""
    rough = Options(
        axes=options.axes, spacing=options.spacing, optics=options.optics, planewise=True
    )
    try:
        return run(np.asarray(image[box]), rough).image
    except (OSError, TypeError, ValueError):
        return None
