"""The channels and optics that a Leica image's hardware settings describe."""

from collections.abc import Iterator
from dataclasses import replace
from xml.etree.ElementTree import Element

from napari_myopic.files.acquisition import Channel
from napari_myopic.files.formats import tags

_COLOURS = {
    "red": "#ff0000", "green": "#00ff00", "blue": "#0000ff", "cyan": "#00ffff",
    "magenta": "#ff00ff", "yellow": "#ffff00", "gray": "#ffffff",
}  # fmt: skip
_INFRARED = 0.7


def channels_in(element: Element) -> tuple[Channel, ...]:
    shown = element.findall("Data/Image/ImageDescription/Channels/ChannelDescription")
    hardware = "Data/Image/Attachment[@Name='HardwareSetting']"
    settings = element.find(f"{hardware}/*[@NumericalAperture]")
    found: list[Channel] = []
    if settings is not None:
        scans = element.findall(f"{hardware}//LDM_Block_Sequential_List/{settings.tag}")
        found = [channel for scan in scans or [settings] for channel in _detected(scan, settings)]
        found += [_filmed(info, settings) for info in _cubes(settings)]
    if len(found) != len(shown):  # Which detector gave which channel is not known.
        found = [Channel() if settings is None else _channel("", settings, _sted(settings))] * len(
            shown
        )
    colours = (_COLOURS.get(each.get("LUTName", "").lower()) for each in shown)
    return tuple(replace(c, colour=colour) for c, colour in zip(found, colours, strict=True))


def _sted(scan: Element) -> str:
    return "STED" * (scan.get("IsSTEDActive") == "1")


def _detected(scan: Element, settings: Element) -> Iterator[Channel]:
    """One for each detector that is on in a confocal's scan."""
    lasers = [laser.attrib for laser in scan.iterfind(".//LaserLineSetting")]
    on = [laser["LaserLine"] for laser in lasers if tags.positive(laser.get("IntensityDev"))]
    lines = [float(line) / 1000 for line in on]
    for detector in scan.iterfind("DetectorList/Detector[@IsActive='1']"):
        place = f".//MultiBand[@Channel='{int(detector.get('Channel', 0))}']"
        band = next((b.attrib for b in [*scan.findall(place), *settings.findall(place)]), {})
        low, high = (float(band.get(edge, 0)) / 1000 for edge in ("LeftWorld", "RightWorld"))
        line = max((line for line in lines if line < low), default=max(lines, default=0))
        words = (
            "transmitted" * ("Transmission" in detector.get("ChannelName", "")),
            _sted(scan),
            "multiphoton" * (line > max(high, _INFRARED)),
        )
        name = band.get("DyeName", "").rpartition("/")[2] or detector.get("Name", "")
        yield _channel(name, settings, *words, emission=(low + high) / 2, excitation=line)


def _cubes(settings: Element) -> Iterator[Element]:
    """One for each of a camera's channels."""
    for block in settings.iterfind(".//WideFieldChannelConfigurator"):
        if block.get("ThisIsHSAutofocusInstance") != "1":
            yield from block.iterfind("WideFieldChannelInfo")


def _filmed(info: Element, settings: Element) -> Channel:
    contrast = "transmitted" * info.get("ContrastingMethodName", "").startswith("TL")
    emission = tags.micrometres(info.get("EmissionWavelength"), "nm") or 0
    return _channel(info.get("UserDefName", ""), settings, contrast, emission=emission)


def _channel(
    name: str, settings: Element, *words: str, emission: float = 0, excitation: float = 0
) -> Channel:
    # The pinhole is in Airy units of one wavelength, whatever the channel's.
    pinhole = tags.positive(settings.get("PinholeAiry"))
    nominal = tags.micrometres(settings.get("EmissionWavelengthForPinholeAiryCalculation"), "nm")
    optics = tags.stated_optics(
        tags.modality_of(*words, settings.tag),
        numerical_aperture=settings.get("NumericalAperture"),
        wavelength=emission,
        immersion_index=settings.get("RefractionIndex"),
        sample_index=settings.get("MountingMediumRefractionIndex"),
        excitation_wavelength=excitation,
        pinhole=pinhole * nominal / emission if pinhole and nominal and emission else pinhole,
    )
    return Channel(name, optics=optics)
