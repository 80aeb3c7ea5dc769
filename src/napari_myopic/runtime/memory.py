"""How much memory this process may still take, which a container or a job scheduler can limit."""

from collections.abc import Iterator
from pathlib import Path

import psutil

from napari_myopic.runtime.cores import CORES, cores

MEMBERSHIP, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_NAMES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
"""By controller, for versions 2 and 1 of cgroups: the limit, the use, and the counters' prefix."""


def free_bytes() -> int:
    return min([psutil.virtual_memory().available, *_room_in_control_groups()])


def _room_in_control_groups() -> Iterator[int]:
    """A group is bound by its ancestors' limits too. In a container, the top one is its own."""
    try:
        lines = MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for _, controller, place in (line.split(":", 2) for line in lines):
        if controller not in _NAMES:
            continue
        limit, use, prefix = _NAMES[controller]
        own = Path(place.lstrip("/"))
        for folder in (GROUPS / controller / group for group in (own, *own.parents)):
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
