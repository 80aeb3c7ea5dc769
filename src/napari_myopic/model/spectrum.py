"""Gaussian priors on the image, as power spectra S(f) = shape(f) / prior_precision."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from napari_myopic.model.frequencies import Frequencies, Spacing
from napari_myopic.model.priors import (
    HeavyTailed,
    LogUniform,
    Normal,
    Prior,
    Priors,
    Values,
    column,
)
from napari_myopic.model.psf.base import Field

TYPICAL_SLOPE = HeavyTailed(1.3, 0.22, 1.9)
"""Most scenes lie from 1 to 2, puncta at 0. Too low a slope widens the PSF, which harms most."""
_ANISOTROPY = {"grain_cos2": 0.4, "grain_sin2": 0.4, "grain_cos4": 0.25, "grain_sin4": 0.25}
_MOST_ANISOTROPY = 12.0
"""In log power. Parallel filaments reach half of this."""
_SLOPE_STEP = 0.1
"""It changes the spectrum about as much as a step of 1 in the other coordinates."""
_NULL = 1e-30
"""Stands in for a zero penalty, so that the null frequency divides without a warning."""


@dataclass(frozen=True, eq=False)
class DifferenceSpectrum:
    """The paper's prior (eq. 4): a penalty on a differential operator's output."""

    operator: str | np.ndarray
    """The name "laplacian" or "gradient" (first differences), or a kernel."""

    is_learned: ClassVar[bool] = False
    """If not, the image is taken to obey the model exactly, as in the paper."""
    roughness: ClassVar[str] = "prior_precision"
    """The parameter that trades against the blur's width."""

    def slope(self, values: Values) -> np.ndarray | None:
        """Of the power against the Laplacian's gain, if that was learned."""
        return None

    def axial_weight(self, values: Values, spacing: Spacing) -> float:
        """Of a squared step along z, against one in the plane."""
        return (spacing[-1] / spacing[0]) ** 2

    def step_scales(self) -> dict[str, float]:
        """For any coordinate of which a step of 1 changes the model far more than usual."""
        return {}

    def priors(self, field: Field) -> Priors:
        return {}

    def orientation(self, values: Values) -> np.ndarray:
        return np.zeros(1)

    def shape(self, values: Values, at: Frequencies) -> np.ndarray:
        if isinstance(self.operator, np.ndarray):
            penalty = abs(at.response(self.operator)) ** 2
        else:
            z, y, x = at.roughness
            steps = (min(at.spacing) / np.array((1.0, *at.spacing)[-3:])) ** 2
            penalty = steps[0] * z + steps[1] * y + steps[2] * x
            if self.operator == "laplacian":
                penalty = (penalty / (4 * at.ndim)) ** 2
        return 1 / np.maximum(penalty, _NULL)[None]


@dataclass(frozen=True)
class LearnedSpectrum:
    """(L(f) + knee)^-slope, where L is the Laplacian's gain: the paper's prior is slope 2.

    A scene's spectral anisotropy would pass for an elongated blur, so the power may also vary with
    the direction in the plane (`grain_*`) and be stretched along z (`axial_grain`).
    """

    slope_prior: Prior = TYPICAL_SLOPE

    operator: ClassVar[str] = "learned"
    is_learned: ClassVar[bool] = True
    roughness: ClassVar[str] = "spectrum_slope"

    def slope(self, values: Values) -> np.ndarray:
        return values["spectrum_slope"]

    def axial_weight(self, values: Values, spacing: Spacing) -> float:
        return float(values["axial_grain"][0])

    def step_scales(self) -> dict[str, float]:
        prior = self.slope_prior
        return {"spectrum_slope": _SLOPE_STEP / prior.spread} if isinstance(prior, Normal) else {}

    def priors(self, field: Field) -> Priors:
        priors: Priors = {"spectrum_slope": self.slope_prior}
        priors["spectrum_knee"] = LogUniform(1e-5, 1e-2)
        priors |= {n: HeavyTailed(0, std, _MOST_ANISOTROPY) for n, std in _ANISOTROPY.items()}
        if field.ndim == 3:
            ratio = (field.spacing[-1] / field.spacing[0]) ** 2
            low, high = (ratio / 5, ratio * 10) if field.calibrated else (0.02, 2)
            priors["axial_grain"] = LogUniform(low, high)
        return priors

    def orientation(self, values: Values) -> np.ndarray:
        """Half the log ratio of the power across the scene's main direction to that along it."""
        return np.hypot(values["grain_cos2"], values["grain_sin2"])

    def shape(self, values: Values, at: Frequencies) -> np.ndarray:
        level = column(values["spectrum_knee"]) + (np.pi * at.spacing[-1] * at.radius) ** 2 / 2
        if at.ndim == 3:
            level = level + column(values["axial_grain"]) * ((np.pi * at.z[:, None]) ** 2 / 2)
        anisotropy = np.array([values[name] for name in _ANISOTROPY]).T @ at.harmonics
        exponent = np.log(level, out=level)
        exponent *= -column(values["spectrum_slope"])
        exponent += anisotropy[:, None, :]
        return np.exp(exponent, out=exponent)


Spectrum = DifferenceSpectrum | LearnedSpectrum
