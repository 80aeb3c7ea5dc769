"""Reduce a part of a stack to the few hundred numbers that the network reads.

None depends on the scale or the offset of the intensities. Any change here needs new weights: see
docs/learning.md.
"""

from collections.abc import Iterator
from itertools import pairwise
from math import comb

import numpy as np
from scipy import fft

SMALLEST, LARGEST = (5, 32, 32), (36, 96, 96)
"""The shapes of the parts that the network was trained on."""

_BAND_EDGES = 0, 0.018, 0.032, 0.05, 0.075, 0.105, 0.14, 0.185, 0.24, 0.31, 0.4, 0.5, 0.75
"""Lateral frequencies in cycles per pixel. The last band is mostly noise."""
_DIFFERENCES = (0, 1), (1, 1), (2, 1), (3, 1), (4, 1), (2, 2), (1, 4), (1, 8)
"""Orders and lags along z. Unlike a transform along z, a difference needs no taper."""
_SCALES = 0.7, 1.2, 2, 3.5, 6
"""Sigmas in pixels, at which the shapes of objects are described."""
_PEAK_BANDS = {1.2: 11, 3.5: 7}
"""The scales at which peaks are picked, and in how many bands they are then looked at."""
_PEAK_LAGS = 0, 1, 2, 4, 8
"""Planes: how far from a peak it is looked at."""
_TINY = 1e-12


def statistics(part: np.ndarray) -> np.ndarray:
    """Of a (z, y, x) array whose shape is from `SMALLEST` to `LARGEST`."""
    part = part - part.mean(dtype=float)
    spectra = _Spectra((part / (part.std() + _TINY)).astype(np.float32))
    groups = [np.log([len(part), part[0].size]), *_powers(spectra)]
    for scale in _SCALES:
        smooth, peaked = spectra.smoothed(scale), spectra.peaked(scale)
        groups += [*_moments(smooth, peaked), _levels(smooth)]
        if scale in _PEAK_BANDS:
            groups += _mean_peak(spectra, peaked, _PEAK_BANDS[scale])
        if scale == _SCALES[1]:
            groups += [_noise_by_level(spectra, smooth), _plane_means(smooth)]
    return np.nan_to_num(np.concatenate(groups).astype(np.float32))


class _Spectra:
    """Each plane's cosine transform, which mirrors the plane, and so needs no taper either."""

    def __init__(self, part: np.ndarray) -> None:
        self.planes = fft.dctn(part, axes=(1, 2), norm="ortho")
        y, x = np.ix_(*(np.arange(side, dtype=np.float32) / (2 * side) for side in part.shape[1:]))
        self.frequency = np.hypot(y, x)
        ends, at = pairwise(_BAND_EDGES), self.frequency
        self.bands = [np.flatnonzero((low < at) & (at <= high)) for low, high in ends]

    def by_band(self, planes: np.ndarray) -> list[np.ndarray]:
        flat = planes.reshape(len(planes), -1)
        return [flat.take(band, axis=1).astype(float) for band in self.bands]

    def filtered(self, gain: np.ndarray, coarseness: float = 1) -> np.ndarray:
        """The part itself, on pixels `coarseness` times as large."""
        rows, columns = (fft.next_fast_len(int(n / coarseness), True) for n in gain.shape)
        rows, columns = min(rows, gain.shape[0]), min(columns, gain.shape[1])
        kept = self.planes[:, :rows, :columns] * gain[:rows, :columns]
        return fft.idctn(kept, axes=(1, 2), norm="ortho", overwrite_x=True)

    def _gaussian(self, scale: float) -> np.ndarray:
        return np.exp(-np.minimum(2 * (np.pi * scale * self.frequency) ** 2, 30))

    def smoothed(self, scale: float) -> np.ndarray:
        return self.filtered(self._gaussian(scale), max(scale / 1.2, 1))

    def peaked(self, scale: float) -> np.ndarray:
        """By the negative Laplacian of a Gaussian, which answers to spots and lines."""
        return self.filtered(self._gaussian(scale) * self.frequency**2, max(scale / 1.2, 1))


