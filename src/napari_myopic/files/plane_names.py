"""Tell by their names which files are the planes, channels and time points of one image."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from pathlib import Path

from napari_myopic.files.acquisition import UNLABELLED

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


def plane_sets(paths: Iterable[Path], stems: Iterable[str]) -> list[PlaneSet]:
    """`stems` are the names without their suffixes. Files that belong to no set are left out."""
    alike: dict[tuple[Path, str, str], dict[Path, str]] = defaultdict(dict)
    for path, stem in zip(paths, stems, strict=True):
        plain = _DYE.sub("", _GUID.sub("", stem))
        alike[path.parent, path.suffix.lower(), re.sub(r"\d+", "0", plain)][path] = plain
    return [each for named in alike.values() for each in _sets(named) if len(each.files) > 1]


def _sets(named: dict[Path, str]) -> list[PlaneSet]:
    """Of files whose names differ only in their numbers."""
    found = {path: list(_NUMBER.finditer(name)) for path, name in named.items()}
    columns = list(zip(*found.values(), strict=True))
    varied = [len({int(number[2]) for number in column}) > 1 for column in columns]
    counted = _counted([column[0][1].lower() for column in columns], varied)
    groups: dict[str, dict[tuple[int, ...], Path]] = defaultdict(dict)
    for path, numbers in found.items():
        stem = named[path]
        for axis, place in sorted(counted.items(), key=lambda pair: -pair[1]):
            number = numbers[place]
            stem = (
                stem[: number.end(1) if axis == UNLABELLED else number.start()]
                + stem[number.end() :]
            )
        index = tuple(int(numbers[place][2]) for place in counted.values())
        # Of two files for one place, as z1 and z01, the second stays an image of its own.
        groups[stem].setdefault(index, path)
    folder = next(iter(named)).resolve().parent.name
    return [
        PlaneSet(stem.strip(" _-.") or folder, "".join(counted), files)
        for stem, files in groups.items()
    ]


def _counted(labels: list[str], varied: list[bool]) -> dict[str, int]:
    """Which number of a name counts each axis that varies."""
    if "sk" in labels:  # Harmony's p is the plane.
        labels = ["z" if label == "p" else label for label in labels]
    last = {label: place for place, label in enumerate(labels)}
    named = {
        axis: places[0]
        for axis in "TCZ"
        if (places := [last[label] for label in _LABELS[axis] if label in last])
    }
    counted = {axis: place for axis, place in named.items() if varied[place]}
    rest = [place for place in range(len(labels)) if place not in named.values()]
    # Without a z, the planes are counted by a number that comes last and says nothing else.
    free = [place for place in rest if varied[place] and labels[place] not in _PLACES]
    if "Z" not in named and free and not any(varied[place] for place in rest if place > free[-1]):
        counted[UNLABELLED] = free[-1]
    return counted
