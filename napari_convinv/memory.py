"""How much memory this process may use, and the refusal of work that would not fit."""

import math
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from napari_convinv.errors import ConvinvError

# To ask for the limits takes a sizeable part of the time of a run that needs less than this.
_SMALL_RUN = 2e7
_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By controller, for versions 2 and 1 of Linux's control groups: the files of the limit and of the
# use, and the prefix of the statistics that count the groups below as well.
_GROUP_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


class _Limit(NamedTuple):
    total: float
    free: float
    where: str = " under the limit of this container or job"


def total_memory() -> float:
    """The bytes of the machine, or of the container or job if it is allowed fewer."""
    return min(limit.total for limit in _limits())


def require_memory(
    needed_bytes: float,
    what: str = "This job",
    cure: str = "crop or bin the images, use fewer bands, or solve in tiles (convinv batch)",
) -> None:
    """Refuse `what` unless that much memory is free now."""
    tightest = min(_limits(), key=lambda limit: limit.free)
    if needed_bytes > tightest.free:
        raise ConvinvError(
            f"{what} needs about {needed_bytes / 1e9:.1f} GB of memory and "
            f"{max(tightest.free, 0) / 1e9:.1f} GB is free{tightest.where}: {cure}."
        )


def require_memory_to_run(needed_bytes: float) -> None:
    """`require_memory` for a reconstruction, unless that is very small."""
    if needed_bytes > _SMALL_RUN:
        require_memory(needed_bytes)


def large_zeros(shape: tuple[int, ...], dtype: Any, share: float) -> np.ndarray:
    """Zeros; in a temporary file, if they would take more than that `share` of the memory."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size > share * total_memory():
        with suppress(OSError):
            if shutil.disk_usage(tempfile.gettempdir()).free > 2 * size:
                with tempfile.TemporaryFile() as file:
                    return np.memmap(file, dtype, shape=shape)
        require_memory(size, "The result", "solve fewer times at once, or use convinv batch")
    return np.zeros(shape, dtype)


def _limits() -> Iterator[_Limit]:
    import psutil

    machine = psutil.virtual_memory()
    yield _Limit(machine.total, machine.available, "")
    if sys.platform == "linux":
        import resource

        yield from _group_limits()
        used = psutil.Process().memory_info()
        for kind, held in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (allowed := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield _Limit(allowed, allowed - held)
        # Slurm can enforce its limit by watching the job, with no control group.
        if allowed := _slurm_megabytes() * 2**20:
            yield _Limit(allowed, allowed - used.rss + used.shared)


def _group_limits() -> Iterator[_Limit]:
    """The limits of this process's control groups, and of every group above them."""
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            group = PurePosixPath(name.lstrip("/"))
            for controller in _GROUP_FILES.keys() & controllers.split(","):
                for level in (group, *group.parents):
                    # A group may be hidden by a container, or have the limit "max".
                    with suppress(OSError, ValueError):
                        yield _group_limit(_GROUPS / controller / level, *_GROUP_FILES[controller])


def _group_limit(folder: Path, limit: str, use: str, prefix: str) -> _Limit:
    allowed, used = (int((folder / name).read_text()) for name in (limit, use))
    with suppress(OSError):
        # Cached files count as used, but give way when the memory is wanted.
        counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        used -= sum(int(counts.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))
    return _Limit(allowed, allowed - used)


def _slurm_megabytes() -> int:
    def number(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    return number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE")