def _difference_power(products: np.ndarray, order: int, lag: int) -> float:
    """From the mean `products` of all pairs of planes. White noise gives its variance."""
    lag = min(lag, (len(products) - 1) // max(order, 1))
    rows = np.eye(len(products))
    for _ in range(order):
        rows = rows[lag:] - rows[:-lag]
    return float(np.sum(rows @ products * rows) / len(rows) / comb(2 * order, order))


def _powers(spectra: _Spectra) -> Iterator[np.ndarray]:
    """The power spectrum: how much each band holds, and how fast that changes along z."""
    products = [band @ band.T / band.shape[1] for band in spectra.by_band(spectra.planes)]
    powers = np.array([[_difference_power(p, *each) for each in _DIFFERENCES] for p in products])
    noise = max(powers[-1, 2], 1e-9)
    yield np.log([noise])
    # Linear near the noise, so that a faint signal shows, and logarithmic far above it.
    yield np.arcsinh(10 * (powers / noise - 1)).ravel()
    # A widefield's coarse light is the same in all planes, even in those that have no detail.
    by_plane = np.array([np.diag(each) for each in products[:-3]]) + noise
    yield np.log(by_plane.std(axis=1) / by_plane.mean(axis=1) + 0.01)
    yield np.log(by_plane.min(axis=1) / by_plane.max(axis=1))


def _moments(smooth: np.ndarray, peaked: np.ndarray) -> Iterator[np.ndarray]:
    """How sparse the detail is. Blur makes sharp objects' detail less so, and a soft object's no
    less, which a power spectrum cannot show."""
    along_z = np.diff(peaked, axis=0)
    slope = np.sqrt(np.diff(smooth, axis=1)[:, :, 1:] ** 2 + np.diff(smooth, axis=2)[:, 1:] ** 2)
    for detail in (peaked, along_z, np.diff(along_z, axis=0), np.diff(smooth, axis=0), slope):
        detail = detail.ravel() / np.float32(np.sqrt(np.vdot(detail, detail) / detail.size) + _TINY)
        squares = detail * detail
        skewness, kurtosis = detail @ squares / detail.size, squares @ squares / detail.size
        logs = np.log([kurtosis + 0.01, abs(detail).mean() + 0.01])
        yield np.array([np.arcsinh(skewness), *logs])


def _levels(smooth: np.ndarray) -> np.ndarray:
    """How dark most places are, and how dark it gets above and below the bright ones."""
    quantiles = 0.002, 0.05, 0.25, 0.5, 0.9, 0.999
    lowest, *levels, highest = np.quantile(smooth[:, ::3, ::3], quantiles)
    least, most = (np.maximum(end - lowest, 0).ravel() for end in (smooth.min(0), smooth.max(0)))
    kept = least @ most**2 / (most @ most**2 + _TINY)
    least, most = least - least.mean(), most - most.mean()
    alike = least @ most / np.sqrt((least @ least) * (most @ most) + _TINY)
    shares = np.append((np.array(levels) - lowest) / (highest - lowest + _TINY), kept)
    return np.append(np.log(shares + 1e-3), alike)


def _mean_peak(spectra: _Spectra, peaked: np.ndarray, bands: int) -> Iterator[np.ndarray]:
    """The mean surroundings of the sharpest peaks, by band and by distance along z. Where those
    are points, this is the PSF's own transfer function."""
    weights = np.square(np.maximum(peaked / (peaked.max() + _TINY), 0) ** 2)
    coarse = fft.dctn(weights, axes=(1, 2), norm="ortho")
    picked = np.zeros_like(spectra.planes)
    picked[:, : coarse.shape[1], : coarse.shape[2]] = coarse
    distance = abs(np.subtract.outer(*[np.arange(len(picked))] * 2))
    profiles = []
    for data, peaks in zip(*map(spectra.by_band, (spectra.planes, picked)), strict=True):
        products, own = peaks @ data.T, np.sum(peaks**2, axis=1)[:, None]
        lags = (distance == min(lag, len(picked) - 1) for lag in _PEAK_LAGS)
        profiles.append([products[at].sum() / (np.sum(own * at) + _TINY) for at in lags])
    table = np.array(profiles[:bands])
    in_focus = table[:, :1]
    yield np.arcsinh(100 * in_focus.ravel() / (abs(in_focus).max() + _TINY))
    yield np.clip(table[:, 1:] / (abs(in_focus) + _TINY), -1, 2).ravel()


def _noise_by_level(spectra: _Spectra, smooth: np.ndarray) -> np.ndarray:
    """Haze brings its shot noise even to the darkest places."""
    squares = spectra.filtered(spectra.frequency > 0.4)[:, ::2, ::2].ravel() ** 2
    ordered = squares[np.argsort(smooth[:, ::2, ::2], axis=None)]
    ends = (np.array([0, 0.03, 0.3, 0.7, 0.97, 1]) * len(ordered)).astype(int)
    means = np.array([ordered[start:end].mean() for start, end in pairwise(ends)])
    return np.log(means / (ordered.mean() + _TINY) + 1e-3)


def _plane_means(smooth: np.ndarray) -> np.ndarray:
    """Every plane of a widefield stack holds the same light, bleaching and flicker aside."""
    means = smooth.mean(axis=(1, 2)) - np.quantile(smooth[:, ::3, ::3], 0.002)
    means /= abs(means.mean()) + _TINY
    planes = np.arange(len(means))
    bent = means - np.polyval(np.polyfit(planes, means, 1), planes)
    changes = means.std(), bent.std(), np.diff(means, 2).std()
    return np.append(np.log(np.add(changes, 1e-3)), means.min() / (means.max() + _TINY))
