"""The std of "sharp": the Gaussian model's, corrected for what that model does not know."""

from dataclasses import dataclass

import numpy as np

from napari_myopic.model.psf.base import FWHM_PER_SIGMA
from napari_myopic.restore import tuning
from napari_myopic.restore.filters import cell_means, enlarged, gaussian_filter
from napari_myopic.restore.variance import VarianceCurve, known_share, variance_from_gaps
from napari_myopic.runtime.progress import checkpoint
from napari_myopic.runtime.threads import by_planes


@dataclass(frozen=True, eq=False)
class SharpStd:
    """Arrays are (z, y, x) volumes, in units of the noise."""

    curve: VarianceCurve
    widths: np.ndarray
    width_errors: np.ndarray
    """The relative error of each of the PSF's `widths`."""
    has_edges: bool

    @property
    def ndim(self) -> int:
        return int(np.count_nonzero(self.widths))

    @property
    def stride(self) -> tuple[int, ...]:
        """Of the cells on which the map is worked out."""
        return (1, *[2 if self.widths[1:].min() > tuning.COARSER_CELLS_FROM[0] else 1] * 2)

    def _from_detail(self, image: np.ndarray, prior: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """By cells, as the variances `prior` and `noise` are. `image` counts from the floor."""
        stride, typical = self.stride, self.curve(np.ones(1, np.float32))
        cells = cell_means(image, stride)
        light = gaussian_filter(cells, self.widths / stride, wraps=not self.has_edges)

        def variance_of(prior: np.ndarray, noise: np.ndarray, light: np.ndarray) -> np.ndarray:
            variance = prior * self.curve(prior / noise)
            # The prior was estimated from the result itself, and overstates how much parts differ.
            variance = tuning.MODE_PER_MEAN * np.sqrt(variance * typical)
            # Light is never negative, so where there is little it cannot be far wrong.
            most = tuning.LIGHT_SHARE[self.ndim] * light**2 + tuning.DARK_SHARE[self.ndim] * typical
            return variance / (1 + variance / most)

        return by_planes(variance_of, prior, noise, light)

    def from_the_psf(self, image: np.ndarray) -> np.ndarray:
        """By cells. Another width would blur the image, or sharpen it, about this much."""
        sigmas = np.sqrt(2 * self.width_errors) * self.widths / FWHM_PER_SIGMA
        blurred = gaussian_filter(image, sigmas, wraps=not self.has_edges)
        return tuning.WIDTH_SHARE[self.ndim] * self.from_a_change(image, blurred)

    def from_a_change(self, image: np.ndarray, other: np.ndarray) -> np.ndarray:
        """By cells. Uses up `other`."""
        squares = by_planes(lambda a, b: np.square(a - b), image, other, out=other)
        return cell_means(squares, self.stride)

    def of(
        self,
        image: np.ndarray,
        from_blur: np.ndarray,
        prior: np.ndarray,
        noise: np.ndarray,
        unknown: np.ndarray | None,
    ) -> np.ndarray:
        prior = cell_means(prior, self.stride)
        noise = cell_means(noise, self.stride)
        variance = self._from_detail(image, prior, noise) + from_blur
        checkpoint("Mapping the uncertainty")
        # A 2-D image has no edge along z.
        spatial = slice(-self.ndim, None)
        shape, stride = image.shape[spatial], self.stride[spatial]
        unknown = unknown if unknown is None else unknown.reshape(shape)
        share = known_share(shape, stride, self.widths[spatial], unknown, self.has_edges)
        gaps = variance_from_gaps(self.curve, prior, noise, share.reshape(prior.shape))
        variance += tuning.MODE_PER_MEAN * gaps
        return enlarged(np.sqrt(variance, out=variance), self.stride, image.shape)
