"""How the microscope and the restoration respond to light, as a measurement needs to know it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_myopic.inference.channel_fit import ChannelFit
from napari_myopic.measure import tuning
from napari_myopic.model.frequencies import Shape, spectral_mean
from napari_myopic.model.priors import free_names
from napari_myopic.model.psf.base import FWHM_PER_SIGMA
from napari_myopic.restore.blur import fitted_problems
from napari_myopic.restore.forward import ForwardBlur
from napari_myopic.restore.restorer import Restorer
from napari_myopic.restore.sharp.scene import along_zyx


@dataclass(frozen=True, eq=False)
class Response:
    """Always along (z, y, x). A 2-D PSF acts on each plane alone."""

    restorer: Restorer
    first_plane: int = 0
    """Of the block that is measured."""

    @property
    def fit(self) -> ChannelFit:
        return self.restorer.fit

    @property
    def is_exact(self) -> bool:
        """Under the paper's priors the restoration is the posterior mean, and so are its sums."""
        return not (self.fit.unchanged or self.fit.posterior.spectrum.is_learned)

    @property
    def rings(self) -> bool:
        return not (self.fit.unchanged or self.restorer.is_non_negative)

    @property
    def is_hazy(self) -> bool:
        return not self.fit.unchanged and self.fit.is_hazy

    @cached_property
    def widths(self) -> np.ndarray:
        """The PSF's FWHM in pixels. Even an image with no blur needs room for a background."""
        return along_zyx(np.full(2, 2.0) if self.fit.unchanged else self.fit.widths)

    @property
    def variance_errors(self) -> np.ndarray:
        """The std of the PSF's variance along each axis, in square pixels."""
        if self.fit.unchanged:
            return np.zeros(3)
        return 2 * along_zyx(self.fit.posterior.width_errors) * (self.widths / FWHM_PER_SIGMA) ** 2

    @property
    def shape_error(self) -> float:
        return 0 if self.fit.unchanged or self.is_exact else tuning.SHAPE_ERROR[self.fit.grid.ndim]

    @property
    def scale_error(self) -> float:
        """Relative, and shared by all objects. Under a haze it is 1: the light that a point is
        granted depends on where its PSF is cut off, which is a convention."""
        if self.fit.unchanged or self.is_hazy:
            return float(self.is_hazy)
        is_fitted = bool(free_names(self.fit.posterior.psf.priors))
        return is_fitted * tuning.TAILS_ERROR[self.fit.grid.ndim]

    @cached_property
    def blur(self) -> ForwardBlur:
        return self.restorer.forward_blur(self.first_plane)

    def error_spectrum(self, grid: Shape) -> np.ndarray:
        """Of the restoration's errors under the fitted Gaussian model, with a mean of 1."""
        if self.fit.unchanged:
            return np.ones(1, np.float32)
        shape = grid[-self.fit.grid.ndim :]
        problem, _ = next(fitted_problems(self.fit, shape, self.fit.posterior.typical))
        variance = problem.posterior_variance
        return (variance / spectral_mean(variance, shape)).astype(np.float32)
