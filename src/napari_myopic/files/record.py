"""What a record says of how its result was made, beside the fit. Older ones say it less plainly."""

import re
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from pydantic import TypeAdapter

from napari_myopic.files.fit_file import findings_in
from napari_myopic.judge.assessment import Assessment
from napari_myopic.judge.methods import blur_left_in
from napari_myopic.judge.verdict import GOOD, NOT_SHARPER, UNCHANGED, state_of
from napari_myopic.options import Options
from napari_myopic.pipeline.restoration import Restoration
from napari_myopic.restore.problem.regulariser import Setting
from napari_myopic.restore.tuning import LIGHT_WINDOW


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
    return Options(
        prior=given.get("prior", "smooth"),
        strength=float(given.get("strength", 1)),
        boundary=given.get("boundary", "open"),
    )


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
