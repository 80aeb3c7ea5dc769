"""The measurement's constants that were found by trial. Each docstring starts with the unit."""

from typing import Final

GAP: Final[float] = 0.5
"""PSF widths. So near to any region, a pixel is not background."""
RING: Final[float] = 1.5
"""PSF widths. How far from a region its background is taken."""
FEWEST_IN_RING: Final[int] = 8
"""Pixels. With fewer, a region has no background of its own."""
LUCY_STEPS: Final[int] = 3
"""Richardson-Lucy steps that clear a linear filter's rings out of the background."""
LUCY_OFFSET: Final[float] = 0.3
"""Noise stds. Added to the data and their prediction, so that their ratio is tame in the dark."""
ERROR_WINDOW: Final[float] = 0.2
"""PSF widths. No pixel is taken to be wrong by more than the light within this sigma."""
CROSSTALK_ERROR: Final[float] = 0.15
"""Relative error of the light that the PSF carries into an aperture from other objects."""
SHAPE_ERROR: Final[dict[int, float]] = {2: 0.004, 3: 0.007}
"""Relative error of an object's light, by dimension, from what the PSF's shape gets wrong."""
TAILS_ERROR: Final[dict[int, float]] = {2: 0.1, 3: 0.3}
"""Relative error of all objects' light, by dimension, from a PSF's far tails, which look like
background."""
