"""The user's choices as plain values, which tell a finished output from a different one."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from napari_myopic.files.reading import is_supported, read_images


def members(path: Path, parts: Iterable[Path]) -> list[Path]:
    """The files of an image that has several. A folder's own time ignores changes within it."""
    root = path.resolve()
    return sorted(filter(Path.is_file, root.rglob("*")) if root.is_dir() else parts)


@dataclass(frozen=True)
class Settings:
    values: Mapping[str, Any]
    """A PSF or a fit counts by the contents of all its files."""
    files: frozenset[Path]
    """Those files."""
    _by_one_file: Mapping[str, Any]
    """As earlier releases wrote them. Those looked only at the one file that was named."""

    @classmethod
    def of(cls, choices: Mapping[str, Any]) -> "Settings":
        each = (
            v for value in choices.values() for v in (value if isinstance(value, list) else [value])
        )
        whole = {path: _files_of(path) for path in each if isinstance(path, Path)}
        alone = {path: [path] * path.is_file() for path in whole}
        values, earlier = (
            {n: _plain(v, files) for n, v in choices.items()} for files in (whole, alone)
        )
        return cls(values, frozenset().union(*whole.values(), map(Path.resolve, whole)), earlier)

    def were_used(self, recorded: Any, written: int) -> bool:
        """For a record that was `written` at this time, in nanoseconds."""
        return recorded == self.values or (
            recorded == self._by_one_file
            and all(f.stat().st_mtime_ns <= written for f in self.files)
        )


def _files_of(path: Path) -> list[Path]:
    parts = {path.resolve()}
    if is_supported(path):
        parts.update(*(image.parts for image in read_images(path)))
    return members(path, parts)


def _plain(value: Any, files: Mapping[Path, list[Path]]) -> Any:
    if isinstance(value, Path):
        digest = hashlib.sha256()
        for file in files[value]:
            digest.update(file.read_bytes())
        return f"{value.name} {digest.hexdigest()[:16]}" if files[value] else value.name
    if isinstance(value, list):
        return [_plain(item, files) for item in value]
    if isinstance(value, str | int | float | None):
        return value
    # As earlier releases wrote a microscope, so that their outputs still count as done.
    return repr(value).replace(", sample_index=None", "")
