"""Make files appear whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

_READY = "ready"


def refuse_existing(paths: Sequence[Path], remedy: str) -> None:
    if taken := [path.name for path in paths if os.path.lexists(path)]:
        raise FileExistsError(f"{', '.join(taken)} already exist(s) in {paths[0].parent}. {remedy}")


def write_text(path: Path, text: str, encoding: str = "utf-8") -> None:
    draft = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        draft.write_text(text, encoding=encoding, errors="replace", newline="")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _staging(folder: Path, stem: str) -> Path:
    return folder / f".{stem}.partial"


@contextmanager
def staged(folder: Path, stem: str) -> Iterator[Path]:
    """A hidden folder to write in. What it holds moves to `folder` once all of it is written."""
    staging = _staging(folder, stem)
    shutil.rmtree(staging, ignore_errors=True)
    staging.mkdir(parents=True)
    try:
        yield staging
    except BaseException:
        shutil.rmtree(staging, ignore_errors=True)
        raise
    (staging / _READY).touch()
    finish_staged(folder, stem)


def finish_staged(folder: Path, stem: str) -> None:
    """Complete a move that was cut short. The JSON record goes last, since it marks a set as
    done."""
    staging = _staging(folder, stem)
    if not (staging / _READY).exists():
        return
    entries = [
        entry for entry in staging.iterdir() if entry.name != _READY and entry.suffix != ".old"
    ]
    for entry in sorted(entries, key=lambda entry: entry.suffix == ".json"):
        target = folder / entry.name
        if target.is_dir():  # A folder cannot be replaced in one step.
            target.rename(staging / f"{uuid.uuid4().hex}.old")
        entry.replace(target)
    shutil.rmtree(staging)
