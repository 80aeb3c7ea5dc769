"""What the Measure section holds: the rows of one or more results, and what follows from them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from napari_myopic.files.table import with_units
from napari_myopic.findings import NOTE, labelled
from napari_myopic.inference.fit import ChannelFit
from napari_myopic.judge.sentences import sentences
from napari_myopic.judge.verdict import verdict_rows
from napari_myopic.pipeline.comparing import channel_fit, have_one_psf, with_ratios
from napari_myopic.pipeline.measuring import measure
from napari_myopic.runtime.progress import in_turn
from napari_myopic.widget.layers.placing import lie_together
from napari_myopic.widget.layers.regions import Grid, RegionLayer, covered_parts, label_image
from napari_myopic.widget.state.request import Run

_OTHER_FITS = (
    "These images were not restored with one fit, so equal objects may read differently in them. "
    "One fit makes them comparable, if their blur is about the same."
)

_BY_CHANNEL = (
    "Each channel has its own PSF, and a factor that may be off by {}. It cancels in a ratio "
    "within a channel, but not between two."
)
_SHARED = "All values share a factor that may be off by {}. It cancels in ratios."


@dataclass(frozen=True, eq=False)
class Measurements:
    table: pd.DataFrame
    """The name of each row's "image", the columns of `Result.measure`, and the result's "verdict"
    and "warnings"."""
    runs: list[Run]
    """One for each row."""
    summary: str = ""
    """If the rows are found spots: their counts, and whether they coincide."""

    def fit_of(self, row: int) -> ChannelFit:
        place = self.table["channel"][row], self.table["time"][row]
        return channel_fit(self.runs[row].result.fit, *place)

    @property
    def remark(self) -> tuple[str, bool]:
        """What to know before comparing rows, and whether one fit for all would help."""
        firsts = self.table.drop_duplicates(["image", "time"])
        fits = {row: fit for row in firsts.index if not (fit := self.fit_of(row)).unchanged}
        others = [(a, b) for a, b in combinations(fits, 2) if not have_one_psf(fits[a], fits[b])]
        if any(firsts["channel"][a] == firsts["channel"][b] for a, b in others):
            return _OTHER_FITS, True
        shared = self.table["shared_std"].max()
        amount = f"about {shared:.0%}" if shared < 1 else "several times"
        if others:
            return _BY_CHANNEL.format(amount), True
        return _SHARED.format(amount) if shared else "", False

    def ratio(self, top: int, bottom: int) -> tuple[float, float]:
        """Of two rows' net light, and its std. The factor that they share cancels if they have
        one PSF."""
        a, b = self.table.loc[top], self.table.loc[bottom]
        ratio = a["net"] / b["net"]
        std = math.hypot(a["net_std"], ratio * b["net_std"]) / abs(b["net"])
        if not have_one_psf(self.fit_of(top), self.fit_of(bottom)):
            std = math.hypot(std, ratio * a["shared_std"], ratio * b["shared_std"])
        return ratio, std

    def places_of(self, rows: Any, run: Run) -> np.ndarray:
        """Of some rows of one run, in the pixels of their image's layer."""
        found, axes = self.table.loc[rows], run.request.layer_axes.replace("S", "")
        spatial = [axis for axis in axes if axis in "ZYX"]
        colours = 3 if "S" in run.request.layer_axes else 1
        along = {axis: found[f"centroid-{n}"] for n, axis in enumerate(spatial)}
        along |= {"T": found["time"], "C": found["channel"] // colours}
        return np.array([along.get(axis, np.zeros(len(found))) for axis in axes], float).T

    def grid_of(self, row: int) -> Grid:
        return Grid.of_channel(self.runs[row], self.table["channel"][row])

    @property
    def layers(self) -> list[Any]:
        return [layer for run in dict.fromkeys(self.runs) for layer in run.restored]


@dataclass(frozen=True, eq=False)
class Marked:
    """A result, and the marks on it as they stood when Measure was pressed."""

    run: Run
    labels: list[Callable[[], Any]]
    """The work that makes them: for all its layers, or for each."""
    covered: list[np.ndarray]
    """See `covered_parts`."""

    @classmethod
    def of(cls, run: Run, regions: RegionLayer, radius: float, viewer: Any) -> "Marked":
        grids = [Grid.of_result(run, number) for number in range(len(run.restored))]
        grids = grids[:1] if lie_together(run.restored) else grids
        labels = [label_image(regions, grid, radius) for grid in grids]
        return cls(run, labels, covered_parts(run, viewer))

    @property
    def is_hidden(self) -> bool:
        grid = Grid.of(self.run.request)
        last = np.subtract(grid.shape[-2:], 1)
        return any((low <= 0.5).all() and (high >= last - 0.5).all() for low, high in self.covered)


def measure_all(marked: Sequence[Marked]) -> Measurements:
    tables = in_turn(_table_of, marked)
    runs = [each.run for each, table in zip(marked, tables, strict=True) for _ in table.index]
    return Measurements(pd.concat(tables, ignore_index=True), runs)


def _table_of(marked: Marked) -> pd.DataFrame:
    run, each = marked.run, [make() for make in marked.labels]
    result, origin = run.result, run.result.origin
    labels: Any = np.stack(each) if each[1:] else each[0]
    assert origin is not None
    if (box := run.request.box) is not None:
        spans = dict(zip(run.request.about.axes, box, strict=True))
        shared = [axis for axis in spans if axis not in "CS"][-each[0].ndim :]
        origin, labels = origin.within(box), labels[(..., *(spans[axis] for axis in shared))]
    table = pd.DataFrame(
        with_ratios(measure(origin, result.image, result.std, labels), result.fit, origin.volumes)
    )
    for place, axis in enumerate(origin.layout.spatial if box else ""):
        table[f"centroid-{place}"] += spans[axis].start
    centres = table[[f"centroid-{n}" for n in range(len(origin.layout.spatial))][-2:]]
    for low, high in marked.covered:
        table = table.drop(
            centres.index[((centres > low - 0.5) & (centres < high + 0.5)).all(axis=1)],
            errors="ignore",
        )
    return described_rows(table, run)


def described_rows(table: pd.DataFrame, run: Run) -> pd.DataFrame:
    """With what must not be lost when a row is read alone."""
    states = [state for state, _ in verdict_rows(run.result, {})]
    grave = [finding for finding in run.result.findings if finding.weight != NOTE]
    said = [
        " ".join(sentences(f for f in grave if f.channel in (None, c))) for c in range(len(states))
    ]
    names, channels, about = _image_names(run), table["channel"].tolist(), run.request.about
    spatial = "".join(axis for axis in about.axes if axis in "ZYX")
    table = pd.DataFrame(with_units(dict(table.items()), spatial, about))
    table.insert(0, "image", [names[channel] for channel in channels])
    return table.assign(verdict=[states[c] for c in channels], warnings=[said[c] for c in channels])


def _image_names(run: Run) -> list[str]:
    request, count = run.request, len(run.result.fit.first_time)
    if count == len(run.restored):
        return [layer.name for layer in run.restored]
    return [labelled(run.label, f"{request.name} {name}") for name in run.channel_names]


def with_error(value: float, std: float) -> str:
    """With two digits of the error. Empty if there is no value."""
    if not math.isfinite(value + std):
        return ""
    decimals = 1 - math.floor(math.log10(std)) if std > 0 else 0
    return " ± ".join(f"{round(x, decimals):,.{max(decimals, 0)}f}" for x in (value, std))
