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
SHAPE_ERROR: Final[dict[int, float]] = {2: 0.004, 3: 0.006}
"""Relative error of an object's light, by dimension, from what the PSF's shape gets wrong."""
TAILS_ERROR: Final[dict[int, float]] = {2: 0.1, 3: 0.3}
"""Relative error of all objects' light, by dimension, from a PSF's far tails, which look like
background."""

BACKGROUND: Final[float] = 0.7
"""Spot sigmas. What a Gaussian blur of this sigma keeps is background."""
STRIDE: Final[float] = 0.5
"""Spot sigmas. The longest step of a spot's place."""
SEARCH_ROUNDS: Final[tuple[float, ...]] = (5, 5, 4, 3)
"""Stds. In each round, the peaks above this are added to the spots that are fitted."""
FIT_STEPS: Final[int] = 2
"""Gauss-Newton steps after spots have been added, and again after some have been dropped."""
CANDIDATE: Final[float] = 2.5
"""Stds. A lower peak is not fitted."""
CLEAR: Final[float] = 4.5
"""Stds. Spots that stand so high tell the spots' width."""
CLOSEST: Final[float] = 1.0
"""Spot sigmas. Spots that are closer count as one."""
WIDEST_SPOT: Final[float] = 3.0
"""PSF widths. What is wider is no spot."""
LINE_REACH: Final[float] = 2.5
"""Spot sigmas. A line is still bright so far to either side, where a spot has ended."""
LINE_STEP: Final[float] = 1.5
"""Spot sigmas. The step by which a ridge is followed."""
LINE_STEPS: Final[int] = 6
"""A ridge that runs on for so many steps is a filament or an edge."""
LINE_SHARE: Final[float] = 0.35
"""Of a spot's height. A ridge has a gap where it is lower."""
ONE_SPOT: Final[float] = 0.18
"""Relative rms, times the root of their number less one. Gaussians whose sum is so near to a single
round one are one larger spot."""


SPOT_SHAPE_ERROR: Final[float] = 0.03
"""Of a spot's height: how far it departs from the Gaussian that all share."""
SHAPE_REACH: Final[float] = 2.5
"""Spot sigmas. How far that holds."""


SPOT_NOISE_WINDOW: Final[float] = 2.0
"""Spot sigmas. The noise follows the light within this sigma, which is alike to either side of an
edge."""


SNAP: Final[float] = 1.5
"""Spot sigmas. A mark that is so near to a spot means that spot."""


ROUGHNESS: Final[float] = 0.2
"""Of a hollow's depth: how far the background is uncertain beside it."""
ROUGH_REACH: Final[float] = 7.0
"""Spot sigmas. How far that holds."""
SKEW: Final[float] = 3.0
"""The skewness of a fitted height, times the root of the photons in a spot's volume. It is about
half of this if every photon gives the same signal, which in a photomultiplier it does not."""
NARROWEST_SPOT: Final[float] = 0.8
"""PSF widths. A narrower peak is noise."""


TELLING: Final[float] = 12.0
"""Stds. Spots that together stand so high tell their width as well as the PSF does."""
HIGHEST_NOISE: Final[float] = 4.0
"""Stds. Noise reaches so high in most images, even if no dark peak happens to."""


LARGER_ERROR: Final[float] = 0.2
"""Relative error of such a larger spot's light, part of which looks like background."""
