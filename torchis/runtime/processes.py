"""The processes that ``torchrun`` starts. With one process, every function here is trivial."""

import atexit
import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.distributed as dist

T = TypeVar("T")


def join_processes(device: torch.device) -> None:
    """Join the process group that the environment describes, unless the program has done so itself."""
    if int(os.environ.get("WORLD_SIZE", "1")) > 1 and not dist.is_initialized():
        if device.type == "cuda":
            torch.cuda.set_device(device)
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
        atexit.register(_leave)


def _leave() -> None:
    _host_group.cache_clear()
    if dist.is_initialized():
        dist.destroy_process_group()


def process_count() -> int:
    """How many processes share the work."""
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def process_rank() -> int:
    """This process's number. Number 0 is the one that writes."""
    return dist.get_rank() if process_count() > 1 else 0


@functools.cache
def _host_group(world: Any) -> Any:
    """A group on the CPU, so that bookkeeping never waits for a GPU."""
    return world if dist.get_backend() == "gloo" else dist.new_group(backend="gloo")


def gather(value: T) -> list[T]:
    """Every process's ``value``, in order of rank."""
    if process_count() == 1:
        return [value]
    values: list[Any] = [None] * process_count()
    dist.all_gather_object(values, value, group=_host_group(dist.group.WORLD))
    return values


def largest(*values: int) -> list[int]:
    """The maximum of each value over the processes: how they agree on what any one of them noticed."""
    if process_count() == 1:
        return list(values)
    shared = torch.tensor(values, dtype=torch.int64, device="cpu")
    dist.all_reduce(shared, dist.ReduceOp.MAX, group=_host_group(dist.group.WORLD))
    return shared.tolist()


def on_main(action: Callable[[], T]) -> T:
    """Run ``action`` in process 0 alone. All get its result or its error, so that none is left waiting."""
    if process_count() == 1:
        return action()
    result: Any = None
    failure = None
    if process_rank() == 0:
        try:
            result = action()
        except (OSError, ValueError) as error:
            failure = error
    outcome: list[Any] = [result, failure]
    dist.broadcast_object_list(outcome, 0, group=_host_group(dist.group.WORLD))
    result, failure = outcome
    if failure is not None:
        raise failure
    return result


def share_buffers(module: torch.nn.Module) -> None:
    """Give every process the buffers of process 0, such as a batch norm's running statistics."""
    if process_count() > 1:
        for buffer in module.buffers():
            shared = buffer.clone(memory_format=torch.contiguous_format)
            dist.broadcast(shared, 0)
            if not torch.equal(shared, buffer):  # an expanded buffer cannot be written to, and never differs
                buffer.copy_(shared)
