"""One run in several processes, on one host or many."""

import contextlib
import ipaddress
import os
from typing import Any

import jax

from jaxboson.errors import InputError, brief
from jaxboson.model.inputs import checks
from jaxboson.planning import machine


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
    if len({coordinator is None, processes is None, rank is None}) > 1:
        raise InputError("give the coordinator, the number of processes and the rank together, or none of them")
    options: dict[str, Any] = {}
    if processes is not None:
        checks.whole(rank, "rank", 0, checks.whole(processes, "processes", 1, 10**6) - 1)
        # JAX would still read a cluster's variables, and leave each process one GPU.
        options = {"coordinator_bind_address": _bind_address(coordinator), "cluster_detection_method": "deactivate"}
    elif "SLURM_STEP_NUM_NODES" in os.environ and (visible := os.environ.get("CUDA_VISIBLE_DEVICES")):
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
    machine.count_neighbours()


def _own_gpus(visible: int) -> list[int]:
    """Under Slurm, this task's share of the GPUs that it sees, unless it sees only those that it was given."""
    tasks = -(-int(os.environ["SLURM_NTASKS"]) // int(os.environ["SLURM_STEP_NUM_NODES"]))
    given = os.environ.get("SLURM_GPUS_PER_TASK", "").rpartition(":")[2]  # as in "a100:2"
    if visible < tasks or given == str(visible):
        return list(range(visible))
    return list(range(int(os.environ["SLURM_LOCALID"]), visible, tasks))


def _bind_address(coordinator: str | None) -> str:
    """A host's own name often stands for its loopback, which no other host can reach."""
    host, _, port = str(coordinator).rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise InputError(f"coordinator must be HOST:PORT, such as 'node0:4567', not {brief(coordinator)}")
    with contextlib.suppress(ValueError):
        ipaddress.ip_address("127.0.0.1" if host == "localhost" else host.strip("[]"))
        return f"{host}:{port}"
    return f"[::]:{port}"
