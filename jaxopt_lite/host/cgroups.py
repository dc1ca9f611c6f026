"""The limits that Linux's control groups, of version 1 or 2, put on this process.

A file that is missing, unreadable or odd sets no limit.
"""

import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_ROOT = Path("/")
# Of a line of mountinfo: the group that is mounted, the place, the version and the options.
_MOUNT = re.compile(r"^\S+ \S+ \S+ (\S+) (\S+) .* - cgroup(2?) \S* (\S+)$", re.MULTILINE)
_MEMBERSHIP = re.compile(r"^\d+:([^:\n]*):(.*)$", re.MULTILINE)


class Quota(NamedTuple):
    """Each is positive, and infinite if there is none."""

    cores: float
    memory: float


@functools.cache
def limits() -> Quota:
    """The tightest of the process's own group and all above it. Every solve asks, so read once."""
    return Quota(
        cores=min(map(_cores, _groups("cpu")), default=math.inf),
        memory=min(map(_memory, _groups("memory")), default=math.inf),
    )


def _cores(group: Path) -> float:
    quota, _, period = _read(group / "cpu.max").partition(" ")
    if not quota:
        quota, period = _read(group / "cpu.cfs_quota_us"), _read(group / "cpu.cfs_period_us")
    return _limit(quota) / _limit(period) if _limit(period) < math.inf else math.inf


def _memory(group: Path) -> float:
    own = [_read(group / name) for name in ("memory.max", "memory.limit_in_bytes")]
    # Version 1 also tells of the groups above those that a container is shown.
    above = re.findall(r"hierarchical_memory_limit (\d+)", _read(group / "memory.stat"))
    return min(map(_limit, own + above))


def _groups(controller: str) -> Iterator[Path]:
    """The folders of the groups that hold this process, in each tree that may have `controller`."""
    own = {
        name: PurePosixPath(path)
        for names, path in _MEMBERSHIP.findall(_read(_ROOT / "proc/self/cgroup"))
        for name in names.split(",")  # version 2 has one tree, whose name is empty
    }
    for top, place, unified, options in _MOUNT.findall(_read(_ROOT / "proc/self/mountinfo")):
        group = own.get("" if unified else controller)
        if group is None or not (unified or controller in options.split(",")):
            continue
        folder, top = _ROOT / _unescaped(place).lstrip("/"), _unescaped(top)
        # A container may have its own group as the top. A mount of another group says nothing.
        if group.is_relative_to(top) and ".." not in (below := group.relative_to(top)).parts:
            yield folder
            for part in below.parts:
                folder /= part
                yield folder


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes()).strip()
    except (OSError, ValueError):
        return ""


def _limit(text: str) -> float:
    """No limit is spelled "max" in version 2, and -1 or a huge number in version 1."""
    return int(text) if re.fullmatch(r"[1-9][0-9]{0,19}", text) else math.inf
