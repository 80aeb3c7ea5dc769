"""Pixels that do not measure the scene (missing, saturated and hot ones), and a guess at them."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np
from scipy import ndimage

from napari_myopic.model.frequencies import Box, as_volume
from napari_myopic.runtime.compiling import compiled
from napari_myopic.runtime.threads import over_rows
from napari_myopic.survey import tuning

FULL_SCALES = (*(2**bits - 1 for bits in range(8, 17)), 36863)
"""Where cameras clip. 36863 is 12 bits on an offset of 32768."""
_SPARSE = 0.002
"""Below this share of unknown pixels, visiting each beats filtering the whole image."""


@dataclass(frozen=True, eq=False)
class Defects:
    masks: dict[str, np.ndarray] = field(default_factory=dict)
    """By kind ("missing", "zeros", "hot", "saturated"); a kind that is absent has no entry."""

    def given(self, may_be_hot: bool) -> "Defects":
        """Without the hot pixels, if the PSF is so narrow that they may be points of light."""
        if may_be_hot or "hot" not in self.masks:
            return self
        return Defects({kind: mask for kind, mask in self.masks.items() if kind != "hot"})

    def within(self, box: Box) -> "Defects":
        return Defects({kind: mask[box] for kind, mask in self.masks.items() if mask[box].any()})

    @cached_property
    def unknown(self) -> np.ndarray | None:
        if not self.masks:
            return None
        masks = dict(self.masks)
        if "zeros" in masks:
            # Interpolation during registration mixes zeros into the next pixel as well.
            masks["zeros"] = ndimage.binary_dilation(masks["zeros"], _in_plane(masks["zeros"]))
        return np.logical_or.reduce(list(masks.values()))


def _in_plane(image: np.ndarray) -> np.ndarray:
    return np.ones((1, 3, 3)[-image.ndim :], bool)


def some_rows(image: np.ndarray, pixels: int = 2**14) -> np.ndarray:
    """Evenly spread, with about so many pixels. The default fixes a variance to some 2%."""
    rows = image.reshape(-1, image.shape[-1])
    return rows[:: max(rows.size // pixels, 1)]


def grey_step(tile: np.ndarray) -> float:
    levels = np.unique(tile.ravel()[:: max(tile.size // 4096, 1)])
    steps = np.diff(levels[np.isfinite(levels)])
    return float(steps.min()) if steps.size else 0.0


def pixel_noise(image: np.ndarray) -> float:
    """A rough noise level from neighbours' differences, unmoved by a few wild pixels."""
    rows = some_rows(image).astype(float)
    with np.errstate(invalid="ignore"):
        steps = np.diff(rows, 2).ravel() ** 2
    steps = steps[np.isfinite(steps)]
    if not steps.size:
        return 0.0
    # A second difference has 6 times the variance, of which the clipping leaves 5.
    return max(float(np.sqrt(np.minimum(steps, np.quantile(steps, 0.9)).mean() / 5)), _photon(rows))


def _photon(rows: np.ndarray) -> float:
    """The usual height of lone pixels on a black background, where these are too many to be hot."""
    rows = np.where(np.isfinite(rows), rows, np.nan)
    above = rows - np.fmin.reduce(rows, axis=None)
    dark = above == 0
    lone = above[:, 1:-1][dark[:, :-2] & dark[:, 2:] & (above[:, 1:-1] > 0)]
    are_enough = lone.size >= max(tuning.FEWEST_PHOTONS * rows.size, 10)
    return float(np.median(lone)) if are_enough else 0.0


def has_structure(tile: np.ndarray) -> bool:
    """Whether neighbouring pixels are alike, which in noise they are not."""
    known = np.isfinite(tile)
    if not known.any():
        return False
    centred = tile - (tile if known.all() else tile[known]).mean(dtype=float)
    centred[~known] = 0
    shared = np.vecdot(centred[..., 1:], centred[..., :-1]).sum()
    return bool(shared > tuning.LEAST_STRUCTURE * np.vdot(centred, centred))


