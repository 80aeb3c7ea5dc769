"""Turn the words and numbers of a file's tags into ours, leaving out what cannot be right.

What OME's formats cannot hold of an acquisition is kept beside their tags, under our own name.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from itertools import repeat
from typing import Any

import numpy as np

from napari_myopic.files.image_file import Acquisition, Channel, ImageFile
from napari_myopic.model.optics import Optics

_PREFIXES = {
    "y yocto": -24, "z zepto": -21, "a atto": -18, "f femto": -15, "p pico": -12, "n nano": -9,
    "u µ μ \\u00b5 micro": -6, "m milli": -3, "c centi": -2, "d deci": -1, "da deca": 1,
    "h hecto": 2, "k kilo": 3, "M mega": 6, "G giga": 9, "T tera": 12, "P peta": 15, "E exa": 18,
    "Z zetta": 21, "Y yotta": 24,
}  # fmt: skip
NAME = "napari-myopic"


def _with_prefixes(names: str, exponent: int) -> dict[str, float]:
    """Of a unit that is ten to the `exponent` times ours."""
    powers = {"": 0} | {word: power for words, power in _PREFIXES.items() for word in words.split()}
    factors = {prefix: float(f"1e{power + exponent}") for prefix, power in powers.items()}
    return {prefix + name: factors[prefix] for prefix in factors for name in names.split()}


# OME's names. A library of units would read its "pt" as a pint, and its "li" as a link.
_MICROMETRES = _with_prefixes("m meter", 6) | {
    "å": 1e-4, "angstrom": 1e-4, "micron": 1.0, "thou": 25.4, "pt": 25400 / 72, "li": 25400 / 12,
    "in": 25400.0, "inch": 25400.0, "ft": 304800.0, "foot": 304800.0, "yd": 914400.0,
    "yard": 914400.0, "mi": 1609344e3, "mile": 1609344e3, "ua": 1.495978707e17,
    "ly": 9.4607304725808e21, "pc": 3.08567758149e22, "parsec": 3.08567758149e22,
}  # fmt: skip
_SECONDS = _with_prefixes("s sec second", 0) | {
    "min": 60.0, "minute": 60.0, "h": 3600.0, "hr": 3600.0, "hour": 3600.0,
    "d": 86400.0, "day": 86400.0,
}  # fmt: skip
_MODALITY_WORDS = {
    "transmitted": r"transmit|brightfield|darkfield|phasecontrast|dicontrast|^(phase|dic)$",
    "sted": r"^sted$",
    "sim": r"structuredillumination|airyscan|^(i?sim|sora|livesr|rcm)$",
    "light-sheet": r"spim$|lightsheet",
    "two-photon": r"multiphoton|secondharmonic|^nonlinear$",
    "spinning-disk": r"spinningdis|dsdconfocal|sweptfield|nipkow",
    "confocal": r"(?<!non)confocal|^incohconf",
    "widefield": r"widefield|nonconfocal|tirf|totalinternalreflection|^incohwf",
}
"""In order of precedence: a confocal may record transmitted light, and a STED is a confocal."""
_IMMERSION_INDEX = {"oil": 1.518, "water": 1.333, "glyc": 1.47, "sil": 1.406, "air": 1, "dry": 1}


def positive(value: Any) -> float | None:
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    return number if 0 < number < math.inf else None


def _converted(value: Any, unit: Any, factors: Mapping[str, float]) -> float | None:
    exact, number = str(unit).strip(), positive(value)
    name = exact.lower().replace("metre", "meter")
    factor = factors.get(exact) or factors.get(name) or factors.get(name.removesuffix("s"))
    return None if number is None or factor is None else number * factor


def micrometres(value: Any, unit: Any) -> float | None:
    """None unless `value` is a positive length."""
    return _converted(value, unit, _MICROMETRES)


def pixel_size(value: Any, unit: Any = "µm") -> float | None:
    """In micrometres, without its sign: a stack that was taken downwards has a negative step."""
    return micrometres(str(value).strip().removeprefix("-"), unit)


def even_step(depths: Sequence[float]) -> float | None:
    """The z step between a stage's readings, unless they wander or skip a plane."""
    steps = np.diff(depths)
    if not steps.size or np.any(np.abs(steps - np.median(steps)) >= abs(np.median(steps)) / 2):
        return None
    return float(f"{abs(steps.mean()):.4g}")


def seconds(value: Any, unit: Any) -> float | None:
    return _converted(value, unit, _SECONDS)


def stated(values: Mapping[str, float | None]) -> dict[str, float]:
    return {name: value for name, value in values.items() if value is not None}


def for_each(values: list[Any], count: int) -> list[Any]:
    """A crop keeps the tags of channels that it has lost: only what they share is then known."""
    shared = values[0] if len(set(values)) == 1 else None
    return values if len(values) == count else [shared] * count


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


def extras_of(about: Acquisition) -> dict[str, Any]:
    return {
        "optics": [optics and asdict(optics) for optics in about.optics],
        "bead_removed": [channel.bead_removed for channel in about.channels],
        "is_restored": [channel.is_restored for channel in about.channels],
        "times": list(about.times),
        "origin": dict(about.origin),
        "is_xz": about.is_xz,
    }


def with_extras(image: ImageFile, extras: Mapping[str, Any]) -> ImageFile:
    """Lists that another program has left behind, in cutting the image, are passed over."""
    optics, times = extras.get("optics", []), extras.get("times", [])
    if len(optics) == image.count("C"):
        channels = image.channels or (Channel(),) * len(optics)
        each = zip(channels, optics, extras.get("bead_removed") or repeat(None), strict=False)
        channels = tuple(replace(c, optics=o and Optics(**o), bead_removed=d) for c, o, d in each)
        marks = zip(channels, extras.get("is_restored") or repeat(False), strict=False)
        image = replace(image, channels=tuple(replace(c, is_restored=bool(m)) for c, m in marks))
    times = tuple(times) if len(times) == image.count("T") else image.times
    origin = image.origin or extras.get("origin", {})
    return replace(image, times=times, origin=origin, is_xz=bool(extras.get("is_xz")))
