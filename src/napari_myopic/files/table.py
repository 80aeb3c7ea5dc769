"""CSV tables: of the estimates for a folder of outputs, and of measured objects."""

import csv
import io
import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import count, product
from pathlib import Path
from typing import Any

import numpy as np

from napari_myopic.files import atomic
from napari_myopic.files.fit_file import findings_in, read_record
from napari_myopic.files.image_file import Acquisition
from napari_myopic.findings import WEIGHTS, Finding, encodable, label

_WIDTHS = ("width_z", "width_y", "width_x")
_COLUMNS = (
    "output", "input", "series", "channel", "family", "determined", "unit",
    *(column for name in _WIDTHS for column in (name, f"{name}_std")),
    "noise_std", "noise_gain", "background", "warnings", "weight", "kinds",
)  # fmt: skip
_ENCODING = "utf-8-sig"
"""Without the byte-order mark, spreadsheets misread µm."""


def _as_text(text: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def write_measurements(path: Path, columns: Mapping[Any, Sequence[Any]]) -> None:
    cells = (map(_cell, each) for each in columns.values())
    rows = zip(*cells, strict=True)
    text = io.StringIO()
    csv.writer(text).writerows([list(columns), *rows])
    atomic.write_text(path, text.getvalue(), _ENCODING)


def _concerns(finding: Finding, name: str) -> bool:
    """Whether it is about the channel of this label, or about all."""
    return f" {name}".endswith(f" {own}") if (own := label(finding.channel, finding.time)) else True


def _rows(path: Path, record: dict[str, Any]) -> Iterator[list[str]]:
    for estimate in record["estimates"]:
        found = estimate["parameters"]
        widths = found if estimate["family"] != "none" else {}
        numbers = [widths.get(name, {}).get(part) for name in _WIDTHS for part in ("mean", "std")]
        numbers.append(found["noise_precision"]["mean"] ** -0.5 if found else None)
        numbers += [found.get(name, {}).get("mean") for name in ("noise_gain", "background")]
        own = [f for f in findings_in(record) if _concerns(f, estimate["label"])]
        names = path.stem, record["source"]["path"], record["source"]["series"], estimate["label"]
        yield [
            *map(_as_text, names),
            estimate["family"],
            "yes" if estimate["determined"] else "no",
            estimate["unit"],
            *("" if number is None else f"{number:.6g}" for number in numbers),
            _as_text(" ".join(record["warnings"])),
            max((finding.weight for finding in own), key=WEIGHTS.index, default=""),
            " ".join(dict.fromkeys(finding.kind for finding in own)),
        ]


def _is_among(path: Path, rows: set[tuple[str, ...]]) -> bool:
    try:
        text = io.StringIO(path.read_text(_ENCODING, "replace"))
        return set(map(tuple, csv.reader(text))) <= rows
    except (csv.Error, OSError):
        return False


def _starts_with(path: Path, headings: Sequence[str]) -> bool:
    with path.open(encoding=_ENCODING, errors="replace") as file:
        return file.readline().startswith(",".join(headings))


def write_table(folder: Path, overwrite: bool) -> Path | None:
    """From every record in `folder`. An earlier table is replaced if it loses no row, or if that
    is asked for. Someone else's file of that name never is."""
    rows = []
    for path in sorted(folder.glob("*.json")):
        try:
            rows += list(_rows(path, read_record(path)))
        except (ValueError, KeyError):  # Some other JSON file, or a fit saved alone.
            continue
    if not rows:
        return None
    # A table of an earlier release lacks the last columns.
    return _write_beside(
        folder, "estimates", [_COLUMNS, *rows], _COLUMNS.index("weight"), overwrite
    )


def write_rows(
    folder: Path,
    name: str,
    rows: Sequence[Mapping[str, Any]],
    first: Sequence[str],
    overwrite: bool,
) -> Path:
    """With a column for every key of any row, after the `first`. It replaces what `write_table`
    would."""
    columns = list(dict.fromkeys([*first, *(key for row in rows for key in row)]))
    cells = [[_cell(row.get(column)) for column in columns] for row in rows]
    return _write_beside(folder, name, [columns, *cells], len(first), overwrite)


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return "" if math.isnan(value) else value
    return _as_text(value) if isinstance(value, str) else value


def _write_beside(
    folder: Path, name: str, rows: Sequence[Sequence[Any]], fixed: int, overwrite: bool
) -> Path:
    """The first row has the headings, of which so many are `fixed`: they tell a table of ours."""
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    written = csv.reader(io.StringIO(encodable(text.getvalue())))
    known = {tuple(row[:length]) for row in written for length in (None, fixed)}
    for number in count(1):
        path = folder / (f"{name}.csv" if number == 1 else f"{name}_{number}.csv")
        if not path.exists() or _is_among(path, known):
            break
        if overwrite and _starts_with(path, rows[0][:fixed]):
            break
    atomic.write_text(path, text.getvalue(), _ENCODING)
    return path


def with_units(table: Mapping[Any, Any], spatial: str, about: Acquisition) -> dict[str, Any]:
    """And its places and sizes in micrometres, and its times in seconds, as far as they are known.
    `spatial` are the axes that its columns count."""
    added, sizes = {}, about.sizes
    patterns = {"centroid-{}": "{}_um", "centroid-{}_std": "{}_um_std", "width-{}": "width_{}_um"}
    for (old, new), (number, axis) in product(patterns.items(), enumerate(spatial)):
        if old.format(number) in table and axis in sizes:
            added[new.format(axis.lower())] = table[old.format(number)] * sizes[axis]
    if "area" in table and set(spatial) <= set(sizes):
        name = "volume_um3" if "Z" in spatial else "area_um2"
        added[name] = table["area"] * math.prod(sizes[axis] for axis in spatial)
    if "T" in about.axes and (about.times or "T" in sizes):
        times = np.asarray(table["time"])
        added["time_s"] = np.take(about.times, times) if about.times else times * sizes["T"]
    return {**table, **added}
