"""Tell by their names which files are the planes and channels of one image, and assemble it."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np

from napari_myopic.files.formats import tags
from napari_myopic.files.formats.tiff_dialects import harmony_indexes
from napari_myopic.files.image_file import UNLABELLED, Channel, ImageFile
from napari_myopic.files.lazy_arrays import by_frames
from napari_myopic.files.reading import read_images, stem_of

_LABELS = {
    "Z": ("z", "zs", "zpos", "plane", "slice", "sl"),
    "C": ("channel", "chan", "ch", "wave", "w", "c"),
    "T": ("time", "timepoint", "tp", "t", "frame", "sk"),
}
"""The letters before a number that say what it counts. Of two for one axis, the earlier wins: in
"r03c03f01p01-ch1", c is a column."""
_PLACES = ("s", "site", "p", "pos", "position", "xy", "f", "field", "m", "tile", "series", "well")
"""These count separate images."""
_NUMBER = re.compile(r"[ _-]*([A-Za-z]*)[ _=-]?(\d+)")
_GUID = re.compile(r"(?i)[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_WELL = re.compile(r"(?<![A-Za-z0-9])([A-Pa-p]|A[A-F])(?=\d\d?(?!\d))")
"""The row of a name such as B03."""
_NESTED = re.compile(r"(?i)(timepoint|zstep)_(\d+)|r\d\dc\d\d")
"""Folders into which MetaXpress and Harmony divide one plate."""
_DYE = re.compile(r"(?<=_w\d)(?![stz]\d)[A-Za-z][^_]*")
"""MetaMorph follows a channel's number with its name, and MetaXpress with an identifier."""


def natural_order(name: str) -> list[str | int]:
    """A key by which 2 comes before 10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


@dataclass(frozen=True)
class PlaneSet:
    stem: str
    axes: str
    """What the numbers in the names count."""
    files: dict[tuple[int, ...], Path]
    """By those numbers."""

    @property
    def numbers(self) -> list[list[int]]:
        """Along each axis."""
        return [sorted(set(along)) for along in zip(*self.files, strict=True)]

    @property
    def paths(self) -> list[Path]:
        return [self.files[place] for place in sorted(self.files)]

    @property
    def in_words(self) -> str:
        """How the files were grouped."""
        words = {"C": "channels", "T": "time points"}
        counts = (
            f"{len(n)} {words.get(a, 'planes')}"
            for a, n in zip(self.axes, self.numbers, strict=True)
        )
        ends = f"{self.paths[0].name} to {self.paths[-1].name}"
        return f"{self.stem}: {' x '.join(counts)}, from {len(self.files)} files, {ends}"

    def gap(self) -> str:
        """The first file that is missing, in words."""
        for axis, along in zip(self.axes, self.numbers, strict=True):
            step = min((b - a for a, b in pairwise(along)), default=1)
            skipped = [a + step for a, b in pairwise(along) if b - a != step]
            if skipped and axis != "C":  # Channels may be numbered by their wavelengths.
                return _in_words(axis, [skipped[0]])
        absent = (place for place in product(*self.numbers) if place not in self.files)
        return _in_words(self.axes, place) if (place := next(absent, None)) else ""


def _in_words(axes: str, place: Sequence[int]) -> str:
    words = {"C": "channel", "T": "time point"}
    return ", ".join(f"{words.get(a, 'plane')} {n}" for a, n in zip(axes, place, strict=True))


def entries_of(folder: Path) -> Iterator[Path]:
    """With those of a plate's own subfolders in their place."""
    for entry in sorted(folder.iterdir()):
        is_harmonys = entry.name.lower() == "images" and harmony_indexes(entry)
        is_nested = entry.is_dir() and (is_harmonys or _NESTED.fullmatch(entry.name))
        yield from entries_of(entry) if is_nested else [entry]


def is_projection(path: Path) -> bool:
    """MetaXpress keeps them beside the planes."""
    return path.parent.name.lower() == "zstep_0" and path.parent.with_name("ZStep_1").is_dir()


def _plate_of(path: Path) -> tuple[Path, dict[str, str]]:
    """The folder above a plate's subfolders, and the numbers in their names."""
    folder, numbers = path.parent, {}
    while found := _NESTED.fullmatch(folder.name):
        folder, numbers[(found[1] or "").lower()] = folder.parent, found[2]
    return folder, numbers


