"""A linear filter for a PSF that changes with depth: one for each layer, blended along z."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from napari_myopic.restore.block import Block
from napari_myopic.restore.restorer import Restorer

R = TypeVar("R", bound=Restorer)


def blended(
    restorer: R,
    block: Block,
    work: Callable[[R, Block], Sequence[np.ndarray]],
    whole: bool = False,
) -> list[np.ndarray]:
    """`work` gives arrays over a block's core. Each layer is given only the planes near those that
    it has a share in, or else the `whole` block."""
    core, depth = block.core[0], len(block.values)
    planes, totals = np.arange(depth)[core], list[np.ndarray]()
    shares = restorer.fit.shares(block.first_plane + planes)
    for layer, share in zip(restorer.layers, shares, strict=True):
        if not (own := np.flatnonzero(share)).size:
            continue
        first, last, halo = (
            planes[own[0]],
            planes[own[-1]] + 1,
            depth if whole else restorer.halo[0],
        )
        start = max(first - halo, 0)
        part = block.planes(slice(start, last + halo))
        part = replace(part, core=(slice(first - start, last - start), *block.core[1:]))
        arrays = work(layer, part)
        totals = totals or [np.zeros((len(planes), *a.shape[1:]), np.float32) for a in arrays]
        for total, array in zip(totals, arrays, strict=True):
            total[own[0] : own[-1] + 1] += share[own, None, None] * array
    return totals
