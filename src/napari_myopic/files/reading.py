"""Open any supported file, without loading its pixels."""

from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from napari_myopic.files.image_file import ImageFile
from napari_myopic.layout import TooLarge, check_size

_FORMATS = {
    "tiff": (".tif", ".tiff", ".btf", ".tf8", ".tf2", ".lsm", ".stk", ".ome"),
    "picture": (".png", ".jpg", ".jpeg"),
    "ome_zarr": (".zarr",),
    "nikon": (".nd2",),
    "zeiss": (".czi",),
    "leica": (".lif",),
    "deltavision": (".dv", ".r3d"),
    "ics": (".ics",),
}
"""Each is a module of `formats` with a `read(path)`, imported when needed since many are slow to
load."""
_FORMAT_OF = {suffix: name for name, suffixes in _FORMATS.items() for suffix in suffixes}
READ_SUFFIXES = tuple(_FORMAT_OF)
BIOIO_SUFFIXES = (
    ".oir", ".oib", ".oif", ".vsi", ".ims", ".sldy", ".sld", ".lof", ".xlef", ".zvi", ".nd",
    ".obf", ".msr", ".mvd2",
)  # fmt: skip
"""Other microscopes' files, which are sought in folders. A file that is named may have any."""
_LIBRARY_REMEDY = "Install the libraries for it: pip install 'napari-myopic[vendor]'."
BIOIO_REMEDY = (
    "Open it in Fiji, and save it as OME-TIFF with Plugins > Bio-Formats > Bio-Formats Exporter. "
    "Or pip install bioio bioio-bioformats, which downloads Java and Bio-Formats on first use."
)


class NoReader(ValueError):
    """The file may be whole, but no installed library knows its format."""


def is_zarr(path: Path) -> bool:
    return any((path / marker).is_file() for marker in ("zarr.json", ".zgroup", ".zarray"))


def is_supported(path: Path) -> bool:
    suffix = path.suffix.lower()
    return suffix in READ_SUFFIXES or is_zarr(path) or (suffix in BIOIO_SUFFIXES and _has_bioio())


def _has_bioio() -> bool:
    return find_spec("bioio") is not None


def stem_of(path: Path) -> str:
    stem = path.name if path.is_dir() and path.suffix.lower() != ".zarr" else path.stem
    inner = Path(stem).suffix.lower()
    return stem[: -len(inner)] if inner in (".ome", ".companion") else stem


def read_images(path: Path) -> list[ImageFile]:
    """Every series and position in the file."""
    if not path.exists():
        raise ValueError("There is no such file. Check the name.")
    if path.suffix.lower() == ".ids":
        raise ValueError("It holds only pixels. Open the .ics file of the same name.")
    name = "ome_zarr" if is_zarr(path) else _FORMAT_OF.get(path.suffix.lower(), "others")
    try:
        reader = import_module(f"napari_myopic.files.formats.{name}")
    except ImportError as error:
        remedy = BIOIO_REMEDY if name == "others" else _LIBRARY_REMEDY
        raise ValueError(f"Its format is not supported without {error.name}. {remedy}") from error
    try:
        # Resolved, since a worker or a later read may have another working folder.
        images = [_regular(image) for image in reader.read(path.resolve())]
    except (NoReader, TooLarge):
        raise
    except Exception as error:  # Each format's library has its own errors for a damaged file.
        raise ValueError(
            f"It could not be read: {_cause(error)}. "
            "Check that it is whole, and opens in the program that wrote it."
        ) from error
    # Earlier releases left no mark in the image itself.
    return [image.as_restored() for image in images] if record_beside(path) else images


def _cause(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "it declares a size that does not fit in memory"
    return str(error).strip().rstrip(".") or type(error).__name__


def record_beside(path: Path) -> Path | None:
    """That of a restored image which we wrote, if it still lies beside it."""
    stem, _, role = stem_of(path).rpartition("_")
    record = path.with_name(f"{stem}.json")
    return record if role == "restored" and ".ome." in path.name and record.is_file() else None


def _regular(image: ImageFile) -> ImageFile:
    """What holds for every format."""
    if not image.refusal:
        check_size(image.data.shape, image.count("Y") * image.count("X") * image.count("S"))
    if len(image.channels) != image.count("C"):
        image = replace(image, channels=())
    if len(image.times) != image.count("T") or len(image.times) == 1:
        image = replace(image, times=())
    if image.times and "T" not in image.sizes and (step := np.median(np.diff(image.times))) > 0:
        image = replace(image, sizes={**image.sizes, "T": float(step)})
    if image.count("Y") == 1 and image.count("Z") > 1 and "X" in image.axes:
        image = image.part({"Y": 0}) if "Y" in image.axes else image
        sizes = {a.replace("Z", "Y"): size for a, size in image.sizes.items() if a != "Y"}
        origin = {a.replace("Z", "Y"): start for a, start in image.origin.items() if a != "Y"}
        axes = image.axes.replace("Z", "Y")
        image = replace(image, axes=axes, sizes=sizes, origin=origin, is_xz=True)
    if not image.refusal and not {"Y", "X"} <= set(image.axes):
        image = replace(image, refusal=f"It is no image: its axes are {image.axes}.")
    return image
