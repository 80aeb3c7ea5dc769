"""A first estimate of the scene, with what it leaves unexplained and how wrong it may be."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from napari_myopic.inference.fit import ChannelFit
from napari_myopic.measure import tuning
from napari_myopic.measure.apertures import Patches, free_of_objects
from napari_myopic.model.frequencies import Corner, along_zyx
from napari_myopic.model.priors import free_names
from napari_myopic.model.psf.base import FWHM_PER_SIGMA
from napari_myopic.restore.filters import gaussian_filter
from napari_myopic.restore.forward import ForwardBlur
from napari_myopic.restore.restorer import Restorer, UnchangedRestorer
from napari_myopic.runtime.progress import checkpoint

UNBLURRED_WIDTHS = np.array([0, 2.0, 2.0])
"""Pixels. Those of a point where no blur was found."""


@dataclass(frozen=True, eq=False)
class Response:
    """How the microscope and the restoration respond to light, along (z, y, x)."""

    restorer: Restorer
    corner: Corner
    """Of the block that is measured."""
    widths: np.ndarray
    """The PSF's FWHM in pixels."""
    variance_errors: np.ndarray
    """The std of the PSF's variance along each axis, in square pixels."""
    shape_error: float
    scale_error: float
    """Relative, and shared by all objects. Under a haze it is 1: the light that a point is granted
    depends on where its PSF is cut off, which is a convention."""

    @classmethod
    def of(cls, restorer: Restorer, corner: Corner) -> "Response":
        if isinstance(restorer, UnchangedRestorer):  # It too needs room for a background.
            return cls(restorer, corner, UNBLURRED_WIDTHS, np.zeros(3), 0, 0)
        fit, ndim = restorer.fit, restorer.fit.grid.ndim
        widths = along_zyx(fit.widths)
        errors = 2 * along_zyx(fit.posterior.width_errors) * (widths / FWHM_PER_SIGMA) ** 2
        shape = 0 if restorer.is_exact else tuning.SHAPE_ERROR[ndim]
        tails = tuning.TAILS_ERROR[ndim] if free_names(fit.posterior.psf.priors) else 0
        return cls(restorer, corner, widths, errors, shape, 1 if fit.is_hazy else tails)

    @property
    def fit(self) -> ChannelFit:
        return self.restorer.fit

    @cached_property
    def blur(self) -> ForwardBlur:
        return self.restorer.forward_blur(self.corner)


@dataclass(frozen=True, eq=False)
class Pilot:
    """Volumes (z, y, x) in the image's units. Intensities count from the camera's background."""

    scene: np.ndarray
    std: np.ndarray
    residual: np.ndarray
    prediction: np.ndarray
    noise_variance: np.ndarray
    is_background: np.ndarray
    misfit: np.ndarray
    """The residual in the background, without the smooth part that a ring takes away."""
    width_changes: tuple[np.ndarray, ...]
    """How the scene would change if the PSF were one std wider: in the plane, and along z."""

    @classmethod
    def of(
        cls,
        data: np.ndarray,
        image: np.ndarray,
        std: np.ndarray,
        unknown: np.ndarray,
        labels: np.ndarray,
        response: Response,
    ) -> "Pilot":
        """From the data, and their restoration with its std."""
        camera = response.fit.camera
        data, scene = (array - np.float32(camera.background) for array in (data, image))
        is_background = free_of_objects(labels, response.widths) & ~unknown
        if response.restorer.is_exact:
            nothing = np.zeros_like(scene)
            return cls(scene, std, nothing, nothing, nothing, is_background, nothing, ())
        checkpoint("Measuring")
        # An empty border is restored as zeros, which lie far below the background.
        scene[unknown & (image == 0)] = 0
        data[unknown] = scene[unknown]
        floor = np.float32(camera.floor - camera.background)
        if response.restorer.rings:
            scene = floor + _without_rings(scene - floor, data - floor, response)
        prediction = response.blur.forward(scene)
        checkpoint("Measuring")
        noise = camera.variance(ndimage.uniform_filter(data, (1, 3, 3)))
        noise[unknown] = std[unknown] ** 2
        # Light is never negative, so where there is little it cannot be far wrong.
        light = gaussian_filter(abs(scene - floor), tuning.ERROR_WINDOW * response.widths)
        residual = np.where(unknown, np.float32(0), data - prediction)
        changes = _width_changes(scene, response.variance_errors)
        misfit = _without_local_mean(residual, is_background, tuning.RING * response.widths)
        std = np.minimum(std, light)
        return cls(scene, std, residual, prediction, noise, is_background, misfit, changes)

    def on(self, patches: Patches) -> "Pilot":
        """With a leading axis for the patches."""
        *volumes, changes = vars(self).values()
        scene, std, residual, prediction, noise, is_background, misfit = map(patches.of, volumes)
        is_background &= patches.is_inside
        misfit *= patches.is_inside
        changes = tuple(map(patches.of, changes))
        return Pilot(scene, std, residual, prediction, noise, is_background, misfit, changes)


def _without_local_mean(volume: np.ndarray, mask: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """Within `mask` and each plane, and 0 elsewhere."""
    parts = volume * mask, mask.astype(np.float32)
    total, count = (gaussian_filter(part, sigmas * (0, 1, 1), wraps=False) for part in parts)
    return (volume - total / (count + np.float32(1e-9))) * mask


def _without_rings(scene: np.ndarray, data: np.ndarray, response: Response) -> np.ndarray:
    """By Richardson-Lucy steps, which put no light where the data have none."""
    offset = np.float32(tuning.LUCY_OFFSET * response.fit.noise_std)
    scene, data = np.maximum(scene, offset / 3), np.maximum(data + offset, 0)
    for _ in range(tuning.LUCY_STEPS):
        checkpoint("Measuring")
        ratio = data / (np.maximum(response.blur.forward(scene), 0) + offset)
        scene *= response.blur.adjoint(ratio)
    return scene


def _width_changes(scene: np.ndarray, variance_errors: np.ndarray) -> tuple[np.ndarray, ...]:
    """A Gaussian blur of variance s adds s / 2 times the second derivative."""
    z, y, x = (
        ndimage.correlate1d(scene, np.array([1, -2, 1]) * error / 2, axis) if error else None
        for axis, error in enumerate(variance_errors)
    )
    lateral = [] if y is None or x is None else [y + x]
    return (*lateral, *([] if z is None else [z]))
