"""Fits as JSON. The widget's saved fit and the command line's record are one format."""

import base64
import json
import math
import re
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from napari_myopic import __version__
from napari_myopic.files import atomic
from napari_myopic.inference.channel_fit import Chains, ChannelFit, RadialSpectra
from napari_myopic.judge.sentences import sentence, sentences
from napari_myopic.model.camera import Camera
from napari_myopic.model.findings import WEIGHT_OF, Finding
from napari_myopic.model.priors import Interval
from napari_myopic.model.psf.base import FAMILIES, Field
from napari_myopic.model.spectrum import DifferenceSpectrum, LearnedSpectrum
from napari_myopic.pipeline.result import Fit, channel_values

FORMAT = "napari-myopic"
FORMAT_VERSION = 2
_KIND_BY_WORDS = {
    "already sharp": "already_sharp", "is not determined by": "undetermined", "is empty": "empty",
    "nothing but noise": "only_noise", "not white": "not_white", "edge of the": "at_bound",
    "mixed poorly": "poor_mixing", "Gibbs chain stopped": "unconverged",
    "planes are too few": "few_planes", "z step": "coarse_planes", "lopsided": "psf_lopsided",
    "optics were not used": "optics_unused", "PSF was corrected": "psf_corrected",
    "taken to be the PSF's": "psf_size_assumed", "name its axes": "axes_assumed",
    "fitted in pixels": "size_unknown", "fit is 2-D": "fit_is_2d", "as noisy": "other_noise",
    "NaN or infinite": "missing", "border of zeros": "zeros", "hot pixel": "hot",
    "are saturated": "saturated", "frame(s) are empty": "blank_frames",
}  # fmt: skip
"""Version 1 kept sentences alone."""


def save_fit(fit: Fit, path: str | PathLike[str], *, overwrite: bool = False) -> None:
    """Write `fit` to a JSON file, which `load_fit`, the widget and the command line can read."""
    if not isinstance(fit, Fit):
        raise TypeError(f"save_fit takes a result's .fit, not a {type(fit).__name__}.")
    if not overwrite:
        atomic.refuse_existing([Path(path)], "Choose another name, or give overwrite=True.")
    atomic.write_text(Path(path), record_text(fit, fit.findings, {}))


def load_fit(path: str | PathLike[str]) -> Fit:
    """Read a fit written by `save_fit`, the widget or the command line."""
    record = read_record(Path(path))
    try:
        saved = record["fit"]
        channels = tuple(map(_channel_from, saved["channels"]))
        if len(channels) != math.prod(saved["arrangement"]):
            raise ValueError("a channel is missing")
        notes = tuple(map(_finding_from, saved["notes"]))
        return Fit(channels, tuple(saved["arrangement"]), saved["per_time"], notes)
    except (AttributeError, LookupError, TypeError, ValueError, zlib.error) as error:
        raise ValueError(f"The fit in {path} is damaged ({error!r}). Save it again.") from error


