"""ImageJ's tags, and the acquisition's own that Bio-Formats leaves in their "Info" text."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tifffile

from napari_myopic.files.formats import tags
from napari_myopic.files.formats.tiff_dialects import channel_of_plane
from napari_myopic.files.image_file import Channel, ImageFile

_APERTURE = "LensNA|Numerical ?Aperture|Objective Lens na"
_IMMERSION = (
    r"Image\|RefractiveIndex|(?<!Medium)RefractionIndex|^Refractive Index"
    "|Objective Lens refractive index"
)
_MACHINES = {
    "IsSTEDActive( #\\d+)? = 1": "STED",
    "ATLConfocalSettingDefinition": "confocal",
    "ATLCameraSettingDefinition": "widefield",
    "lightpath pinholeDiameter": "confocal",
}
"""Tags that only one kind of microscope writes."""


@dataclass(frozen=True)
class _Notes:
    text: str
    kept: Sequence[int] | None
    """Which of the acquisition's channels the image holds, if that is known."""
    count: int
    total: int = 0
    """How many channels the acquisition had, if `kept` is known."""

    def values(self, key: str) -> list[str]:
        return re.findall(rf"(?im)(?:{key})(?: #\d+)? = (.*?)\s*$", self.text)

    def shared(self, key: str) -> str | None:
        values = set(self.values(key))
        return values.pop() if len(values) == 1 else None

    def each(self, key: str) -> list[str | None]:
        values = self.values(key)
        if self.kept is not None and len(values) >= self.total:
            return [values[number] for number in self.kept]
        return (
            tags.for_each(values, self.count)
            if self.kept is None
            else [self.shared(key)] * self.count
        )

    def of_dyes(self, key: str) -> list[str | None]:
        """Bio-Formats numbers only the channels that have a tag, which transmitted light lacks."""
        values = self.values(key)
        if self.kept is None or len(values) >= self.total:
            return self.each(key)
        for words in map(self.values, (r"\|Channel\|ContrastMethod", r"Image\|Channel\|Name")):
            dyed = [n for n, word in enumerate(words) if not _is_transmitted(word)]
            if len(words) == self.total and len(dyed) == len(values):
                return [values[dyed.index(n)] if n in dyed else None for n in self.kept]
        return [None] * self.count

    def lone(self, key: str) -> str | None:
        """Of a tag that is written once, for whichever channel came last."""
        return self.shared(key) if self.shared("^ ?SizeC") == "1" else None


def _is_transmitted(word: str) -> bool:
    is_short = re.match(r"(?i)(TL|BF|T.?PMT|ChD|ESID|bright)(?![a-z])", word)
    return bool(is_short) or tags.modality_of(word) == "transmitted"


def noted_channels(info: str, labels: Sequence[str], count: int) -> list[Channel]:
    """`labels` are the planes', which Bio-Formats begins with, say, "c:2/5"."""
    numbers = [re.search(r"\bc:(\d+)/(\d+)", label) for label in labels[:count]]
    kept = [int(number[1]) - 1 for number in numbers if number]
    total = max((int(n) for number in numbers if number for n in number.groups()), default=0)
    notes = _Notes(info, kept if len(set(kept)) == count else None, count, total)
    if notes.kept is None and notes.shared("^ ?SizeC") == str(count):
        notes = replace(notes, kept=range(count), total=count)
    if lens := notes.shared("^Lens ID Number"):
        with suppress(ImportError, ValueError):  # The table of lenses is an optional library's.
            from napari_myopic.files.formats.deltavision import channel_of_lens

            waves = notes.each(r"^Wavelength \d \(in nm\)")
            return [channel_of_lens(wave, int(lens)) for wave in waves]
    if notes.values("^_MagNA_"):
        keys = ["_MagNA_", "_MagRI_", "IXConfocal Module Disk"]
        plane = {key: notes.shared(f"^{key}") for key in keys}
        plane |= {key: notes.lone(f"^{key}") for key in ("wavelength", "_IllumSetting_")}
        return [channel_of_plane(plane)] * count
    return _channels(notes)


