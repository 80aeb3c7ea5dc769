"""Fits as JSON. The widget's saved fit and the command line's record are one format."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from napari_myopic.files import atomic, fit_schema
from napari_myopic.findings import Finding
from napari_myopic.inference.collapsed import spread
from napari_myopic.inference.fit import ImageFit
from napari_myopic.judge.sentences import sentences
from napari_myopic.pipeline.result import Fit, image_fit_of
from napari_myopic.version import __version__

FORMAT = "napari-myopic"
FORMAT_VERSION = 5


def save_fit(fit: Fit, path: str | PathLike[str], *, overwrite: bool = False) -> None:
    """Write `fit` to a JSON file, which `load_fit`, the widget and the command line can read."""
    whole = image_fit_of(fit)
    if not overwrite:
        atomic.refuse_existing([Path(path)], "Choose another name, or give overwrite=True.")
    atomic.write_text(Path(path), record_text(whole, whole.findings, {}))


def load_fit(path: str | PathLike[str]) -> Fit:
    """Read a fit written by `save_fit`, the widget or the command line."""
    return Fit(fit_in(read_record(Path(path)), Path(path)))


def fit_in(record: Mapping[str, Any], path: Path) -> ImageFit:
    try:
        return fit_schema.SavedFit.model_validate(record["fit"]).value()
    except fit_schema.UnknownFamily as error:
        raise ValueError(
            f"The fit in {path} is damaged, or is of a PSF family ({error}) that this "
            "napari-myopic lacks. Upgrade napari-myopic, or fit again."
        ) from error
    except (LookupError, TypeError, ValueError) as error:
        cause = fit_schema.cause_of(error)
        raise ValueError(f"The fit in {path} is damaged ({cause}). Save it again.") from error


def read_record(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
    except OSError as error:
        raise ValueError(f"{path} cannot be opened ({error.strerror}). Check the name.") from error
    except (RecursionError, ValueError) as error:
        raise ValueError(
            f"{path} is not JSON ({error}). Choose a fit saved by napari-myopic."
        ) from error
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise ValueError(f"{path} is not a fit. Choose one saved by napari-myopic.")
    if record.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path} has format version {record.get('format_version')!r}, and this napari-myopic "
            f"reads up to version {FORMAT_VERSION}. Upgrade napari-myopic."
        )
    return record


def findings_in(record: Mapping[str, Any]) -> list[Finding]:
    if "findings" in record:
        return [fit_schema.SavedFinding.model_validate(f).value() for f in record["findings"]]
    found = []
    for text in record["warnings"]:
        finding = fit_schema.SavedFinding.model_validate(text).value()
        # In version 1, only a sentence's first words name its channels.
        head = text.partition(": ")[0].lower()
        places = [re.fullmatch(r"(?:time (\d+) ?)?(?:channel (\d+))?", p) for p in head.split(", ")]
        for place in places if all(places) else [None]:
            time, channel = (
                (int(n) if n else None for n in place.groups()) if place else (None, None)
            )
            found.append(replace(finding, channel=channel, time=time))
    return found


def record_text(fit: ImageFit, findings: Sequence[Finding], about: Mapping[str, Any]) -> str:
    head = {"format": FORMAT, "format_version": FORMAT_VERSION, "software_version": __version__}
    saved = fit_schema.SavedFit.of(fit).model_dump()
    said = {
        "warnings": sentences(findings),
        "findings": [fit_schema.SavedFinding.of(finding).model_dump() for finding in findings],
    }
    record = {**head, **about, **said, "estimates": estimates(fit), "fit": saved}
    return json.dumps(record, indent=1, allow_nan=False) + "\n"


def estimates(fit: ImageFit) -> list[dict[str, Any]]:
    """For people and tables: each channel's means and standard deviations."""
    return [
        {
            "label": label,
            "family": channel.family,
            "determined": channel.is_determined,
            "unit": "µm" if channel.grid.calibrated else "px",
            "parameters": {
                name: {"mean": float(draws.mean()), "std": spread(draws)}
                for name, draws in channel.parameters.items()
            },
        }
        for label, channel in zip(fit.labels, fit.channels, strict=True)
    ]
