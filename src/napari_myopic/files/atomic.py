"""Make files appear whole or not at all, even if the disk fills or the power fails."""

import errno
import hashlib
import os
import platform
import re
import shutil
import sys
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

_READY, _JOB = "ready", "job"
_SECONDS_TO_MOVE, _SECONDS_IDLE = 60, 86_400
_in_use: set[str] = set()
"""The names of this process's own stagings."""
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
    usage = shutil.disk_usage(next(filter(Path.exists, [folder, *folder.parents])))
    if usage.total and size > usage.free:
        amounts = f"{size / 2**20:,.1f} MiB are needed, and {usage.free / 2**20:,.1f} MiB are free"
        with _explained(folder):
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


def _flush(path: Path, empties_the_drive: bool = True) -> None:
    """Only now does a network disk report that it is full."""
    if path.is_dir():
        with suppress(OSError):  # Windows and some file systems cannot flush a folder.
            _flush_opened(path, os.O_RDONLY, empties_the_drive)
    else:
        _flush_opened(path, os.O_RDWR, empties_the_drive)


def _flush_opened(path: Path, mode: int, empties_the_drive: bool) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
        if empties_the_drive and sys.platform != "win32":
            import fcntl

            # On macOS, fsync leaves the data in the drive's own cache.
            if hasattr(fcntl, "F_FULLFSYNC"):
                with suppress(OSError):  # Network disks lack it.
                    fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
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


def _hidden_name(stem: str) -> str:
    """Short, since Windows limits a path to 260 characters."""
    return "." + hashlib.sha256(os.fsencode(stem.casefold())).hexdigest()[:10]


def _stagings(folder: Path, stem: str) -> list[Path]:
    """Earlier releases spelt out the stem."""
    spelt_out = folder / f".{stem}.partial"
    return [*folder.glob(f"{_hidden_name(stem)}*.partial"), *filter(os.path.isdir, [spelt_out])]


def _is_abandoned(staging: Path) -> bool:
    """Whether its job has ended. Of one on another machine, only the files' age is known."""
    try:
        process, _, machine = (staging / _JOB).read_text("utf-8").partition(" ")
        if machine == platform.node():
            is_ours = int(process) == os.getpid()
            return not (staging.name in _in_use if is_ours else psutil.pid_exists(int(process)))
    except (OSError, ValueError):
        return True
    with suppress(FileNotFoundError):  # Its job has just moved a file.
        idle = time.time() - max(entry.stat().st_mtime for entry in (staging, *staging.rglob("*")))
        return idle > (_SECONDS_TO_MOVE if (staging / _READY).exists() else _SECONDS_IDLE)
    return False


@contextmanager
def staged(folder: Path, stem: str) -> Iterator[Path]:
    """A hidden folder to write in. What it holds moves to `folder` once all of it is on disk."""
    for abandoned in filter(_is_abandoned, _stagings(folder, stem)):
        shutil.rmtree(abandoned, ignore_errors=True)
    # Never shared, so that a second job on the same image cannot mix its files with these.
    staging = folder / f"{_hidden_name(stem)}{uuid.uuid4().hex[:4]}.partial"
    with _explained(folder / stem), ExitStack() as at_the_end:
        _in_use.add(staging.name)
        at_the_end.callback(_in_use.discard, staging.name)
        try:
            # Under another name until it says whose it is.
            (unnamed := staging.with_suffix(".new")).mkdir(parents=True)
            at_the_end.callback(shutil.rmtree, unnamed, ignore_errors=True)
            (unnamed / _JOB).write_text(f"{os.getpid()} {platform.node()}", "utf-8")
            unnamed.rename(staging)
            yield staging
            for entry in staging.rglob("*"):
                _flush(entry, empties_the_drive=False)
            _flush(staging)
            (staging / _READY).touch()
        except BaseException:
            shutil.rmtree(staging, ignore_errors=True)
            raise
        _move_out(staging)


def awaits_a_move(folder: Path, stem: str) -> bool:
    return any((staging / _READY).exists() for staging in _stagings(folder, stem))


def finish_staged(folder: Path, stem: str) -> None:
    """Complete a move that was cut short."""
    for staging in _stagings(folder, stem):
        if (staging / _READY).exists() and _is_abandoned(staging):
            _move_out(staging)


def _move_out(staging: Path) -> None:
    """The JSON record goes last, since it marks a set as done."""
    entries = [
        each
        for each in staging.iterdir()
        if each.name not in (_READY, _JOB) and each.suffix != ".old"
    ]
    for entry in sorted(entries, key=lambda entry: entry.suffix == ".json"):
        target = staging.parent / entry.name
        if target.is_dir():  # A folder cannot be replaced in one step.
            target.rename(staging / f"{uuid.uuid4().hex}.old")
        entry.replace(target)
        _flush(staging.parent)
    shutil.rmtree(staging)


@contextmanager
def reserved(folder: Path, stem: str, owner: str) -> Iterator[bool]:
    """Whether `owner` may use the stem, which no other can meanwhile, in any process.

    Creating a file is the one lock that holds on network disks. One that a killed job leaves is
    taken up again by the same owner.
    """
    marker = folder / f"{_hidden_name(stem)}.reserved"
    with _explained(folder / stem):
        try:
            with marker.open("x") as file:
                file.write(owner)
            is_ours = True
        except FileExistsError:
            is_ours = False
            with suppress(FileNotFoundError):
                is_ours = marker.read_text() == owner
    try:
        yield is_ours
    finally:
        if is_ours:
            marker.unlink(missing_ok=True)