def find_defects(image: np.ndarray, noise: float) -> Defects:
    """`image` is float32 in its own units, and `noise` is `pixel_noise` of it or of its like."""
    masks = {}
    finite = np.isfinite(image)
    if not finite.all():
        masks["missing"] = ~finite
        image = np.where(finite, image, np.float32(np.nan))
    if (gaps := _gaps_of_zeros(image, noise)) is not None:
        masks["zeros"] = gaps
        image = np.where(gaps, np.float32(np.nan), image)
    if (hot := hot_pixels(image, noise)) is not None:
        masks["hot"] = hot
        image = np.where(hot, np.float32(np.nan), image)
    if (saturated := _saturated(image)) is not None:
        masks["saturated"] = saturated
    return Defects(masks)


def hot_pixels(
    image: np.ndarray, noise: float, sigmas: float = tuning.HOT_SIGMAS
) -> np.ndarray | None:
    """None if there are none, or so many that they are photons."""
    hot, volume = np.zeros(image.shape, bool), as_volume(np.ascontiguousarray(image))
    limits = sigmas * noise, tuning.HOT_CONTRAST, tuning.HOT_SPILL
    count = sum(over_rows(_mark_hot, volume, as_volume(hot), noise, *map(float, limits)))
    if not (noise > 0 and count <= max(tuning.MOST_HOT * image.size, 1)):
        return None
    if len(volume) > 1:
        # A faulty pixel that hides in each plane's noise stands out in the mean of them all,
        # whose noise has no long tail to allow for.
        always = hot_pixels(volume.mean(axis=0), noise / len(volume) ** 0.5, sigmas / 2)
        if always is not None:
            return hot | always
    return hot if count else None


def _gaps_of_zeros(image: np.ndarray, noise: float) -> np.ndarray | None:
    """Solid zeros where nothing was recorded. They end abruptly, whereas light fades into the zeros
    of a black background, and noise speckles their edge."""
    least, zero = min(image.shape[-2:]) / 2, image == 0
    if np.count_nonzero(zero) < least:
        return None
    structure = np.pad(_in_plane(image), ((1, 1), (0, 0), (0, 0))) if image.ndim == 3 else None
    labels, _ = ndimage.label(zero, structure)
    is_solid = np.bincount(labels.ravel()) >= least
    is_solid[0] = False
    gaps = is_solid[labels]
    inside = np.count_nonzero(~gaps)
    if not gaps.any() or np.count_nonzero(zero & ~gaps) > tuning.MOST_STRAY_ZEROS * inside:
        return None
    reached = [ndimage.maximum_filter(gaps, (1, n, n)[-image.ndim :]) for n in (3, 5, 9, 11)]
    near, far = (abs(image[reached[i + 1] & ~reached[i] & np.isfinite(image)]) for i in (0, 2))
    if not (near.size or far.size) and gaps.all(axis=(-2, -1)).sum() * gaps[0].size == gaps.sum():
        # Whole planes have no edge, and are gaps if the others are nowhere dark.
        return gaps if inside else None
    if not (near.size and far.size):
        return None
    level = np.median(near)
    is_lit = level > max(noise, grey_step(image)) and noise > 0
    return gaps if is_lit and level > tuning.ABRUPT * np.median(far) else None


def _saturated(image: np.ndarray) -> np.ndarray | None:
    """The pixels at the maximum, if values pile up there as only clipping makes them."""
    top = np.fmax.reduce(image, axis=None)
    at_top = image == top
    count = np.count_nonzero(at_top)
    if count < 2 or count > image.size / 2:
        return None
    below = image[image < top]
    if not below.size or (second := float(below.max())) == (bottom := float(below.min())):
        return None
    third = below[below < second].max()
    near = int(np.count_nonzero(below >= third))
    if top in FULL_SCALES:
        return at_top if count >= near / 2 else None
    is_piled_up = count > max(2 * near, 4)
    return at_top if is_piled_up and top - second < tuning.CLIPPED_STEP * (top - bottom) else None


