"""What a run returns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from napari_myopic.inference.channel_fit import ChannelFit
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
    _notes: tuple[str, ...] = ()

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
    def warnings(self) -> list[str]:
        found: dict[str, list[str]] = {}
        for label, channel in zip(self._labels, self._channels, strict=True):
            for warning in channel.warnings:
                found.setdefault(warning, []).append(label)
        return [
            *self._notes,
            *(labelled(", ".join(labels), text) for text, labels in found.items()),
        ]

    @property
    def _labels(self) -> list[str]:
        """For each channel, as in "channel 1"; empty when there is only one."""
        names = (["time"] if self._is_per_time else []) + ["channel"]
        return [
            " ".join(f"{name} {i}" for name, i in zip(names, index, strict=False))
            for index in np.ndindex(*self._leading)
        ]

    def __repr__(self) -> str:
        return f"Fit(family={self.family!r})"


def labelled(label: str, sentence: str) -> str:
    return f"{label.capitalize()}: {sentence}" if label else sentence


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
        Sentences for the user, each with what to do about it.
    fit
        To reuse on other images.
    """

    image: Any
    std: Any
    psf: np.ndarray
    warnings: list[str]
    fit: Fit
    _psf_axes: str

    @property
    def parameters(self) -> dict[str, Estimate]:
        """Each parameter's posterior, by name."""
        return self.fit.parameters

    def __repr__(self) -> str:
        return f"Result(shape={self.image.shape}, fit={self.fit!r}, warnings={self.warnings!r})"
