"""Describe a TIFF from an Operetta or an Opera by the index that Harmony exports beside it."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from xml.etree import ElementTree

from napari_myopic.files.acquisition import Channel
from napari_myopic.files.formats import tags
from napari_myopic.files.image_file import ImageFile

MAKERS = ("PerkinElmer", "Revvity")
_INDEX_NAMES = ("Index.idx.xml", "Index.xml", "Index.ref.xml")
_USED = {
    "URL", "ChannelID", "ChannelName", "ChannelType", "AcquisitionType", "ImageResolutionX",
    "ImageResolutionY", "PositionZ", "MainEmissionWavelength", "MainExcitationWavelength",
    "ObjectiveNA",
}  # fmt: skip


def with_index(image: ImageFile, path: Path) -> ImageFile:
    """The TIFF's own resolution is the camera's pixel, without the objective, and is never used."""
    indexes = filter(Path.is_file, map(path.with_name, _INDEX_NAMES))
    found = (_entries(index, index.stat().st_mtime_ns).get(path.name) for index in indexes)
    if (entry := next(filter(None, found), None)) is None:
        return replace(image, sizes={}).noting("index_missing")
    sizes = {axis: tags.micrometres(entry.get(f"ImageResolution{axis}"), "m") for axis in "YX"}
    optics = tags.stated_optics(
        tags.modality_of(entry.get("ChannelType"), entry.get("AcquisitionType")),
        numerical_aperture=entry.get("ObjectiveNA"),
        wavelength=tags.micrometres(entry.get("MainEmissionWavelength"), "nm"),
        excitation_wavelength=tags.micrometres(entry.get("MainExcitationWavelength"), "nm"),
    )
    return replace(
        image,
        sizes=tags.stated(sizes),
        channels=(Channel(entry.get("ChannelName", ""), optics=optics),),
        stage_z=1e6 * float(entry["PositionZ"]) if entry.get("PositionZ") else None,
    )


@lru_cache(maxsize=1)
def _entries(index: Path, modified: int) -> dict[str, dict[str, str]]:
    """By file name. Kept, since one index describes a whole plate."""
    channels: dict[str, dict[str, str]] = {}
    images = {}
    for _, element in ElementTree.iterparse(index):
        if (kind := element.tag.rpartition("}")[2]) not in ("Entry", "Image"):
            continue
        fields = {child.tag.rpartition("}")[2]: child.text or "" for child in element}
        fields = {name: text for name, text in fields.items() if name in _USED}
        if kind == "Entry":  # Later versions give once what a channel's images share.
            channels.setdefault(element.get("ChannelID", ""), {}).update(fields)
        elif "URL" in fields:
            images[Path(fields["URL"]).name] = (
                channels.get(fields.get("ChannelID", ""), {}) | fields
            )
        element.clear()
    return images
