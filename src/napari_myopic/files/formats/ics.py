"""Read ICS, the format of Huygens, in one file or with its pixels in an .ids beside it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import diplib
import numpy as np

from napari_myopic.files.formats import tags
from napari_myopic.files.image_file import UNLABELLED, Channel, ImageFile
from napari_myopic.files.lazy_arrays import by_frames, opened

_LETTERS = {"x": "X", "y": "Y", "z": "Z", "t": "T", "time": "T"}
_LETTERS |= dict.fromkeys(("c", "ch", "channel", "p", "probe", "tensor"), "C")
_KINDS = {"UINT": "uint", "SINT": "int", "SFLOAT": "float32", "DFLOAT": "float64", "BIN": "bool"}
_PACKED = ".gz", ".Z"
_MOST_HEADER_BYTES = 2**20

Header = list[list[str]]


def read(path: Path) -> list[ImageFile]:
    """DIPlib reads the pixels. It gives neither the axes' names nor the optics."""
    header = _header(path)
    # The first entry is the pixel's own, and the fastest axis comes next.
    names, counts = (_values(header, "layout", key)[:0:-1] for key in ("order", "sizes"))
    # A section along z has a single row.
    pairs = zip(names, map(int, counts), strict=True)
    kept = {name: count for name, count in pairs if count > 1 or name.lower() in ("x", "y")}
    axes = "".join(_LETTERS.get(name.lower(), UNLABELLED) for name in kept)
    shape = tuple(kept.values())
    kind = diplib.ImageReadICSInfo(str(path))["dataType"]
    letters = kind.rstrip("0123456789")
    dtype = np.dtype(_KINDS[letters] + kind.removeprefix(letters))
    leading = min(map(axes.index, "YX"))
    data = by_frames(partial(_frame, path, shape), shape, leading, dtype)
    scales, units = (_values(header, "parameter", name)[:0:-1] for name in ("scale", "units"))
    sizes = {
        letter: (tags.seconds if letter == "T" else tags.pixel_size)(scale, unit)
        for name, scale, unit in zip(names, scales, units, strict=False)
        if name in kept and (letter := _LETTERS.get(name.lower(), "C")) != "C"
    }
    count = shape[axes.index("C")] if "C" in axes else 1
    channels = tuple(_channel(header, number) for number in range(count))
    beside = [each for each in path.parent.iterdir() if _holds_pixels_of(each, path)]
    parts = frozenset([path, *beside] if beside else [])
    _check_whole(header, beside or [path], math.prod(shape) * dtype.itemsize)
    return [ImageFile(axes, tags.stated(sizes), channels, data=data, parts=parts)]


def _holds_pixels_of(other: Path, path: Path) -> bool:
    name = other.stem if other.suffix in _PACKED else other.name
    return name.lower() == f"{path.stem}.ids".lower()


def _header(path: Path) -> Header:
    with path.open("rb") as file:
        text = file.read(_MOST_HEADER_BYTES).decode("latin-1")
    header = [line.split(text[0]) for line in text.partition("\nend")[0].splitlines()]
    if not _values(header, "layout", "order"):
        raise ValueError("it has no ICS header")
    return header


def _values(header: Header, *keys: str) -> list[str]:
    lines = (line[len(keys) :] for line in header if tuple(line[: len(keys)]) == keys)
    return list(filter(None, next(lines, [])))


def _check_whole(header: Header, holders: list[Path], size: int) -> None:
    is_packed = _values(header, "representation", "compression") not in ([], ["uncompressed"])
    is_packed |= holders[0].suffix in _PACKED or bool(_values(header, "source", "file"))
    if not is_packed and holders[0].stat().st_size < size:
        raise ValueError("it is cut short, or the .ids file with its pixels is not beside it")


def _channel(header: Header, number: int) -> Channel:
    def own(*keys: str) -> str | None:
        values = _values(header, "sensor", *keys)
        return values[number % len(values)] if values else None

    optics = tags.stated_optics(
        tags.modality_of(
            own("type"), "multiphoton" if own("s_params", "ExPhotonCnt") == "2" else ""
        ),
        numerical_aperture=own("s_params", "NumAperture"),
        wavelength=tags.micrometres(own("s_params", "LambdaEm"), "nm"),
        immersion_index=own("s_params", "RefrInxLensMedium"),
        sample_index=own("s_params", "RefrInxMedium"),
        excitation_wavelength=tags.micrometres(own("s_params", "LambdaEx"), "nm"),
    )
    return Channel(optics=optics)


@contextmanager
def _loaded(path: Path) -> Iterator[np.ndarray]:
    """All of it, in the file's order: a compressed file cannot be entered half way."""
    pixels = np.asarray(diplib.ImageReadICS(str(path), mode="fast"))
    yield pixels.ravel("K")


def _frame(path: Path, shape: tuple[int, ...], index: tuple[int, ...]) -> np.ndarray:
    with opened(_loaded, path) as pixels:
        return pixels.reshape(shape)[index].copy()
