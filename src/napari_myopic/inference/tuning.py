"""The fit's constants that were found by trial, and follow from no theory.

Each docstring starts with the unit. docs/development.md says which images they were tried on. The
priors on a PSF's and a spectrum's parameters are with those, in `model`.
"""

from typing import Final

from napari_myopic.model.priors import LogNormal, Priors

# The likelihood

LEAST_NOISE: Final[float] = 3e-3
"""Share of the image's std that is always put down to noise. No PSF model is more exact."""
SCENE_SCATTER: Final[float] = 0.2
"""Log power. How far a real scene strays from any smooth spectrum within one bin."""
SCATTER_BESIDE_PREDICTION: Final[float] = 0.8
"""The same, where the network's widths are a prior. A stack's many bins stray together, and would
overrule that prior if each counted for more."""
WIDTH_MISFIT: Final[dict[str, float]] = {"": 1.45, "_z": 1.17}
"""Factors, in the plane and along z. A spectrum shows where a PSF's band ends, and the width that a
family infers from that may be wrong by up to so much."""
POINTS_EXPONENT: Final[float] = 0.6
"""Of the scene's spectrum, under which the scene is more and more one of points."""
NEAR_AXIS: Final[float] = 0.22
"""Lateral bands per axial band: the opening of the cone that a stack's fit ignores."""
WIDEST_CONE: Final[float] = 0.6
"""Share of the lateral band that this cone may reach."""
STACK_NUISANCES: Final[Priors] = {
    "plane_jitter": LogNormal(3e-5, 2),
    "fixed_pattern": LogNormal(3e-3, 2),
}
"""Shares of the signal's and of the noise's power. Each may be fifty times more, or less."""
PLANE_SHIFT: Final[LogNormal] = LogNormal(0.02, 1.5)
"""Pixels. The std of each plane's position. Shifts pass for a PSF that is short along z, but sharp
objects also pass for shifts, so they are fitted only beside the network's widths."""
UNEVEN_FLOOR: Final[float] = 2
"""Ratio of the power at two of the highest frequencies, from which the noise may not be white."""
FEW_LEVELS: Final[float] = 8
"""Grey levels in the image's std, under which rounding may rule the noise."""
SWALLOWED: Final[float] = 2.5
"""Times the variance of rounding. With less noise, the contours of the levels pass for detail."""
ROUNDING_COVER: Final[float] = 5
"""Times the variance of rounding: the white noise that is added to cover those contours."""

# The mode, and the sampler

STARTS: Final[int] = 24
"""Blurs from which the mode is sought in 2-D, and twice as many in a stack."""
ROUGH_TOLERANCE: Final[float] = 0.3
"""Nats. The rise at which a search stops when only the widths are wanted."""
CHAINS: Final[int] = 16
"""Markov chains, evaluated as one batch."""
PROPOSAL_DEGREES: Final[float] = 10
"""Degrees of freedom of the Student proposal, whose tails must outlast the posterior's."""
ACCEPTANCE: Final[float] = 0.1
"""Share of proposals that tuning aims to accept. It is low, because one independent draw is worth
many short steps, and costs less."""
WARM_UP: Final[tuple[int, ...]] = (10, 15, 25)
"""Steps, after each run of which the proposal is fitted anew."""
ROUND: Final[int] = 60
"""Steps. The fewest that are kept."""
NARROW_SHARE: Final[float] = 0.3
"""Share of a stack's draws, the narrowest, whose PSF is undone. One that is too wide by its error
bar costs several dB, and one that is as much too narrow about half a dB."""
DRAWS_AVERAGED: Final[dict[int, int]] = {2: 16, 3: 8}
"""Draws, by dimension, over which the PSF and the Wiener-Hunt filter are averaged. More make them
steadier across seeds, but cost time."""

# Error bars on the PSF's width

EXPONENT_ERROR: Final[float] = 0.2
"""Of the spectrum's exponent. A scene is no exact power law, and may differ by this much near the
blur's roll-off."""

# Decisions

SLIGHT_HAZE: Final[float] = 0.1
"""Share of the light beyond three widths, from which a PSF is hazy. A confocal has a few %."""
HAZE_SHARE: Final[float] = 2 / 3
"""Share of the most haze that the darkest data can hold, by which the floor is lowered. That bound
takes read noise for photons."""
TOO_WIDE: Final[float] = 1.33
"""Times the width that the data clearly prefer, from which they contradict a PSF."""
ONE_WAY: Final[float] = 2
"""Half the log ratio of the power across a scene to that along it. Parallel filaments have over 4,
and most scenes under 1."""
NEARLY_ROUND: Final[float] = 1.25
"""Ratio of a PSF's lateral widths. A smaller elongation is left alone."""
DETERMINED: Final[float] = 0.2
"""Relative error. The largest at which a width counts as determined."""
CONTRADICTED: Final[float] = 3
"""Errors of the network's width. A fit that lies further from it is in doubt."""
VISIBLE_ERROR: Final[float] = 0.6
"""Pixels. A width that is wrong by less hardly changes the restoration."""
VISIBLE_CHANGE: Final[float] = 0.3
"""Share of the rms change that restoring makes. Doubt about the width that would change the result
by less is no caution."""
VISIBLE_JITTER: Final[float] = 0.03
"""Lateral PSF widths, from which random shifts of the planes spoil the fit along z."""
SHARP_WIDTH: Final[float] = 1.5
"""Pixels. A narrower blur cannot be told from the scene's own softness."""
UNSEEN_ROLL_OFF: Final[float] = 0.45
"""Gain. If the OTF is still this high where noise takes over, its fall was not seen."""
NOISY_SHARE: Final[float] = 0.01
"""Share of the image's variance. With less noise and no blur, there is nothing to restore."""
SHARP_BAND: Final[float] = 0.25
"""Cycles per pixel. Only data with detail beyond this show that their blur is narrow."""
BLANK_BAND: Final[float] = 0.04
"""Cycles per pixel. Data with no detail beyond this are as good as blank. A restoration takes them
to have that much."""
ALIKE_LEVELS: Final[float] = 1.5
"""Ratio of two frames' signal or noise, within which one filter serves both."""

# A PSF that changes with depth

SLAB_WIDTHS: Final[float] = 4
"""Axial widths. The least thickness of a slab whose blur is measured."""
SLAB_PLANES: Final[int] = 12
"""Planes. The same."""
MOST_SLABS: Final[int] = 4
"""Slabs. More cost time, and tell little more."""
CHANGE_WITH_DEPTH: Final[float] = 1.25
"""Factor on the length of detail along z, from one end of a stack to the other. A change in the
specimen alone seldom gives as much."""
FINE_DETAIL: Final[tuple[float, float]] = (0.2, 0.45)
"""Cycles per PSF width: the lateral detail whose length along z is compared."""
LEAST_DETAIL: Final[float] = 0.05
"""Share of the fullest slab's power in that detail, which a slab needs to be compared."""
DEPTH_STEP: Final[float] = 1.5
"""Roots of a micrometre. Between the three depths of a stack that hidden pixels compare."""
