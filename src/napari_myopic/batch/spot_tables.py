"""A folder's spots: each image's are kept in a file of their own, and gathered into two tables."""

import hashlib
import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_myopic.files import atomic
from napari_myopic.files.fit_file import findings_in, read_record, verdict_in
from napari_myopic.files.image_file import ImageFile, known_sizes
from napari_myopic.files.lazy_arrays import as_dask
from napari_myopic.files.reading import read_images
from napari_myopic.files.table import with_units, write_rows
from napari_myopic.files.writing import Destination
from napari_myopic.findings import NOTE
from napari_myopic.judge.sentences import sentences
from napari_myopic.layout import Layout
from napari_myopic.measure.photometer import Columns
from napari_myopic.pipeline.comparing import Comparison, partner_reach, places_in, with_ratios
from napari_myopic.pipeline.restoration import Restoration
from napari_myopic.pipeline.spot_finding import find_spots
from napari_myopic.runtime.progress import in_turn, share

_Row = dict[str, Any]


def _kept(folder: Path, stem: str) -> dict[str, Any]:
    """Empty unless they belong to the result that is there now."""
    try:
        kept = json.loads((folder / "spots" / f"{stem}.json").read_bytes())
        return kept if kept["record"] == _digest(folder, stem) else {}
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _digest(folder: Path, stem: str) -> str:
    return hashlib.sha256((folder / f"{stem}.json").read_bytes()).hexdigest()


def has_spots(target: Destination, false_share: float) -> bool:
    return _kept(target.folder, target.stem).get("false_share") == false_share


def save_spots(
    target: Destination, image: ImageFile, result: Restoration, false_share: float
) -> None:
    """Of a `result` whose outputs have been written."""
    assert result.origin is not None
    layout, reach = result.origin.volumes, partner_reach(result.fit)
    about = replace(image.about, sizes=known_sizes(image.sizes))
    with share(0, 0.8):
        table = with_ratios(find_spots(result.origin, false_share), result.fit, layout, reach)
    record, count = read_record(target.paths()[-1]), len(result.fit.first_time)
    names = [channel.name for channel in image.channels] if len(image.channels) == count else []
    names = names or [""] * count
    # The saved image is read, since a lazy result would be restored again.
    saved, scaling = read_images(target.paths()[0])[0], record.get("scaling", {})
    values = as_dask(saved.data, saved.axes).astype("f4") * scaling.get("scale", 1) + scaling.get(
        "offset", 0
    )
    pixels = values, Layout(saved.axes, tuple(saved.data.shape))
    comparison = Comparison(
        table, places_in(table, layout), *pixels, result.fit, result.origin.moves, reach
    )

    def counts_at(time: int) -> _Row:
        row = _as_rows(with_units({"time": np.array([time])}, "", about))[0]
        row |= _counts(table, names, time) | _coincidences(comparison, time)
        if count > 1:
            row["within"] = reach[-1]
            row |= {"within_um": reach[-1] * about.sizes["X"]} if "X" in about.sizes else {}
        return row

    with share(0.8, 1):
        counts = in_turn(counts_at, range(layout.size("T")))
    table = {"name": np.array(names, object)[table["channel"]]} | table
    kept = {"record": _digest(target.folder, target.stem), "false_share": false_share}
    kept |= {"spots": _as_rows(with_units(table, layout.spatial, about)), "counts": counts}
    (target.folder / "spots").mkdir(exist_ok=True)
    atomic.write_text(target.folder / "spots" / f"{target.stem}.json", json.dumps(kept))


def _as_rows(table: Columns) -> list[_Row]:
    rows = zip(*(column.tolist() for column in table.values()), strict=True)
    return [dict(zip(table, row, strict=True)) for row in rows]


def _counts(table: Columns, names: list[str], time: int) -> _Row:
    row: _Row = {}
    for channel, name in enumerate(names):
        own = (table["time"] == time) & (table["channel"] == channel)
        median = float(np.median(table["net"][own])) if own.any() else None
        values = {
            "name": name,
            "spots": int(own.sum()),
            "extended": int(table["extended"][own].sum()),
        }
        row |= {f"{key}-{channel}": v for key, v in (values | {"median_net": median}).items()}
    return row


def _coincidences(comparison: Comparison, time: int) -> _Row:
    row: _Row = {}
    for found in comparison.at(time):
        orders = ["-".join(map(str, found.channels[::step])) for step in (1, -1)]
        for pair, values in zip(orders, found.shares, strict=True):
            keys = f"partnered-{pair}", f"partnered-{pair}_std", f"chance-{pair}"
            row |= dict(zip(keys, values, strict=True))
        names = f"pearson-{orders[0]}", *(f"manders-{pair}" for pair in orders)
        for name, (value, std) in zip(names, [found.pearson, *found.manders], strict=True):
            row |= {name: value, f"{name}_std": std}
    return row


def write_spot_tables(folder: Path, overwrite: bool) -> list[Path]:
    """From every result in `folder` whose spots have been found."""
    spots, counts = list[_Row](), list[_Row]()
    for stem in sorted(path.stem for path in folder.glob("spots/*.json")):
        if not (kept := _kept(folder, stem)):
            continue
        record = read_record(folder / f"{stem}.json")
        names = {"output": stem, "input": record["source"]["path"]}
        names |= {"series": record["source"]["series"], "verdict": verdict_in(record)}
        grave = " ".join(sentences(f for f in findings_in(record) if f.weight != NOTE))
        spots += [names | row for row in kept["spots"]]
        ending = {"false_share": kept["false_share"], "warnings": grave}
        counts += [names | row | ending for row in kept["counts"]]
    if not counts:
        return []
    first, counts = list(counts[0])[:4], [_numbered_like(counts[0], row) for row in counts]
    return [
        write_rows(folder, *each, first, overwrite)
        for each in (("spots", spots), ("counts", counts))
    ]


def _numbered_like(first: _Row, row: _Row) -> _Row:
    """So that a column holds one stain, even if the files' channels are in different orders."""
    names, usual = ([v for k, v in each.items() if k.startswith("name-")] for each in (row, first))
    if sorted(names) != sorted(usual) or len(set(names)) < len(names):
        return row

    def renumbered(key: str) -> str:
        numbers = [usual.index(names[int(n)]) for n in re.findall(r"\d+", key)]
        ordered = iter(sorted(numbers) if key.startswith("pearson") else numbers)
        return re.sub(r"\d+", lambda _: str(next(ordered)), key)

    return {renumbered(key): value for key, value in row.items()}
