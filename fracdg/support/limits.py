"""The cores and the memory that a container or a batch system allows, which may be far less than the node has."""

import math
import os
from functools import cache
from pathlib import Path

_ROOT = Path("/")


def allowed_cores() -> set[int]:
    """The logical cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


@cache
def core_quota(root: Path = _ROOT) -> float:
    """How many cores' worth of time all processes of the control group may use together."""
    quotas = [math.inf]
    for folder in _control_groups(root, "cpu"):
        # Version 2 has the quota and its period in one file, and version 1 in two. No quota is "max" or -1.
        words = _words(folder / "cpu.max") or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        if len(words) == 2 and words[0].isdigit():
            quotas.append(int(words[0]) / int(words[1]))
    return min(quotas)


@cache
def memory_limit(root: Path = _ROOT) -> float:
    """How many bytes all processes of the control group may use together."""
    limits = [math.inf]
    for folder in _control_groups(root, "memory"):
        words = _words(folder / "memory.max") + _words(folder / "memory.limit_in_bytes")
        limits += [int(word) for word in words if word.isdigit()]
    return min(limits)


def _control_groups(root: Path, controller: str) -> set[Path]:
    """The folders of this process's groups and of those above them, whose limits hold too, in versions 2 and 1."""
    groups = {Path()}
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            groups |= {group, *group.parents}
    mount = root / "sys/fs/cgroup"
    return {hierarchy / group for hierarchy in (mount, mount / controller) for group in groups}


def _words(file: Path) -> list[str]:
    return _text(file).split()


def _text(file: Path) -> str:
    try:
        return file.read_text()
    except OSError:
        return ""
