"""Find the bright spots of a (z, y, x) volume, measure each, and decide which are single beads."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from napari_myopic.beads import tuning
from napari_myopic.model.frequencies import width_above_zero
from napari_myopic.model.psf.base import FWHM_PER_SIGMA
from napari_myopic.runtime.progress import checkpoint
from napari_myopic.survey.defects import FULL_SCALES

MOST_SPOTS = 300
"""The brightest. More add time and nothing else."""
USED, CUT, SATURATED, TOUCHING, MISSHAPEN, REMOVED = (
    "used", "cut by the frame", "saturated", "touching", "clump or speck", "removed",
)  # fmt: skip
NOTHING = "no bead there"


@dataclass(frozen=True, eq=False)
class Spot:
    """In pixels, from the Gaussian that fits it best."""

    centre: np.ndarray
    height: float
    widths: np.ndarray
    """The FWHM along z, y and x."""
    slant: float
    """The correlation of y and x: a pair that lies diagonally has a large one."""
    misfit: float
    """What the Gaussian leaves in the plane of focus, as a share of the height."""
    is_saturated: bool


def typical(values: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """A median in which neither one bright clump nor many faint specks have the last word."""
    weights = np.sqrt(np.maximum(heights, 1e-30))
    return np.quantile(values, 0.5, axis=0, weights=weights, method="inverted_cdf")


class BeadField:
    """A volume, with the scale of its spots and a smoothed copy in which to seek them."""

    def __init__(self, volume: np.ndarray) -> None:
        self.volume, self._top = volume, float(volume.max())
        self.widths = np.full(3, FWHM_PER_SIGMA / 0.75)
        self._smooth_for(has_scale=False)
        for _ in range(2):
            if len(peaks := self.peaks()):
                found = np.array([self._profile_widths(peak) for peak in peaks])
                self.widths = typical(found, self._heights[tuple(peaks[:, 1:].T)])
                self._smooth_for(has_scale=True)

    def _smooth_for(self, has_scale: bool) -> None:
        self._sigmas = self.widths / 4 * [len(self.volume) > 1, 1, 1]
        self._smooth = ndimage.gaussian_filter(self.volume, self._sigmas)
        brightest = self._smooth.max(axis=0)
        if has_scale:  # So that uneven lighting does not count.
            sides = np.ceil(tuning.BEAD_REACH * self.widths[1:]).astype(int)
            self._floor = ndimage.grey_opening(brightest, sides)
        else:
            self._floor = np.full_like(brightest, np.quantile(brightest, 0.1))
        self._heights = brightest - self._floor

    def peaks(self) -> np.ndarray:
        """Voxels, the brightest first. They are sought from above, where a PSF's lobes along z are
        hidden behind its peak."""
        heights = self._heights
        low, level = np.quantile(heights, [0.023, 0.16])  # One deviation apart, below any spot.
        above_noise = level + (tuning.STANDS_OUT + 1) * (level - low)
        least = max(above_noise, tuning.FAINTEST_PEAK * heights.max(), 1e-30)
        places = np.argwhere((heights == ndimage.maximum_filter(heights, 3)) & (heights > least))
        places = places[np.argsort(-heights[tuple(places.T)], kind="stable")][: 30 * MOST_SPOTS]
        kept: list[np.ndarray] = []
        while len(places) and len(kept) < MOST_SPOTS:
            kept.append(first := places[0])
            squares = np.sum(((places - first) / self.widths[1:]) ** 2, axis=1)
            # A spot's rings and haze fade at least as fast as the square of the distance.
            brightest_ring = tuning.OWN_RINGS * heights[tuple(first)]
            is_its_own = heights[tuple(places.T)] * squares <= brightest_ring
            places = places[~is_its_own]
        return np.array([self.peak_at(place) for place in kept], int).reshape(-1, 3)

    def peak_at(self, place: np.ndarray) -> np.ndarray:
        return np.array([self._smooth[:, place[0], place[1]].argmax(), *place])

    def _profile_widths(self, peak: np.ndarray) -> np.ndarray:
        floor, widths = self._floor[tuple(peak[1:])], []
        for axis, at in enumerate(peak):
            line = self._smooth[(*peak[:axis], slice(None), *peak[axis + 1 :])] - floor
            above = np.pad(line / line[at] - 0.5, 1, constant_values=-0.5).astype(float)
            widths.append(width_above_zero(above, at + 1))
        return np.sqrt(np.maximum(np.square(widths) - (FWHM_PER_SIGMA * self._sigmas) ** 2, 1))

    def spots(self) -> list[Spot]:
        peaks = self.peaks()
        heights = self._heights[tuple(peaks[:, 1:].T)]
        if len(peaks):
            peaks = peaks[heights > tuning.FAINTEST_SPOT * typical(heights, heights)]
        found = []
        for peak in peaks:
            checkpoint("Finding beads")
            found.append(self.spot_at(peak))
        return found

    def spot_at(self, peak: np.ndarray) -> Spot:
        box = box_around(peak, np.maximum(self.widths, 2), self.volume.shape)
        values = self.volume[box]
        centre, height, widths, slant, left = fit_gaussian(values, peak - _corner(box), self.widths)
        centre, plane = centre + _corner(box), int(np.clip(round(centre[0]), 0, len(values) - 1))
        misfit = ndimage.gaussian_filter(left, self._sigmas)[plane].std()
        is_top = values == self._top
        # A converter's largest number, or else a plateau.
        is_saturated = is_top.sum() > (0 if self._top in FULL_SCALES else 2)
        # Counts that overflowed their type have wrapped around, and left a hole.
        is_saturated |= left.min() < -tuning.DEEPEST_HOLE * (self._top - values.min())
        return Spot(centre, height, widths, slant, misfit / height, bool(is_saturated))


def box_around(centre: np.ndarray, half: np.ndarray, shape: tuple[int, ...]) -> tuple[slice, ...]:
    low, high = np.maximum(centre - np.ceil(half), 0), np.minimum(centre + np.ceil(half) + 1, shape)
    return tuple(map(slice, low.astype(int), high.astype(int)))


def _corner(box: tuple[slice, ...]) -> np.ndarray:
    return np.array([span.start for span in box])


def fit_gaussian(
    values: np.ndarray, start: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray, float, np.ndarray]:
    """Its centre, height, widths and slant, and what it leaves of `values`."""
    # A wide spot needs no more voxels than others.
    strides = np.maximum(widths // 6, 1).astype(int)
    steps = np.ix_(*(np.arange(side) for side in values.shape))
    scale = max(float(np.ptp(values)), 1e-30)

    def model(point: np.ndarray, where: tuple[slice, ...]) -> np.ndarray:
        offsets = (step[where] - point[axis] for axis, step in enumerate(steps))
        z, y, x = (at * FWHM_PER_SIGMA / np.exp(point[3 + n]) for n, at in enumerate(offsets))
        return point[7] * np.exp(point[6] * y * x - (z**2 + y**2 + x**2) / 2) + point[8]

    some, relative = tuple(slice(None, None, n) for n in strides), (values - values.min()) / scale
    first = np.array([*start, *np.log(widths), 0, 1, 0])
    room = np.array([*np.maximum(widths, 1), 1.4, 1.4, 1.4, 0.95, 0.99, 1])

    def misfit(point: np.ndarray) -> np.ndarray:
        return (model(point, some) - relative[some]).ravel()

    bounds = first - room, first + room
    point = optimize.least_squares(misfit, first, bounds=bounds, ftol=1e-4, max_nfev=30).x
    if len(values) == 1:
        point[[0, 3]] = 0
    left = scale * (relative - model(point, (slice(None),) * 3))
    return point[:3], scale * point[7], np.exp(point[3:6]), point[6], left


def fates_of(spots: Sequence[Spot], shape: tuple[int, ...]) -> list[str]:
    """For each spot, `USED` or the reason why not."""
    centres, heights = np.array([s.centre for s in spots]), np.array([s.height for s in spots])
    widths = typical(np.array([spot.widths for spot in spots]), heights)
    distances = np.linalg.norm((centres[:, None] - centres)[..., 1:] / widths[1:], axis=-1)
    has_neighbour = (distances < tuning.APART).sum(axis=1) > 1
    found = [_own_fate(spot, widths, shape) for spot in spots]
    found = [
        TOUCHING if fate == USED and has_neighbour[n] else fate for n, fate in enumerate(found)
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