def plane_sets(paths: Iterable[Path], stems: Iterable[str]) -> list[PlaneSet]:
    """`stems` are the names without their suffixes. Files that belong to no set are left out."""
    alike: dict[tuple[Path, str, str], dict[Path, str]] = defaultdict(dict)
    plates = {path: _plate_of(path) for path in paths}
    has_times = len({numbers.get("timepoint") for _, numbers in plates.values()}) > 1
    for (path, (folder, numbers)), stem in zip(plates.items(), stems, strict=True):
        plain = _DYE.sub("", _GUID.sub("", stem))
        plain += f"_t{numbers['timepoint']}" if has_times and "timepoint" in numbers else ""
        plain += f"_z{numbers['zstep']}" if "zstep" in numbers else ""
        alike[folder, path.suffix.lower(), _template(plain)][path] = plain
    rows = Counter((folder, _WELL.sub("?", template)) for folder, _, template in alike)
    sets = (
        _sets(named, rows[folder, _WELL.sub("?", template)] > 1)
        for (folder, _, template), named in alike.items()
    )
    return [each for own in sets for each in own if len(each.files) > 1]


def _template(stem: str) -> str:
    return re.sub(r"\d+", "0", stem)


def _labels(columns: Sequence[Sequence[re.Match[str]]], has_rows: bool) -> list[str]:
    """The letters before each number of a name, or "well". `has_rows` says that other files are
    named alike but for a well's letter."""
    labels = [column[0][1].lower() for column in columns]
    if labels[:4] == list("rcfp") or "sk" in labels:  # Harmony's c is a column, and p a plane.
        labels = [{"p": "z", "c": "well"}.get(label, label) for label in labels]
    for place, column in enumerate(columns):
        first = column[0]
        is_well = _WELL.match(first.string, first.start(1)) is not None
        if labels[place] == "c" and not has_rows:
            is_well = is_well and _is_row_c(column, labels[place + 1 :])
        is_yokogawas = labels[place] == "w" and re.fullmatch(r"0\d{3,}", first[2])
        labels[place] = "well" if is_well or is_yokogawas else labels[place]
    return labels


def _is_row_c(column: Sequence[re.Match[str]], later: list[str]) -> bool:
    """C01 may as well be a channel, unless the rest of the name or the numbers point to a plate."""
    first = column[0]
    is_plate = re.search("(?i)plate|well", first.string[: first.start(1)]) is not None
    is_plate |= not set(later).isdisjoint((*_PLACES, *_LABELS["C"]))
    is_plate |= min(int(number[2]) for number in column) > 1
    return is_plate and first[1] == "C" and len(first[2]) == 2


def are_unnumbered(stems: Sequence[str]) -> bool:
    """Whether the names differ in more than their numbers, and tell of no well or position."""
    labels = {number[1].lower() for stem in stems for number in _NUMBER.finditer(stem)}
    has_places = labels & set(_PLACES) or any(map(_WELL.search, stems))
    return len(set(map(_template, stems))) > 1 and not has_places


def _sets(named: dict[Path, str], has_rows: bool) -> list[PlaneSet]:
    """Of files whose names differ only in their numbers."""
    found = {path: list(_NUMBER.finditer(name)) for path, name in named.items()}
    columns = list(zip(*found.values(), strict=True))
    varied = [len({int(number[2]) for number in column}) > 1 for column in columns]
    counted = _counted(_labels(columns, has_rows), varied)
    groups: dict[str, dict[tuple[int, ...], Path]] = defaultdict(dict)
    for path, numbers in found.items():
        stem = named[path]
        for axis, place in sorted(counted.items(), key=lambda pair: -pair[1]):
            number = numbers[place]
            start = number.end(1) if axis == UNLABELLED else number.start()
            stem = stem[:start] + stem[number.end() :]
        index = tuple(int(numbers[place][2]) for place in counted.values())
        # Of two files for one place, as z1 and z01, the second stays an image of its own.
        groups[stem].setdefault(index, path)
    folder = next(iter(named)).resolve().parent.name
    axes = "".join(counted)
    return [PlaneSet(stem.strip(" _-.") or folder, axes, files) for stem, files in groups.items()]


def _counted(labels: list[str], varied: list[bool]) -> dict[str, int]:
    """Which number of a name counts each axis that varies."""
    last = {label: place for place, label in enumerate(labels)}
    by_axis = {axis: [last[label] for label in _LABELS[axis] if label in last] for axis in "TCZ"}
    named = {axis: places[0] for axis, places in by_axis.items() if places}
    counted = {axis: place for axis, place in named.items() if varied[place]}
    # Without a z, the planes are counted by a number that comes last and says nothing else.
    is_free = labels and labels[-1] not in _PLACES and len(labels) - 1 not in named.values()
    if "Z" not in named and is_free and varied[-1]:
        counted[UNLABELLED] = len(labels) - 1
    return counted


