"""The constants for beads that were found by trial, and follow from no theory.

Each docstring starts with the unit. "Widths" are the FWHMs of a bead's image.
"""

from typing import Final

# Finding spots

STANDS_OUT: Final[float] = 8
"""Noise stds. A projection's highest noise peaks reach about six."""
FAINTEST_PEAK: Final[float] = 0.01
"""Share of the brightest spot, under which none is sought."""
FAINTEST_SPOT: Final[float] = 0.1
"""Share of the typical spot. Anything fainter is dust, and too faint to disturb."""
BEAD_REACH: Final[float] = 8
"""Widths, within which a bead's light lies in a plane. Anything wider is uneven lighting."""
OWN_RINGS: Final[float] = 0.5
"""Share of a spot's height that its rings and haze may reach, one width away."""
DEEPEST_HOLE: Final[float] = 0.4
"""Share of the image's range. A hole made by an overflow is nearly as deep as all of it."""

# Choosing beads

APART: Final[float] = 3
"""Widths between beads. A neighbour's rings are then under a hundredth of its peak."""
LEAST_MARGIN: Final[tuple[float, float, float]] = (0.8, 1.5, 1.5)
"""Widths along z, y and x, from a bead's centre to the frame."""
LARGEST_MISFIT: Final[float] = 0.06
"""Share of a bead's height that a Gaussian may leave unexplained."""
WIDTH_TOLERANCE: Final[tuple[float, float]] = (0.12, 0.3)
"""Log width: the least and the most by which a bead may differ from the others. Two beads half a
width apart make the first, and within these the scatter decides."""
FOR_A_TREND: Final[int] = 8
"""Beads that are needed to see a change across the field."""
UNEVEN: Final[float] = 0.15
"""Share by which the width must change across the field to draw a caution."""
SMALLEST_FIELD: Final[int] = 32
"""Pixels. A smaller image has no room for two beads apart, and is taken as it is."""
WIDEST_IN_PIXELS: Final[float] = 16
"""Pixels. A lone object that is wider, and fills a third of its frame, is a cell or a nucleus."""
LEAST_USED: Final[float] = 0.2
"""Share of the whole, unsaturated spots. In images of specimens, fewer pass for beads."""
LARGEST_BEAD: Final[tuple[float, float]] = (2.5, 6)
"""Micrometres, and pixels. A spot wider than both is no bead."""

# Averaging

ROUNDS: Final[int] = 3
"""Rounds, each of which models a bead's neighbours with the last one's PSF."""
WINDOW_WIDTHS: Final[float] = 12
"""Widths from each bead, within which its light is measured."""
WINDOW_PIXELS: Final[int] = 48
"""Pixels. The limit on that in the plane."""
WINDOW_PLANES: Final[int] = 64
"""Planes from the focus: the limit on that window, and on the modelled haze."""
OWN_ERROR: Final[float] = 0.05
"""Share of a bead's modelled light by which a voxel may be off, beside its noise."""
NOISE_SCALES: Final[tuple[float, ...]] = (0.7, 1.5, 3.0)
"""Pixels. The sigmas between the bands in which a bead is denoised."""
SIGNIFICANT_POWER: Final[float] = 3
"""Times the noise's power, which the local power in such a band must exceed."""

# The haze

HAZE_PIXELS: Final[tuple[int, int]] = (96, 128)
"""Pixels: its least and most radius. A wider one restores under 0.05 dB better, and is slower."""
UNSECTIONED_SHARE: Final[float] = 0.6
"""Share of the focus' light that planes nearby must hold. A widefield's keep nearly all, and those
of a sectioning microscope under a third."""
CORE: Final[tuple[float, float]] = (0.7, 1.3)
"""Widths. Between these the pupil takes over from the Gaussian, which fits a core better."""
PUPIL_ERROR: Final[float] = 0.15
"""Share of the light to which a scalar, round pupil is right."""
SHEET: Final[float] = 2
"""Axial widths that a haze which ends is taken to reach."""
ENDLESS_EVIDENCE: Final[float] = 50
"""Chi-square in favour of an endless haze. Undoing one that is not there does harm."""
PUPIL_SPREAD: Final[tuple[float, ...]] = (0.2, 0.2, 0.1, 0.4, 0.15)
"""The prior's stds on the pupil: its two log widths over the bead's, spherical aberration in waves,
focus in axial widths, and the aperture's sine."""

# Cleaning a single bead

CENTRED: Final[float] = 0.05
"""Pixels. A smaller offset is not worth an interpolation."""
WEAKEST_GAIN: Final[float] = 0.1
"""Gain. What a bead's own size passes less of than this is not brought back: it would be noise."""
CLEANING_SCALES: Final[tuple[float, ...]] = (0.0, 1.0, 2.5)
"""Pixels. The sigmas at which a voxel may stand out of the noise."""
CORE_LEVEL: Final[float] = 0.1
"""Share of the peak, above which light counts toward a bead's centre."""
MOST_ASYMMETRY: Final[float] = 0.05
"""Share of the light that may differ from its mirror image in a kernel that is only displaced."""


LARGEST_SHIFT: Final[float] = 10
"""Widths. A bead is sought so far away in another channel."""
LARGEST_DISTORTION: Final[float] = 0.1
"""Relative magnification, or radians of rotation."""
STRAY: Final[float] = 4
"""Times the usual error. A pair of beads that is further off is a clump, or two different beads."""
LEAST_PAIRED: Final[float] = 0.4
"""Of the beads in the sparser channel. Fewer may have paired up by chance."""
SIGNIFICANCE: Final[float] = 0.05
"""The chance that a term of a distortion is fitted although the lens has none."""
