"""The survey's constants that were found by trial, and follow from no theory.

Each docstring starts with the unit. docs/development.md says which images they were tried on.
"""

from typing import Final

SIGNIFICANT: Final[float] = 5
"""Standard errors, from which anything that is sought in a noisy image is taken to be real."""

# Defects

HOT_SIGMAS: Final[float] = 10
"""Noise stds above its neighbours. Beyond Gaussian noise, with room for objects' shot noise."""
HOT_CONTRAST: Final[float] = 2.5
"""Times the range of its neighbours, by which a hot pixel must also exceed them."""
HOT_SPILL: Final[float] = 0.02
"""Share of its excess. A pixel that gives its four sides more than its corners by this is light."""
MOST_HOT: Final[float] = 0.02
"""Share of the pixels. Isolated bright ones that are commoner than this are single photons."""
SPILLS_FROM: Final[float] = 1.35
"""Pixels of FWHM. Under a narrower PSF, a point of light looks just like a hot pixel."""
FEWEST_PHOTONS: Final[float] = 0.001
"""Share of the pixels, from which lone ones on a black background are photons."""
ABRUPT: Final[float] = 0.6
"""Share of the image's level five pixels from a gap, which it still has two pixels from it."""
MOST_STRAY_ZEROS: Final[float] = 0.002
"""Share of the pixels. With more scattered zeros, solid ones are a black background, not gaps."""
CLIPPED_STEP: Final[float] = 0.2
"""Share of the range. A plateau further above the next value is a drawing, not clipping."""
LEAST_STRUCTURE: Final[float] = 0.2
"""Correlation of neighbouring pixels, from which an image is more than noise."""
LEAST_KNOWN: Final[float] = 0.05
"""Share of a tile's pixels that must be known for it to be fitted. Holes that leave less of its
taper are ignored."""

# Specks

SPECK_BLOCK: Final[int] = 16
"""Pixels. The side of the blocks whose contrasts are compared."""
SPECK_QUANTILES: Final[tuple[float, float]] = (0.75, 0.9)
"""Quantiles of those contrasts: the first must stand clear of the noise, and the second is that of
the specimen's bright parts."""
SPECK_CONTRAST: Final[float] = 5
"""Times that contrast, from which a block holds a speck."""

# Filling and windowing

FILL_SIGMAS: Final[tuple[float, float, float]] = (0.4, 0.7, 0.7)
"""Voxels along z, y and x. Little but the nearest neighbours count, and those in the plane most."""
HOLE_RAMP: Final[float] = 10
"""Pixels over which the taper fades out toward a hole."""
HOLE_RAMP_Z: Final[int] = 2
"""Planes. The sigma over which it does so along z."""
REGION_SHARE: Final[float] = 2 / 3
"""Share of a tile's sides, for the regions whose fits are compared."""
SMALLEST_REGION: Final[int] = 32
"""Pixels. A smaller region holds too few frequencies for a fit of its own."""

# The periodogram's bins

RING_WIDTH: Final[tuple[float, float]] = (0.1, 0.025)
"""Share of its frequency, and cycles per pixel at most: the width of a lateral bin."""
STACK_RINGS: Final[float] = 1.6
"""Factor on that width in a stack, whose axial bins multiply the cost."""
AXIAL_WIDTH: Final[tuple[float, float]] = (0.2, 0.05)
"""The same as `RING_WIDTH`, along z."""
SECTORS: Final[dict[int, int]] = {2: 3, 3: 1}
"""Bins of direction in 45 degrees, by dimension."""

# The camera

DARK_BLOCK: Final[int] = 4
"""Pixels. The side of the blocks whose darkest means give the background."""
LEAST_PER_LEVEL: Final[int] = 60
"""Pixels of one intensity. With fewer, their variance errs by over half."""
DARKEST_SHARE: Final[float] = 0.02
"""Share of the mean variance: the least that the background is granted."""
LAW_ERROR: Final[float] = 0.02
"""Relative error. No camera follows the linear law of variance more closely."""
LAW_OUTLIER: Final[float] = 2.5
"""Standard errors off that law, from which an intensity's bin loses its weight."""
NOISE_AGREEMENT: Final[tuple[float, float]] = (0.7, 1.5)
"""Ratios of the fit's noise to that of pixel differences, within which the latter is trusted."""

# Whether the noise is white

LEAST_TAIL: Final[float] = 0.1
"""Share of a pixel that lasts into the next. A shorter tail hardly changes a restoration."""
SKEW_OF_LIGHT: Final[float] = 1
"""Skewness of the finest detail, from which it is the specimen's. Smoothed noise has up to 0.7."""
RESTORED_DARK: Final[tuple[float, float]] = (0.1, 4)
"""Share of the pixels that are black, and how many times less variance per grey level the dim parts
have than the bright. From both on, an image looks deconvolved. Raw ones have a ratio of 1 to 3."""
CRISP_STEP: Final[float] = 0.15
"""Share of the range, from which a step between pixels is an edge."""
MASK_LEVELS: Final[float] = 3
"""Grey levels. Only in an image of no more is a step of one level an edge."""
CRISP_SHARE: Final[float] = 0.3
"""Share of the edges that must lie between flat areas for the image to be a drawing."""
BLOCK_EDGE: Final[float] = 0.03
"""Share by which steps on JPEG's grid must exceed the rest, beyond four standard errors."""
TIES_PER_STEP: Final[float] = 2.5
"""Times the commonest other step, from which equal neighbours are too many for chance."""
LEAST_TIES: Final[float] = 0.06
"""Share of all neighbours that must be equal for that."""
RESOLVED_NOISE: Final[float] = 0.6
"""Steps of two grey levels for each of one, from which the noise spans more than a level."""

# Planes

UNRELATED: Final[float] = 0.1
"""Correlation of adjacent planes. Planes a whole PSF width apart still have 0.25."""
COARSE_RINGS: Final[float] = 0.15
"""Share of the highest frequency, below which even very noisy planes share their detail."""
JITTER_WINDOW: Final[float] = 1.5
"""Pixels. The sigma by which planes are smoothed, so that shifts of a pixel act linearly."""
NOISE_RINGS: Final[float] = 0.7
"""Share of the highest frequency, beyond which a plane's spectrum is taken for noise."""
