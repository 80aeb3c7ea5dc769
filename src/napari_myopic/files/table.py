"""CSV tables: of the estimates for a folder of outputs, and of measured objects."""

import csv
import io
from collections.abc import Iterator, Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any

from napari_myopic.files import atomic
from napari_myopic.files.fit_file import findings_in, read_record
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
    cells = ([_as_text(c) if isinstance(c, str) else c for c in each] for each in columns.values())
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


def _is_ours(path: Path) -> bool:
    with path.open(encoding=_ENCODING, errors="replace") as file:
        return file.readline().startswith(",".join(_COLUMNS[: _COLUMNS.index("weight")]))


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
    text = io.StringIO()
    csv.writer(text).writerows([_COLUMNS, *rows])
    written = csv.reader(io.StringIO(encodable(text.getvalue())))
    # A table of an earlier release lacks the last columns.
    known = {tuple(row[:length]) for row in written for length in (None, _COLUMNS.index("weight"))}
    for number in count(1):
        path = folder / ("estimates.csv" if number == 1 else f"estimates_{number}.csv")
        if not path.exists() or _is_among(path, known) or (overwrite and _is_ours(path)):
            break
    atomic.write_text(path, text.getvalue(), _ENCODING)
    return path
