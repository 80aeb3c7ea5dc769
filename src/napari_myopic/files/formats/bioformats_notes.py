"""The acquisition's own tags, which Bio-Formats leaves in the "Info" text of Fiji's TIFFs."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from napari_myopic.files.acquisition import Channel
from napari_myopic.files.formats import metamorph, tags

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

    def values(self, key: str) -> list[str]:
        return re.findall(rf"(?im)(?:{key})(?: #\d+)? = (.*?)\s*$", self.text)

    def shared(self, key: str) -> str | None:
        values = set(self.values(key))
        return values.pop() if len(values) == 1 else None

    def each(self, key: str) -> list[str | None]:
        values = self.values(key)
        if self.kept is not None and len(values) > max(self.kept):
            return [values[number] for number in self.kept]
        return tags.for_each(values, self.count)

    def lone(self, key: str) -> str | None:
        """Of a tag that is written once, for whichever channel came last."""
        return self.shared(key) if self.shared("^ ?SizeC") == "1" else None


def noted_channels(info: str, labels: Sequence[str], count: int) -> list[Channel]:
    """`labels` are the planes', which Bio-Formats begins with, say, "c:2/5"."""
    numbers = [re.search(r"\bc:(\d+)/\d+", label) for label in labels[:count]]
    kept = [int(number[1]) - 1 for number in numbers if number]
    notes = _Notes(info, kept if len(set(kept)) == count else None, count)
    if notes.kept is None and notes.shared("^ ?SizeC") == str(count):
        notes = replace(notes, kept=range(count))
    if lens := notes.shared("^Lens ID Number"):
        with suppress(ImportError, ValueError):  # The table of lenses is an optional library's.
            from napari_myopic.files.formats.deltavision import channel_of

            waves = notes.each(r"^Wavelength \d \(in nm\)")
            return [channel_of(wave, int(lens)) for wave in waves]
    if notes.values("^_MagNA_"):
        keys = ["_MagNA_", "_MagRI_", "IXConfocal Module Disk"]
        plane = {key: notes.shared(f"^{key}") for key in keys}
        plane |= {key: notes.lone(f"^{key}") for key in ("wavelength", "_IllumSetting_")}
        return [metamorph.channel_of(plane)] * count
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
        notes.each(r"\|Channel\|EmissionWavelength"),
        notes.each(r"\|Channel\|ExcitationWavelength"),
        notes.each(r"\|Channel\|PinholeSizeAiry"),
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
