"""What a run returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from napari_myopic.inference.channel_fit import ChannelFit
from napari_myopic.judge.sentences import label, ranked, sentences
from napari_myopic.model.findings import Finding
from napari_myopic.model.frequencies import Shape
from napari_myopic.model.priors import Values


@dataclass(frozen=True, eq=False)
class Estimate:
    """One parameter's posterior. With channels, each field has a leading axis for them, which
    can also be indexed directly: `estimate[channel].mean`. A channel without it holds NaN."""

    samples: np.ndarray
    _lengths: np.ndarray
    """How many draws each channel has. Shorter rows of `samples` are repeated to fit."""

    def _by_channel(self, figure: Callable[[np.ndarray], Any]) -> Any:
        rows = self.samples.reshape(self._lengths.size, -1)
        found = np.array([figure(r[:n]) for r, n in zip(rows, self._lengths.flat, strict=True)])
        return found.reshape(self._lengths.shape + found.shape[1:])[()]

    @property
    def mean(self) -> Any:
        return self._by_channel(np.mean)

    @property
    def std(self) -> Any:
        return self._by_channel(lambda draws: (draws - draws[0]).std())

    @property
    def interval(self) -> Any:
        """The central 95%, as (low, high)."""
        ends = self._by_channel(lambda draws: np.quantile(draws, [0.025, 0.975]))
        return tuple(ends.tolist()) if ends.ndim == 1 else ends

    def __getitem__(self, channel: int) -> "Estimate":
        if self.samples.ndim == 1:
            raise TypeError("This image has no channels: read .mean and .std directly.")
        return Estimate(self.samples[channel], np.asarray(self._lengths[channel]))

    def __repr__(self) -> str:
        mean, std = (np.array2string(np.asarray(a), precision=4) for a in (self.mean, self.std))
        return f"Estimate({mean} ± {std})"


def channel_values(channel: ChannelFit) -> Values:
    """The draws, pooled over chains, with the camera's law as single values."""
    if channel.chains is None:
        return {}
    camera = channel.camera
    law = {
        "noise_gain": camera.gain,
        "noise_constant": camera.constant,
        "background": camera.background,
    }
    if any(channel.shear):
        law |= dict(zip(("shear_y", "shear_x"), channel.shear, strict=True))
    draws = {name: values.ravel() for name, values in channel.chains.draws.items()}
    return draws | {name: np.array([value]) for name, value in law.items()}


@dataclass(frozen=True, eq=False)
class Fit:
    """The blur, the noise and the spectrum of each channel: all that a restoration needs.

    Pass it to `deconvolve(other_image, fit=...)`, or keep it with `save_fit`.
    """

    _channels: tuple[ChannelFit, ...]
    _leading: Shape
    """The channels' arrangement: (), (channels,), (times,) or (times, channels)."""
    _is_per_time: bool = False
    _notes: tuple[Finding, ...] = ()

    @cached_property
    def parameters(self) -> dict[str, Estimate]:
        """Each parameter's posterior, by name."""
        each = [channel_values(channel) for channel in self._channels]
        longest = max((len(draws) for values in each for draws in values.values()), default=1)
        estimates = {}
        for name in dict.fromkeys(name for values in each for name in values):
            rows = [np.resize(values.get(name, np.nan), longest) for values in each]
            lengths = np.reshape([np.size(values.get(name, 0)) for values in each], self._leading)
            estimates[name] = Estimate(np.reshape(rows, (*self._leading, longest)), lengths)
        return estimates

    @property
    def family(self) -> Any:
        """The PSF family's name, or a list with one for each channel."""
        return np.reshape([channel.family for channel in self._channels], self._leading).tolist()

    @property
    def diagnostics(self) -> Any:
        """`r_hat`, `effective_samples`, `acceptance`, `log_evidence` and the raw `chains`, each a
        dict; or a list of these with one for each channel."""
        each = [
            {
                "r_hat": chains.r_hat,
                "effective_samples": chains.effective_samples,
                "acceptance": chains.acceptance,
                "log_evidence": chains.log_evidence,
                "chains": chains.draws,
            }
            if (chains := channel.chains)
            else {}
            for channel in self._channels
        ]
        return np.array(each, object).reshape(self._leading).tolist()

    @property
    def findings(self) -> list[Finding]:
        """What there is to say about the fit, the weightiest first."""
        return ranked([*self._notes, *self._placed([c.findings for c in self._channels])])

    @property
    def warnings(self) -> list[str]:
        """`findings` as sentences."""
        return sentences(self.findings)

    @property
    def _places(self) -> list[tuple[int | None, int | None]]:
        """The channel and the time of each of `_channels`."""
        has_channels = len(self._leading) > self._is_per_time
        return [
            (index[-1] if has_channels else None, index[0] if self._is_per_time else None)
            for index in np.ndindex(*self._leading)
        ]

    @property
    def _labels(self) -> list[str]:
        return [label(*place) for place in self._places]

    def _placed(self, by_channel: Sequence[Sequence[Finding]]) -> list[Finding]:
        return [
            replace(finding, channel=channel, time=time)
            for (channel, time), found in zip(self._places, by_channel, strict=True)
            for finding in found
        ]

    def __repr__(self) -> str:
        return f"Fit(family={self.family!r})"


@dataclass(frozen=True, eq=False)
class Result:
    """A restoration.

    Attributes
    ----------
    image, std
        float32, with the input's shape and intensity units. Dask arrays if the run was lazy.
    psf
        Of sum 1, with odd sides, centred, its axes in the input's order. With channels it has a
        leading axis for them.
    warnings
        Sentences for the user, each with what to do about it. The weightiest come first.
    findings
        The same as values, each with a `kind`, a `weight` and a `channel`.
    fit
        To reuse on other images.
    """

    image: Any
    std: Any
    psf: np.ndarray
    warnings: list[str]
    fit: Fit
    _psf_axes: str
    findings: list[Finding] = field(default_factory=list)

    def _with(self, more: Sequence[Finding]) -> "Result":
        found = ranked([*more, *self.findings])
        return replace(self, findings=found, warnings=sentences(found))

    @property
    def _is_unchanged(self) -> bool:
        return all(channel.unchanged for channel in self.fit._channels)

    @property
    def parameters(self) -> dict[str, Estimate]:
        """Each parameter's posterior, by name."""
        return self.fit.parameters

    def __repr__(self) -> str:
        return f"Result(shape={self.image.shape}, fit={self.fit!r}, warnings={self.warnings!r})"
