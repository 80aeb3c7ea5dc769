"""The paper's rotated Gaussian (eq. 47), with an axial width in 3-D."""

import cmath
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from napari_myopic.model.frequencies import Frequencies, Spacing
from napari_myopic.model.priors import (
    Given,
    HeavyTailed,
    Interval,
    Priors,
    Values,
    check_given,
    column,
    prior_or,
)
from napari_myopic.model.psf.base import (
    FWHM_PER_SIGMA,
    Family,
    PSFModel,
    excess_over,
    gaussian_transfer,
)

ELONGATION = HeavyTailed(0.0, 0.03, 1.0)
"""The prior on each component of half the log ratio of the two widths. A microscope's PSF is
nearly round, unless the data clearly say otherwise."""
_MOST_FOR_OBJECTS = 0.4
"""Of a stack's fitted width: the most by which the PSF's own may be less."""
_MOST_EXCESS = 0.57
"""Of the width. Without optics to go by, two thirds of the variance are put down to them."""


@dataclass(frozen=True)
class GaussianPSF(PSFModel):
    """A blur in the shape of an elliptical Gaussian.

    Pass it to `deconvolve` as `psf`. Give each parameter as a number if you know it, or as an
    `Interval` if you know its range. One that you leave out is estimated from the image.

    Parameters
    ----------
    fwhm_a, fwhm_b
        The full widths at half maximum along the ellipse's two axes. They are in micrometres if
        `deconvolve` is given a `spacing`, and otherwise in pixels.
    angle
        The direction of `fwhm_a`, in radians from the Y axis toward the X axis.
    fwhm_z
        The width along z, for a stack.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import ndimage
    >>> from napari_myopic import GaussianPSF, Interval, deconvolve
    >>> rng = np.random.default_rng(0)
    >>> scene = 20_000.0 * (rng.random((96, 96)) < 0.003)
    >>> image = rng.poisson(ndimage.gaussian_filter(scene, (2.1, 1.3)) + 20)
    >>> psf = GaussianPSF(fwhm_a=Interval(4, 6), fwhm_b=Interval(2, 4), angle=0)
    >>> found = deconvolve(image, psf).parameters
    >>> print(f"{found['fwhm_a'].mean:.0f} by {found['fwhm_b'].mean:.0f} pixels")
    5 by 3 pixels
    """

    fwhm_a: Given = None
    fwhm_b: Given = None
    angle: Given = None
    fwhm_z: Given = None

    family = "gaussian"

    def __post_init__(self) -> None:
        for name in ("fwhm_a", "fwhm_b", "fwhm_z"):
            check_given(name, getattr(self, name), 1e-9, 1e9, " (a width is positive)")
        check_given("angle", self.angle, -2 * math.pi, 2 * math.pi, " (radians, not degrees)")


