"""A bead's round part, tabled by depth and radius, and its haze beyond the noise."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage, optimize

from napari_myopic.beads import tuning
from napari_myopic.beads.cleaning import significant
from napari_myopic.model import pupil
from napari_myopic.model.psf.base import FWHM_PER_SIGMA
from napari_myopic.model.psf.widefield import HAZE_RADIUS, TYPICAL_SINE

_STEP = 0.25
"""In pixels, between the table's radii."""
_START = np.array([0, 0, 0, 0, TYPICAL_SINE])
_SPREAD = np.array(tuning.PUPIL_SPREAD)


def fading(distance: np.ndarray, end: int, over: float | None = None) -> np.ndarray:
    """From 1 to 0 at the window's `end`, where the background's unevenness outweighs the bead."""
    return np.clip((end + 1 - abs(distance)) / max(min(over or end / 2, end / 2), 1), 0, 1)


@dataclass(frozen=True, eq=False)
class Halo:
    """For a bead of height 1."""

    widths: np.ndarray
    table: np.ndarray
    """(plane, radius), with the focus in the middle plane."""
    endless_light: float = 0.0
    """What every plane holds, however far from the focus."""

    @classmethod
    def gaussian(cls, widths: np.ndarray, half_depth: int) -> "Halo":
        """Deep enough for a widefield's haze, unless the beads' stack has no `half_depth`."""
        planes = half_depth and tuning.WINDOW_PLANES
        pixels = np.clip(HAZE_RADIUS * widths[1:].max(), *tuning.HAZE_PIXELS)
        blank = cls(widths, np.zeros((2 * planes + 1, int(1.5 * pixels / _STEP))))
        return replace(blank, table=blank._core())

    @property
    def reach(self) -> np.ndarray:
        """In pixels, along each axis."""
        return np.array([len(self.table) // 2, *[int(self.table.shape[1] * _STEP / 1.5)] * 2])

    @property
    def _width(self) -> float:
        return float(np.sqrt(self.widths[1:].prod()))

    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """The table's depths and radii, in widths."""
        depths = (np.arange(len(self.table)) - len(self.table) // 2) / self.widths[0]
        return depths, np.arange(self.table.shape[1]) * _STEP / self._width

    def _core(self) -> np.ndarray:
        depths, radii = self._places()
        squares = (depths[:, None] ** 2 + radii**2) * FWHM_PER_SIGMA**2
        return np.exp(-squares / 2) * (squares < 40)

    def _radius(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """In pixels, along ellipses of the bead's own shape."""
        return self._width * np.hypot(y[:, None] / self.widths[1], x / self.widths[2])

    def at(self, z: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """On the grid of these distances from the centre."""
        planes = np.arange(len(self.table)) - len(self.table) // 2
        rows = np.maximum(1 - abs(z[:, None] - planes), 0) @ self.table
        columns = np.minimum(np.round(self._radius(y, x) / _STEP), rows.shape[1] - 1).astype(int)
        return rows.astype(np.float32).take(columns, axis=1)

    def fitted(self, bead: np.ndarray, variance: np.ndarray) -> "Halo":
        """To a centred, averaged bead. Where that was never seen, its variance is infinite."""
        steps = [np.arange(side) - side // 2 for side in bead.shape]
        halo, rows = replace(self, table=self._core()), len(self.table) // 2 + steps[0]
        depths, radii = self._places()
        means = self._ring_means(bead - halo.at(*steps), variance)
        rings = Rings(*means, depths[rows], 1 / self._width)
        haze, light = continued(rings, self._unsectioned_light(bead, steps), depths, radii)
        halo = replace(self, table=halo.table + haze, endless_light=light)
        left = significant(*self._ring_means(halo.left_of(bead, variance), variance))
        pixels = radii * self._width
        left = np.array([np.interp(pixels, np.arange(len(row)), row) for row in left])
        within = fading(steps[0][:, None], len(bead) // 2, 4) * fading(pixels, bead.shape[1] // 2)
        halo.table[rows] += within * left
        return halo

    def left_of(self, bead: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """What it leaves unexplained. Each plane's level is taken at the window's rim, since an
        even haze cannot be told from the background."""
        z, y, x = (np.arange(side) - side // 2 for side in bead.shape)
        left, is_rim = bead - self.at(z, y, x), np.hypot(y[:, None], x) > 0.7 * y.max()
        weights = 1 / variance[:, is_rim].astype(float)
        level = np.sum(weights * left[:, is_rim], axis=1) / np.maximum(weights.sum(axis=1), 1e-30)
        return left - level[:, None, None].astype(np.float32)

    def _unsectioned_light(self, bead: np.ndarray, steps: list[np.ndarray]) -> float:
        """The light in the plane of focus, if planes well away from it hold as much: a widefield's
        mark. Otherwise 0."""
        is_near = self._radius(*steps[1:]) < tuning.BEAD_REACH * self._width
        light = bead[:, is_near].sum(axis=1, dtype=float)
        depths = abs(steps[0]) / self.widths[0]
        is_away = (depths >= max(min(0.7 * depths.max(), 1.5), 1)) & (depths < 2.5)
        focus = float(light[depths <= 0.5].mean())
        keeps_light = is_away.any() and light[is_away].mean() > tuning.UNSECTIONED_SHARE * focus
        return focus if keeps_light else 0.0

    def _ring_means(
        self, values: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """At every whole radius that fits, with their variance."""
        y, x = (np.arange(side) - side // 2 for side in values.shape[1:])
        ring, count = np.round(self._radius(y, x)).astype(int).ravel(), min(len(y), len(x)) // 2 + 1
        seen = np.isfinite(variance)

        def summed(array: np.ndarray) -> np.ndarray:
            planes = np.where(seen, array, 0)
            return np.array([np.bincount(ring, plane.ravel(), count)[:count] for plane in planes])

        members = np.maximum(summed(seen), 1e-9)
        of_means = np.where(members < 1, np.inf, summed(variance) / members**2)
        return summed(values) / members, of_means


@dataclass(frozen=True, eq=False)
class Rings:
    """A bead's light outside its core, by plane and by whole pixels of radius."""

    light: np.ndarray
    variance: np.ndarray
    depths: np.ndarray
    pixel: float
    """Like `depths`, in widths."""


def continued(
    rings: Rings, plane_light: float, depths: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, float]:
    """The haze on a grid in widths, and the light that it keeps in every plane. `plane_light` is
    that light if it is known, as for a widefield, and otherwise 0."""
    inner = np.arange(2 * rings.light.shape[1]) * rings.pixel / 2
    is_outside = np.hypot(rings.depths[:, None], inner[::2]) > tuning.CORE[1]
    is_used = np.isfinite(rings.variance) & is_outside
    if is_used.sum() < 2 * len(_START):
        return np.zeros(1), 0.0
    level = ndimage.gaussian_filter(rings.light, (1, 1 / rings.pixel))
    weights = is_used / (rings.variance + (tuning.PUPIL_ERROR * level) ** 2)

    def weighed(light: np.ndarray) -> np.ndarray:
        """Less each plane's level, which the background leaves unknown."""
        mean = np.sum(weights * light, -1) / np.maximum(weights.sum(axis=1), 1e-30)
        return ((light - mean[..., None]) * np.sqrt(weights))[..., is_used].T

    def area(point: np.ndarray) -> float:
        return float(pupil.PLANE_LIGHT * (np.exp(point[0]) / rings.pixel / pupil.AIRY_FWHM) ** 2)

    def solved(point: np.ndarray, may_be_endless: bool) -> tuple[np.ndarray, np.ndarray]:
        shapes = weighed(_hazes(point, rings.depths, inner)[..., ::2]) * [may_be_endless, 1]
        shares = np.array([plane_light / area(point), 0])
        shares = shares if plane_light else optimize.nnls(shapes, seen)[0]
        return shares, shapes @ shares - seen

    def misfit(point: np.ndarray) -> np.ndarray:
        # Neighbouring rings share their errors, so they count as a hundred at most.
        prior = np.sqrt(max(len(seen) / 100, 1)) * (point - _START) / _SPREAD
        return np.append(solved(point, len(depths) > 1)[1], prior)

    seen = weighed(rings.light)
    bounds = _START - 3 * _SPREAD, np.minimum(_START + 3 * _SPREAD, [1, 1, 1, 2, 0.98])
    starts = [_START + sign * _SPREAD * [0, 0, 0.5, 0, 0] for sign in (1, -1)]
    search = partial(optimize.least_squares, misfit, bounds=bounds, x_scale=_SPREAD, ftol=1e-3)
    fits = map(search, starts)
    point = min(fits, key=lambda fit: fit.cost).x
    (shares, left), (sheet, without) = (solved(point, may) for may in (len(depths) > 1, False))
    evidence = without @ without - left @ left
    if not plane_light and evidence < tuning.ENDLESS_EVIDENCE * max(left.var(), 1):
        shares = sheet
    return np.tensordot(shares, _hazes(point, depths, radii), 1), shares[0] * area(point)


def _hazes(point: np.ndarray, depths: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """A pupil's light outside the core: without end, and confined to a sheet."""
    u = pupil.AXIAL_FWHM * (depths - point[3]) / np.exp(point[1])
    light = pupil.intensity_at(point[4], point[2], u, pupil.AIRY_FWHM * radii / np.exp(point[0]))
    distance = np.hypot(depths[:, None], radii)
    light *= np.clip((distance - tuning.CORE[0]) / np.ptp(tuning.CORE), 0, 1)
    # Fringes are the first thing that a real microscope does otherwise.
    light = ndimage.gaussian_filter1d(light, 0.25 / radii[1], axis=1)
    return np.array([light, light * np.exp(-((depths[:, None] / tuning.SHEET) ** 2))])
