"""The checks' limits that were found by trial. They lie beyond what the public images reach.

Each docstring starts with the unit.
"""

from typing import Final

JUDGED_PART: Final[dict[int, tuple[int, ...]]] = {2: (256, 256), 3: (32, 96, 96)}
"""Pixels, by dimension: the part of a result that is compared with its data."""
MOST_LOST: Final[float] = 0.1
"""Share of the data's fine structure that a result may lack. With four times more, it is wrong."""
MOST_LIGHT_CHANGE: Final[float] = 0.15
"""Share of the light above the background."""
DEEPEST_TROUGH: Final[float] = 0.4
"""Share of the peak, from which dark rings spoil a result. A linear filter rings by up to a third.
From half as much, they are worth a note."""
TOO_COARSE: Final[float] = 0.6
"""PSF widths per pixel. Nyquist's step is about 0.5, and a little more loses next to nothing."""


STRONG: Final[float] = 3
"""Strength, beyond which noise begins to pass for structure."""
