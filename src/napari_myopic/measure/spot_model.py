"""Spots as Gaussians of one width on an unknown, smooth background, fitted all together.

With the data y and the spots' image m, the fit minimises r'(1 - B) r for r = y - m. B is a wider
Gaussian blur in the plane, so that a background which it keeps costs nothing. The gradient is taken
on the pixels. The curvature comes from the overlap of two Gaussians, which has a closed form.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from napari_myopic.measure import tuning
from napari_myopic.model.frequencies import Shape, along_zyx, as_volume
from napari_myopic.restore.filters import gaussian_filter

_REACH = 3.5
"""Sigmas. A Gaussian is cut off beyond."""
_SPOTS_AT_ONCE = 1024
_NEIGHBOURS = 3
"""So many of the nearest spots are refitted with each."""
_RIDGE = 1e-3
"""Keeps the curvature invertible where spots coincide."""
_SIGNAL, _NOISE = ((1, 0), (-1, 1)), ((1, 0), (-2, 1), (1, 2))
"""1 - B and its square, as the weight of each power of B."""


def blurred(image: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    return gaussian_filter(as_volume(image), along_zyx(sigmas), wraps=False).reshape(image.shape)


def in_plane(ndim: int) -> np.ndarray:
    return np.array([0, 1, 1])[-ndim:]


@dataclass(frozen=True, eq=False)
class SpotModel:
    shape: Shape
    """Of the block, with two or three axes. All lengths are in its pixels."""
    sigmas: np.ndarray
    places: np.ndarray
    heights: np.ndarray

    @classmethod
    def empty(cls, shape: Shape, sigmas: np.ndarray) -> "SpotModel":
        return cls(shape, sigmas, np.zeros((0, len(shape))), np.zeros(0))

    def __len__(self) -> int:
        return len(self.heights)

    def __getitem__(self, rows: np.ndarray | slice) -> "SpotModel":
        return replace(self, places=self.places[rows], heights=self.heights[rows])

    def joined(self, places: np.ndarray, heights: np.ndarray) -> "SpotModel":
        places, heights = np.vstack([self.places, places]), np.r_[self.heights, heights]
        return replace(self, places=places, heights=heights)

    @property
    def volume(self) -> float:
        """The light of a spot of height 1."""
        return float(np.prod(math.sqrt(2 * math.pi) * self.sigmas))

    def contrast(self, image: np.ndarray) -> np.ndarray:
        """(1 - B) image."""
        return image - blurred(image, tuning.BACKGROUND * self.sigmas * in_plane(image.ndim))

    def residual(self, data: np.ndarray) -> np.ndarray:
        """(1 - B) r."""
        return self.contrast(self.taken_from(data))

    def taken_from(self, data: np.ndarray) -> np.ndarray:
        rest = data.copy()
        for rows, index, lines in self._patches():
            values = self.heights[rows]
            for line in lines:
                values = np.einsum("n...,nk->n...k", values, line[:, 0])
            np.subtract.at(rest.reshape(-1), index.ravel(), values.astype(np.float32).ravel())
        return rest

    def heights_everywhere(self, contrast: np.ndarray) -> np.ndarray:
        """Of one lone spot, if it were fitted at each pixel in turn."""
        return blurred(contrast, self.sigmas) * np.float32(self.volume / self._own(_SIGNAL))

    @property
    def noise_gain(self) -> float:
        """The variance of such a height, for white noise of variance 1."""
        return self._own(_NOISE) / self._own(_SIGNAL) ** 2

    def _patches(self) -> Iterator[tuple[slice, np.ndarray, list[np.ndarray]]]:
        """Some spots, the flat index of a patch around each, and for each axis the Gaussian with
        its first two derivatives, as (spot, derivative, pixel)."""
        for start in range(0, len(self), _SPOTS_AT_ONCE):
            places = self.places[rows := slice(start, start + _SPOTS_AT_ONCE)]
            index, lines = np.zeros(len(places), int), []
            for at, sigma, side in zip(places.T, self.sigmas, self.shape, strict=True):
                reach = math.ceil(_REACH * sigma - 0.5)
                pixels = at.round().astype(int)[:, None] + np.arange(-reach, reach + 1)
                u = (pixels - at[:, None]) / sigma
                line = np.exp(-(u**2) / 2) * ((pixels >= 0) & (pixels < side))
                lines.append(np.stack([line, u * line, (u**2 - 1) * line], 1).astype(np.float32))
                steps = np.expand_dims(pixels.clip(0, side - 1), tuple(range(1, index.ndim)))
                index = side * index[..., None] + steps
            yield rows, index, lines

    def moments(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each spot, the residual's products with its height's and its place's derivatives; and
        with its second derivatives."""
        ndim = len(self.shape)
        found = np.zeros((len(self), 3**ndim))
        for rows, index, lines in self._patches():
            patches = residual.take(index)
            for line in lines:  # Each axis in turn goes to the end, as a derivative.
                flat = patches.reshape(len(line), line.shape[-1], -1)
                patches = flat.transpose(0, 2, 1) @ line.transpose(0, 2, 1)
            found[rows] = patches.reshape(len(index), -1)
        strides = 3 ** np.arange(ndim)[::-1]
        return found[:, [0, *strides]], found[:, 2 * strides]

    def _gaussians(self, terms: tuple) -> Iterator[tuple[float, np.ndarray]]:
        """The overlap of two spots is a sum of Gaussians in their distance: each one's weight, and
        its precisions in sigmas."""
        for weight, power in terms:
            precisions = 1 / (2 + power * tuning.BACKGROUND**2 * in_plane(len(self.shape)))
            yield weight * self.volume * np.sqrt(precisions).prod(), precisions

    def _own(self, terms: tuple) -> float:
        return sum(weight for weight, _ in self._gaussians(terms))

    def nearest(self, places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Up to `count` spots for each place: their distances in sigmas, and their rows."""
        if not len(self):
            return np.zeros((len(places), 0)), np.zeros((len(places), 0), int)
        ranks = range(1, min(count, len(self)) + 1)
        return self._tree.query(places / self.sigmas, ranks)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.places / self.sigmas, balanced_tree=False)

    @cached_property
    def _nearest(self) -> tuple[np.ndarray, np.ndarray]:
        """Each spot itself, and then its neighbours."""
        if not len(self):
            return np.zeros((0, 1)), np.zeros((0, 1), int)
        distances, rows = self.nearest(self.places, _NEIGHBOURS + 1)
        rows[:, 0] = np.arange(len(self))
        return distances, rows

    @property
    def neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        distances, rows = self._nearest
        return distances[:, 1:], rows[:, 1:]

    def _overlaps(self, terms: tuple) -> np.ndarray:
        """For each spot, the matrix over its own parameters and then its neighbours': a height, and
        a shift in sigmas times that height."""
        # The spots are on the last axis, where NumPy's loops are long.
        scaled = np.ascontiguousarray((self.places / self.sigmas)[self._nearest[1]].T)
        ndim, count = scaled.shape[:2]
        apart = (scaled[:, :, None] - scaled[:, None]).astype(np.float32)
        blocks = np.zeros((ndim + 1, ndim + 1, *apart.shape[1:]), np.float32)
        for weight, precisions in self._gaussians(terms):
            along = precisions.astype(np.float32)[:, None, None, None]
            slopes = apart * along
            overlap = np.float32(weight) * np.exp(-np.minimum((slopes * apart).sum(axis=0) / 2, 30))
            left = overlap * np.concatenate([np.ones_like(slopes[:1]), -slopes])
            blocks[:, 0] += left
            blocks[:, 1:] += left[:, None] * slopes
            blocks[range(1, ndim + 1), range(1, ndim + 1)] += overlap * along
        side = count * (ndim + 1)
        return blocks.transpose(4, 2, 0, 3, 1).astype(float, "C").reshape(len(self), side, side)

    @cached_property
    def _curvature(self) -> np.ndarray:
        matrix = self._overlaps(_SIGNAL)
        return matrix + _RIDGE * self._own(_SIGNAL) * np.eye(matrix.shape[1])

    def improved(self, residual: np.ndarray) -> "SpotModel":
        """By a Gauss-Newton step, which each spot takes as if only its neighbours moved too."""
        slopes = self.moments(residual)[0][self._nearest[1]]
        flat = slopes.reshape(len(self), self._curvature.shape[1], 1)
        steps = np.linalg.solve(self._curvature, flat)[:, : len(self.shape) + 1, 0]
        heights = np.maximum(self.heights + steps[:, 0], self.heights / 2)
        shifts = np.clip(steps[:, 1:] / heights[:, None], -tuning.STRIDE, tuning.STRIDE)
        places = np.clip(self.places + shifts * self.sigmas, 0, np.subtract(self.shape, 1))
        return replace(self, places=places, heights=heights)

    def variances(self, is_placed: bool = False) -> np.ndarray:
        """Of each spot's own parameters for white noise of variance 1, with its neighbours' free.
        If it `is_placed`, only its height is free."""
        side, count = self._curvature.shape[1], 1 if is_placed else len(self.shape) + 1
        free = np.r_[:count, len(self.shape) + 1 : side]
        curvature, noise = (
            m[:, free][:, :, free] for m in (self._curvature, self._overlaps(_NOISE))
        )
        rows = np.linalg.solve(curvature, np.eye(len(free), count)[None])
        return (rows * (noise @ rows)).sum(axis=1)

    def with_own_widths(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """To first order, if each spot's width were its own: what it would add to its height, and
        by what share its variance would exceed the model's along each axis."""
        slopes, bends = self.moments(residual)
        steps = np.linalg.solve(self._of_widths(_SIGNAL), np.c_[slopes[:, 0], bends].T).T
        return steps[:, 0], 2 * steps[:, 1:] / self.heights[:, None]

    @property
    def width_noise_gain(self) -> float:
        """The variance of that addition, for white noise of variance 1."""
        free = np.linalg.inv(self._of_widths(_SIGNAL))[0]
        free[0] -= 1 / self._own(_SIGNAL)
        return float(free @ self._of_widths(_NOISE) @ free)

    def _of_widths(self, terms: tuple) -> np.ndarray:
        """The overlaps of one spot's Gaussian and its second derivatives."""
        matrix = np.zeros((len(self.shape) + 1,) * 2)
        for weight, precisions in self._gaussians(terms):
            first = np.r_[1, -precisions]
            matrix += weight * (np.outer(first, first) + np.diag(np.r_[0, 2 * precisions**2]))
        return matrix
