"""Turn the words and numbers of a file's tags into ours, leaving out what cannot be right."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from napari_myopic.model.optics import Optics

_MICROMETRES = {
    "pm": 1e-6, "å": 1e-4, "angstrom": 1e-4, "nm": 1e-3, "nanometer": 1e-3,
    "um": 1.0, "µm": 1.0, "μm": 1.0, "\\u00b5m": 1.0, "micron": 1.0, "micrometer": 1.0,
    "mm": 1e3, "millimeter": 1e3, "cm": 1e4, "centimeter": 1e4, "m": 1e6, "meter": 1e6,
}  # fmt: skip
_SECONDS = {
    "µs": 1e-6, "us": 1e-6, "microsecond": 1e-6,
    "ms": 1e-3, "msec": 1e-3, "millisecond": 1e-3, "s": 1.0, "sec": 1.0, "second": 1.0,
    "min": 60.0, "minute": 60.0, "h": 3600.0, "hr": 3600.0, "hour": 3600.0,
    "d": 86400.0, "day": 86400.0,
}  # fmt: skip
_MODALITY_WORDS = {
    "transmitted": r"transmit|brightfield|darkfield|phasecontrast|dicontrast|^(phase|dic)$",
    "sted": r"^sted$",
    "sim": r"structuredillumination|airyscan|^(i?sim|sora|livesr|rcm)$",
    "light-sheet": r"spim$|lightsheet",
    "two-photon": r"multiphoton|secondharmonic|^nonlinear$",
    "spinning-disk": r"spinningdis|dsdconfocal|sweptfield",
    "confocal": r"confocal",
    "widefield": r"widefield|tirf|totalinternalreflection",
}
"""In order of precedence: a confocal may record transmitted light, and a STED is a confocal."""
_IMMERSION_INDEX = {"oil": 1.518, "water": 1.333, "glyc": 1.47, "sil": 1.406, "air": 1.0}


def positive(value: Any) -> float | None:
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    return number if 0 < number < math.inf else None


def _converted(value: Any, unit: Any, factors: Mapping[str, float]) -> float | None:
    name, number = str(unit).strip().lower().replace("metre", "meter"), positive(value)
    factor = factors.get(name) or factors.get(name.removesuffix("s"))
    return None if number is None or factor is None else number * factor


def micrometres(value: Any, unit: Any) -> float | None:
    """None unless `value` is a positive length."""
    return _converted(value, unit, _MICROMETRES)


def seconds(value: Any, unit: Any) -> float | None:
    return _converted(value, unit, _SECONDS)


def stated(values: Mapping[str, float | None]) -> dict[str, float]:
    return {name: value for name, value in values.items() if value is not None}


def modality_of(*words: Any) -> str | None:
    """From what vendors and OME call a microscope's mode, illumination or contrast."""
    plain = [re.sub("[^a-z]", "", str(word).lower()) for word in words if word]
    for modality, pattern in _MODALITY_WORDS.items():
        if any(re.search(pattern, word) for word in plain):
            return modality
    return None


def immersion_index(words: str | None) -> float | None:
    """From a medium's name, alone or within an objective's."""
    found = re.search(rf"(?<![a-z])({'|'.join(_IMMERSION_INDEX)})", (words or "").lower())
    return _IMMERSION_INDEX[found[1]] if found else None


def engraved_aperture(objective: str) -> float | None:
    """As in "Plan-Apochromat 63x/1.40 Oil"."""
    found = re.search(r"\d ?[xX] ?/ ?([01]\.\d+)", objective)
    return float(found[1]) if found else None


def stated_optics(modality: str | None = None, **numbers: Any) -> Optics | None:
    """`numbers` are `Optics`' own, as text if need be. Of two that clash, the first is kept."""
    optics = Optics(modality=modality)
    if modality not in (None, "confocal", "spinning-disk"):
        numbers.pop("pinhole", None)
    for name, value in numbers.items():
        given: dict[str, Any] = {name: positive(value)}
        try:
            optics = replace(optics, **given)
        except ValueError:
            continue
    return None if optics == Optics() else optics


def hex_colour(rgb: Iterable[Any]) -> str | None:
    """From red, green and blue in 0 to 255. Black is where an inverted table ends: no colour."""
    parts = bytes(int(part) for part in rgb)[:3]
    return f"#{parts.hex()}" if any(parts) else None


def colour_in(text: Any) -> str | None:
    """From RRGGBB, with or without a # and an alpha before it."""
    found = re.fullmatch(r"#?(?:[0-9a-f]{2})?([0-9a-f]{6})", str(text).strip().lower())
    return hex_colour(bytes.fromhex(found[1])) if found else None