def stack_around(first: Path) -> list[ImageFile]:
    """The stack whose first file this is, if its folder still holds one."""
    entries = entries_of(_plate_of(first)[0])
    paths = [path for path in entries if path.suffix == first.suffix and not is_projection(path)]
    sets = plane_sets(paths, map(stem_of, paths)) or [in_natural_order(paths)]
    return [stacked(planes) for planes in sets if first in planes.paths]


def in_natural_order(paths: Sequence[Path]) -> PlaneSet:
    """For names that say nothing of their planes."""
    ordered = sorted(paths, key=lambda path: natural_order(path.name))
    files: dict[tuple[int, ...], Path] = {(n,): path for n, path in enumerate(ordered)}
    return PlaneSet(ordered[0].resolve().parent.name, UNLABELLED, files)


def can_stack(planes: PlaneSet) -> bool:
    """Not if each file already has what the names count, as numbered stacks do."""
    try:
        first, *others = read_images(planes.paths[0])
    except ValueError:
        return True  # `stacked` then says which file is at fault.
    has = set(first.squeezed().axes.replace(UNLABELLED, "Z"))
    is_in_a_set = len(first.parts & {path.resolve() for path in planes.paths}) > 1
    return not (others or is_in_a_set or has & set(planes.axes.replace(UNLABELLED, "Z")))


def stacked(planes: PlaneSet) -> ImageFile:
    if gap := planes.gap():
        raise ValueError(
            f'The stack "{planes.stem}" has a gap: no file holds {gap}. Put that file back, or '
            "name only the files of a part that is complete."
        )
    images = [_alone(path) for path in planes.paths]
    first = images[0]
    for path, image in zip(planes.paths, images, strict=True):
        if difference := _difference(image, first):
            raise ValueError(
                f"{path.name} and {planes.paths[0].name} cannot be in one stack, since their "
                f"{difference}. Move the files that do not belong to another folder."
            )
    counts = tuple(map(len, planes.numbers))
    grid = np.array(images, object).reshape(counts)

    def along(axis: str) -> list[ImageFile]:
        index = tuple(slice(None) if own == axis else 0 for own in planes.axes)
        return list(grid[index]) if axis in planes.axes else []

    axes, sizes = planes.axes + first.axes, dict(first.sizes)
    in_depth = along("Z") or along(UNLABELLED)
    if first.axes[0] == "Y" and (step := _z_step(in_depth, "Z" in planes.axes)):
        axes, sizes["Z"] = axes.replace(UNLABELLED, "Z"), step
    channels = tuple((image.channels or (Channel(),))[0] for image in along("C"))
    arrays = [image.data for image in images]
    dtype = np.result_type(*(array.dtype for array in arrays))
    data = by_frames(partial(_file, arrays, counts), counts + first.data.shape, len(counts), dtype)
    parts = frozenset(path.resolve() for path in planes.paths).union(*(i.parts for i in images))
    notes = tuple({note.kind: note for image in images for note in image.notes}.values())
    whole = replace(first, axes=axes, sizes=sizes, channels=channels or first.channels)
    whole = replace(whole, data=data, coarser=(), stem=planes.stem, parts=parts, notes=notes)
    return whole.squeezed()


def _alone(path: Path) -> ImageFile:
    try:
        image, *others = read_images(path)
    except ValueError as error:
        raise ValueError(f"{path.name} is a part of this stack. {error}") from error
    if others or image.refusal:
        raise ValueError(f"{path.name} is not a single image. Move it to another folder.")
    return image.squeezed()


def _difference(image: ImageFile, first: ImageFile) -> str:
    if (image.axes, image.data.shape) != (first.axes, first.data.shape):
        return f"shapes differ: {image.data.shape} and {first.data.shape}"
    sizes = image.sizes.get("X"), first.sizes.get("X")
    if sizes[0] and sizes[1] and not np.isclose(sizes[0], sizes[1], rtol=0.01):
        return f"pixel sizes differ: {sizes[0]:.4g} and {sizes[1]:.4g} µm"
    return ""


def _z_step(planes: Sequence[ImageFile], is_named_z: bool) -> float | None:
    """From where the stage was."""
    depths = [plane.stage_z for plane in planes if plane.stage_z is not None]
    if len(depths) < len(planes) or len(set(depths)) < 2:
        return None
    step = tags.even_step(depths)
    if step is None and is_named_z and len(set(np.sign(np.diff(depths)))) == 1:
        steps = np.abs(np.diff(depths))
        raise ValueError(
            f"The planes are between {steps.min():.3g} and {steps.max():.3g} µm apart, so the "
            "stack has a gap. Put the missing file back, or name only the files of an even part."
        )
    return step


def _file(arrays: Sequence[Any], counts: tuple[int, ...], index: tuple[int, ...]) -> np.ndarray:
    return np.asarray(arrays[int(np.ravel_multi_index(index, counts))])
