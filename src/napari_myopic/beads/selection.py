"""Decide which spots are single, whole beads."""

from collections.abc import Sequence

import numpy as np

from napari_myopic.beads import tuning
from napari_myopic.beads.spots import Spot, typical

USED, CUT, SATURATED, TOUCHING, MISSHAPEN, REMOVED = (
    "used", "cut by the frame", "saturated", "touching", "clump or speck", "removed",
)  # fmt: skip
NOTHING = "no bead there"


def fates(spots: Sequence[Spot], shape: tuple[int, ...]) -> list[str]:
    """For each spot, `USED` or the reason why not."""
    centres, heights = np.array([s.centre for s in spots]), np.array([s.height for s in spots])
    widths = typical(np.array([spot.widths for spot in spots]), heights)
    distances = np.linalg.norm((centres[:, None] - centres)[..., 1:] / widths[1:], axis=-1)
    has_neighbour = (distances < tuning.APART).sum(axis=1) > 1
    found = [_own_fate(spot, widths, shape) for spot in spots]
    found = [
        TOUCHING if f == USED and near else f for f, near in zip(found, has_neighbour, strict=True)
    ]
    alone = [number for number, fate in enumerate(found) if fate == USED]
    for number, is_odd in zip(alone, _are_odd([spots[n] for n in alone]), strict=True):
        found[number] = MISSHAPEN if is_odd else USED
    return found


def _own_fate(spot: Spot, widths: np.ndarray, shape: tuple[int, ...]) -> str:
    margins = np.minimum(spot.centre, np.subtract(shape, 1) - spot.centre) / widths
    if (margins < tuning.LEAST_MARGIN)[int(shape[0] == 1) :].any():
        return CUT
    if spot.is_saturated:
        return SATURATED
    return MISSHAPEN if spot.misfit > tuning.LARGEST_MISFIT else USED


def _are_odd(spots: Sequence[Spot]) -> np.ndarray:
    """Beside the others, and their scatter."""
    if not spots:
        return np.zeros(0, bool)
    # A slant widens one diagonal by about half as much.
    shapes = np.array([[*np.log(spot.widths), spot.slant / 2] for spot in spots])
    heights = np.array([spot.height for spot in spots])
    if len(spots) == 2:  # Neither can outvote the other, but a clump is never the smaller.
        smaller = shapes[shapes[:, :3].sum(axis=1).argmin()]
        return (shapes - smaller).max(axis=1) > np.mean(tuning.WIDTH_TOLERANCE)
    gaps = shapes - typical(shapes, heights)
    tolerance = np.clip(4 * 1.48 * np.median(abs(gaps), axis=0), *tuning.WIDTH_TOLERANCE)
    return (abs(gaps) > tolerance).any(axis=1)


def _trend_terms(spots: Sequence[Spot]) -> np.ndarray:
    """A tilt of the field and, given enough beads, its curvature."""
    places = np.array([spot.centre[1:] for spot in spots])
    places = (places - places.mean(axis=0)) / max(places.std(), 1)
    terms = np.column_stack([np.ones(len(spots)), places, np.sum(places**2, axis=1)])
    return terms[:, : 3 + (len(spots) >= 2 * tuning.FOR_A_TREND)]


def change_across_field(spots: Sequence[Spot]) -> float:
    """By what share the widths change from one place to another, beyond their scatter."""
    if len(spots) < tuning.FOR_A_TREND:
        return 0.0
    logs = np.log([[spot.widths[0], np.sqrt(spot.widths[1:].prod())] for spot in spots])
    places = _trend_terms(spots)
    trend, terms = places @ np.linalg.lstsq(places, logs)[0], places.shape[1]
    explained = len(spots) * trend.var(axis=0) / (terms - 1)
    unexplained = np.sum((logs - trend) ** 2, axis=0) / (len(spots) - terms)
    is_real = explained > 8 * unexplained  # An F test, at about one in a hundred.
    return float(np.expm1(np.ptp(trend, axis=0) * is_real).max())
