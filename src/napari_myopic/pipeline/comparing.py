"""Compare the channels of one result: ratios of their light, and whether their spots coincide."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from napari_myopic.inference.fit import ChannelFit, ImageFit
from napari_myopic.layout import Layout, channel_of
from napari_myopic.measure.coincidence import coefficients, partnered_share, partners
from napari_myopic.measure.photometer import Columns
from napari_myopic.measure.pilot import UNBLURRED_WIDTHS
from napari_myopic.model.alignment import Move
from napari_myopic.model.frequencies import Box, along_zyx, whole_of
from napari_myopic.runtime.progress import in_turn


def channel_fit(fit: ImageFit, channel: int, time: int) -> ChannelFit:
    return fit.channels[channel + len(fit.first_time) * time * fit.is_per_time]


def have_one_psf(one: ChannelFit, other: ChannelFit) -> bool:
    return np.array_equal(one.kernel, other.kernel)


def partner_reach(fit: ImageFit, across: float | None = None) -> np.ndarray:
    """Within how many pixels (z, y, x) two spots coincide: the widest PSF's FWHM, or an ellipsoid
    of that shape which reaches so many pixels `across` along x."""
    widths = [
        UNBLURRED_WIDTHS if each.unchanged else along_zyx(each.widths) for each in fit.first_time
    ]
    reach = np.maximum(np.max(widths, axis=0), 1)
    return reach if across is None else reach * across / reach[-1]


def places_in(table: Columns, layout: Layout) -> np.ndarray:
    """Rows of (z, y, x)."""
    along = {axis: table[f"centroid-{n}"] for n, axis in enumerate(layout.spatial)}
    return np.column_stack([along.get(axis, 0 * along["X"]) for axis in "ZYX"])


def with_ratios(
    table: Columns, fit: ImageFit, layout: Layout, reach: np.ndarray | None = None
) -> Columns:
    """Each row's net light over that in the first channel: of the same label or, given a `reach`,
    of its `partner` there. It is NaN unless that stands clear of its background."""
    if len(fit.first_time) < 2:
        return table
    places, bottoms = places_in(table, layout), np.full(len(table["net"]), -1)
    is_apart = np.zeros(len(bottoms), bool)
    for time, channel in {*zip(table["time"].tolist(), table["channel"].tolist(), strict=True)}:
        now = table["time"] == time
        own, first = (np.flatnonzero(now & (table["channel"] == c)) for c in (channel, 0))
        if channel and first.size:
            keys = places if reach is not None else table["label"][:, None]
            found = partners(keys[own], keys[first], np.array(0.5) if reach is None else reach)
            bottoms[own] = np.where(found < 0, -1, first[found])
            is_apart[own] = not have_one_psf(*(channel_fit(fit, c, time) for c in (channel, 0)))
    net, std, shared = (table[name] for name in ("net", "net_std", "shared_std"))
    bottom = np.where((bottoms >= 0) & (net > 2 * std)[bottoms], net[bottoms], np.nan)
    ratio = net / bottom
    factors = ratio * is_apart * np.hypot(shared, shared[bottoms])
    errors = np.hypot(np.hypot(std, ratio * std[bottoms]) / bottom, factors)
    paired = {} if reach is None else {"partner": np.where(bottoms < 0, 0, table["label"][bottoms])}
    return table | paired | {"ratio": ratio, "ratio_std": errors}


@dataclass(frozen=True)
class Coincidence:
    """Of two channels at one time. Each value is followed by its std."""

    channels: tuple[int, int]
    shares: list[tuple[float, float, float]]
    """For each of the two: of its spots with a partner, and last the share by chance."""
    pearson: tuple[float, float]
    manders: list[tuple[float, float]]


@dataclass(frozen=True, eq=False)
class Comparison:
    spots: Columns
    places: np.ndarray
    """Of the spots, as (z, y, x)."""
    image: Any
    layout: Layout
    """Of `image`, which is the restoration."""
    fit: ImageFit
    moves: Sequence[Move | None]
    reach: np.ndarray
    region: np.ndarray | None = None
    """A mask (y, x)."""

    def at(self, time: int, channels: Sequence[int] | None = None) -> list[Coincidence]:
        """For each pair of these channels, or of all."""
        pairs = list(
            combinations(range(len(self.fit.first_time)) if channels is None else channels, 2)
        )
        return in_turn(lambda pair: self._of_pair(pair, time), pairs)

    def _with_data(self, pair: tuple[int, int]) -> tuple[slice, np.ndarray]:
        """The planes and the part of the region in which both channels have data."""
        depth, *sides = map(self.layout.size, "ZYX")
        region, shifts = np.broadcast_to(True, sides) if self.region is None else self.region, [0]
        for move in filter(None, (self.moves[channel] for channel in pair if self.moves)):
            region = region & ~move.is_beyond(whole_of(tuple(sides)), tuple(sides))
            shifts.append(round(move.offset[0]))
        return slice(-min(shifts), max(depth - max(shifts), 0)), region

    def _of_pair(self, pair: tuple[int, int], time: int) -> Coincidence:
        layout, spots, shape = self.layout, self.spots, self.layout.frame_shape
        planes, region = self._with_data(pair)
        now = (frame for frame in layout.frames({}) if frame.get("T", 0) == time)
        frames = {channel_of(layout, frame, False): frame for frame in now}
        levels = {c: channel_fit(self.fit, c, time).camera.background for c in pair}

        def read(box: Box) -> tuple[np.ndarray, np.ndarray]:
            whole = (planes, *box)[-len(shape) :]
            a, b = (layout.read(self.image, frames[c], whole) - levels[c] for c in pair)
            return a, b

        depths = self.places[:, 0].round()
        is_seen = (spots["time"] == time) & (depths >= planes.start) & (depths < planes.stop)
        a, b = (self.places[is_seen & (spots["channel"] == c)] for c in pair)
        shares = [partnered_share(*each, self.reach, region) for each in ((a, b), (b, a))]
        pearson, *manders = map(tuple, coefficients(read, shape, region).T.tolist())
        return Coincidence(pair, shares, pearson, manders)
