"""Gaussian priors on the image, as power spectra S(f) = shape(f) / prior_precision."""

from dataclasses import dataclass

import numpy as np

from napari_myopic.model.frequencies import Frequencies
from napari_myopic.model.priors import (
    HeavyTailed,
    LogUniform,
    Prior,
    Priors,
    Values,
    column,
)
from napari_myopic.model.psf.base import Field

TYPICAL_SLOPE = HeavyTailed(1.3, 0.22, 1.9)
"""Most scenes lie from 1 to 2, puncta at 0. Too low a slope widens the PSF, which harms most."""
_GRAIN = {"grain_cos2": 0.4, "grain_sin2": 0.4, "grain_cos4": 0.25, "grain_sin4": 0.25}
_STRONGEST_GRAIN = 12.0
"""In log power. Parallel filaments reach half of this."""
_NULL = 1e-30
"""Stands in for a zero penalty, so that the null frequency divides without a warning."""


@dataclass(frozen=True, eq=False)
class DifferenceSpectrum:
    """The paper's prior (eq. 4): a penalty on a differential operator's output."""

    operator: str | np.ndarray
    """"laplacian", "gradient" (first differences), or a kernel."""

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

    A scene's own grain would pass for an elongated blur, so the power may also vary with the
    direction in the plane (`grain_*`) and be stretched along z (`axial_grain`).
    """

    slope: Prior = TYPICAL_SLOPE

    def priors(self, field: Field) -> Priors:
        priors: Priors = {"spectrum_slope": self.slope, "spectrum_knee": LogUniform(1e-5, 1e-2)}
        priors |= {
            name: HeavyTailed(0, spread, _STRONGEST_GRAIN) for name, spread in _GRAIN.items()
        }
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
        grain = np.array([values[name] for name in _GRAIN]).T @ at.harmonics
        exponent = np.log(level, out=level)
        exponent *= -column(values["spectrum_slope"])
        exponent += grain[:, None, :]
        return np.exp(exponent, out=exponent)


Spectrum = DifferenceSpectrum | LearnedSpectrum
