"""One page that shows a result: the images, the verdict and the paper's plots."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure, FigureBase

from napari_myopic.findings import NOTE, encodable
from napari_myopic.inference.fit import ChannelFit
from napari_myopic.judge.sentences import by_weight
from napari_myopic.pipeline.restoration import Restoration
from napari_myopic.plots.comparison import draw_scale_bar
from napari_myopic.plots.fonts import set_fonts
from napari_myopic.plots.posterior import draw_chains, draw_joint, draw_spectra

_LARGEST_SIDE = 512
_MOST_ROWS = 4
_PLOT_MARGINS = {"left": 0.2, "right": 0.96, "bottom": 0.15, "top": 0.9}
_PLOT_MARGINS |= {"wspace": 0.05, "hspace": 0.55}
"""Margins are fixed, since an automatic layout takes longer than restoring a small image."""


def _plane(array: Any, axes: str, channel: int) -> np.ndarray:
    """The middle of the middle plane, at the first time point."""
    colours = min(array.shape[axes.index("S")], 3) if "S" in axes else 1
    index = []
    for axis, side in zip(axes, array.shape, strict=True):
        start = max(side - _LARGEST_SIDE, 0) // 2
        fixed = {"Z": side // 2, "C": channel // colours, "S": channel % colours}
        index.append(slice(start, start + _LARGEST_SIDE) if axis in "YX" else fixed.get(axis, 0))
    return np.asarray(array[tuple(index)], float)


def _grey(plane: np.ndarray) -> dict[str, Any]:
    """Each has its own contrast, since a widefield stack comes out many times as bright."""
    finite = plane[np.isfinite(plane)]
    low, middle, high, top = np.quantile(finite, [0.001, 0.5, 0.999, 1]) if finite.size else [0] * 4
    # A lone bead fills less than a thousandth of its plane, whose noise would then set the scale.
    return {"cmap": "gray", "vmin": low, "vmax": max(high, middle + (top - middle) / 4)}


def _draw_images(
    figure: FigureBase,
    arrays: Sequence[Any],
    axes: str,
    channels: Sequence[ChannelFit],
    size: float | None,
) -> None:
    edge = 0.1 / len(channels)
    margins = {"left": 0.03, "right": 0.99, "bottom": edge / 3, "top": 1 - edge}
    margins |= {"hspace": 0.06, "wspace": 0.3}
    rows = figure.subplots(len(channels), 4, squeeze=False, gridspec_kw=margins)
    for number, row in enumerate(rows):
        restored, std = (_plane(array, axes, number) for array in arrays[1:])
        data = restored if arrays[0] is None else _plane(arrays[0], axes, number)
        kernel = channels[number].kernel
        panels: tuple[tuple[str, np.ndarray, dict[str, Any]], ...] = (
            ("data", data, _grey(data)),
            ("restored", restored, _grey(restored)),
            ("std", std, {"cmap": "magma", "vmin": 0}),
            ("PSF", kernel if kernel.ndim == 2 else kernel[len(kernel) // 2], {"cmap": "magma"}),
        )
        for panel, (title, image, style) in zip(row, panels, strict=True):
            shown = panel.imshow(image, **style)
            is_unchanged = title == "restored" and channels[number].unchanged
            shown_title = "unchanged" if is_unchanged else title if number == 0 else ""
            panel.set(title=shown_title, xticks=[], yticks=[])
            draw_scale_bar(panel, image.shape[1], size)
            if title != "PSF":
                figure.colorbar(shown, cax=panel.inset_axes((1.03, 0.15, 0.04, 0.7)))
        row[0].set_visible(arrays[0] is not None)
        row[0].set_ylabel(f"channel {number}" if len(channels) > 1 else "")


def save_report(
    path: Path,
    title: str,
    result: Restoration,
    arrays: Sequence[Any],
    axes: str,
    pixel_size: float | None,
    said: list[str],
) -> None:
    """`arrays` are the data, the restoration and the std, all with these `axes`. The data may be
    None."""
    fit, channels = result.fit, result.fit.first_time[:_MOST_ROWS]
    weighed = by_weight(result.findings).items()
    found = [f"{'Note:' if w == NOTE else '!'} {words}" for w, each in weighed for words in each]
    paragraphs = (encodable(words) for words in [*found, *said])
    lines = [line for words in paragraphs for line in textwrap.wrap(words, 150)]
    fitted = next((channel for channel in fit.channels if channel.chains), None)
    heights = [0.4 + 0.19 * len(lines), 2.8 * len(channels), 3.4 if fitted else 0.01]
    figure = Figure(figsize=(13, sum(heights)))
    words, pictures, plots = figure.subfigures(3, 1, squeeze=False, height_ratios=heights)[:, 0]
    words.text(0.01, 0.98, encodable(title), va="top", weight="bold", parse_math=False)
    words.text(0.01, 0.02, "\n".join(lines), va="bottom", parse_math=False)
    _draw_images(pictures, arrays, axes, channels, pixel_size)
    if fitted:
        spectra, chains, joint = plots.subfigures(1, 3)
        draw_spectra(spectra.subplots(gridspec_kw=_PLOT_MARGINS), fitted)
        draw_chains(chains, fitted, margins=_PLOT_MARGINS)
        draw_joint(joint.subplots(gridspec_kw=_PLOT_MARGINS), fitted)
        spectra.suptitle(fit.labels[fit.channels.index(fitted)], fontsize="medium")
    set_fonts(figure)
    figure.savefig(path, dpi=100, format="png")
