"""Read TIFF, in one file or many.

A file that was cut short is noticed: tifffile makes do with what is left, and a restoration must
not.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from napari_myopic.files.formats import scanimage
from napari_myopic.files.formats import tiff_dialects as dialects
from napari_myopic.files.formats.imagej import with_imagej
from napari_myopic.files.formats.ome_xml import check_sizes, with_ome
from napari_myopic.files.image_file import UNLABELLED, ImageFile
from napari_myopic.files.lazy_arrays import opened

_POSITION_AXES = "RMPAHELVF"
"""tifffile's letters for positions, tiles, angles and the like: each index is an image of its
own."""
_PLANNED = {"T": "Frames", "Z": "Slices", "C": "Channels"}


@dataclass(frozen=True)
class TiffArray:
    path: Path
    series: int
    level: int
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        with opened(_open, self.path) as tiff:
            return np.asarray(self._within(tiff).asarray(), dtype).reshape(self.shape)

    def __getitem__(self, index: Any) -> np.ndarray:
        with opened(_open, self.path) as tiff:
            series = self._within(tiff)
            if series.dataoffset is None or series.is_multifile:
                import zarr  # zarr is slow to import

                with tiff.series[self.series].aszarr(level=self.level) as store:
                    return np.asarray(zarr.open_array(store, mode="r")[index])
            kind, holder = self.dtype.newbyteorder(tiff.byteorder), series.keyframe.parent
            mapped = np.memmap(holder.filehandle.path, kind, "r", series.dataoffset, self.shape)
        return np.array(mapped[index], self.dtype)

    def _within(self, tiff: tifffile.TiffFile) -> Any:
        levels = [level for each in tiff.series[self.series :][:1] for level in each.levels]
        if [(s.shape, s.dtype) for s in levels[self.level :][:1]] != [(self.shape, self.dtype)]:
            raise ValueError(f"{self.path} has changed since it was opened. Open it again.")
        return levels[self.level]


def _companion(path: Path) -> Path | None:
    """The file that holds the OME-XML of a set, where the images only point to it."""
    if path.suffix.lower() == ".ome":
        return path
    with tifffile.TiffFile(path) as tiff:
        xml = tiff.ome_metadata or ""
    pointer = ElementTree.fromstring(xml).find("{*}BinaryOnly") if "BinaryOnly" in xml else None
    return None if pointer is None else path.parent / pointer.get("MetadataFile", "")


def _open(path: Path) -> tifffile.TiffFile:
    if path.suffix.lower() != ".ome":
        return scanimage.with_every_page(path)
    ome = ElementTree.parse(path).getroot()
    check_sizes(ome)
    members = [path.parent / uuid.get("FileName", "") for uuid in ome.iterfind(".//{*}UUID")]
    if (first := next(filter(Path.is_file, members), None)) is None:
        raise ValueError("none of the TIFF files that it describes is beside it")
    return tifffile.TiffFile(first, omexml=ElementTree.tostring(ome, "unicode"))


def read(path: Path) -> list[ImageFile]:
    home = _companion(path)
    if home is None:
        return _images(path)
    if not home.is_file():
        return [image.noting("incomplete", name=home.name) for image in _images(path)]
    images = _images(home)
    parts = frozenset({path, home}).union(*(image.parts for image in images))
    return [replace(image, home=home, parts=parts) for image in images]


def _images(path: Path) -> list[ImageFile]:
    with _open(path) as tiff:
        if not tiff.pages:
            raise ValueError("it is cut short, or holds no image")
        if settings := scanimage.settings_of_page(tiff.pages.first):
            check_stored(tiff.pages[-1])
            images = [scanimage.read(path, tiff, settings)]
        else:
            images = list(_series(path, tiff))
        is_cut = (settings or not _states_its_size(tiff)) and has_lost_pages(tiff)
    return [image.noting("cut_short") if is_cut else image for image in images]


def _states_its_size(tiff: tifffile.TiffFile) -> bool:
    """Then every plane has been looked for. Others' series may have gone with their pages."""
    kind = tiff.series[0].kind
    is_counted = "images" in (tiff.imagej_metadata or {})
    return is_counted or kind in ("ome", "mmstack", "ndtiff", "lsm", "stk")


def _series(path: Path, tiff: tifffile.TiffFile) -> Iterator[ImageFile]:
    ome = ElementTree.fromstring((tiff.is_ome and tiff.ome_metadata) or "<OME/>")
    check_sizes(ome)  # tifffile lists every plane that is declared.
    kept = [n for n, series in enumerate(tiff.series) if not series.keyframe.is_reduced]
    if not (kept := kept or list(range(len(tiff.series)))):
        raise ValueError("it holds no image")
    check_complete(tiff)
    described, absent = _described(ome, tiff)
    for number in kept:
        series = tiff.series[number]
        image = _image(path, number, series, f"s{number}" if len(kept) > 1 else "")
        image = _with_vendors_tags(image, path, tiff, series.keyframe)
        summary = (tiff.micromanager_metadata or {}).get("Summary") or {}
        image = dialects.with_micromanager(image, summary)
        if element := [e for e in described[number : number + 1] if _has_its_sides(e, image)]:
            image = with_ome(image, ome, element[0])
        if absent:
            image = image.noting("incomplete", name=absent)
        if series.kind == "mmstack":
            planned = {axis: int(summary.get(key, 1)) for axis, key in _PLANNED.items()}
            parts = list(image.acquired(_present(series), _POSITION_AXES, planned))
            own = ome.findall("{*}Image")  # Each position has its own times.
            is_each = len(own) == len(parts)
            yield from map(with_ome, parts, [ome] * len(own), own) if is_each else parts
        elif series.kind == "ndtiff":
            yield from dialects.ndtiff_images(image, path, _POSITION_AXES)
        else:
            yield from image.positions(_POSITION_AXES)


