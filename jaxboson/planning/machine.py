"""Devices, their precision and memory, and several hosts."""

import contextlib
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxboson.errors import InputError, brief
from jaxboson.model import checks

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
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


def free_memory(device: Any) -> int:
    """Bytes. Devices that are one CPU share its memory, and so do the processes on one host."""
    stats = device.memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    import psutil

    return min(psutil.virtual_memory().available, *_cgroup_limits()) // (
        jax.local_device_count() * _hosts["neighbours"]
    )


def _cgroup_limits() -> list[int]:
    """A batch job or container is killed at the limit of any group that it is in, however much the host has free."""
    groups, limits = ["0::/", "0:memory:/"], [2**62]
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


def join_hosts(coordinator: str | None = None, processes: int | None = None, rank: int | None = None) -> None:
    """Joins this process to others through `jax.distributed`; later runs spread over all their devices.

    Call it first, in every process. Each then runs the same experiment and gets the whole result,
    and only rank 0 writes files. Under Slurm or Open MPI, leave the arguments out. It turns off JAX's store of
    compiled programs, since all processes must get theirs in the same way.

    Args:
        coordinator: "HOST:PORT" of rank 0. It listens on that address alone if HOST is a number or
            "localhost", and on every interface if it is another name.
        processes: How many processes there are.
        rank: This one's number, from 0.

    Examples:
        It must come before any other use of JAX, so this one stands at the top of the script of rank 1:

        >>> jb.join_hosts("node0:4567", processes=2, rank=1)  # doctest: +SKIP
    """
    import socket
    import zlib

    if len({coordinator is None, processes is None, rank is None}) > 1:
        raise InputError("give the coordinator, the number of processes and the rank together, or none of them")
    options: dict[str, Any] = {}
    if processes is not None:
        checks.whole(rank, "rank", 0, checks.whole(processes, "processes", 1, 10**6) - 1)
        # JAX would still read a cluster's variables, and leave each process one GPU.
        options = {"coordinator_bind_address": _bind_address(coordinator), "cluster_detection_method": "deactivate"}
    elif visible := os.environ.get("CUDA_VISIBLE_DEVICES") if "SLURM_STEP_NUM_NODES" in os.environ else None:
        options = {"local_device_ids": _own_gpus(len(visible.split(",")))}
    # JAX's preemption service would swallow SIGTERM, and the job would run on until it is killed.
    with contextlib.suppress(AttributeError):
        jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(coordinator, processes, rank, **options)
    except ValueError as error:
        raise InputError(f"cannot join other hosts ({error}); give the coordinator, processes and rank") from None
    except RuntimeError as error:
        if "called" not in str(error):
            raise InputError(f"cannot join other hosts: {str(error).splitlines()[0]}") from None
        raise InputError("join_hosts came too late; call it once, before any run or other use of JAX") from None
    # Only rank 0 stores programs. One that it loads again and one that another rank compiles wait for each other.
    jax.config.update("jax_enable_compilation_cache", False)
    name = zlib.crc32(socket.gethostname().encode()) % 2**24
    _hosts["neighbours"] = int((gathered(name) == name).sum())


def _own_gpus(visible: int) -> list[int]:
    """Under Slurm, this task's share of the GPUs that it sees, unless it sees only those that it was given."""
    tasks = -(-int(os.environ["SLURM_NTASKS"]) // int(os.environ["SLURM_STEP_NUM_NODES"]))
    given = os.environ.get("SLURM_GPUS_PER_TASK", "").rpartition(":")[2]  # as in "a100:2"
    if visible < tasks or given == str(visible):
        return list(range(visible))
    return list(range(int(os.environ["SLURM_LOCALID"]), visible, tasks))


def _bind_address(coordinator: Any) -> str:
    """A host's own name often stands for its loopback, which no other host can reach."""
    import ipaddress

    host, _, port = str(coordinator).rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise InputError(f"coordinator must be HOST:PORT, such as 'node0:4567', not {brief(coordinator)}")
    with contextlib.suppress(ValueError):
        ipaddress.ip_address("127.0.0.1" if host == "localhost" else host.strip("[]"))
        return coordinator
    return f"[::]:{port}"


def is_writer() -> bool:
    return jax.process_index() == 0
