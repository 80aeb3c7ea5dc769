"""The paper's plots: radial spectra, chains with their histograms, and the joint histogram."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from napari_myopic.inference.fit import Chains, ChannelFit

_DATA, _MODEL, _RESTORED, _FAINT = "#8a8f98", "#e69f00", "#2f9be0", "#cc79a7"
"""Told apart with any colour vision, on light and on dark."""
_LABELS = {
    "noise_precision": "noise precision",
    "prior_precision": "smoothness (prior precision)",
    "spectrum_slope": "smoothness (spectrum slope)",
    "angle": "angle (rad)",
}


def _label(name: str, channel: ChannelFit) -> str:
    assert channel.chains is not None
    is_length = name in (*channel.grid.width_names, *channel.chains.psf.all_geometry)
    unit = " (µm)" if channel.grid.calibrated else " (px)"
    return _LABELS.get(name, name.replace("_", " ") + unit * is_length)


def _blur_names(chains: Chains) -> list[str]:
    """The parameters that the user bounded, or else the widths."""
    *z, _, x = chains.psf.field.width_names
    bounded = [name for name in chains.psf.all_geometry if name in chains.bounds]
    names = bounded if bounded and chains.psf.is_width_given else [x, *z]
    return [name for name in names if np.ptp(chains.draws[name])]


def draw_spectra(axes: Axes, channel: ChannelFit) -> None:
    assert channel.chains is not None
    spectra = channel.chains.spectra
    frequency = spectra.frequency / channel.grid.spacing[-1]
    axes.semilogy(frequency, spectra.data, ".", color=_DATA, label="data")
    axes.semilogy(frequency, spectra.model, color=_MODEL, label="model")
    axes.semilogy(frequency, spectra.noise, "--", color=_FAINT, label="noise")
    restored = spectra.restoration + 1e-300
    axes.semilogy(frequency, restored, color=_RESTORED, label="after the Wiener-Hunt filter")
    axes.set_ylim(spectra.noise[0] / 30, 3 * max(spectra.data.max(), spectra.model.max()))
    axes.set_xlim(0, 0.5 / channel.grid.spacing[-1])
    unit = "µm" if channel.grid.calibrated else "px"
    axes.set(xlabel=f"frequency (cycles per {unit})", ylabel="power")
    axes.legend(frameon=False, fontsize="small")


def draw_chains(
    figure: FigureBase,
    channel: ChannelFit,
    names: Sequence[str] = (),
    margins: dict[str, float] | None = None,
) -> None:
    """Each parameter's chains, with its histogram beside them and its prior's bounds dashed."""
    chains = channel.chains
    assert chains is not None
    names = names or [*_blur_names(chains), chains.spectrum.roughness, "noise_precision"]
    grid = {"width_ratios": (3, 1), **(margins or {})}
    rows = figure.subplots(len(names), 2, squeeze=False, sharey="row", gridspec_kw=grid)
    for (trace, histogram), name in zip(rows, names, strict=True):
        draws = chains.draws[name]
        trace.plot(draws[:4].T, linewidth=0.5)
        histogram.hist(draws.ravel(), 30, orientation="horizontal", color=_RESTORED)
        histogram.set_xticks([])
        bounds = chains.bounds.get(name, ())
        # A bound far from the draws would squash them into a line, so it is only named.
        for bound in bounds:
            if abs(bound - draws.mean()) < 15 * draws.std():
                for axes in (trace, histogram):
                    axes.axhline(bound, color=_FAINT, linestyle="--")
        prior = f", prior {bounds[0]:.3g} to {bounds[1]:.3g}" if bounds else ""
        trace.set_title(_label(name, channel) + prior, fontsize="small", loc="left")
        trace.yaxis.set_major_formatter("{x:.5g}")
        trace.tick_params(labelbottom=name == names[-1])
    rows[-1][0].set_xlabel("step")


def draw_joint(axes: Axes, channel: ChannelFit, blur: str | None = None) -> None:
    """A wider blur on a rougher scene explains the data as well as a narrower on a smoother."""
    chains = channel.chains
    assert chains is not None
    across = blur or next(iter(_blur_names(chains)), "noise_precision")
    up = chains.spectrum.roughness
    axes.hist2d(chains.draws[across].ravel(), chains.draws[up].ravel(), 24, cmap="viridis", cmin=1)
    axes.set(xlabel=_label(across, channel), ylabel=_label(up, channel))


def draw_profiles(
    figure: FigureBase,
    length: float,
    unit: str,
    curves: Sequence[Sequence[np.ndarray]],
    names: Sequence[str],
) -> None:
    """`curves` holds the data, the restoration and the std of each channel."""
    column = figure.subplots(len(curves), squeeze=False, sharex=True)[:, 0]
    for axes, (data, restored, std), name in zip(column, curves, names, strict=True):
        distance, band = np.linspace(0, length, len(data)), 1.96 * std
        shading: dict = {"color": _RESTORED, "alpha": 0.25, "linewidth": 0, "label": "95% band"}
        axes.fill_between(distance, restored - band, restored + band, **shading)
        axes.plot(distance, data, color=_MODEL, label="data")
        axes.plot(distance, restored, color=_RESTORED, label="restored")
        axes.set_ylabel(name[-16:] or "intensity", parse_math=False)
    column[-1].set_xlabel(f"distance ({unit})")
    above: dict = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3}
    column[0].legend(frameon=False, fontsize="small", columnspacing=0.8, handlelength=1, **above)
