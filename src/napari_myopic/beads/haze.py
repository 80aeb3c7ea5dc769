"""Carry a bead's haze beyond what the noise lets be seen, with a fitted pupil."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from napari_myopic.beads import tuning
from napari_myopic.model import pupil
from napari_myopic.model.psf.widefield import TYPICAL_SINE

_START = np.array([0, 0, 0, 0, TYPICAL_SINE])
_SPREAD = np.array(tuning.PUPIL_SPREAD)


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
    is_used = np.isfinite(rings.variance) & (
        np.hypot(rings.depths[:, None], inner[::2]) > tuning.CORE[1]
    )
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
    fits = [
        optimize.least_squares(misfit, start, bounds=bounds, x_scale=_SPREAD, ftol=1e-3)
        for start in starts
    ]
    point = min(fits, key=lambda fit: fit.cost).x
    (shares, left), (sheet, without) = (solved(point, may) for may in (len(depths) > 1, False))
    if not plane_light and without @ without - left @ left < tuning.ENDLESS_EVIDENCE * max(
        left.var(), 1
    ):
        shares = sheet
    return np.tensordot(shares, _hazes(point, depths, radii), 1), shares[0] * area(point)


def _hazes(point: np.ndarray, depths: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """A pupil's light outside the core: without end, and confined to a sheet."""
    u = pupil.AXIAL_FWHM * (depths - point[3]) / np.exp(point[1])
    light = pupil.intensity_at(point[4], point[2], u, pupil.AIRY_FWHM * radii / np.exp(point[0]))
    light *= np.clip(
        (np.hypot(depths[:, None], radii) - tuning.CORE[0]) / np.ptp(tuning.CORE), 0, 1
    )
    # Fringes are the first thing that a real microscope does otherwise.
    light = ndimage.gaussian_filter1d(light, 0.25 / radii[1], axis=1)
    return np.array([light, light * np.exp(-((depths[:, None] / tuning.SHEET) ** 2))])
