"""A fit in a few lines of plain words."""

from collections.abc import Mapping

import numpy as np

from napari_myopic.inference.channel_fit import ChannelFit
from napari_myopic.pipeline.result import Fit


def pixel_sizes(channel: ChannelFit, sizes: Mapping[str, float]) -> dict[str, float]:
    """Micrometres per pixel: the fit's own, or else what else is known of the image."""
    if channel.grid.calibrated:
        return dict(zip("ZYX"[-channel.grid.ndim :], channel.grid.spacing, strict=True))
    return {axis: size for axis, size in sizes.items() if size != 1}


def _length(pixels: np.ndarray, size: float | None) -> str:
    values, unit, digits = (pixels, "px", 2) if size is None else (1000 * size * pixels, "nm", 0)
    error = f" ± {values.std():.{digits}f}" if np.ptp(values) else ""
    return f"{values.mean():.{digits}f}{error} {unit}"


def _intensity(value: float) -> str:
    """Camera counts in full, not as powers of ten."""
    return f"{value:.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"


def channel_lines(channel: ChannelFit, sizes: Mapping[str, float]) -> list[str]:
    chains, camera, sizes = channel.chains, channel.camera, pixel_sizes(channel, sizes)
    if chains is None:
        return ["Empty."]
    noise = (
        f"Noise: {_intensity(channel.noise_std)} on a background of {_intensity(camera.background)}"
    )
    noise += f", gain {_intensity(camera.gain)}" if camera.gain else ""
    if channel.unchanged:
        return ["No blur found: left as it is.", noise]
    steps = dict(zip("ZYX"[-channel.grid.ndim :], channel.grid.spacing, strict=True))
    axes_by_width: dict[str, str] = {}
    for axis in reversed(steps):
        width = _length(chains.draws[f"width_{axis.lower()}"] / steps[axis], sizes.get(axis))
        axes_by_width[width] = axes_by_width.get(width, "") + axis.lower()
    widths = [
        f"{axes} {width}".replace(" ", "\N{NO-BREAK SPACE}")
        for width, axes in axes_by_width.items()
    ]
    doubt = ", not determined" * any(found.kind == "undetermined" for found in channel.findings)
    lines = [f"PSF width ({channel.family}{doubt}): {', '.join(widths)}", noise]
    if band := chains.spectra.band_limit:
        lines.append(
            f"Finest detail in the data: a period of {_length(np.array(1 / band), sizes.get('X'))}"
        )
    return lines


def verdict(fit: Fit, sizes: Mapping[str, float], most_channels: int = 6) -> list[str]:
    lines = []
    for label, channel in list(zip(fit._labels, fit._channels, strict=True))[:most_channels]:
        lines += [label.capitalize()] * bool(label) + channel_lines(channel, sizes)
    if (more := len(fit._channels) - most_channels) > 0:
        lines.append(f"… and {more} more, in the saved fit.")
    return lines
