"""Make files appear whole or not at all, even if the disk fills or the power fails."""

import errno
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

_READY = "ready"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def file_stem(name: str) -> str:
    """A layer's or a series' name, without what no file name can hold."""
    return re.sub(r'[<>:"/\\|?*\x00-\x1f]', "_", name).strip(". ")[:100] or "image"


def refuse_existing(paths: Sequence[Path], remedy: str) -> None:
    if taken := [path.name for path in paths if os.path.lexists(path)]:
        raise FileExistsError(f"{', '.join(taken)} already exist(s) in {paths[0].parent}. {remedy}")


def check_space(folder: Path, size: int) -> None:
    """So that hours of work do not end on a disk that was too small from the start. Some network
    disks report no size at all."""
    usage = shutil.disk_usage(folder)
    if usage.total and size > usage.free:
        amounts = f"{size / 2**20:.1f} MiB are needed, and {usage.free / 2**20:.1f} MiB are free"
        raise OSError(errno.ENOSPC, f"the disk is too full: {amounts}")


@contextmanager
def _explained(place: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in _NO_ROOM:
            remedy = "Free some disk space, or choose another folder."
        elif error.errno in (errno.EACCES, errno.EPERM, errno.EROFS, errno.EISDIR):
            remedy = "Close any program that has it open, or choose another folder."
        else:
            raise
        raise type(error)(f"{place} could not be written ({error.strerror}). {remedy}") from error


def _flush(path: Path) -> None:
    """Only now does a network disk report that it is full."""
    if path.is_dir():
        with suppress(OSError):  # Windows and some file systems cannot flush a folder.
            _flush_opened(path, os.O_RDONLY)
    else:
        _flush_opened(path, os.O_RDWR)


def _flush_opened(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_text(path: Path, text: str, encoding: str = "utf-8") -> None:
    draft = path.with_name(f".{uuid.uuid4().hex}.partial")
    with _explained(path):
        try:
            draft.write_text(text, encoding=encoding, errors="replace", newline="")
            _flush(draft)
            draft.replace(path)
        finally:
            with suppress(OSError):
                draft.unlink()


def _staging(folder: Path, stem: str) -> Path:
    return folder / f".{stem}.partial"


@contextmanager
def staged(folder: Path, stem: str) -> Iterator[Path]:
    """A hidden folder to write in. What it holds moves to `folder` once all of it is on disk."""
    staging = _staging(folder, stem)
    shutil.rmtree(staging, ignore_errors=True)
    with _explained(folder / stem):
        try:
            staging.mkdir(parents=True)
            yield staging
            for entry in staging.rglob("*"):
                _flush(entry)
            (staging / _READY).touch()
        except BaseException:
            shutil.rmtree(staging, ignore_errors=True)
            raise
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
        _flush(folder)
    shutil.rmtree(staging)
