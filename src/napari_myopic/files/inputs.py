"""Find the files that a batch is to read, and which of them make up stacks."""

import glob
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from napari_myopic.files import atomic
from napari_myopic.files.image_file import UNLABELLED, ImageFile
from napari_myopic.files.reading import (
    BIOIO_REMEDY,
    BIOIO_SUFFIXES,
    is_supported,
    is_zarr,
    read_images,
    stem_of,
)
from napari_myopic.files.stacking import (
    PlaneSet,
    are_unnumbered,
    can_stack,
    entries_of,
    in_natural_order,
    is_projection,
    plane_sets,
    stacked,
)

_OUTPUT_NAME = re.compile(r"(.*)_((restored|std|psf)\.ome\.(tif|zarr)|report\.png)")
_SIDECARS = (".json", ".csv", ".ids", ".htd", ".index")
_FEWEST_NUMBERED = 5
"""Fewer files that are merely numbered are more likely a few cells than a stack."""


@dataclass(frozen=True)
class Input:
    path: Path
    """The first file, if there are several."""
    planes: PlaneSet | None = None
    """The files to assemble."""
    lookalikes: int = 0
    """How many planes there seem to be, of a stack that is not to be assembled."""

    def read(self) -> list[ImageFile]:
        if self.planes is not None:
            return [stacked(self.planes)]
        images = read_images(self.path)
        if self.lookalikes:
            return [image.noting("looks_like_planes", count=self.lookalikes) for image in images]
        return images


def inputs_of(paths: Sequence[Path], stack: bool) -> list[Input]:
    """Each file alone; or, with `stack`, those whose names count planes or channels as one."""
    sets = plane_sets(paths, map(stem_of, paths))
    inputs = {path: Input(path) for path in paths}
    if not stack:
        for planes in filter(can_stack, filter(_seems_a_stack, sets)):
            count = len(planes.numbers[-1])
            inputs |= {path: Input(path, lookalikes=count) for path in planes.paths}
        return list(inputs.values())
    is_one_kind = len({(path.parent, path.suffix) for path in paths}) == 1
    if not sets and is_one_kind and are_unnumbered(list(map(stem_of, paths))):
        sets = [in_natural_order(paths)]
    for planes in filter(can_stack, sets):
        inputs |= dict.fromkeys(planes.paths, Input(planes.paths[0], planes))
    return list({each.path: each for each in inputs.values()}.values())


def grouping_of(paths: Sequence[Path], most: int) -> list[str]:
    """In so many lines and one more: which files are assembled into which images."""
    inputs = inputs_of(paths, stack=True)
    lines = [each.planes.in_words for each in inputs if each.planes]
    head = f"{len(paths)} file(s) make {len(inputs)} image(s), of which {len(lines)} are assembled."
    return [head + (f" The first {most}:" if lines[most:] else ""), *lines[:most]]


def _seems_a_stack(planes: PlaneSet) -> bool:
    is_numbered = UNLABELLED in planes.axes and len(planes.numbers[-1]) >= _FEWEST_NUMBERED
    return "Z" in planes.axes or (is_numbered and not planes.gap())


def expanded(path: Path) -> list[Path]:
    """What a shell would make of * and ?, which Windows passes on as they are."""
    if path.exists() or not set("*?") & set(str(path)):
        return [path]
    return sorted(map(Path, glob.glob(str(path).replace("[", "[[]")))) or [path]


def is_plain_folder(path: Path) -> bool:
    return path.is_dir() and not is_zarr(path) and path.suffix.lower() not in BIOIO_SUFFIXES


def find_inputs(paths: Sequence[Path], output: Path) -> tuple[list[Path], dict[Path, str]]:
    """The files named and the images in the folders named, and why the rest of those are not."""
    found: list[Path] = []
    passed: dict[Path, str] = {}
    named = [match for pattern in paths for match in expanded(pattern)]
    for path in named:
        if not is_plain_folder(path):
            # A pattern such as *.tif also matches what an earlier run wrote beside its inputs.
            is_ours = _is_output(path) and path.resolve().parent == output.resolve()
            if is_ours and not all(map(_is_output, named)):
                passed[path] = "an earlier output"
            else:
                found.append(path)
            continue
        for entry in entries_of(path):
            is_ours = _is_output(entry) or entry.resolve() == output.resolve()
            if is_ours or is_hidden_or_sidecar(entry):
                continue
            if is_projection(entry):
                passed[entry] = "a projection"
            elif is_supported(entry):
                found.append(entry)
            else:
                passed[entry] = _reason(entry)
    return list({path.resolve(): path for path in found}.values()), passed


def _is_output(entry: Path) -> bool:
    """Its record is beside it, or was about to be when a job was killed."""
    if not (own := _OUTPUT_NAME.fullmatch(entry.name)):
        return False
    return entry.with_name(f"{own[1]}.json").exists() or atomic.awaits_a_move(entry.parent, own[1])


def is_hidden_or_sidecar(entry: Path) -> bool:
    return entry.name.startswith(".") or entry.suffix.lower() in _SIDECARS


def _reason(entry: Path) -> str:
    if entry.suffix.lower() in BIOIO_SUFFIXES:
        return f"not a supported image. {BIOIO_REMEDY}"
    return "a folder" if entry.is_dir() else "not a supported image"
