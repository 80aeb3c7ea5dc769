"""The user's choices as a record holds them, which tell a finished output from a different one."""

import hashlib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from napari_myopic.choices.to_options import Choices, Numbers
from napari_myopic.files.microscopes import OBJECTIVE, WAVELENGTHS
from napari_myopic.files.reading import is_supported, read_images

FLAG_OF = {name: name for name in (*OBJECTIVE, *WAVELENGTHS)} | {"numerical_aperture": "na"}
"""For each field of `Optics`."""
_LITTER = re.compile(r"(?i)\.DS_Store|\._.*|Thumbs\.db|desktop\.ini|\.directory")
"""What file browsers leave in any folder that they show."""
ASSIGNED = "psf_parameter", "gibbs", "hyperprior"
_ONLY_IF_CHANGED: dict[str, Any] = {
    "strength": 1, "modality": None, "sample_index": None, "bead_diameter": None, "bits": 32,
    "microscope": None, "sizes": None, "same_fit": False, "align": None,
}  # fmt: skip
"""Settings that some records lack, with their defaults. Those records must still count as done."""


def assignment(text: str) -> tuple[str, tuple[float, ...]]:
    """From "name=2" or "name=2:4"."""
    name, _, numbers = text.partition("=")
    return name, tuple(map(float, numbers.split(":")))


def _as_texts(numbers: Numbers) -> list[str] | None:
    return [f"{name}={':'.join(map(str, each))}" for name, each in numbers.items()] or None


def _by_flag(choices: Choices) -> dict[str, Any]:
    stated = dict(vars(choices.stated))
    optics, sizes = stated.pop("optics"), dict(stated.pop("sizes"))
    own = {f.name: getattr(choices, f.name) for f in fields(choices) if f.name != "stated"}
    if choices.align is False and not (choices.fit or choices.stated.microscope):
        own["align"] = None  # There was none to leave out.
    own |= {name: _as_texts(own[name]) for name in ASSIGNED}
    return own | stated | {"sizes": sizes or None} | {f: optics.get(n) for n, f in FLAG_OF.items()}


def members(path: Path, parts: Iterable[Path]) -> list[Path]:
    """The files of an image that has several. A folder's own time ignores changes within it."""
    root = path.resolve()
    if not root.is_dir():
        return sorted(parts)
    return sorted(
        each for each in root.rglob("*") if each.is_file() and not _LITTER.fullmatch(each.name)
    )


@dataclass(frozen=True)
class RecordedSettings:
    values: Mapping[str, Any]
    """A PSF or a fit counts by the contents of all its files."""
    files: frozenset[Path]
    """Those files."""
    _by_one_file: Mapping[str, Any]
    """As earlier releases wrote them. Those looked only at the one file that was named."""

    @classmethod
    def of(cls, choices: Choices, **of_the_batch: Any) -> "RecordedSettings":
        given = (_by_flag(choices) | of_the_batch).items()
        kept = {name: value for name, value in given if _ONLY_IF_CHANGED.get(name, ...) != value}
        paths = [
            each for each in (*choices.psf, choices.fit, choices.align) if isinstance(each, Path)
        ]
        whole = {path: _files_of(path) for path in paths}
        alone = {path: [path] if path.is_file() else [] for path in paths}
        values, earlier = ({n: _plain(v, of) for n, v in kept.items()} for of in (whole, alone))
        return cls(values, frozenset().union(*whole.values(), map(Path.resolve, paths)), earlier)

    def were_used(self, recorded: Mapping[str, Any], written: int) -> bool:
        """For a record that was `written` at this time, in nanoseconds."""
        # Some records spell their numbers as they were typed.
        respelt = {n: _as_texts(dict(map(assignment, recorded.get(n) or ()))) for n in ASSIGNED}
        recorded = {**recorded, **respelt}
        is_newer = (file.stat().st_mtime_ns > written for file in self.files)
        return recorded == self.values or (recorded == self._by_one_file and not any(is_newer))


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
    if isinstance(value, list | tuple):
        return [_plain(item, files) for item in value]
    if isinstance(value, str | int | float | None):
        return value
    # As earlier releases wrote a microscope, so that their outputs still count as done.
    return repr(value).replace(", sample_index=None", "").replace(", alignment=None", "")
