"""The choices that `deconvolve` takes, checked before any work starts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import starmap, zip_longest
from typing import Any

import numpy as np

from napari_myopic.inference.fit import ChannelFit, ImageFit
from napari_myopic.inference.gibbs import Gibbs
from napari_myopic.model.optics import Optics
from napari_myopic.model.priors import Gamma, is_number
from napari_myopic.restore.problem.regulariser import Setting
from napari_myopic.restore.restorer import Restorer, UnchangedRestorer
from napari_myopic.restore.sharp.restorer import SharpRestorer
from napari_myopic.restore.smooth.restorer import SmoothRestorer

PRIORS = ("smooth", "sharp", "laplacian", "gradient")
BOUNDARIES = ("open", "periodic")
SAMPLERS = ("collapsed", "gibbs")
PRECISIONS = ("noise_precision", "prior_precision", "mean_precision")
GENTLEST, STRONGEST = 0.01, 100


@dataclass(frozen=True, eq=False)
class Options:
    """See `deconvolve` for their meaning."""

    psf: Any = None
    axes: str | None = None
    spacing: Sequence[float] | None = None
    prior: str | np.ndarray = "smooth"
    boundary: str = "open"
    sampler: str | Gibbs = "collapsed"
    rng: int | np.random.Generator | None = 0
    optics: Optics | Sequence[Optics | None] | None = None
    hyperpriors: Mapping[str, Gamma] | None = None
    planewise: bool | None = None
    fit_each_time: bool = False
    fit: ImageFit | None = None
    lazy: bool | None = None
    strength: float = 1.0
    align: Any = None
    """Beads or an `Alignment`; None for the fit's, if it has one; False for none."""

    def __post_init__(self) -> None:
        if isinstance(self.prior, str) or np.ndim(self.prior) == 0:
            _check_choice("prior", self.prior, PRIORS)
        if not is_number(self.strength):
            raise TypeError(f"strength must be a number, such as 0.5 or 2, not {self.strength!r}.")
        if not GENTLEST <= self.strength <= STRONGEST:
            raise ValueError(
                f"strength is {self.strength}. Give {GENTLEST} to {STRONGEST}: 1 is the automatic "
                "choice, less is gentler and more is stronger."
            )
        _check_choice("boundary", self.boundary, BOUNDARIES)
        if not isinstance(self.sampler, Gibbs):
            _check_choice("sampler", self.sampler, SAMPLERS)
        for name, prior in (self.hyperpriors or {}).items():
            _check_choice("A key of hyperpriors", name, PRECISIONS)
            if not isinstance(prior, Gamma):
                raise TypeError(
                    f"hyperpriors[{name!r}] must be a Gamma(shape, scale), not {prior!r}."
                )
        if "mean_precision" in (self.hyperpriors or {}) and not self.is_periodic:
            raise ValueError(
                "mean_precision belongs to the paper's periodic model. Leave it out, or give "
                'boundary="periodic".'
            )
        generator_of(self.rng)
        if self.fit is not None and (self.psf is not None or self.optics is not None):
            raise ValueError("A fit already holds its PSF. Give either fit, or psf and optics.")

    @property
    def is_periodic(self) -> bool:
        return self.boundary == "periodic"

    @property
    def is_sharp(self) -> bool:
        return isinstance(self.prior, str) and self.prior == "sharp"

    def restorers(self, fit: ImageFit, settings: Sequence[Setting]) -> list[Restorer]:
        """One for each of the fit's channels. An older record of "sharp" has no `settings`."""

        def restorer(channel: ChannelFit, setting: Setting | None) -> Restorer:
            if channel.unchanged:
                return UnchangedRestorer(channel, self.is_periodic)
            if self.is_sharp:
                return SharpRestorer(channel, self.is_periodic, float(self.strength), setting)
            return SmoothRestorer(channel, self.is_periodic, float(self.strength))

        return list(starmap(restorer, zip_longest(fit.channels, settings)))

    @property
    def gibbs(self) -> Gibbs | None:
        if isinstance(self.sampler, Gibbs):
            return self.sampler
        return Gibbs() if self.sampler == "gibbs" else None


def generator_of(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"rng is {rng!r}. Give a whole number >= 0 or a numpy Generator."
        ) from error


def _check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} is {value!r}. Choose one of {', '.join(map(repr, choices))}.")
