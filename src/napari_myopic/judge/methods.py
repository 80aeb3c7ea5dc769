"""A paragraph for the methods section of a paper."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from napari_myopic.findings import NOTE
from napari_myopic.inference.fit import ChannelFit
from napari_myopic.judge.outcome import Outcome
from napari_myopic.judge.sentences import sentences
from napari_myopic.judge.verdict import length, pixel_sizes, widths_of
from napari_myopic.model.optics import Optics
from napari_myopic.model.psf.base import FWHM_PER_SIGMA
from napari_myopic.options import Options
from napari_myopic.restore.tuning import LIGHT_WINDOW
from napari_myopic.version import __version__

_METHOD = (
    "which implements unsupervised myopic Wiener-Hunt deconvolution (F. Orieux, J.-F. Giovannelli "
    "and T. Rodet, J. Opt. Soc. Am. A 27(7), 1593, 2010)"
)
_PRIORS = {
    "sharp": 'the "sharp" prior, a non-negative, edge-preserving extension of that method',
    "smooth": 'the "smooth" prior, a Gaussian one whose spectrum is learned from the image',
    "laplacian": "the paper's Laplacian prior",
    "gradient": "a Gaussian prior on first differences",
}


def methods_text(
    result: Outcome, options: Options, sizes: Mapping[str, float], names: Sequence[str] = ()
) -> str:
    """`sizes` are in micrometres, and `names` are the channels'."""
    channels, sizes = result.fit.first_time, sizes if {"X", "Y"} <= set(sizes) else {}
    prior = _PRIORS[options.prior] if isinstance(options.prior, str) else "a custom Gaussian prior"
    strength = (
        f"strength {options.strength:g}" if options.strength != 1 else "the automatic strength"
    )
    how = " plane by plane" if "Z" in (options.axes or "") and channels[0].grid.ndim == 2 else ""
    edges = ", with periodic edges" if options.is_periodic else ""
    parts = [
        f"Images were deconvolved{how} with napari-myopic {__version__}, "
        f"{_METHOD}, using {prior}, at {strength}{edges}.",
        _pixels(sizes, options.axes or "YX"),
    ]
    left_in = blur_left_in(result, options)
    for number, channel in enumerate(channels):
        name = names[number] if len(names) == len(channels) else ""
        where = f" of {name or f'channel {number}'}" if len(channels) > 1 else ""
        if channel.unchanged:
            parts.append(f"No blur was found in the data{where}, which were left as they are.")
            continue
        when = " at the first time point" if result.fit.is_per_time else ""
        parts.append(
            f"The point spread function{where} {_origin(result, options, channel, number)}; its "
            f"full width at half maximum{when} was {widths_of(channel, sizes)}."
        )
        parts += [*_in_depth(channel), *_learned(channel)]
        parts += [
            f"Cross-validation chose the {'even' if setting.is_even else 'textured'} regulariser, "
            f"with a relative weight of {1 / setting.strength:.2g}."
            for setting in result.settings[number : number + 1]
        ]
        parts += _corrections(channel, left_in[number], sizes)
    if options.is_sharp and not result.is_unchanged:
        parts.append(
            "Last, the result was rescaled locally, so that it holds as much light as the data "
            f"within a Gaussian window whose sigma is {LIGHT_WINDOW:g} PSF widths."
        )
    parts += [
        f"Because of the refractive index mismatch, true axial distances are "
        f"{finding.details['factor']:.2f} times the nominal ones; the z step was not corrected."
        for finding in result.findings
        if finding.kind == "z_stretched"
    ]
    parts += sentences(
        (f for f in result.findings if f.kind == "aligned"), names if all(names) else ()
    )
    grave = [finding for finding in result.findings if finding.weight != NOTE]
    said = sentences(grave, names if len(names) > 1 and all(names) else ())
    parts += [f'The software warned: "{words}"' for words in said]
    return " ".join(parts)


