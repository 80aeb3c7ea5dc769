"""The restoration's constants that were found by trial, and follow from no theory.

Each docstring starts with the unit. docs/development.md says which images they were tried on.
"""

from typing import Final, NamedTuple

Curve = tuple[tuple[float, ...], tuple[float, ...]]
"""Points along x, and along y, between which a value is interpolated."""

# The data term

AMPLE_SIGNAL: Final[float] = 100
"""Times the noise's power. Coarse detail with more than this counts less in the data term."""
NEGLIGIBLE_GAIN: Final[float] = 0.01
"""Share of the largest gain. Frequencies that count less than this are skipped, for speed."""
FILLED_WEIGHT: Final[float] = 0.01
"""Share of a pixel's weight that a filled-in value keeps, so that a large hole does not sink."""
NOISE_WINDOW: Final[float] = 0.2
"""PSF widths, or periods of the finest detail if longer. Over this sigma, intensities are averaged
to give the noise's variance."""

# The regulariser

TEXTURED_WEIGHT: Final[dict[int, float]] = {2: 1.3, 3: 1.0}
"""Factor on P, by dimension. Sharpening raises the energy from which weights are estimated."""
EVEN_WEIGHT: Final[float] = 1.3
"""The same for the even regulariser."""
LEAST_GRADIENT: Final[float] = 0.05
"""Times the identity penalty. With no gradient penalty, a spot breaks up into single pixels."""
LEAST_ENERGY: Final[float] = 0.001
"""Share of the mean energy that every pixel is granted, so that flat parts do not lock flat."""
BY_BRIGHTNESS: Final[float] = 0.7
"""Share of a pixel's energy that is predicted from its brightness. The rest is measured around
the pixel, which alone would reward every chance bead along a filament."""
ENERGY_WINDOW: Final[float] = 0.7
"""Pixels. The sigma over which the energy around a pixel is measured."""
CONTRAST_WINDOW: Final[float] = 12
"""Radians of the finest detail. The sigma over which energy is related to brightness."""
DIRECTION_WINDOW: Final[float] = 2
"""Radians of the finest detail. The sigma of the structure tensor."""
ALONG_LINES: Final[float] = 1.7
"""Times the gradient penalty on the finest detail. The penalty on the derivative along a line."""
LEAST_UNEVENNESS: Final[float] = 0.05
"""Share of the squared derivative across a line. No line is taken to vary less along its length."""
UNRESOLVED_SHARE: Final[float] = 0.2
"""Share of the detail that the data miss, which is taken to have no direction. It keeps noise from
being combed into lines."""

# Cross-validation

VALIDATION_PART: Final[dict[int, tuple[int, ...]]] = {2: (192, 192), 3: (20, 64, 64)}
"""Pixels, by dimension: the part of the image on which settings are compared."""
VALIDATION_EFFORT: Final[float] = 0.5
"""Share of the usual iterations that each setting is given, to save time."""
HIDDEN_SHARE: Final[float] = 0.15
"""Share of its pixels that are hidden."""
FEWEST_HIDDEN: Final[int] = 200
"""Pixels. With fewer hidden, chance would decide."""
STRENGTH_OCTAVES: Final[tuple[int, int]] = (-2, 2)
"""Powers of 2: the limits of the strength that is chosen."""
BRIGHT_DETAIL: Final[tuple[float, float]] = (0.3, 30)
"""Cycles per PSF width, and times the noise's power. A 2-D image with so much signal there is
bright, and its strength is at most 1."""
FILLED_EXPONENT: Final[float] = 1.1
"""Of the scene's spectrum, from which the even regulariser is tried. By Porod's law, filled objects
with sharp edges have 1.5 or more, lines 1 or less, and points 0."""
COARSE_WINDOW: Final[dict[int, float]] = {2: 5, 3: 2.5}
"""Pixels, by dimension. The sigma over which the known pixels' mean residual is added to a
prediction. Otherwise errors in a PSF's haze would decide, and would favour a weak prior."""

# The solver

COARSE_ITERATIONS: Final[tuple[int, int]] = (18, 8)
"""Iterations on cells of 2 x 2 pixels, which come first: for extended objects, and for points. More
would draw a point toward the middle of its cell."""
ITERATIONS: Final[dict[int, tuple[int, int]]] = {2: (20, 84), 3: (16, 32)}
"""Iterations on the pixels, by dimension: for extended objects, and for points, which are slow to
shrink. In a stack, more cost too much for what they gain."""
REWEIGHT_EVERY: Final[int] = 8
"""Iterations between reweightings."""
STEP: Final[float] = 1.25
"""Times one over the curvature. With momentum, steps of 4/3 diverge."""
MOMENTUM: Final[tuple[float, float]] = (0.97, 0.8)
"""Share of its last move that a pixel makes again, while that leads downhill and once it leads
uphill. With less, thin objects are slow to sharpen. With more, filled ones overshoot, and tiles
disagree."""
BRAKING: Final[float] = 3
"""Times the step, or the last extrapolation, that opposes a pixel's move. So much less of the move
is made again."""
DAMPING: Final[float] = 6
"""Times a pixel's swing, as a share of its light. D grows by so much until the next reweighting."""
HEADROOM: Final[float] = 1.1
"""Factor on the peak of the Gaussian that bounds A' Q A, which lets it clear a flat top."""
LEAST_LIGHT: Final[float] = 0.05
"""Noise stds. Added to the scene in the preconditioner, so that a pixel at zero can rise again."""
MOST_PLANES_BEYOND: Final[int] = 24
"""Planes. The most that a specimen is first taken to go on for, beyond a stack's end."""

