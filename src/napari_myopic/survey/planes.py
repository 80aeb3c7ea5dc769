"""How each plane of a stack relates to the next: not at all, squarely, or displaced."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import fft, ndimage

from napari_myopic.model.frequencies import UPRIGHT, Shear
from napari_myopic.runtime.machine import cores
from napari_myopic.runtime.threads import by_planes, in_runs
from napari_myopic.survey import tuning
from napari_myopic.survey.periodogram import taper

_MOST_PAIRS = 16
"""Of planes. It bounds the time on a deep stack."""
_FINENESS = 8
"""Steps to a pixel, in which a shear is sought."""


@dataclass(frozen=True)
class PlaneCorrelation:
    correlation: float
    """The correlation of adjacent planes' detail at its best displacement, noise aside."""
    error: float
    """The standard error of `correlation`."""
    shear: Shear
    coarse_correlation: float = 0.0
    """That of their coarse detail alone, which is not lost in noise that was smoothed."""
    coarse_error: float = 1.0

    @classmethod
    def unknown(cls) -> "PlaneCorrelation":
        return cls(0.0, 1.0, UPRIGHT)

    @property
    def is_unrelated(self) -> bool:
        return not self.is_related and self.error < tuning.UNRELATED / 2

    @property
    def is_related(self) -> bool:
        return _is_clear(self.correlation, self.error) or self.shares_only_coarse_detail

    @property
    def shares_only_coarse_detail(self) -> bool:
        """Then what looks like fine detail in each plane is noise."""
        is_coarse_clear = _is_clear(self.coarse_correlation - tuning.UNRELATED, self.coarse_error)
        return is_coarse_clear and self.correlation < self.coarse_correlation / 2


def _is_clear(correlation: float, error: float) -> bool:
    # Among so many displacements, chance alone reaches four standard errors.
    return correlation > tuning.UNRELATED + 4 * error


def jitter(stack: np.ndarray) -> float:
    """The std, in pixels along y or x, of random shifts of whole planes; 0 if none are clear.

    Each plane's difference from the mean of its neighbours is regressed on its gradient. A specimen
    also gives such shifts, but not the same ones in both halves of the field.
    """
    if len(stack) < 4:
        return 0.0
    stack = stack[max(len(stack) // 2 - _MOST_PAIRS, 0) :][: 2 * _MOST_PAIRS]
    window = partial(ndimage.gaussian_filter, sigma=tuning.JITTER_WINDOW, truncate=2.5, axes=(1, 2))
    stack = by_planes(window, stack)
    shifts = np.empty((len(stack) - 2, 2, 2))

    def regress(some: slice) -> None:
        shifts[some] = _shifts_of_halves(stack[some.start : some.stop + 2])

    in_runs(regress, stack[2:].shape)
    one, other = shifts[:, 0].ravel(), shifts[:, 1].ravel()
    shared, apart = np.mean((one + other) ** 2) / 4, np.mean((one - other) ** 2) / 4
    # An F test, at four standard errors.
    is_clear = shared > apart * np.exp(8 / np.sqrt(one.size))
    # An object in both halves shifts smoothly along z. Random shifts alternate, with a lag-1
    # autocorrelation of -2/3.
    both = (one + other).reshape(-1, 2) / 2
    is_clear &= np.mean(both[1:] * both[:-1]) < -shared / 4
    # A plane's shift less its neighbours' mean has 1.5 times the variance.
    return float(np.sqrt((shared - apart) / 1.5)) if is_clear else 0.0


def _shifts_of_halves(stack: np.ndarray) -> np.ndarray:
    """As (plane, half, axis), for each plane that has two neighbours."""
    around = (stack[2:] + stack[:-2]) / 2
    change = stack[1:-1] - around
    slopes = np.array(np.gradient((stack[1:-1] + around) / 2, axis=(1, 2)))
    shifts = []
    for half in np.array_split(np.arange(stack.shape[1]), 2):
        rows = slice(half[0], half[-1] + 1)
        slope = slopes[:, :, rows] - slopes[:, :, rows].mean(axis=(2, 3), keepdims=True)
        normal = np.einsum("azyx,bzyx->zab", slope, slope) + 1e-12 * np.eye(2)
        moment = np.einsum("azyx,zyx->za", slope, change[:, rows])
        shifts.append((np.linalg.pinv(normal) @ moment[..., None])[..., 0])
    return np.stack(shifts, axis=1)


def plane_correlation(stack: np.ndarray) -> PlaneCorrelation:
    """Every frequency that stands clear of the noise counts alike, so fine detail rules."""
    shape = stack.shape[1:]
    firsts = np.unique(np.linspace(0, len(stack) - 2, _MOST_PAIRS).astype(int))
    pairs = stack[np.array([firsts, firsts + 1])]
    pairs -= pairs.mean(axis=(2, 3), keepdims=True)
    one, other = fft.rfft2(pairs * taper(shape), workers=cores())
    down, across = fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])
    ring = (np.hypot(down, across) * min(*shape, 64)).round().astype(int)
    power = (abs(one) ** 2 + abs(other) ** 2).sum(axis=0) / 2
    power = (np.bincount(ring.ravel(), power.ravel()) / np.bincount(ring.ravel()))[ring] + 1e-30
    signal = np.maximum(1 - np.median(power[ring >= tuning.NOISE_RINGS * ring.max()]) / power, 0)
    # Uneven lighting and a scanner's stripes are the same in unrelated images.
    weight = np.where((signal > 0.5) & (ring > 1) & (down * across != 0), signal, 0)
    total = float((weight * signal).sum())
    if total < 10:
        return PlaneCorrelation.unknown()
    agreement = weight * (other * one.conj()).sum(axis=0) / (power * total)
    coarse = fft.irfft2(agreement, shape)
    peak = np.array(np.unravel_index(coarse.argmax(), shape))
    near = np.arange(-_FINENESS, _FINENESS + 1) / _FINENESS
    ys, xs = ((at + n // 2) % n - n // 2 + near for at, n in zip(peak, shape, strict=True))
    fine = np.exp(2j * np.pi * np.outer(ys, down)) @ agreement
    fine = (fine @ np.exp(2j * np.pi * np.outer(across, xs))).real
    row, column = np.unravel_index(fine.argmax(), fine.shape)
    correlation, error = float(fine.max()), float(np.sqrt(1.5 / (total * len(firsts))))
    is_sheared = correlation - agreement.real.sum() > max(tuning.UNRELATED, 6 * error)
    shear = (float(ys[row]), float(xs[column])) if is_sheared else UPRIGHT
    is_coarse = ring <= tuning.COARSE_RINGS * ring.max()
    if (part := float((weight * signal)[is_coarse].sum())) < 1:
        return PlaneCorrelation(correlation, error, shear)
    of_coarse = float(agreement.real[is_coarse].sum()) * total / part
    return PlaneCorrelation(correlation, error, shear, of_coarse, error * (total / part) ** 0.5)
