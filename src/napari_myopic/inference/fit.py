"""A fit as a frozen value: all that a restoration needs to know of each channel of an image."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_myopic.findings import Finding, label, ranked
from napari_myopic.inference import tuning
from napari_myopic.inference.collapsed import spread
from napari_myopic.model.alignment import Alignment
from napari_myopic.model.camera import NO_TAIL, Camera, Tail
from napari_myopic.model.frequencies import (
    UPRIGHT,
    Corner,
    Frequencies,
    Shape,
    Shear,
    sheared_kernel,
)
from napari_myopic.model.operators import Operator
from napari_myopic.model.priors import Values
from napari_myopic.model.psf.base import Family, Field, far_share
from napari_myopic.model.spectrum import Spectrum
from napari_myopic.survey.prediction import Prediction
from napari_myopic.survey.tuning import SPILLS_FROM


def _quantiles(columns: np.ndarray) -> np.ndarray:
    """Where each value stands in its column, from 0 to 1."""
    return (columns.argsort(axis=0, kind="stable").argsort(axis=0) + 0.5) / len(columns)


@dataclass(frozen=True, eq=False)
class RadialSpectra:
    """Circular averages of power against lateral frequency (cycles per pixel)."""

    frequency: np.ndarray
    data: np.ndarray
    model: np.ndarray
    noise: np.ndarray
    restoration: np.ndarray
    """What the Wiener-Hunt filter makes of the data."""

    @staticmethod
    def ring(radius: np.ndarray) -> np.ndarray:
        """Which frequencies are averaged together."""
        return (np.sqrt(radius) * 50).astype(int)

    @property
    def band_limit(self) -> float:
        """The frequency at which the signal sinks below the noise."""
        above = np.flatnonzero(self.model > 2 * self.noise)
        return float(min(self.frequency[above[-1]], 0.5)) if above.size else 0.0


@dataclass(frozen=True, eq=False)
class Chains:
    """Draws of the parameters, and how they were obtained."""

    psf: Family
    spectrum: Spectrum
    draws: Values
    """Each shaped (chain, step). `width_y` and its like are the PSF's FWHM along the axes."""
    bounds: dict[str, tuple[float, float]]
    r_hat: dict[str, float]
    effective_samples: dict[str, float]
    acceptance: dict[str, float]
    log_evidence: dict[str, float]
    """For each family tried, relative to the chosen one."""
    spectra: RadialSpectra
    has_predicted_widths: bool = False
    """Whether the network's widths were a prior."""

    @property
    def typical(self) -> Values:
        """Each parameter's median, as a batch of one."""
        return {name: np.median(draws)[None] for name, draws in self.draws.items()}

    @property
    def widths(self) -> np.ndarray:
        """The PSF's median FWHM along each axis, in the unit of the grid's spacing."""
        return np.array([np.median(self.draws[name]) for name in self.psf.field.width_names])

    @property
    def width_errors(self) -> np.ndarray:
        """The relative error of each of `widths`."""
        return np.array([spread(np.log(self.draws[name])) for name in self.psf.field.width_names])

    @property
    def has_jitter(self) -> bool:
        """Whether the fit allowed the planes of a stack to flicker."""
        return self.spectrum.is_learned and self.psf.field.ndim == 3

    def object_size(self, values: Values) -> np.ndarray:
        """The FWHM along each axis, in pixels, of the fitted blur that is the objects' own size."""
        names = ("object_size_z", "object_size", "object_size")[-self.psf.field.ndim :]
        return np.divide([values.get(name, [0])[0] for name in names], self.psf.field.spacing)

    def at_plane(self, plane: float) -> "Chains":
        """With the PSF of a point in this plane of a stack. The widths stay the middle plane's."""
        return replace(self, draws=self.psf.at_plane(self.draws, plane))

    def narrowest(self, share: float) -> "Chains":
        """With that `share` of the draws whose PSFs fill the least volume, as one chain."""
        z, y, x = (self.draws[name].ravel() for name in self.psf.field.width_names)
        kept = np.argsort(z * z * y * x, kind="stable")[: math.ceil(share * z.size)]
        return replace(self, draws={name: d.ravel()[None, kept] for name, d in self.draws.items()})

    def thinned(self, count: int) -> Values:
        """`count` draws that stand for the whole: even in the scene's roughness, and in the PSF's
        widths among draws of like roughness. So few random ones would change with the seed."""
        roughness = self.draws[self.spectrum.roughness].ravel()
        *z, y, x = (self.draws[name].ravel() for name in self.psf.field.width_names)
        sizes = np.column_stack([y * x, *z])
        strata = np.array_split(np.argsort(roughness, kind="stable"), min(count, len(sizes)))
        # One over the golden and the plastic number, whose multiples spread the most evenly.
        strides = (0.618, 0.755)[: sizes.shape[1]]
        targets = _quantiles(np.outer(np.arange(len(strata)) + 0.5, strides) % 1)
        chosen = []
        for members, target in zip(strata, targets, strict=True):
            middle = members[len(members) // 3 : len(members) - len(members) // 3]
            chosen.append(middle[np.sum((_quantiles(sizes[middle]) - target) ** 2, 1).argmin()])
        return self.psf.twins({name: d.ravel()[chosen] for name, d in self.draws.items()})


@dataclass(frozen=True, eq=False)
class ChannelFit:
    grid: Field
    kernel: np.ndarray
    camera: Camera
    noise_std: float
    """Of the noise as a whole, in the image's units."""
    pixel_noise: float
    """The rough level against which hot pixels are found."""
    chains: Chains | None
    """None for an empty channel."""
    unchanged: bool = False
    """Whether there is no blur to undo, so that the data come back as they are."""
    keeps_residual: bool = False
    """Whether the noise was already smoothed, so that what the model leaves over is kept."""
    is_determined: bool = True
    findings: tuple[Finding, ...] = ()
    shear: Shear = UPRIGHT
    """Of `kernel` and of the scene. `chains` describe both as they would be without it."""
    layer_kernels: tuple[np.ndarray, ...] = ()
    """If the PSF changes with depth: its kernels at evenly spaced planes, from the stack's first to
    its last. `kernel` is then the middle plane's. They follow from `chains`."""
    prediction: Prediction | None = None
    """What the network made of a stack."""
    tail: Tail = NO_TAIL
    """The detector's. Everything else here describes the data once it is undone."""

    @cached_property
    def layers(self) -> tuple["ChannelFit", ...]:
        """A fit with one PSF for each of `layer_kernels`, or else this one alone."""
        planes = np.linspace(0, self.grid.shape[0] - 1, len(self.layer_kernels))
        return tuple(
            replace(self, chains=self.posterior.at_plane(plane), kernel=kernel, layer_kernels=())
            for plane, kernel in zip(planes.tolist(), self.layer_kernels, strict=True)
        ) or (self,)

    def shares(self, planes: np.ndarray) -> np.ndarray:
        """(layer, plane): how much of each of `layers`' PSFs a point in these `planes` has."""
        count = len(self.layers)
        nodes = np.linspace(0, self.grid.shape[0] - 1, count)
        return np.array([np.interp(planes, nodes, one) for one in np.eye(count)], np.float32)

    def operator(self, corner: Corner, shape: Shape) -> Operator | None:
        """The family's own, on an array (z, y, x) of this `shape`."""
        box = tuple(slice(int(at), int(at + n)) for at, n in zip(corner, shape, strict=True))
        return None if self.unchanged else self.posterior.psf.operator(self.posterior.typical, box)

    @property
    def posterior(self) -> Chains:
        """`chains`, of a channel that is not empty."""
        assert self.chains is not None
        return self.chains

    @cached_property
    def widths(self) -> np.ndarray:
        """The PSF's FWHM along each axis in pixels, and at least 1."""
        return np.maximum(self.posterior.widths / self.grid.spacing, 1)

    @property
    def parameters(self) -> Values:
        """The draws, pooled over chains, with the camera's law as single values."""
        if self.chains is None:
            return {}
        law = {"noise_gain": self.camera.gain, "noise_constant": self.camera.constant}
        law["background"] = self.camera.background
        if any(self.shear):
            law |= dict(zip(("shear_y", "shear_x"), self.shear, strict=True))
        draws = {name: values.ravel() for name, values in self.chains.draws.items()}
        return draws | {name: np.array([value]) for name, value in law.items()}

    @cached_property
    def haze(self) -> float:
        """The share of a stack's light that lands far from its source: most of it in a widefield
        microscope, whose OTF then has a missing cone."""
        if self.grid.ndim == 2:
            return 0.0
        y, x = self.shear
        return far_share(sheared_kernel(self.kernel, (-y, -x)))

    @property
    def is_hazy(self) -> bool:
        return self.haze > tuning.SLIGHT_HAZE

    @property
    def is_blank(self) -> bool:
        """Whether it was fitted to an empty image, or to noise alone."""
        has_band = self.chains and self.chains.spectra.band_limit >= tuning.BLANK_BAND
        return self.chains is None or (self.unchanged and not has_band)

    @property
    def tells_hot_pixels(self) -> bool:
        """Whether its PSF is wide enough that a point of light does not look like one."""
        if self.chains is None or self.unchanged:
            return True
        return bool((self.chains.widths / self.grid.spacing)[-2:].max() > SPILLS_FROM)

    @property
    def family(self) -> str:
        return "none" if self.chains is None or self.unchanged else self.chains.psf.name


def check_usable(fit: ChannelFit) -> None:
    """Raise ValueError or KeyError for a fit, read from a file, that no fitting can have given."""
    kernel, chains, spacing = fit.kernel, fit.chains, fit.grid.spacing
    if not all(side % 2 for side in kernel.shape) or abs(kernel.sum() - 1) > 0.01:
        raise ValueError("its PSF is not a kernel of odd sides and sum 1")
    if max(map(abs, fit.tail)) >= 1:
        raise ValueError("its detector's tail never ends")
    if chains is None and not fit.unchanged:
        raise ValueError("its draws are missing")
    if chains is None:
        return
    if fit.noise_std == 0:
        raise ValueError("its noise is zero")
    for name in ("noise_precision", "prior_precision", *fit.grid.width_names):
        if chains.draws[name].min() <= 0:
            raise ValueError(f"{name} is not positive")
    values, at = chains.typical, Frequencies.of_half_spectrum((4,) * fit.grid.ndim, spacing)
    with np.errstate(all="ignore"):
        curves = chains.psf.transfer(values, at), chains.spectrum.shape(values, at)
    if not all(np.isfinite(curve).all() for curve in curves):
        raise ValueError("its draws give no PSF or no spectrum")


@dataclass(frozen=True, eq=False)
class ImageFit:
    channels: tuple[ChannelFit, ...]
    arrangement: Shape
    """Of `channels`: (), (channels,), (times,) or (times, channels)."""
    is_per_time: bool = False
    notes: tuple[Finding, ...] = ()
    names: tuple[str, ...] = ()
    """Of the channels, if each has one."""
    pooled: int = 0
    """How many images it was made on, if on several."""
    alignment: Alignment | None = None

    def named(self, names: Sequence[str]) -> "ImageFit":
        """A fit keeps the names that it was first given."""
        is_whole = len(set(names)) == len(names) == len(self.first_time) and all(names)
        return replace(self, names=tuple(names)) if is_whole and not self.names else self

    def picked(self, order: Sequence[int]) -> "ImageFit":
        """With only these channels, in this order."""
        count = len(self.first_time)
        times = range(0, len(self.channels), count)
        channels = (self.channels[time + place] for time in times for place in order)
        places = {None: None} | {old: new for new, old in enumerate(order)}
        notes = (replace(n, channel=places[n.channel]) for n in self.notes if n.channel in places)
        arrangement = self.arrangement[: self.is_per_time] + ((len(order),) if order[1:] else ())
        fit = replace(self, channels=tuple(channels), arrangement=arrangement, notes=tuple(notes))
        alignment = self.alignment and self.alignment.picked(order)
        return replace(fit, names=tuple(self.names[place] for place in order), alignment=alignment)

    @property
    def first_time(self) -> tuple[ChannelFit, ...]:
        """One for each channel, whether or not each time point has its own."""
        times = self.arrangement[0] if self.is_per_time else 1
        return self.channels[: len(self.channels) // times]

    @property
    def places(self) -> list[tuple[int | None, int | None]]:
        """The channel and the time of each of `channels`."""
        has_channels = len(self.arrangement) > self.is_per_time
        each = np.ndindex(*self.arrangement)
        return [(i[-1] if has_channels else None, i[0] if self.is_per_time else None) for i in each]

    @property
    def labels(self) -> list[str]:
        return [label(*place) for place in self.places]

    @property
    def findings(self) -> list[Finding]:
        return ranked([*self.notes, *self.placed([c.findings for c in self.channels])])

    def placed(self, by_channel: Sequence[Sequence[Finding]]) -> list[Finding]:
        each = zip(self.places, by_channel, strict=True)
        return [replace(one, channel=c, time=t) for (c, t), found in each for one in found]
