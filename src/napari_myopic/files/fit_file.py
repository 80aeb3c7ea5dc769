"""Fits as JSON. A result's record is the same format, and also says how the result was made."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from napari_myopic.files import atomic, fit_schema
from napari_myopic.findings import Finding
from napari_myopic.inference.collapsed import spread
from napari_myopic.inference.fit import ImageFit
from napari_myopic.judge.assessment import Assessment
from napari_myopic.judge.methods import blur_left_in
from napari_myopic.judge.sentences import sentences
from napari_myopic.judge.verdict import GOOD, NOT_SHARPER, UNCHANGED, state_of
from napari_myopic.options import Options
from napari_myopic.pipeline.restoration import Restoration
from napari_myopic.pipeline.result import Fit, image_fit_of
from napari_myopic.restore.problem.regulariser import Setting
from napari_myopic.restore.tuning import LIGHT_WINDOW
from napari_myopic.version import __version__

FORMAT = "napari-myopic"
FORMAT_VERSION = 6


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
    keys = "format", "format_version", "fit"
    lacking = [key for key in keys if key not in record] if isinstance(record, dict) else keys
    if len(lacking) == 1 and record.get("format", FORMAT) == FORMAT:
        raise ValueError(f'The fit in {path} is damaged: it lacks "{lacking[0]}". Save it again.')
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise ValueError(f"{path} is not a fit. Choose one saved by napari-myopic.")
    version = record.get("format_version")
    if isinstance(version, bool) or not isinstance(version, int | float) or not version >= 1:
        raise ValueError(
            f'The fit in {path} is damaged: its "format_version" is {version!r}, and must be a '
            "whole number, without quotes. Save it again."
        )
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path} has format version {version}, and this napari-myopic "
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
            numbers = place.groups() if place else (None, None)
            time, channel = (int(number) if number else None for number in numbers)
            found.append(replace(finding, channel=channel, time=time))
    return found


def record_text(fit: ImageFit, findings: Sequence[Finding], about: Mapping[str, Any]) -> str:
    head = {"format": FORMAT, "format_version": FORMAT_VERSION, "software_version": __version__}
    saved = fit_schema.SavedFit.of(fit).model_dump()
    found = [fit_schema.SavedFinding.of(finding).model_dump() for finding in findings]
    said = {"warnings": sentences(findings), "findings": found}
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


def how_it_was_made(result: Restoration, options: Options, verdict: str) -> dict[str, Any]:
    return {
        "prior": options.prior if isinstance(options.prior, str) else "smooth",
        "strength": float(options.strength),
        "boundary": options.boundary,
        "regularisers": [
            {
                "is_even": bool(each.is_even),
                "strength": float(each.strength),
                "wanted": float(each.wanted),
            }
            for each in result.settings
        ],
        "blur_left_in": [widths.tolist() for widths in blur_left_in(result, options)],
        "light_matched_over": LIGHT_WINDOW if options.is_sharp else None,
        "verdict": verdict,
        "assessments": list(map(asdict, result.assessments)),
    }


def options_in(record: Mapping[str, Any]) -> Options:
    """Those that decide how a fit restores."""
    made = record.get("restoration") or record.get("settings", {})
    call = made.get("call", "")  # The dock's records had only its Python call.
    given = dict(re.findall(r"^    (prior|strength|boundary)='?([\w.]+)'?,$", call, re.MULTILINE))
    given |= {name: made[name] for name in ("prior", "strength", "boundary") if name in made}
    prior, boundary = given.get("prior", "smooth"), given.get("boundary", "open")
    return Options(prior=prior, strength=float(given.get("strength", 1)), boundary=boundary)


def settings_in(record: Mapping[str, Any]) -> tuple[Setting, ...]:
    return tuple(Setting(**each) for each in record.get("restoration", {}).get("regularisers", ()))


def assessments_in(record: Mapping[str, Any]) -> tuple[Assessment, ...]:
    """Before version 5, a record says only whether its result was any sharper."""
    if (saved := record.get("restoration", {}).get("assessments")) is not None:
        return TypeAdapter(tuple[Assessment, ...]).validate_python(saved)
    is_no_sharper = verdict_in(record) == NOT_SHARPER
    return (Assessment(),) * len(record["estimates"]) if is_no_sharper else ()


def verdict_in(record: Mapping[str, Any]) -> str:
    if "restoration" in record:
        return str(record["restoration"]["verdict"])
    is_unchanged = all(estimate["family"] == "none" for estimate in record["estimates"])
    return state_of(findings_in(record), UNCHANGED if is_unchanged else GOOD)
