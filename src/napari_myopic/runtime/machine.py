"""The cores and the memory that this process may use, which a container can limit.

Jobs that run side by side divide the cores among them. BLAS is kept to one thread meanwhile: our
matrices are too small to gain from more, and its idle threads spin on the cores that we need.
"""

import math
import os
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import ThreadpoolController

_lock = threading.RLock()
_holders: set[object] = set()
_limits: list[Any] = []
"""The one that is in force, if any. It knows how many threads to give back."""
MEMBERSHIP, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_NAMES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
"""By controller, for versions 2 and 1 of cgroups: the limit, the use, and the counters' prefix."""
_QUOTA_FILES = ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")
_MOST_CORES = 16


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """These blocks may overlap in any order. The last to end gives the threads back."""
    _holders.add(holder := object())
    try:
        with _lock:
            if not _limits:
                _in_a_new_thread(_limit)
        with _one_blas_thread_here():
            yield
    finally:
        with _lock:
            _holders.remove(holder)
            if _limits and not _holders:
                _in_a_new_thread(_limits.pop().restore_original_limits)


def _limit() -> None:
    _limits.append(_libraries().limit(limits=1, user_api="blas"))


def _in_a_new_thread(change: Callable[[], None]) -> None:
    """threadpoolctl ignores all but the first thread that sets a limit, for as long as that thread
    lives. So none that lives on may set one."""
    if not sys.is_finalizing():
        with suppress(RuntimeError):  # Once the main thread has ended, Python may start no other.
            thread = threading.Thread(target=change)
            thread.start()
            thread.join()


def _one_blas_thread_here() -> AbstractContextManager[Any]:
    """A BLAS that is built on OpenMP has a limit for each thread that calls it."""
    own = _per_thread_libraries()
    return own.limit(limits=1) if own.lib_controllers else nullcontext()


@cache
def _per_thread_libraries() -> ThreadpoolController:
    return _libraries().select(user_api="blas").select(threading_layer=["openmp", "intel", "gnu"])


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _control_groups() -> Iterator[tuple[str, Path]]:
    """This process's, with their controllers. A group is bound by its ancestors' limits too. In a
    container, the top one is its own."""
    try:
        lines = MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for _, controller, place in (line.split(":", 2) for line in lines):
        own = Path(place.lstrip("/"))
        yield from ((controller, GROUPS / controller / group) for group in (own, *own.parents))


def usable_cores() -> int:
    """As far as the affinity, a container's CPU quota and OMP_NUM_THREADS allow."""
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [own or 1, _MOST_CORES]
    with suppress(ValueError):
        limits.append(int(os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]))
    for (_, folder), names in product(_control_groups(), _QUOTA_FILES):
        with suppress(OSError, ValueError):  # No such file here, or a quota of "max".
            quota, period = " ".join((folder / name).read_text() for name in names).split()
            limits.append(math.ceil(int(quota) / int(period)))
    return min(limit for limit in limits if limit > 0)


CORES = usable_cores()

_working: Counter[int] = Counter()
_waiting: Counter[int] = Counter()
"""How many such blocks each thread is in."""
_thread = threading.local()


def cores() -> int:
    """An equal share for each thread that is at work. It grows as the others finish."""
    if getattr(_thread, "has_one_core", False):
        return 1
    with _lock:
        return max(CORES // max(len(_working.keys() - _waiting.keys()), 1), 1)


@contextmanager
def on_one_core() -> Iterator[None]:
    """For a part of some work that is shared among the cores already."""
    _thread.has_one_core = True
    try:
        with _one_blas_thread_here():
            yield
    finally:
        _thread.has_one_core = False


@contextmanager
def _counted(counts: Counter[int]) -> Iterator[None]:
    thread = Counter([threading.get_ident()])
    with _lock:
        counts += thread
    try:
        yield
    finally:
        with _lock:
            counts -= thread


@contextmanager
def at_work() -> Iterator[None]:
    """Count this thread among those that share the cores."""
    with _one_blas_thread(), _counted(_working):
        yield


def waiting() -> AbstractContextManager[None]:
    """Leave this thread out of the count, while it only waits for others."""
    return _counted(_waiting)


def free_bytes() -> int:
    return min([psutil.virtual_memory().available, *_room_in_control_groups()])


def _room_in_control_groups() -> Iterator[int]:
    for controller, folder in _control_groups():
        if controller not in _NAMES:
            continue
        limit, use, prefix = _NAMES[controller]
        try:
            room = int((folder / limit).read_text()) - int((folder / use).read_text())
        except (OSError, ValueError):  # No such group here, or a limit of "max".
            continue
        yield max(room + _cached(folder, prefix), 0)


def _cached(folder: Path, prefix: str) -> int:
    """Copies of files count as used, but are given up on demand."""
    try:
        counters = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
    except OSError:
        return 0
    return sum(int(counters.get(prefix + name, 0)) for name in ("active_file", "inactive_file"))


def room_for_jobs() -> float:
    """For jobs that run side by side: half of this thread's share of what is free."""
    return free_bytes() / 2 * cores() / CORES
