"""Priors on single parameters.

Samplers work on coordinates whose prior is standard normal; each prior maps one to its value.
Bounds then cannot be crossed, and a parameter that the data ignore has a Gaussian posterior.
"""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy.special import ndtr

Values = dict[str, np.ndarray]
"""Parameter name to a batch of values, all of one length."""


@dataclass(frozen=True)
class Interval:
    """A uniform prior from `low` to `high` (the paper's eq. 18)."""

    low: float
    high: float

    def __post_init__(self) -> None:
        if not (is_number(self.low) and is_number(self.high)):
            raise TypeError(f"An Interval takes two numbers, not {self.low!r} and {self.high!r}.")
        if not (math.isfinite(self.low) and math.isfinite(self.high) and self.low < self.high):
            raise ValueError(
                f"Interval({self.low}, {self.high}) is inverted, empty or not finite. Give finite "
                "bounds with low < high, or a plain number for a known value."
            )

    def value(self, coordinate: np.ndarray) -> np.ndarray:
        return self.low + (self.high - self.low) * ndtr(coordinate)


@dataclass(frozen=True)
class Gamma:
    """A Gamma prior on a precision (the paper's eq. 17). The default is Jeffreys' law."""

    shape: float = 0.0
    scale: float = math.inf

    def __post_init__(self) -> None:
        if not (0 <= self.shape < math.inf and self.scale > 0):
            raise ValueError(
                f"Gamma({self.shape}, {self.scale}) is no prior. Give shape >= 0 and scale > 0, "
                "or Gamma() for Jeffreys' law."
            )

    def log_density_of_log(self, precision: np.ndarray) -> np.ndarray:
        """The log density of log(precision), up to a constant."""
        return self.shape * np.log(precision) - precision / self.scale


@dataclass(frozen=True)
class LogUniform:
    low: float
    high: float

    def value(self, coordinate: np.ndarray) -> np.ndarray:
        return self.low * (self.high / self.low) ** ndtr(coordinate)


@dataclass(frozen=True)
class Normal:
    centre: float
    spread: float

    def value(self, coordinate: np.ndarray) -> np.ndarray:
        return self.centre + self.spread * coordinate


@dataclass(frozen=True)
class LogNormal:
    median: float
    spread: float

    def value(self, coordinate: np.ndarray) -> np.ndarray:
        return self.median * np.exp(self.spread * coordinate)


@dataclass(frozen=True)
class HeavyTailed:
    """Normal near its centre, yet easily overruled by data that point up to `reach` away."""

    centre: float
    spread: float
    reach: float

    def value(self, coordinate: np.ndarray) -> np.ndarray:
        return self.centre + self.reach * np.tanh(self.spread / self.reach * np.sinh(coordinate))


Prior = Interval | LogUniform | Normal | LogNormal | HeavyTailed
Priors = dict[str, Prior | float]
"""Parameter name to its prior, or to its value when it is known."""

Given = float | Interval | None
"""A parameter as the user states it: known, bounded or left free."""


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def span(given: float | Interval) -> tuple[float, float]:
    return (given.low, given.high) if isinstance(given, Interval) else (given, given)


def check_given(name: str, given: Given, low: float, high: float, hint: str = "") -> None:
    """Refuse a parameter that is of the wrong kind or reaches outside [low, high]."""
    if given is None:
        return
    if not (is_number(given) or isinstance(given, Interval)):
        raise TypeError(f"{name} must be a number, an Interval(low, high) or None, not {given!r}.")
    if not all(low <= end <= high for end in span(given)):
        raise ValueError(f"{name} is {given}; give a value from {low:g} to {high:g}{hint}.")


def prior_or(given: Given, default: Prior | float) -> Prior | float:
    if given is None:
        return default
    return given if isinstance(given, Interval) else float(given)


def free_names(priors: Priors) -> list[str]:
    return [name for name, prior in priors.items() if isinstance(prior, Prior)]


def values_at(priors: Priors, coordinates: np.ndarray) -> Values:
    """Map `coordinates` (batch, free parameters) to every parameter's value."""
    columns = iter(coordinates.T)
    return {
        name: prior.value(next(columns))
        if isinstance(prior, Prior)
        else np.full(len(coordinates), prior)
        for name, prior in priors.items()
    }


def column(values: np.ndarray) -> np.ndarray:
    """A batch of values, shaped to broadcast against (batch, axial, lateral)."""
    return values[:, None, None]
