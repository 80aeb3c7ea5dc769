"""What comes back when there is nothing to restore: the data, with the noise as their std."""

from collections import Counter

import numpy as np

from napari_myopic.inference.channel_fit import ChannelFit
from napari_myopic.inference.survey.defects import Defects
from napari_myopic.inference.survey.filling import roughly_filled
from napari_myopic.model.frequencies import Box
from napari_myopic.restore.block import Restored
from napari_myopic.restore.tally import Tally

MASKED_STD_FACTOR = 2.0
"""A masked pixel might hide a real point of light, which no model of its neighbours foresees. A
convention, to flag it: see docs/restoration.md."""


def unchanged(data: np.ndarray, core: Box, defects: Defects, fit: ChannelFit) -> Restored:
    camera, missing = fit.camera, ~np.isfinite(data)
    if missing.all():
        data = np.full_like(data, camera.background)
    elif missing.any():
        data = roughly_filled(data, missing)
    image, missing = data[core].copy(), missing[core]
    std = np.sqrt(camera.variance(image.astype(float) - camera.background)).astype(np.float32)
    std[missing] = MASKED_STD_FACTOR * max(std.max(), image.std(dtype=float))
    counts = {"missing": int(missing.sum()), "blank": image.size * (not fit.unchanged)}
    if "saturated" in defects.masks:
        clipped = defects.masks["saturated"][core]
        std[clipped] = MASKED_STD_FACTOR * max(std.max(), image.std(dtype=float))
        counts["clipped"] = int(clipped.sum())
    return Restored(image, std, Tally(Counter(counts)))
