"""The largest image that is taken to be real.

A damaged header can declare any size, and merely listing its planes would fill the memory. The
limits are far above real data: a whole slide has about 2e10 pixels, and a week of light-sheet
imaging about 1e6 planes and 4e12 voxels.
"""

import math
from collections.abc import Sequence

MOST_PLANES = 10**7
MOST_PIXELS = 10**11
"""In one plane."""
MOST_VOXELS = 10**14


class TooLarge(ValueError):
    pass


def check_size(shape: Sequence[int], pixels: int) -> None:
    """`pixels` is the size of one plane."""
    voxels = math.prod(map(int, shape))
    if pixels > MOST_PIXELS or voxels > min(MOST_VOXELS, MOST_PLANES * pixels):
        raise TooLarge(
            f"The image declares a size of {' x '.join(f'{side:,}' for side in shape)}. The limits "
            f"are {MOST_PLANES:.0e} planes, {MOST_PIXELS:.0e} pixels in a plane and "
            f"{MOST_VOXELS:.0e} in all. If that size is real, save a part of the image; if not, "
            "its header is damaged."
        )
