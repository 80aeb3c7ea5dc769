"""Fits as JSON. The widget's saved fit and the command line's record are one format."""

import base64
import json
import math
import zlib
from collections.abc import Mapping
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from napari_myopic import __version__
from napari_myopic.files import atomic
from napari_myopic.inference.channel_fit import Chains, ChannelFit, RadialSpectra
from napari_myopic.model.camera import Camera
from napari_myopic.model.priors import Interval
from napari_myopic.model.psf.base import FAMILIES, Field
from napari_myopic.model.spectrum import DifferenceSpectrum, LearnedSpectrum
from napari_myopic.pipeline.result import Fit, channel_values

FORMAT = "napari-myopic"
FORMAT_VERSION = 1


def save_fit(fit: Fit, path: str | PathLike[str], *, overwrite: bool = False) -> None:
    """Write `fit` to a JSON file, which `load_fit`, the widget and the command line can read."""
    if not isinstance(fit, Fit):
        raise TypeError(f"save_fit takes a result's .fit, not a {type(fit).__name__}.")
    if not overwrite:
        atomic.refuse_existing([Path(path)], "Choose another name, or give overwrite=True.")
    atomic.write_text(Path(path), record_text(fit, {"warnings": fit.warnings}))


def load_fit(path: str | PathLike[str]) -> Fit:
    """Read a fit written by `save_fit`, the widget or the command line."""
    record = read_record(Path(path))
    try:
        saved = record["fit"]
        channels = tuple(map(_channel_from, saved["channels"]))
        if len(channels) != math.prod(saved["arrangement"]):
            raise ValueError("a channel is missing")
        return Fit(channels, tuple(saved["arrangement"]), saved["per_time"], tuple(saved["notes"]))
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
    if record.get("format_version") != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {record.get('format_version')!r}, and this napari-myopic "
            f"reads version {FORMAT_VERSION}. Upgrade napari-myopic."
        )
    return record


def record_text(fit: Fit, about: Mapping[str, Any]) -> str:
    head = {"format": FORMAT, "format_version": FORMAT_VERSION, "software_version": __version__}
    saved = {
        "arrangement": fit._leading,
        "per_time": fit._is_per_time,
        "notes": fit._notes,
        "channels": [_channel_to(channel) for channel in fit._channels],
    }
    record = {**head, **about, "estimates": estimates(fit), "fit": saved}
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
        "grid": _pack_fields(channel.grid),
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
    grid = saved["grid"]
    parts = {
        "grid": Field(tuple(grid["shape"]), tuple(map(float, grid["spacing"])), grid["calibrated"]),
        "kernel": _unpack(saved["kernel"]),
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