class Gaussian(Family[GaussianPSF]):
    model_type = GaussianPSF
    has_exact_widths = True
    geometry = ("fwhm_a", "fwhm_b", "angle")
    axial_geometry = ("fwhm_z",)
    lengths: ClassVar = {"": ("fwhm_a", "fwhm_b"), "_z": axial_geometry}

    @property
    def priors(self) -> Priors:
        model, field = self.model, self.field
        priors: Priors
        if not self.is_width_given:
            # A round blur has no angle; these coordinates stay regular there.
            priors = {"size": field.lateral_widths(), "upright": ELONGATION, "oblique": ELONGATION}
        else:
            is_round = model.fwhm_a == model.fwhm_b and isinstance(model.fwhm_a, float | int)
            priors = {"fwhm_a": prior_or(model.fwhm_a, field.lateral_widths())}
            priors["fwhm_b"] = prior_or(model.fwhm_b, field.lateral_widths())
            priors["angle"] = prior_or(model.angle, 0.0 if is_round else self._any_angle())
        if field.ndim == 3:
            priors["fwhm_z"] = prior_or(model.fwhm_z, field.axial_widths())
        return priors

    def _any_angle(self) -> Interval:
        # Widths with one prior can trade places, so a quarter turn holds every ellipse.
        half_turn = math.pi / 4 if self.model.fwhm_a == self.model.fwhm_b else math.pi / 2
        return Interval(-half_turn, half_turn)

    def named(self, sampled: Values) -> Values:
        if self.is_width_given:
            return sampled
        direction = sampled["upright"] + 1j * sampled["oblique"]
        stretch = np.exp(abs(direction))
        # Unwrapped around the batch's mean direction, so that a mean angle makes sense.
        typical = cmath.phase(direction.sum()) % (2 * np.pi)
        named = {"fwhm_a": sampled["size"] * stretch, "fwhm_b": sampled["size"] / stretch}
        named["angle"] = (typical + np.angle(direction * cmath.exp(-1j * typical))) / 2
        return named | ({"fwhm_z": sampled["fwhm_z"]} if self.field.ndim == 3 else {})

    def transfer(self, values: Values, at: Frequencies) -> np.ndarray:
        a, b = values["fwhm_a"] ** 2, values["fwhm_b"] ** 2
        cos, sin = np.cos(values["angle"]), np.sin(values["angle"])
        form = np.array([a * cos**2 + b * sin**2, a * sin**2 + b * cos**2, 2 * (a - b) * cos * sin])
        exponent = -2 * (np.pi / FWHM_PER_SIGMA) ** 2 * form.T @ at.products
        # The floor keeps later products clear of slow denormal numbers.
        lateral = np.exp(np.maximum(exponent, -40))[:, None, :]
        if at.ndim == 2:
            return lateral
        return lateral * gaussian_transfer(column(values["fwhm_z"]), at.axial)

    def widths(self, values: Values, spacing: Spacing) -> np.ndarray:
        a, b = values["fwhm_a"], values["fwhm_b"]
        cos, sin = np.cos(values["angle"]), np.sin(values["angle"])
        widths = [1 / np.hypot(cos / a, sin / b), 1 / np.hypot(sin / a, cos / b)]
        return np.stack([values["fwhm_z"], *widths] if len(spacing) == 3 else widths, 1) / spacing

    @property
    def object_shares(self) -> Priors:
        if self.field.ndim == 2 or self.is_width_given or self.is_depth_given:
            return {}
        return dict.fromkeys(("object_share", "object_share_z"), Interval(0, 1))

    def without_objects(self, values: Values) -> Values:
        if "object_share" not in values:
            return values
        values = dict(values)
        for axis, names in self.lengths.items():
            kept = 1 - _MOST_FOR_OBJECTS * values.pop(f"object_share{axis}")
            size = np.min([values[name] for name in names], axis=0) * np.sqrt(1 - kept**2)
            values |= {name: np.sqrt(values[name] ** 2 - size**2) for name in names}
            values[f"object_size{axis}"] = size
        return values

    def elongation(self, values: Values) -> np.ndarray:
        return np.exp(abs(np.log(values["fwhm_a"] / values["fwhm_b"])))

    def excess_widths(self, values: Values, spacing: Spacing) -> np.ndarray:
        if "object_size" in values:  # That part is no longer in the widths.
            return super().excess_widths(values, spacing)
        a = excess_over(self.model.fwhm_a, values["fwhm_a"])
        b = excess_over(self.model.fwhm_b, values["fwhm_b"])
        widths = [np.sqrt(a * b)] * 2
        if len(spacing) == 3:
            widths.insert(0, excess_over(self.model.fwhm_z, values["fwhm_z"]))
        whole = self.widths(values, spacing)
        most = _MOST_EXCESS * np.minimum(whole, whole[:, -2:].mean(axis=1, keepdims=True))
        return np.minimum(np.stack(widths, 1) / spacing, most)

    def reach(self, values: Values, spacing: Spacing) -> np.ndarray:
        widths = [np.maximum(values["fwhm_a"], values["fwhm_b"])] * 2
        widths = [values["fwhm_z"], *widths] if len(spacing) == 3 else widths
        return 2 * np.stack(widths, 1) / spacing
