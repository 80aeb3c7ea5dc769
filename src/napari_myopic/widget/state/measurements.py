"""What the Measure section holds: the rows of one or more results, and what follows from them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from napari.layers import Labels

from napari_myopic.findings import labelled
from napari_myopic.inference.fit import ChannelFit
from napari_myopic.pipeline.measuring import FLAGS, VALUES, measure
from napari_myopic.runtime.progress import in_turn
from napari_myopic.widget.layers.regions import RegionLayer
from napari_myopic.widget.state.request import Run

_OURS = "napari_myopic_features"
"""The metadata key for the features that we wrote, and may therefore replace."""


@dataclass(frozen=True, eq=False)
class Measurements:
    table: pd.DataFrame
    """The columns of `Result.measure`, after the name of each row's "image"."""
    runs: list[Run]
    """One for each row."""

    def fit_of(self, row: int) -> ChannelFit:
        fit = self.runs[row].result.fit
        channel, time = self.table["channel"][row], self.table["time"][row]
        return fit.channels[channel + len(fit.first_time) * time * fit.is_per_time]

    @property
    def fits(self) -> list[ChannelFit]:
        """One for each PSF that was undone."""
        firsts = self.table.drop_duplicates(["image", "time"]).index
        distinct: list[ChannelFit] = []
        for fit in dict.fromkeys(map(self.fit_of, firsts)):
            if not (fit.unchanged or any(_is_same(fit, other) for other in distinct)):
                distinct.append(fit)
        return distinct

    def ratio(self, top: int, bottom: int) -> tuple[float, float]:
        """Of two rows' net light, and its std. The factor that they share cancels if they have
        one PSF."""
        a, b = self.table.loc[top], self.table.loc[bottom]
        ratio = a["net"] / b["net"]
        std = math.hypot(a["net_std"], ratio * b["net_std"]) / abs(b["net"])
        if not _is_same(self.fit_of(top), self.fit_of(bottom)):
            std = math.hypot(std, ratio * a["shared_std"], ratio * b["shared_std"])
        return ratio, std

    def place_of(self, row: int) -> list[float]:
        """In the pixels of its image's layer."""
        found, request = self.table.loc[row], self.runs[row].request
        axes = request.layer_axes.replace("S", "")
        spatial = [axis for axis in axes if axis in "ZYX"]
        colours = 3 if "S" in request.layer_axes else 1
        along = {axis: found[f"centroid-{n}"] for n, axis in enumerate(spatial)}
        along |= {"T": found["time"], "C": found["channel"] // colours}
        return [float(along.get(axis, 0)) for axis in axes]


def _is_same(one: ChannelFit, other: ChannelFit) -> bool:
    return np.array_equal(one.kernel, other.kernel)


def measure_all(jobs: Sequence[tuple[Run, Callable[[], Any]]]) -> Measurements:
    """Each run comes with the work that makes its labels."""
    tables = in_turn(lambda job: _table_of(job[0], job[1]()), jobs)
    runs = [run for (run, _), table in zip(jobs, tables, strict=True) for _ in table.index]
    return Measurements(pd.concat(tables, ignore_index=True), runs)


def _table_of(run: Run, labels: Any) -> pd.DataFrame:
    result, origin = run.result, run.result.origin
    assert origin is not None
    if (box := run.request.box) is not None:
        spans = dict(zip(run.request.about.axes, box, strict=True))
        shared = [axis for axis in spans if axis not in "CS"][-labels.ndim :]
        origin, labels = origin.within(box), labels[tuple(spans[axis] for axis in shared)]
    table = pd.DataFrame(measure(origin, result.image, result.std, labels))
    for place, axis in enumerate(origin.layout.spatial if box else ""):
        table[f"centroid-{place}"] += spans[axis].start
    table.insert(0, "image", np.array(_image_names(run), object)[table["channel"]])
    return table


def _image_names(run: Run) -> list[str]:
    request, count = run.request, len(run.result.fit.first_time)
    if count == len(run.restored):
        return [layer.name for layer in run.restored]
    names = request.channel_names
    names = names if len(names) == count else [f"channel {n}" for n in range(count)]
    return [labelled(run.label, f"{request.name} {name}") for name in names]


def with_error(value: float, std: float) -> str:
    """With two digits of the error."""
    decimals = 1 - math.floor(math.log10(std)) if std > 0 else 0
    return " ± ".join(f"{round(x, decimals):,.{max(decimals, 0)}f}" for x in (value, std))


def write_features(layer: RegionLayer, table: pd.DataFrame) -> None:
    """A column for each value and image. The user's own features stay as they are."""
    ours = layer.metadata.get(_OURS, ())
    features = layer.features.drop(columns=list(ours), errors="ignore")
    if isinstance(layer, Labels):
        if "index" not in features:  # napari then takes each row's place for its label.
            features = features.assign(index=np.arange(len(features)))
        new = pd.DataFrame({"index": np.setdiff1d(table["label"], features["index"])})
        features = pd.concat([features, new], ignore_index=True)
        labels = features["index"]
    else:
        features = features.reindex(range(len(layer.data)))
        labels = np.arange(1, len(features) + 1)
    suffixes = pd.Series("", table.index)
    if table["image"].nunique() > 1:
        suffixes += " " + table["image"]
    if table.duplicated(["image", "label"]).any():
        suffixes += " at time " + table["time"].astype(str)
    columns = {}
    for suffix, rows in table.groupby(suffixes, sort=False):
        rows = rows.set_index("label").reindex(labels)
        for value in ("area", *VALUES, *FLAGS):
            name = f"{value}{suffix}"
            while name in features:
                name = f"restored {name}"
            columns[name] = rows[value].to_numpy(float)
    layer.features = pd.concat([features, pd.DataFrame(columns)], axis=1)
    layer.metadata[_OURS] = list(columns)
