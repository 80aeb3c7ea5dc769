"""Read TIFF as ImageJ, OME and Micro-Manager write it."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from napari_myopic.files.image_file import (
    UNLABELLED,
    ImageFile,
    micrometres,
    positive,
    seconds,
    stated,
    stated_optics,
)

_POSITION_AXES = "RMPAHELVF"
"""tifffile's letters for positions, tiles, angles and the like: each index is an image of its
own."""
_IMMERSION_INDEX = {
    "Oil": 1.518,
    "Water": 1.333,
    "WaterDipping": 1.333,
    "Air": 1.0,
    "Glycerol": 1.47,
}


@dataclass(frozen=True)
class TiffArray:
    """A series that is opened afresh for each read, so that it can travel to other processes."""

    path: Path
    series: int
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        with tifffile.TiffFile(self.path) as tiff:
            return np.asarray(tiff.series[self.series].asarray(), dtype).reshape(self.shape)

    def __getitem__(self, index: Any) -> np.ndarray:
        import zarr

        with tifffile.TiffFile(self.path) as tiff:
            series = tiff.series[self.series]
            if series.dataoffset is not None and not series.is_multifile:
                kind = self.dtype.newbyteorder(tiff.byteorder)
                return np.array(
                    np.memmap(self.path, kind, "r", series.dataoffset, self.shape)[index]
                )
            with series.aszarr(level=0) as store:
                return np.asarray(zarr.open_array(store, mode="r")[index])


def read_tiff(path: Path) -> list[ImageFile]:
    images: list[ImageFile] = []
    with tifffile.TiffFile(path) as tiff:
        if not tiff.series:
            raise ValueError("it holds no image")
        _check_complete(tiff)
        ome = (
            ElementTree.fromstring(tiff.ome_metadata) if tiff.is_ome and tiff.ome_metadata else None
        )
        for number, series in enumerate(tiff.series):
            data = TiffArray(path.resolve(), number, series.shape, series.dtype)
            axes = re.sub("[IQ]", UNLABELLED, series.axes)
            if "S" in axes and series.shape[axes.index("S")] not in (3, 4) and "C" not in axes:
                axes = axes.replace("S", "C")
            image = ImageFile(data, axes, series=f"s{number}" if len(tiff.series) > 1 else "")
            if series.is_multifile:
                parents = {page.parent for page in series.pages if page is not None and page.parent}
                image = replace(
                    image, parts=frozenset(Path(p.filehandle.path).resolve() for p in parents)
                )
            image = _with_imagej(image, tiff, series.keyframe)
            if tiff.is_micromanager:
                image = _with_micromanager(image, tiff.micromanager_metadata or {})
            if ome is not None:
                image = _with_ome(image, ome, number)
            images += image.positions(_POSITION_AXES)
    return images


def _check_complete(tiff: tifffile.TiffFile) -> None:
    """tifffile makes do with the planes that are left in a cut-off file; a restoration must not."""
    announced = (tiff.imagej_metadata or {}).get("images", 1)
    first = tiff.series[0]
    if first.kind == "generic" and tiff.is_imagej and first.size < announced * first.keyframe.size:
        raise ValueError(f"it is cut short of the {announced} planes that it announces")
    if any(page is None for series in tiff.series if series.kind == "ome" for page in series.pages):
        raise ValueError("some of its planes are missing")


def _with_imagej(image: ImageFile, tiff: tifffile.TiffFile, page: Any) -> ImageFile:
    tags = tiff.imagej_metadata or {}
    # Outside ImageJ only centimetres are believed: inches are a printer's default.
    unit = tags.get("unit", "cm" if page.resolutionunit == tifffile.RESUNIT.CENTIMETER else None)
    sizes = {"T": seconds(tags.get("finterval"), tags.get("tunit", "s"))}
    sizes["Z"] = micrometres(tags.get("spacing"), tags.get("zunit", unit))
    for axis, own_unit in (("X", unit), ("Y", tags.get("yunit", unit))):
        pixels, length = page.tags.valueof(f"{axis}Resolution", (0, 0))
        size = micrometres(length / pixels, own_unit) if pixels else None
        sizes[axis] = size if size is None or "unit" in tags or size < 100 else None

    # Bio-Formats leaves the acquisition's own tags in ImageJ's "Info" text.
    info = str(tags.get("Info", ""))
    apertures = set(re.findall(r"(?im)(?:LensNA|NumericalAperture)(?: #\d+)? = ([\d.]+)\s*$", info))
    emissions = re.findall(r"(?m)\|Channel\|EmissionWavelength(?: #\d+)? = ([\d.]+)\s*$", info)
    count = image.data.shape[image.axes.index("C")] if "C" in image.axes else 1
    aperture = apertures.pop() if len(apertures) == 1 else None
    optics = tuple(
        stated_optics(aperture, micrometres(emission, "nm"))
        for emission in (emissions if len(emissions) == count else [None] * count)
    )
    return replace(image, sizes=stated(sizes), optics=optics if any(optics) else ())


def _with_micromanager(image: ImageFile, tags: dict[str, Any]) -> ImageFile:
    summary = tags.get("Summary") or {}
    pixel, step = positive(summary.get("PixelSize_um")), summary.get("z-step_um")
    sizes = {"X": pixel, "Y": pixel, "T": seconds(summary.get("Interval_ms"), "ms")}
    sizes["Z"] = positive(abs(step)) if isinstance(step, int | float) else None
    names = tuple(map(str, summary.get("ChNames") or ()))
    return replace(image, sizes={**image.sizes, **stated(sizes)}, channel_names=names)


def _with_ome(image: ImageFile, ome: ElementTree.Element, number: int) -> ImageFile:
    described = ome.findall("{*}Image")
    if number >= len(described) or (pixels := described[number].find("{*}Pixels")) is None:
        return image

    def length(element: ElementTree.Element, name: str, unit: str) -> float | None:
        return micrometres(element.get(name), element.get(f"{name}Unit", unit))

    sizes = {axis: length(pixels, f"PhysicalSize{axis}", "µm") for axis in "ZYX"}
    sizes["T"] = seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
    settings = described[number].find("{*}ObjectiveSettings")
    chosen = {} if settings is None else settings.attrib
    lenses = [
        o.attrib for o in ome.findall(".//{*}Objective") if chosen.get("ID") in (None, o.get("ID"))
    ]
    lens = lenses[0] if len(lenses) == 1 else {}
    aperture = positive(lens.get("LensNA"))
    index = chosen.get("RefractiveIndex") or _IMMERSION_INDEX.get(lens.get("Immersion", ""))
    channels = pixels.findall("{*}Channel")
    optics = tuple(
        stated_optics(
            aperture,
            length(c, "EmissionWavelength", "nm"),
            index,
            length(c, "ExcitationWavelength", "nm"),
        )
        for c in channels
    )
    return replace(
        image,
        sizes={**image.sizes, **stated(sizes)},
        optics=optics if any(optics) else image.optics,
        channel_names=tuple(channel.get("Name", "") for channel in channels),
    )
