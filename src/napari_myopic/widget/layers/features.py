"""Measurements as the features of the layer that marks the objects."""

import numpy as np
import pandas as pd
from napari.layers import Labels

from napari_myopic.pipeline.measuring import FLAGS, VALUES
from napari_myopic.widget.layers.regions import RegionLayer

_OURS = "napari_myopic_features"
"""The metadata key for the features that we wrote, and may therefore replace."""


def write_features(layer: RegionLayer, table: pd.DataFrame) -> None:
    """A column for each value and image. The user's own features stay as they are."""
    features, columns = _users_own(layer), {}
    if isinstance(layer, Labels):
        measured = np.unique(table["label"])
        features = features if features.size else pd.DataFrame(index=range(len(measured)))
        labels = _labels_of_rows(features, measured)
        if "index" not in features:  # Without it, napari takes each row's place for its label.
            columns["index"] = labels
    else:
        features = features.reindex(range(len(layer.data)))
        labels = np.arange(1, len(features) + 1)
    suffixes = pd.Series("", table.index)
    if table["image"].nunique() > 1:
        suffixes += " " + table["image"]
    if table.duplicated(["image", "label"]).any():
        suffixes += " at time " + table["time"].astype(str)
    for suffix, rows in table.groupby(suffixes, sort=False):
        rows = rows.set_index("label").reindex(labels)
        for value in filter(table.__contains__, ("area", *VALUES, *FLAGS, "extended", "verdict")):
            name = f"{value}{suffix}"
            while name in features:
                name = f"restored {name}"
            columns[name] = rows[value].to_numpy(object if value == "verdict" else float)
    _set(layer, features, pd.DataFrame(columns))


def remove_features(layer: RegionLayer) -> None:
    """Ours, once they no longer hold."""
    if layer.metadata.get(_OURS):
        _set(layer, _users_own(layer), pd.DataFrame())


def _users_own(layer: RegionLayer) -> pd.DataFrame:
    return layer.features.drop(columns=layer.metadata.get(_OURS, []), errors="ignore")


def _labels_of_rows(features: pd.DataFrame, measured: np.ndarray) -> np.ndarray:
    """napari's tables have an "index", or start with the background. scikit-image's have a "label",
    or a row for each object."""
    for key in ("index", "label"):
        if key in features and pd.api.types.is_numeric_dtype(features[key]):
            return features[key].to_numpy()
    return measured if len(features) == len(measured) else np.arange(len(features))


def _set(layer: RegionLayer, own: pd.DataFrame, ours: pd.DataFrame) -> None:
    """napari would make the last row's values those of the next new object."""
    defaults = None if isinstance(layer, Labels) else layer.feature_defaults[list(own)]
    layer.metadata[_OURS] = list(ours)
    layer.features = pd.concat([own, ours], axis=1) if ours.size else own
    if defaults is not None and layer.features.size:
        layer.feature_defaults = defaults.reindex(index=[0], columns=layer.features.columns)