def read_record(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
    except OSError as error:
        raise ValueError(f"{path} cannot be opened ({error.strerror}). Check the name.") from error
    except ValueError as error:
        raise ValueError(
            f"{path} is not JSON ({error}). Choose a fit saved by napari-myopic."
        ) from error
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise ValueError(f"{path} is not a fit. Choose one saved by napari-myopic.")
    if record.get("format_version") not in (1, FORMAT_VERSION):
        raise ValueError(
            f"{path} has format version {record.get('format_version')!r}, and this napari-myopic "
            f"reads up to version {FORMAT_VERSION}. Upgrade napari-myopic."
        )
    return record


def findings_in(record: Mapping[str, Any]) -> list[Finding]:
    if "findings" in record:
        return list(map(_finding_from, record["findings"]))
    found = []
    for text in record["warnings"]:
        # In version 1, only a sentence's first words name its channels.
        head = text.partition(": ")[0].lower()
        places = [re.fullmatch(r"(?:time (\d+) ?)?(?:channel (\d+))?", p) for p in head.split(", ")]
        for place in places if all(places) else [None]:
            time, channel = (
                (int(n) if n else None for n in place.groups()) if place else (None, None)
            )
            found.append(replace(_finding_from(text), channel=channel, time=time))
    return found


def _finding_to(finding: Finding) -> dict[str, Any]:
    return {
        "kind": finding.kind,
        "weight": finding.weight,
        "channel": finding.channel,
        "time": finding.time,
        "details": {name: _pack(value) for name, value in finding.details.items()},
    }


def _finding_from(saved: Mapping[str, Any] | str) -> Finding:
    if isinstance(saved, str):
        kinds = (kind for words, kind in _KIND_BY_WORDS.items() if words in saved)
        return Finding(next(kinds, "other"), {"text": saved})
    finding = Finding(saved["kind"], saved["details"], saved["channel"], saved["time"])
    if finding.kind not in WEIGHT_OF or not sentence(finding):
        raise ValueError(f"unknown finding {finding.kind}")
    return finding


def record_text(fit: Fit, findings: Sequence[Finding], about: Mapping[str, Any]) -> str:
    head = {"format": FORMAT, "format_version": FORMAT_VERSION, "software_version": __version__}
    saved = {
        "arrangement": fit._leading,
        "per_time": fit._is_per_time,
        "notes": list(map(_finding_to, fit._notes)),
        "channels": [_channel_to(channel) for channel in fit._channels],
    }
    said = {"warnings": sentences(findings), "findings": list(map(_finding_to, findings))}
    record = {**head, **about, **said, "estimates": estimates(fit), "fit": saved}
    return json.dumps(record, indent=1, allow_nan=False) + "\n"


def estimates(fit: Fit) -> list[dict[str, Any]]:
    """For people and tables: each channel's means and standard deviations."""
    return [
        {
            "label": label,
            "family": channel.family,
            "determined": channel.is_determined,
            "unit": "µm" if channel.grid.calibrated else "px",
            "parameters": {
                name: {"mean": float(draws.mean()), "std": float((draws - draws[0]).std())}
                for name, draws in channel_values(channel).items()
            },
        }
        for label, channel in zip(fit._labels, fit._channels, strict=True)
    ]


def _pack(value: Any) -> Any:
    """Arrays are kept bit for bit, so that a loaded fit restores exactly as the saved one did."""
    if isinstance(value, Interval):
        return {"low": float(value.low), "high": float(value.high)}
    if isinstance(value, np.ndarray):
        packed = zlib.compress(np.ascontiguousarray(value, "<f8").tobytes())
        return {"shape": value.shape, "float64": base64.b64encode(packed).decode()}
    return value.item() if isinstance(value, np.generic) else value


def _unpack(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "low" in value:
        return Interval(value["low"], value["high"])
    packed = zlib.decompress(base64.b64decode(value["float64"]))
    return np.frombuffer(packed, "<f8").reshape(value["shape"]).copy()


def _pack_fields(value: Any) -> dict[str, Any]:
    return {field.name: _pack(getattr(value, field.name)) for field in fields(value) if field.init}


def _unpack_all(saved: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _unpack(value) for name, value in saved.items()}


def _channel_to(channel: ChannelFit) -> dict[str, Any]:
    chains = channel.chains
    return _pack_fields(channel) | {
        "grid": {name: getattr(channel.grid, name) for name in ("shape", "spacing", "calibrated")},
        "findings": list(map(_finding_to, channel.findings)),
        "camera": _pack_fields(channel.camera),
        "chains": chains and _pack_fields(chains) | {
            "psf": {"family": chains.psf.family, "arguments": _pack_fields(chains.psf)},
            "spectrum": _pack(getattr(chains.spectrum, "operator", "learned")),
            "draws": {name: _pack(draws) for name, draws in chains.draws.items()},
            "bounds": {name: list(map(float, ends)) for name, ends in chains.bounds.items()},
            "r_hat": {name: r if math.isfinite(r) else None for name, r in chains.r_hat.items()},
            "spectra": _pack_fields(chains.spectra),
        },
    }  # fmt: skip


def _channel_from(saved: Mapping[str, Any]) -> ChannelFit:
    saved = {"findings" if name == "warnings" else name: part for name, part in saved.items()}
    grid = saved["grid"]
    parts = {
        "grid": Field(tuple(grid["shape"]), tuple(map(float, grid["spacing"])), grid["calibrated"]),
        "kernel": _unpack(saved["kernel"]),
        "findings": tuple(map(_finding_from, saved["findings"])),
        "shear": tuple(map(float, saved.get("shear", (0, 0)))),
        "camera": Camera(**{name: float(value) for name, value in saved["camera"].items()}),
        "noise_std": float(saved["noise_std"]),
        "pixel_noise": float(saved["pixel_noise"]),
        "chains": saved["chains"] and _chains_from(saved["chains"]),
    }
    return ChannelFit(**{**saved, **parts})


def _chains_from(saved: Mapping[str, Any]) -> Chains:
    is_learned = saved["spectrum"] == "learned"
    parts = {
        "psf": FAMILIES[saved["psf"]["family"]](**_unpack_all(saved["psf"]["arguments"])),
        "spectrum": LearnedSpectrum()
        if is_learned
        else DifferenceSpectrum(_unpack(saved["spectrum"])),
        "draws": _unpack_all(saved["draws"]),
        "bounds": {name: tuple(ends) for name, ends in saved["bounds"].items()},
        "r_hat": {name: math.inf if r is None else r for name, r in saved["r_hat"].items()},
        "spectra": RadialSpectra(**_unpack_all(saved["spectra"])),
    }
    return Chains(**{**saved, **parts})
