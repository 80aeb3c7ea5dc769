"""Whether it worked, in a word for each channel, and a fit's figures in a few plain lines."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeGuard

import numpy as np

from napari_myopic.findings import DO_NOT_MEASURE, NOTE, WEIGHTS, Finding, rounded
from napari_myopic.inference.fit import ChannelFit, ImageFit
from napari_myopic.judge import tuning
from napari_myopic.judge.assessment import Assessment, Change
from napari_myopic.judge.outcome import Outcome
from napari_myopic.model.optics import Optics, finest_widths
from napari_myopic.model.psf.base import measured_widths

GOOD, UNCHANGED, NOT_SHARPER = "good", "unchanged", "not sharper"
_LEAST_GAIN = 1.05
"""Factor. A figure that is measured on a part of an image errs by about as much."""
_ARROW = " \N{RIGHTWARDS ARROW} "
MOST_CHANNELS = 6


def pixel_sizes(channel: ChannelFit, sizes: Mapping[str, float]) -> dict[str, float]:
    """Micrometres per pixel: the fit's own, or else what else is known of the image."""
    if channel.grid.calibrated:
        return dict(zip("ZYX"[-channel.grid.ndim :], channel.grid.spacing, strict=True))
    return dict(sizes)


def length(pixels: np.ndarray, size: float | None) -> str:
    values, unit, digits = (pixels, "px", 2) if size is None else (1000 * size * pixels, "nm", 0)
    error = f" ± {values.std():.{digits}f}" if np.ptp(values) else ""
    return f"{values.mean():.{digits}f}{error} {unit}"


def _intensity(value: float) -> str:
    """Camera counts in full, not as powers of ten."""
    return f"{value:.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"


def widths_of(channel: ChannelFit, sizes: Mapping[str, float]) -> str:
    """As in "xy 250 ± 9 nm, z 700 ± 40 nm"."""
    assert channel.chains is not None
    steps = dict(zip("ZYX"[-channel.grid.ndim :], channel.grid.spacing, strict=True))
    axes_by_width: dict[str, str] = {}
    for axis in reversed(steps):
        pixels = channel.chains.draws[f"width_{axis.lower()}"] / steps[axis]
        width = length(pixels, pixel_sizes(channel, sizes).get(axis))
        axes_by_width[width] = axes_by_width.get(width, "") + axis.lower()
    return ", ".join(f"{axes} {width}" for width, axes in axes_by_width.items())


def channel_lines(channel: ChannelFit, sizes: Mapping[str, float]) -> list[str]:
    chains, camera, sizes = channel.chains, channel.camera, pixel_sizes(channel, sizes)
    if chains is None:
        return ["Empty."]
    noise = f"Noise: {_intensity(channel.noise_std)}"
    noise += f" on a background of {_intensity(camera.background)}"
    noise += f"; one photon gives about {_intensity(camera.gain)}" if camera.gain else ""
    if channel.unchanged:
        return ["No blur found: left as it is.", noise]
    is_in_doubt = any(found.kind == "undetermined" for found in channel.findings)
    doubt = ", not determined" if is_in_doubt else ""
    lines = [f"PSF width ({channel.family}{doubt}): {widths_of(channel, sizes)}", noise]
    if "first_depth" in chains.draws:
        first, index = chains.draws["first_depth"], chains.draws["sample_index"]
        lines.append(
            f"First plane: {first.mean():.1f} ± {first.std():.1f} µm deep, in an index of "
            f"{index.mean():.3f} ± {index.std():.3f}"
        )
    if band := chains.spectra.band_limit:
        period = length(np.array(1 / band), sizes.get("X"))
        lines.append(f"Finest detail in the data: a period of {period}")
    return lines


def details(fit: ImageFit, sizes: Mapping[str, float], names: Sequence[str] = ()) -> list[str]:
    labels = names if len(names) == len(fit.channels) > 1 else map(str.capitalize, fit.labels)
    lines = []
    for label, channel in list(zip(labels, fit.channels, strict=True))[:MOST_CHANNELS]:
        lines += ([label] if label else []) + channel_lines(channel, sizes)
    if (more := len(fit.channels) - MOST_CHANNELS) > 0:
        lines.append(f"… and {more} more, in the saved fit.")
    return lines


def state_of(findings: Iterable[Finding], plain: str) -> str:
    """A word or three for whether it worked. It is `plain` if there are only notes."""
    weight = max((finding.weight for finding in findings), key=WEIGHTS.index, default=NOTE)
    return weight if weight != NOTE else plain


