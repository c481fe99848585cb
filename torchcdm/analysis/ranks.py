"""Share work among the ranks of torch.distributed. One process alone is a team of one."""

import atexit
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import TypeVar

import torch
import torch.distributed as dist

T = TypeVar("T")
Item = TypeVar("Item")

# A rank may wait for as long as another takes over one chunk.
_TIMEOUT = timedelta(days=7)
_BACKEND = "gloo"  # Ranks exchange only small results, which are on the CPU.
_TORCHRUN_VARIABLES = {"RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT"}


@dataclass(frozen=True)
class Team:
    """Every rank must make the same calls, in the same order."""

    device: torch.device
    rank: int = 0
    size: int = 1
    group: "dist.ProcessGroup | None" = None

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the block raises on any rank, it raises on all, so that none is left waiting."""
        try:
            yield
        except Exception as error:
            self._gather(f"{type(error).__name__}: {error}")
            raise
        for rank, failure in enumerate(self._gather(None)):
            if failure is not None:
                raise RuntimeError(f"rank {rank} stopped with {failure}")

    def each(self, work: Callable[[], T]) -> list[T]:
        """What `work` gives on each rank."""
        with self.together():
            value = work()
        return self._gather(value)

    def first(self, work: Callable[[], T]) -> T:
        """What `work` gives on rank 0, which alone runs it."""
        return next(self.map(lambda _: work(), [None]))

    def map(self, work: Callable[[Item], T], items: Sequence[Item]) -> Iterator[T]:
        """All the results on every rank, in order. In each round, each rank takes one item."""
        for start in range(0, len(items), self.size):
            place = start + self.rank
            own_items = items[place : place + 1]  # The last round may have none for this rank.
            with self.together():
                own_results = [work(item) for item in own_items]
            for results in self._gather(own_results):
                yield from results

    def _gather(self, value: T) -> list[T]:
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value, group=self.group)
        return values


@contextmanager
def join(device: torch.device) -> Iterator[Team]:
    """Join the process group, or start it under torchrun, for work on states that are on `device`.

    A group that is started here lasts until the process ends: torchrun's store serves only one.
    """
    size = _world_size()
    if size == 1:
        yield Team(device)
        return
    device = own_device(device)
    with ExitStack() as stack:
        if device.type == "cuda":
            stack.enter_context(torch.cuda.device(device))
        if not dist.is_initialized():
            dist.init_process_group(_BACKEND)
            atexit.register(_leave)
        group = dist.new_group(backend=_BACKEND, timeout=_TIMEOUT)
        stack.callback(dist.destroy_process_group, group)
        yield Team(device, dist.get_rank(), size, group)


def own_device(device: torch.device) -> torch.device:
    """A script that says "cuda" puts every rank on the first GPU. Give each its own."""
    if device.type != "cuda" or device.index or "LOCAL_RANK" not in os.environ:
        return device
    return torch.device("cuda", int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())


def _world_size() -> int:
    if dist.is_available() and dist.is_initialized():
        return dist.get_world_size()
    if os.environ.keys() >= _TORCHRUN_VARIABLES:
        return int(os.environ["WORLD_SIZE"])
    return 1


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()