def _channels(notes: _Notes) -> list[Channel]:
    """In Zeiss's, Nikon's, Leica's or Olympus's words."""
    machine = next((kind for tag, kind in _MACHINES.items() if re.search(tag, notes.text)), None)
    is_nikon = bool(notes.values("dObjectiveNA"))
    names = notes.each(r"^Name(?= #)" if is_nikon else r"Information\|Image\|Channel\|Name")
    channels = []
    for name, mode, contrast, listed, emission, excitation, pinhole in zip(
        names if notes.count == 1 or len(set(names)) > 1 else [""] * notes.count,
        notes.each(r"\|Channel\|AcquisitionMode"),
        notes.each(r"\|Channel\|ContrastMethod"),
        notes.each("^Modality"),
        notes.of_dyes(r"\|Channel\|EmissionWavelength"),
        notes.of_dyes(r"\|Channel\|ExcitationWavelength"),
        notes.of_dyes(r"\|Channel\|PinholeSizeAiry"),
        strict=True,
    ):
        optics = tags.stated_optics(
            tags.modality_of(machine, mode, contrast, *re.split(", *", listed or "")),
            numerical_aperture=notes.shared(_APERTURE) or notes.shared("dObjectiveNA"),
            wavelength=tags.micrometres(emission or notes.lone("^EmWavelength"), "nm"),
            immersion_index=notes.shared(_IMMERSION),
            sample_index=notes.shared("MountingMediumRefractionIndex"),
            excitation_wavelength=tags.micrometres(excitation or notes.lone("^ExWavelength"), "nm"),
            pinhole=pinhole or notes.shared(r"^Image\|ATLConfocalSettingDefinition\|PinholeAiry"),
        )
        channels.append(Channel(name or "", optics=optics))
    return channels


_IMAGEJ_COLOURS = "#ff0000", "#00ff00", "#0000ff", "#ffffff", "#00ffff", "#ff00ff", "#ffff00"
"""Those of a composite that saves none."""
_CENTIMETRE = 1e4
_PRINTERS_DPI = 72, 96, 100, 120, 144, 150, 180, 200, 240, 300, 350, 360, 400, 600, 1200
"""A resolution per inch is never believed, nor one of these that is stored per centimetre."""


def with_imagej(image: ImageFile, imagej: Mapping[str, Any], page: Any) -> ImageFile:
    """Also for a plain TIFF, whose resolution and palette are kept in the same way."""
    unit = imagej.get("unit", "cm" if page.resolutionunit == tifffile.RESUNIT.CENTIMETER else None)
    sizes = {"T": tags.seconds(imagej.get("finterval"), imagej.get("tunit", "s"))}
    sizes["Y"] = _pixel_size(page, "Y", imagej.get("yunit", unit))
    sizes["X"] = _pixel_size(page, "X", unit)
    # Without a pixel size, inches and centimetres are a printer's.
    is_for_print = sizes["X"] is None and unit in ("in", "inch", "cm") and "zunit" not in imagej
    step = tags.pixel_size(imagej.get("spacing"), imagej.get("zunit", unit))
    sizes["Z"] = None if is_for_print else step
    is_in_micrometres = tags.micrometres(1, imagej.get("zunit", unit)) == 1
    # ImageJ leaves out a spacing of 1, whether it was measured or never set.
    if "Z" in image.axes and "spacing" not in imagej and is_in_micrometres and sizes["X"] != 1:
        image, sizes["Z"] = image.noting("z_step_assumed"), 1.0
    count, labels = image.count("C"), _labels(imagej)
    noted = noted_channels(str(imagej.get("Info", "")), labels, count)
    each = zip(noted, _names(labels, count), _colours(imagej, page, count), strict=True)
    channels = tuple(Channel(own.name or name, colour, own.optics) for own, name, colour in each)
    return replace(image, sizes=tags.stated(sizes), channels=channels)


def _pixel_size(page: Any, axis: str, unit: str | None) -> float | None:
    pixels, length = page.tags.valueof(f"{axis}Resolution", (0, 0))
    size = tags.micrometres(length / pixels, unit) if pixels else None
    if size is None or tags.micrometres(1, unit) != _CENTIMETRE:
        return None if unit in ("in", "inch") else size
    dots_per_inch = 2.54 * _CENTIMETRE / size
    is_for_print = size >= 100 or np.isclose(dots_per_inch, _PRINTERS_DPI, rtol=0.005).any()
    return None if is_for_print else size


def _labels(imagej: Mapping[str, Any]) -> list[str]:
    labels = imagej.get("Labels", [])
    return [label.partition("\n")[0] for label in ([labels] if isinstance(labels, str) else labels)]


def _names(labels: list[str], count: int) -> list[str]:
    """A label is a plane's, and names its channel only if every plane of that channel has it."""
    is_named = count > 1 and labels and labels == labels[:count] * (len(labels) // count)
    return labels[:count] if is_named else [""] * count


def _colours(imagej: Mapping[str, Any], page: Any, count: int) -> list[str | None]:
    tables = np.reshape(imagej.get("LUTs", []), (-1, 3, 256))
    if len(tables) == count:
        return [tags.hex_colour(table[:, -1]) for table in tables]
    if count > 1 and imagej.get("mode") in ("composite", "color"):
        return [_IMAGEJ_COLOURS[number % len(_IMAGEJ_COLOURS)] for number in range(count)]
    if count == 1 and page.colormap is not None:
        return [tags.hex_colour(page.colormap[:, -1] >> 8)]
    return [None] * count