@compiled
def _mark_hot(
    first: int,
    last: int,
    volume: np.ndarray,
    hot: np.ndarray,
    noise: float,
    least_excess: float,
    contrast: float,
    most_spill: float,
) -> int:
    """Mark pixels far above their neighbours that spill no light on them, as optics would."""
    _, height, width = volume.shape
    count, around = 0, np.empty(8, np.float32)
    for row in range(first, last):
        plane, y = volume[row // height], row % height
        up, down = abs(y - 1), y + 1 if y + 1 < height else y - 1
        for x in range(width):
            left, right = abs(x - 1), x + 1 if x + 1 < width else x - 1
            value = plane[y, x]
            if not value - min(plane[y, left], plane[y, right]) > least_excess:
                continue
            around[0], around[1] = plane[y, left], plane[y, right]
            around[2], around[3] = plane[up, x], plane[down, x]
            around[4], around[5] = plane[up, left], plane[up, right]
            around[6], around[7] = plane[down, left], plane[down, right]
            # The brightest neighbour is set aside, since hot pixels come in pairs too.
            lowest, highest, next_highest = np.inf, -np.inf, -np.inf
            for index in range(8):
                neighbour = float(around[index])
                lowest = min(lowest, neighbour)
                next_highest = max(next_highest, min(highest, neighbour))
                highest = max(highest, neighbour)
            # Eight neighbours can agree by chance in shot noise; twelve hardly ever do.
            for beyond in (
                plane[y, max(x - 2, 0)],
                plane[y, min(x + 2, width - 1)],
                plane[max(y - 2, 0), x],
                plane[min(y + 2, height - 1), x],
            ):
                lowest = min(lowest, float(beyond))
            excess = value - next_highest
            if not excess > least_excess + contrast * (next_highest - lowest):
                continue
            sides, corners = around[:4], around[4:]
            spill = (sides.sum() - sides.max() - corners.sum() + corners.max()) / 3
            if spill < most_spill * excess + 2 * noise:
                hot[row // height, y, x] = True
                count += 1
    return count


def _from_neighbours(image: np.ndarray, unknown: np.ndarray) -> np.ndarray | None:
    """None unless every unknown pixel has a known neighbour."""
    places = np.unravel_index(np.flatnonzero(unknown), image.shape)
    total, weights = np.zeros((2, len(places[0])))
    for step in product((-1, 0, 1), repeat=image.ndim):
        moved = zip(places, step, image.shape, strict=True)
        beside = tuple(np.clip(at + by, 0, side - 1) for at, by, side in moved)
        square = np.sum(np.divide(step, tuning.FILL_SIGMAS[-image.ndim :]) ** 2)
        weight = np.exp(-square / 2) * ~unknown[beside]
        total += weight * np.where(unknown[beside], 0, image[beside])
        weights += weight
    if not weights.all():
        return None
    filled = image.copy()
    filled[places] = total / weights
    return filled


def roughly_filled(image: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """Fill `unknown` pixels from their nearest known ones, through a pyramid for large holes."""
    is_sparse = np.count_nonzero(unknown) < _SPARSE * image.size
    if is_sparse and (filled := _from_neighbours(image, unknown)) is not None:
        return filled
    known = (~unknown).astype(np.float32)
    values = np.where(unknown, np.float32(0), image)
    sigma = tuning.FILL_SIGMAS[-image.ndim :]
    total, weight = (ndimage.gaussian_filter(a, sigma, truncate=2) for a in (values, known))
    estimate = total / np.maximum(weight, 1e-20)
    far = weight == 0
    if far.any() and not far.all():
        halved = (slice(None, None, 2),) * image.ndim
        if far[halved].all():
            coarse = np.full(far[halved].shape, estimate[~far].mean(), np.float32)
        else:
            coarse = roughly_filled(estimate[halved], far[halved])
        at = np.array(np.nonzero(far)) / 2
        estimate[far] = ndimage.map_coordinates(coarse, at, order=1, mode="nearest")
    return np.where(unknown, estimate, image)
