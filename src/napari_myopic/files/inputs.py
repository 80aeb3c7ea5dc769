"""Find the files that a batch is to read."""

import glob
import re
from collections.abc import Sequence
from pathlib import Path

from napari_myopic.files.reading import BIOIO_REMEDY, BIOIO_SUFFIXES, is_supported, is_zarr

_OUTPUT_NAME = re.compile(r"(.*)_((restored|std|psf)\.ome\.(tif|zarr)|report\.png)")


def expanded(path: Path) -> list[Path]:
    """What a shell would make of * and ?, which Windows passes on as they are."""
    if path.exists() or not set("*?") & set(str(path)):
        return [path]
    return sorted(map(Path, glob.glob(str(path).replace("[", "[[]")))) or [path]


def find_inputs(paths: Sequence[Path], output: Path) -> tuple[list[Path], dict[Path, str]]:
    """The files named and the images in the folders named, and why the rest of those are not."""
    found: list[Path] = []
    passed: dict[Path, str] = {}
    for path in (match for pattern in paths for match in expanded(pattern)):
        if not path.is_dir() or is_zarr(path) or path.suffix.lower() in BIOIO_SUFFIXES:
            found.append(path)
            continue
        for entry in sorted(path.iterdir()):
            if _is_no_input(entry, output):
                continue
            if is_supported(entry):
                found.append(entry)
            else:
                passed[entry] = _reason(entry)
    return list({path.resolve(): path for path in found}.values()), passed


def _is_no_input(entry: Path, output: Path) -> bool:
    own = _OUTPUT_NAME.fullmatch(entry.name)
    is_own = (
        own and entry.with_name(f"{own[1]}.json").exists()
    ) or entry.resolve() == output.resolve()
    return bool(is_own) or entry.name.startswith(".") or entry.suffix in (".json", ".csv")


def _reason(entry: Path) -> str:
    if entry.suffix.lower() in BIOIO_SUFFIXES:
        return f"not a supported image. {BIOIO_REMEDY}"
    return "a folder" if entry.is_dir() else "not a supported image"
