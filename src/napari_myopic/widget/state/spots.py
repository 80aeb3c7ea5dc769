"""A search for spots as the dock asks for it, and its outcome as rows and in words."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from napari_myopic.measure.coincidence import are_inside
from napari_myopic.pipeline.comparing import (
    Coincidence,
    Comparison,
    partner_reach,
    places_in,
    with_ratios,
)
from napari_myopic.pipeline.spot_finding import find_spots
from napari_myopic.runtime.progress import share
from napari_myopic.widget.state.measurements import Measurements, described_rows, with_error
from napari_myopic.widget.state.request import Run


@dataclass(frozen=True, eq=False)
class SpotRequest:
    run: Run
    false_share: float
    marks: Mapping[int, np.ndarray] | None
    """If the spots are known: rows of (time, z, y, x) in the whole image, for each channel."""
    across: float | None
    """Within how many pixels spots coincide, if the user has said."""
    region: np.ndarray | None
    """A mask (y, x) of the whole image."""
    region_name: str
    time: int
    """Of the frame whose spots are counted and compared."""
    channels: Sequence[int]
    """Those that are."""


def spots_of(asked: SpotRequest) -> Measurements:
    run, result, marks, region = asked.run, asked.run.result, asked.marks, asked.region
    origin = result.origin
    assert origin is not None
    if (box := run.request.box) is not None:
        origin = origin.within(box)
    layout, start = origin.volumes, np.array(origin.corner)
    if len(layout.blurred) < result.fit.channels[0].grid.ndim:
        raise ValueError("This region is one plane of a stack. Restore several to find its spots.")
    if marks is not None:
        marks = {channel: rows - (0, *start) for channel, rows in marks.items()}
    if region is not None:
        region = region[start[1] :, start[2] :][: layout.size("Y"), : layout.size("X")]
    reach = partner_reach(result.fit, asked.across)
    with share(0, 0.8):
        table = with_ratios(find_spots(origin, asked.false_share, marks), result.fit, layout, reach)
    places = places_in(table, layout)
    with share(0.8, 1):
        comparison = Comparison(
            table, places, result.image, layout, result.fit, origin.moves, reach, region
        )
        pairs = comparison.at(asked.time, asked.channels)
    rows = pd.DataFrame(table)
    if region is not None:
        rows["in_region"] = are_inside(places, region)
    for number, axis in enumerate(layout.spatial):
        rows[f"centroid-{number}"] += start["ZYX".index(axis)]
    words = _in_words(asked, rows, pairs, layout.size("T") > 1)
    return Measurements(described_rows(rows, run), [run] * len(rows), words)


def _in_words(
    asked: SpotRequest, rows: pd.DataFrame, pairs: list[Coincidence], is_movie: bool
) -> str:
    names = asked.run.channel_names
    rows = rows[(rows["time"] == asked.time) & rows.get("in_region", True)]
    where = [f"inside {asked.region_name}"] * (asked.region is not None)
    where += [f"at time {asked.time}"] * is_movie
    lines = [f"Spots {', '.join(where)}:"] if where else []
    for channel in asked.channels:
        own = rows[rows["channel"] == channel]
        line = f"{names[channel]}: " * (len(names) > 1) + f"{len(own)} spot(s)"
        line += f", median light {_rounded(own['net'].median())}" if len(own) else ""
        extended = own["extended"].sum()
        lines.append(line + (f"; {extended} lie on filaments or edges." if extended else "."))
    for pair in pairs:
        a, b = (names[channel] for channel in pair.channels)
        for (one, other), (value, std, chance) in zip(((a, b), (b, a)), pair.shares, strict=True):
            if not math.isnan(value):
                amount = f"{100 * value:.0f} ± {100 * std:.0f}%"
                luck = "" if math.isnan(chance) else f" ({chance:.0%} by chance)"
                lines.append(f"{amount} of {one} have a partner in {other}{luck}.")
        pearson, *manders = (with_error(*v) or "none" for v in (pair.pearson, *pair.manders))
        lines.append(f"Pearson {pearson}. Manders {manders[0]} of {a}, {manders[1]} of {b}.")
    if pairs:
        lines.append("These errors cover which objects happen to be in view, not bleed-through.")
    return "\n".join(lines)


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.10g}"