# The floor, and the total light

LIGHT_WINDOW: Final[float] = 2
"""PSF widths. The sigma over which the result's light is made to match the data's."""
LEAST_TALLIED: Final[float] = 0.25
"""Noise stds per pixel. A change of the total is measured against at least this much light."""

# The blur

LEFT_IN_PER_STRENGTH: Final[float] = 0.3
"""Share of the variance of a 2-D PSF's excess over the optics' own. So much is left in for each
factor e by which hidden pixels ask for a weaker prior: a sign that the PSF is too wide."""
GENTLE_SHARE: Final[float] = 0.1
"""Share of the PSF's variance that "sharp" leaves in for each factor e of `strength` below 1. A
heavier prior would not be gentle: it erases faint spots, and leaves bright ones as sharp."""
SMOOTH_HAZE_REACH: Final[float] = 2
"""Axial widths. "Smooth" leaves in the haze from further away. A linear filter cannot tell from
which plane coarse detail came, and undoing all of it would put troughs around large objects."""

# Edges, holes and tiles


class Reach(NamedTuple):
    widths: tuple[int, ...]
    """PSF widths along each axis."""
    most_of_kernel: int
    """Pixels. The reach is at least the kernel's radius, up to this."""
    least: int
    most: int


REACH: Final[dict[int, Reach]] = {2: Reach((8, 8), 200, 24, 200), 3: Reach((3, 6, 6), 30, 8, 70)}
"""Pixels, by dimension. How far the data affect a restored pixel, and so a tile's halo."""
LEAST_RIM: Final[int] = 6
"""Pixels. The scene is modelled twice this far beyond the frame, or two PSF widths if more."""
MIRRORED_RIM: Final[float] = 0.45
"""Share of that rim's haze that is taken from the mirrored specimen, and not from the rim itself.
With less, a thick specimen gets a bright border. With more, sparse objects near the frame err."""
SHEARED_TURNS: Final[int] = 4
"""Turns. A shear couples the axes, whose outsides "smooth" then solves for in turn."""
WEAKEST_KINK: Final[float] = 30
"""Times the noise's power. The filter does not amplify a weaker kink at the frame enough to
matter."""
FILLING_STEPS: Final[int] = 40
"""Conjugate gradient steps. A bound on the time; most holes settle long before."""
FILLING_TOLERANCE: Final[float] = 0.02
"""Noise stds. The gradient at which a hole counts as filled."""
COVERAGE_POWER: Final[float] = 6
"""Exponent of the known share of a pixel's neighbours. Data on one side fix a pixel far worse than
half the data on both sides would; this power matches exact variances at borders and holes."""

# The std of "smooth"

COARSER_CELLS_FROM: Final[tuple[float, float]] = (2.2, 5)
"""Pixels. From these PSF widths on, a std map is worked out on cells of 2 and of 4 pixels."""
DETAIL_WINDOWS: Final[tuple[tuple[float, float], ...]] = (0.6, 0.7), (2.5, 0.25)
"""PSF widths, and weights: the Gaussian windows in which local detail is measured."""
UNSEEN_EXPONENT: Final[Curve] = (-1, 0.2, 0.8, 2.0, 3.2), (-1, 0.2, 1.15, 1.5, 1.8)
"""The spectrum's exponent in the passband, and that expected beyond it. Only puncta keep theirs."""

# The std of "sharp", set so that the map covers the true error of simulated images and stacks

MODE_PER_MEAN: Final[float] = 1.5
"""Factor on the variance. A mode under estimated weights errs more than the true mean."""
LIGHT_SHARE: Final[dict[int, float]] = {2: 1.3, 3: 0.5}
"""Times the square of the light within a PSF width, by dimension: the most variance."""
DARK_SHARE: Final[dict[int, float]] = {2: 0.04, 3: 0.03}
"""Share of the typical variance, by dimension: the most where there is no light."""
WIDTH_SHARE: Final[dict[int, float]] = {2: 1.0, 3: 0.08}
"""Share, by dimension, of the squared change that another PSF width would make if all detail were
restored in full."""
OBJECTS_POWER: Final[float] = 0.15
"""Power of the objects' own Gaussian in the spectrum that the variance is worked out from. Objects
of a size have less fine detail than points, but their edges keep far more than a Gaussian would."""