def _with_vendors_tags(
    image: ImageFile, path: Path, tiff: tifffile.TiffFile, page: Any
) -> ImageFile:
    image = with_imagej(image, tiff.imagej_metadata or {}, page)
    if tiff.is_lsm:
        return dialects.with_lsm(image, tiff.lsm_metadata or {})
    if tiff.is_metaseries:
        return dialects.with_metaseries(image, tiff)
    if tiff.is_stk:
        return dialects.with_stk(image, tiff.stk_metadata or {})
    if str(page.tags.valueof("Make")).startswith(dialects.HARMONY_MAKERS) and not tiff.is_imagej:
        return dialects.with_harmony_index(image, path)
    return image


def _image(path: Path, number: int, series: Any, name: str) -> ImageFile:
    levels = enumerate(series.levels)
    data, *coarser = (TiffArray(path, number, n, each.shape, each.dtype) for n, each in levels)
    axes = re.sub("[IQ]", UNLABELLED, series.axes)
    is_tagged_rgb = series.keyframe.photometric == tifffile.PHOTOMETRIC.RGB
    if is_overruled := "S" in axes and not _is_colour(series):
        axes = axes.replace("S", "E" if "C" in axes else "C")
    pages = series.pages if series.is_multifile else ()
    holders = {page.parent for page in pages if page is not None}
    parts = frozenset(Path(holder.filehandle.path).resolve() for holder in holders)
    same = tuple(level for level in coarser if level.ndim == data.ndim)
    image = ImageFile(axes, data=data, coarser=same, series=name, parts=parts)
    if is_overruled and is_tagged_rgb:
        return image.noting("channels_assumed")
    return image.noting("alpha_assumed") if image.count("S") == 4 else image


def _is_colour(series: Any) -> bool:
    """Writers call any four samples RGBA by default. Real ones are 8-bit and interleaved."""
    page, count = series.keyframe, series.shape[series.axes.index("S")]
    is_rgb = page.photometric in (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
    has_alpha = any(page.extrasamples) and series.axes[-1] == "S" and series.dtype == np.uint8
    return is_rgb and (count == 3 or (count == 4 and has_alpha))


def _described(ome: Element, tiff: tifffile.TiffFile) -> tuple[list[Element], str]:
    """The Image element of each series, and the name of one whose pixels are gone. tifffile passes
    over images without pixels, so their numbers and the series' differ."""
    elements = ome.findall("{*}Image")
    if (kind := tiff.series[0].kind) != "ome":
        # Micro-Manager's positions are one series, and all alike. Any other kind is a last resort.
        return elements[:1] if kind == "mmstack" or len(elements) == 1 else [], ""
    stored = [element for element in elements if element.find(".//{*}TiffData") is not None]
    described = [element for element in stored if _has_pixels(element, ome, tiff)]
    if len(described) != len(tiff.series):
        raise ValueError(f"only {len(tiff.series)} of its {len(described)} images have pixels")
    absent = (e.get("Name") or e.get("ID", "An image") for e in stored if e not in described)
    return described, next(absent, "")


def _has_pixels(element: Element, ome: Element, tiff: tifffile.TiffFile) -> bool:
    def is_there(planes: Element) -> bool:
        uuid = planes.find("{*}UUID")
        if uuid is None or uuid.text == ome.get("UUID"):
            return int(planes.get("IFD", 0)) < len(tiff.pages)
        return Path(tiff.filehandle.dirname, uuid.get("FileName", "")).exists()

    return any(map(is_there, element.iterfind(".//{*}TiffData")))


def _has_its_sides(element: Element, image: ImageFile) -> bool:
    sought = (f"{{*}}Pixels[@Size{axis}='{image.count(axis)}']" for axis in "YX")
    return all(element.find(each) is not None for each in sought)


def _present(series: Any) -> np.ndarray:
    """Which planes Micro-Manager came to write."""
    taken = [page is not None and any(page.databytecounts) for page in series.pages]
    return np.reshape(taken, series.shape[: series.axes.index("Y")])


def check_complete(tiff: tifffile.TiffFile) -> None:
    """Against the planes that the file announces."""
    announced = (tiff.imagej_metadata or {}).get("images", 1)
    first = tiff.series[0]
    if tiff.is_imagej and first.kind != "ome" and first.size < announced * first.keyframe.size:
        raise ValueError(f"it is cut short of the {announced} planes that it announces")
    for series in tiff.series:
        if series.kind in ("ome", "ndtiff") and any(page is None for page in series.pages):
            raise ValueError("it is cut short, or some of its planes are missing")
        if series.dataoffset is not None:
            _check_end(series.keyframe, series.dataoffset + series.nbytes)
        elif series.kind != "mmstack":  # Its planes are counted as they are read.
            check_stored(series.pages[-1])


def check_stored(page: Any) -> None:
    if page is None:
        return
    if not page.dataoffsets or len(page.dataoffsets) != len(page.databytecounts):
        raise ValueError("it is cut short within the index of its pixels")
    _check_end(page, max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))))


def _check_end(page: Any, end: int) -> None:
    if end > (size := page.parent.filehandle.size):
        raise ValueError(f"it is cut short: its pixels end at byte {end:,}, and it has {size:,}")


def has_lost_pages(tiff: tifffile.TiffFile) -> bool:
    """Whether the last page that can be read points to another."""
    if (place := tiff.pages.next_page_offset) is None:
        return False
    tiff.filehandle.seek(place)
    pointer = tiff.filehandle.read(tiff.tiff.offsetsize)
    return len(pointer) < tiff.tiff.offsetsize or any(pointer)
