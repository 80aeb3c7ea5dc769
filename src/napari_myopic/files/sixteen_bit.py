"""Store floats as 16-bit integers, with nothing wrapped or clipped."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from napari_myopic.files.image_file import ImageFile
from napari_myopic.files.saving import in_pieces, store
from napari_myopic.runtime.progress import checkpoint

_LARGEST = 2**16 - 1


@dataclass(frozen=True)
class Scaling:
    """intensity = offset + scale * stored"""

    scale: float
    offset: float

    @classmethod
    def holding(cls, low: float, high: float, noise: float) -> "Scaling":
        """The camera's own counts, where they are enough and no coarser than the noise. Otherwise a
        power of two, which loses no digit on the way back."""
        offset = 0 if low >= 0 else low
        scale = 2.0 ** math.ceil(math.log2(max(high - offset, 1e-30) / (_LARGEST - 1)))
        scale = max(scale, 1.0) if noise >= 1 else scale
        return cls(scale, scale * math.floor(offset / scale))

    @property
    def sentence(self) -> str:
        return f"In the 16-bit image, intensity = {self.offset:.10g} + {self.scale:.10g} x value."

    def stored(self, values: np.ndarray) -> np.ndarray:
        return np.round((values.astype(float) - self.offset) / self.scale).astype(np.uint16)


def store_as_16_bit(path: Path, image: ImageFile, kind: str, noise: float) -> Scaling:
    """One scaling serves every channel and time, so that they stay comparable."""
    pieces, ends = in_pieces(image), []
    for index in np.ndindex(pieces.numblocks):
        checkpoint("Scaling to 16 bits")
        values = pieces.blocks[index].compute(scheduler="synchronous")
        ends += [float(values.min()), float(values.max())]
    if not np.isfinite(ends).all():
        raise ValueError("The image holds NaN or infinite values, which 16 bits cannot. Use 32.")
    scaling = Scaling.holding(min(ends), max(ends), noise)
    whole = pieces.map_blocks(scaling.stored, dtype=np.uint16, meta=np.empty(0, np.uint16))
    store([path], [replace(image, data=whole)], kind, scaling.sentence)
    return scaling