def blur_left_in(result: Outcome, options: Options) -> list[np.ndarray]:
    """For each of the fit's channels: that Gaussian's FWHM along each axis, in pixels."""
    restorers = options.restorers(result.fit, result.settings)
    return [FWHM_PER_SIGMA * each.left_in for each in restorers]


def _corrections(channel: ChannelFit, left_in: np.ndarray, sizes: Mapping[str, float]) -> list[str]:
    parts, sizes = [], pixel_sizes(channel, sizes)
    if share := max(map(abs, channel.tail)):
        parts.append(
            f"The detector's tail, of {share:.0%} of each pixel into the next, was undone first."
        )
    if left_in.any():
        pairs = zip("ZYX"[-len(left_in) :], left_in, strict=True)
        widths = (f"{axis.lower()} {length(np.array(w), sizes.get(axis))}" for axis, w in pairs)
        parts.append(
            "So that objects do not come out too small, the result was blurred by a Gaussian with "
            f"a full width at half maximum of {', '.join(widths)}."
        )
    if channel.keeps_residual:
        parts.append("The noise had been smoothed, so what the model left over was added back.")
    return parts


def _learned(channel: ChannelFit) -> list[str]:
    if (prediction := channel.prediction) is None:
        return []
    percent = min(max(round(100 * prediction.widefield_probability), 1), 99)
    prior = ", and the prior on those widths" if channel.posterior.has_predicted_widths else ""
    return [
        "A neural network, trained on simulated stacks alone, gave the probability that the "
        f"microscope was a widefield ({percent}%){prior}; it drew no pixel."
    ]


def _in_depth(channel: ChannelFit) -> list[str]:
    if "first_depth" not in (draws := channel.parameters):
        return []
    depth, index = draws["first_depth"], draws["sample_index"]
    return [
        "That is at the middle plane. It varied with depth as in the model of Gibson and Lanni "
        f"(J. Opt. Soc. Am. A 9(1), 154, 1992), interpolated between {len(channel.layers)} "
        f"depth(s), with a fitted specimen index of {index.mean():.3f} ± {index.std():.3f} and the "
        f"first plane {depth.mean():.1f} ± {depth.std():.1f} µm from the coverslip."
    ]


def _pixels(sizes: Mapping[str, float], axes: str) -> str:
    if "X" not in sizes or "Y" not in sizes:
        return "The pixel size was not known."
    step = f", and the z step {1000 * sizes['Z']:.4g} nm" if "Z" in axes and "Z" in sizes else ""
    across = dict.fromkeys(f"{1000 * sizes[axis]:.4g}" for axis in "XY")
    return f"The pixel size was {' by '.join(across)} nm{step}."


def _own(given: Any, number: int) -> Any:
    return given[number] if isinstance(given, list | tuple) else given


def _origin(result: Outcome, options: Options, channel: ChannelFit, number: int) -> str:
    assert channel.chains is not None
    found = {f.kind: f.details for f in result.findings if f.channel in (None, number)}
    if channel.chains.psf.is_known:
        count = found.get("beads_averaged", {}).get("count")
        diameter = getattr(_own(options.psf, number), "bead_diameter", None)
        size = 1000 * diameter if diameter else found.get("bead_removed", {}).get("nanometres")
        removed = f", less the beads' diameter of {size:.4g} nm" if size else ""
        return (f"was the mean of {count} beads" if count else "was measured separately") + removed
    source = "a reference image" if options.fit is not None else "the image itself"
    if result.fit.pooled:
        source = f"{result.fit.pooled} images of the experiment together"
    psf = channel.chains.psf
    optics = _own(options.optics, number) or psf.nominal_optics
    is_used = channel.grid.calibrated and "optics_set_aside" not in found
    return (
        f"was estimated from {source} with a {psf.name} model{_bounds(optics if is_used else None)}"
    )


def _bounds(optics: Optics | None) -> str:
    known = [f"NA {optics.numerical_aperture:g}"] if optics and optics.numerical_aperture else []
    known += [f"emission {1000 * optics.wavelength:.0f} nm"] if optics and optics.wavelength else []
    return f", within the limits of the optics ({', '.join(known)})" if known else ""
