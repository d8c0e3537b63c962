"""Devices, precision, and the one mechanism that spreads independent work over them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxboson.errors import InputError
from jaxboson.model import checks


class Share(NamedTuple):
    """How a batch is split: over so many devices, each taking so many items at a time."""

    devices: int = 1
    chunk: int = 1


def share(items: int, devices: int, most: int) -> Share:
    """Equal chunks of at most `most` items, with the least padding."""
    if items == 1:
        return Share()
    each = -(-items // devices)
    return Share(devices, -(-each // -(-each // max(most, 1))))


def spread(function: Callable[[Any, Array], Any], items: Any, share: Share) -> Any:
    """Calls `function(chunk, real)` on chunks of `items`, a pytree batched along its leading axis.

    The last chunks are padded with copies of the last item, which `real` marks as false. Returns the
    outputs stacked by chunk; `unchunk` makes that one entry per item.
    """
    count = len(jax.tree.leaves(items)[0])
    rounds = -(-count // (share.devices * share.chunk))
    index = np.arange(share.devices * rounds * share.chunk).reshape(-1, share.chunk)
    chunks = jax.tree.map(lambda leaf: jnp.asarray(leaf)[index.clip(max=count - 1)], items), index < count

    def local(mine: Any) -> Any:
        if rounds > 1:
            return lax.map(lambda chunk: function(*chunk), mine)
        return jax.tree.map(lambda out: out[None], function(*jax.tree.map(lambda leaf: leaf[0], mine)))

    if share.devices == 1:
        return local(chunks)
    split = PartitionSpec("items")
    return jax.shard_map(local, mesh=_mesh(share.devices), in_specs=split, out_specs=split, check_vma=False)(chunks)


def unchunk(outputs: Any, count: int) -> Any:
    return jax.tree.map(lambda out: out.reshape(out.shape[0] * out.shape[1], *out.shape[2:])[:count], outputs)


def each(function: Callable[[Any], Any], items: Any, share: Share) -> Any:
    """`vmap(function)(items)`, in chunks and over devices."""
    outputs = spread(lambda chunk, _: jax.vmap(function)(chunk), items, share)
    return unchunk(outputs, len(jax.tree.leaves(items)[0]))


def everywhere(tree: Any, devices: int) -> Any:
    """Gives every process the whole of a result."""
    if jax.process_count() == 1 or devices == 1:
        return tree
    return lax.with_sharding_constraint(tree, NamedSharding(_mesh(devices), PartitionSpec()))


def _mesh(devices: int) -> Mesh:
    return Mesh(np.array(jax.devices()[:devices]), ("items",))


@functools.lru_cache(maxsize=16)
def compiled(function: Callable[..., Any], static: tuple[int, ...] = (), threaded: bool = False) -> Any:
    """`jit`, tuned for a CPU: the full width of AVX-512 where there is any, and small loops on one
    thread, since sharing them out takes three times as long as running them."""
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if not threaded:
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    return jax.jit(
        function, static_argnums=static, compiler_options=options if jax.default_backend() == "cpu" else None
    )


def device_count(asked: int | None) -> int:
    present = jax.device_count()
    if asked is not None and (asked > present or (jax.process_count() > 1 and asked != present)):
        raise InputError(f"devices is {asked}, but the run has {present}; see `jaxboson devices`")
    return asked or present


def precision(asked: str | None) -> str:
    """The precision that a run will use."""
    has_double = jax.default_backend() != "tpu"
    if asked == "double" and not has_double:
        raise InputError('precision: a TPU has no double precision; use "single"')
    return asked or ("double" if has_double else "single")


def free_memory(device: Any) -> int:
    """Bytes. Devices that are one CPU share its memory."""
    stats = device.memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    import psutil

    return min(psutil.virtual_memory().available, _container_limit()) // jax.local_device_count()


def _container_limit() -> int:
    """A batch job or container is killed at its own limit, however much the host has free."""
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            with open(path) as file:
                return int(file.read())
        except (OSError, ValueError):
            continue
    return 2**62


def agree(value: float) -> float:
    """The least of every process's value: all must make the same plan."""
    if jax.process_count() == 1:
        return value
    from jax.experimental import multihost_utils

    return float(multihost_utils.process_allgather(np.float32(value)).min())


def join_hosts(coordinator: str | None = None, processes: int | None = None, rank: int | None = None) -> None:
    """Joins this process to others through `jax.distributed`; later runs spread over all their devices.

    Call it first, in every process. Each then runs the same experiment and gets the whole result,
    and only rank 0 writes files. Under Slurm or Open MPI, leave the arguments out.

    Args:
        coordinator: "HOST:PORT" of rank 0, which listens on that address alone.
        processes: How many processes there are.
        rank: This one's number, from 0.
    """
    if len({coordinator is None, processes is None, rank is None}) > 1:
        raise InputError("give the coordinator, the number of processes and the rank together, or none of them")
    if processes is not None:
        checks.whole(rank, "rank", 0, checks.whole(processes, "processes", 1, 10**6) - 1)
    try:
        jax.distributed.initialize(coordinator, processes, rank, coordinator_bind_address=coordinator)
    except ValueError as error:
        raise InputError(f"cannot join other hosts ({error}); give the coordinator, processes and rank") from None


def is_writer() -> bool:
    return jax.process_index() == 0
