"""Devices, with their precision and their memory."""

import contextlib
import socket
import zlib
from pathlib import Path

import jax
import numpy as np

from jaxboson.errors import InputError

_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
_hosts = {"neighbours": 1}
"""How many of the run's processes share this host's memory."""


def device_count(asked: int | None) -> int:
    present = jax.device_count()
    if asked is not None and (asked > present or (jax.process_count() > 1 and asked != present)):
        raise InputError(f"devices is {asked}, but the run has {present}; leave it out, or see `jaxboson devices`")
    return asked or present


def precision(asked: str | None) -> str:
    """The precision that a run will use."""
    has_double = jax.default_backend() != "tpu"
    if asked == "double" and not has_double:
        raise InputError('precision: a TPU has no double precision; use "single"')
    return asked or ("double" if has_double else "single")


def free_memory(device: jax.Device) -> int:
    """Bytes. Devices that are one CPU share its memory, and so do the processes on one host."""
    stats = device.memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    import psutil

    on_the_host = min(psutil.virtual_memory().available, *_cgroup_limits())
    return on_the_host // (jax.local_device_count() * _hosts["neighbours"])


def _cgroup_limits() -> list[int]:
    """A batch job or container is killed at the limit of any group that it is in, however much the host has free."""
    groups = ["0::/", "0:memory:/"]
    limits = [2**62]
    with contextlib.suppress(OSError):
        groups += _OWN_CGROUPS.read_text().splitlines()
    for _, controllers, name in (line.split(":", 2) for line in groups):
        if controllers and "memory" not in controllers.split(","):
            continue
        root, file = (_CGROUPS / "memory", "memory.limit_in_bytes") if controllers else (_CGROUPS, "memory.max")
        own = Path(name.lstrip("/"))
        for group in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):
                limits.append(int((root / group / file).read_text()))
    return limits


def gathered(value: float) -> np.ndarray:
    """Every process's value."""
    if jax.process_count() == 1:
        return np.array([value])
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(np.float32(value))


def agree(value: float) -> float:
    """The least of every process's value: all must make the same plan."""
    return float(gathered(value).min())


def count_neighbours() -> None:
    """Finds how many of the run's processes share this host's memory."""
    name = zlib.crc32(socket.gethostname().encode()) % 2**24  # which single precision holds exactly
    _hosts["neighbours"] = int((gathered(name) == name).sum())