def verdict_rows(result: Outcome, sizes: Mapping[str, float]) -> list[tuple[str, str]]:
    """For each channel, its state and what it has gained."""
    found = []
    for number, channel in enumerate(result.fit.first_time):
        own = [finding for finding in result.findings if finding.channel in (None, number)]
        gains, is_clearer = list[str](), True
        if result.assessments:
            gains, is_clearer = _gains(result.assessments[number], pixel_sizes(channel, sizes))
        plain = GOOD if is_clearer else NOT_SHARPER
        state = state_of(own, UNCHANGED if channel.unchanged else plain)
        found.append((state, "" if state == DO_NOT_MEASURE else ", ".join(gains)))
    return found


def _gains(assessment: Assessment, sizes: Mapping[str, float]) -> tuple[list[str], bool]:
    """In words, and whether there is more to them than less noise."""

    def has_fallen(change: Change | None) -> TypeGuard[Change]:
        return change is not None and change[0] > _LEAST_GAIN * change[1]

    def periods(change: Change, size: float | None) -> str:
        if size:
            return _ARROW.join(f"{1000 * size * period:.0f}" for period in change) + " nm"
        return _ARROW.join(f"{period:.1f}" for period in change) + " px"

    gains = []
    if has_fallen(assessment.lateral):
        gains.append(f"finer detail {periods(assessment.lateral, sizes.get('X'))}")
    if has_fallen(assessment.axial):
        gains.append(f"finer along z {periods(assessment.axial, sizes.get('Z'))}")
    if has_fallen(assessment.haze):
        gains.append(f"less haze {_ARROW.join(f'{share:.0%}' for share in assessment.haze)}")
    is_clearer = bool(gains)
    if has_fallen(assessment.noise):
        gains.append(f"less noise {_ARROW.join(rounded(std, 2) for std in assessment.noise)}")
    return gains, is_clearer


def overall(states: Iterable[str]) -> str:
    """Of an image: its channels' worst state, or if they have no fault, their best."""
    return max(states, key=(UNCHANGED, NOT_SHARPER, GOOD, *WEIGHTS).index)


def _length_in_nm(channel: ChannelFit, layer: int) -> str:
    planes = measured_widths(channel.layer_kernels[layer])[0]
    return f"{round(1000 * channel.grid.spacing[0] * planes, -1):g}"


def axial_note(result: Outcome) -> str:
    """What a specimen's refractive index means for a stack; nothing if it was not given."""
    layered = [channel for channel in result.fit.first_time if channel.layer_kernels]
    parts = []
    if layered:
        shown = layered[:MOST_CHANNELS]
        first, last = (" and ".join(_length_in_nm(c, end) for c in shown) for end in (0, -1))
        parts.append(
            f"The axial resolution of the data, as the PSF's length, is {first} nm at the top of "
            f"the stack (its first plane) and {last} nm at the bottom."
        )
    factors = (each.details["factor"] for each in result.findings if each.kind == "z_stretched")
    parts += [f"True distances along z are {factor:.2f} times those shown." for factor in factors]
    return " ".join(parts)


def sampling(fit: ImageFit, sizes: Mapping[str, float], optics: Sequence[Optics | None]) -> str:
    """A sentence if the pixels or the z step are too coarse for some channel."""
    channels = fit.first_time
    optics = optics if len(optics) == len(channels) else [None] * len(channels)
    needed = [needed_steps(c, pixel_sizes(c, sizes), optics[n]) for n, c in enumerate(channels)]
    parts = [
        f"{words} ({1000 * sizes[axis]:.0f} nm; {1000 * min(steps):.0f} would do)"
        for axis, words in (("X", "the pixels"), ("Z", "the z step"))
        if (steps := [own[axis] for own in needed if axis in own]) and axis in sizes
    ]
    is_by_optics = any(own and own.wavelength and finest_widths(own) is not None for own in optics)
    measure = "the optics" if is_by_optics else "the fitted blur"
    return f"Too coarse for {measure}: {' and '.join(parts)}." if parts else ""


def needed_steps(
    channel: ChannelFit, sizes: Mapping[str, float], optics: Optics | None
) -> dict[str, float]:
    """For "X" and "Z", if `sizes` is too coarse there: the step that would do, in micrometres. By
    the optics if they are known, and otherwise by the PSF."""
    limits = finest_widths(optics) if optics and optics.wavelength else None
    widths = {} if limits is None else dict(zip("XZ", limits.tolist(), strict=True))
    if limits is None and channel.chains and channel.grid.calibrated and not channel.unchanged:
        axes = "XZ"[: channel.grid.ndim - 1]
        # The widest that the PSF may well be, since a coarse step leaves it in doubt.
        draws = channel.chains.draws
        widths = {a: float(np.quantile(draws[f"width_{a.lower()}"], 0.9)) for a in axes}
    return {a: w / 2 for a, w in widths.items() if sizes.get(a, 0) > tuning.TOO_COARSE * w}
