"""A loop over functions of tensors, as one operation of autograd that never waits for the device.

Each function, and its reverse pass, is a CUDA graph where the device has them. Graphs are kept
between calls, so a training loop captures each once. The backward pass takes the turns again to
find their starts, and then undoes them one at a time, so it holds the activations of only one.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcdm.engines.eager.graphs import Action, Graphed, copy_all, current_stream, has_graphs
from torchcdm.fields import own_modes
from torchcdm.fields.kernels.tf32 import without_tf32

Body = Callable[[Tensor, Tensor, Sequence[Tensor]], Tensor]
"""From the carried tensor, the turn's own row and the shared tensors, to the next carried one."""

_KEPT_MACHINES = 4  # Each holds its graphs' memory, and a copy of the shared tensors.


class Turn(NamedTuple):
    body: int
    row: int | None  # None if the body reads none.


@dataclass(frozen=True)
class Loop:
    """Loops with equal `form` have bodies that do the same operations."""

    bodies: Sequence[Body]
    form: Hashable
    turns: Sequence[Turn]

    def __call__(self, carry: Tensor, rows: Tensor, shared: Sequence[Tensor]) -> Tensor:
        return _Looped.apply(self, carry, rows, *shared)


class _Registers:
    """Tensors that stay in place, as a graph needs, and the bodies' action on them.

    `wanted` says which of the row and the shared tensors want a gradient. A `bar` is a cotangent.
    """

    def __init__(
        self, carry: Tensor, row: Tensor, shared: list[Tensor], wanted: Sequence[bool]
    ) -> None:
        self.carry, self.row, self.shared, self.wanted = _like(carry), _like(row), shared, wanted
        self.carry_bar = _like(carry)
        inputs = zip([row, *shared], wanted, strict=True)
        self.bars = [_like(tensor) for tensor, is_wanted in inputs if is_wanted]

    def set_row(self, turn: Turn, rows: Tensor) -> None:
        if turn.row is not None and self.row.numel():
            self.row.copy_(rows[turn.row])

    def take(self, body: Body) -> None:
        self.carry.copy_(body(self.carry, self.row, self.shared))

    def undo(self, body: Body) -> None:
        """From the turn's start and the cotangent of its end. It adds to the other cotangents."""
        tensors, wanted = [self.carry, self.row, *self.shared], [True, *self.wanted]
        leaves = [v.detach().requires_grad_(w) for v, w in zip(tensors, wanted, strict=True)]
        # A capture, and the search for waits, belong to this thread.
        with torch.enable_grad(), torch.autograd.set_multithreading_enabled(False):
            end = body(leaves[0], leaves[1], leaves[2:])
            asked = [leaf for leaf in leaves if leaf.requires_grad]
            start_bar, *found = torch.autograd.grad(end, asked, self.carry_bar, allow_unused=True)
        for bar, term in zip(self.bars, found, strict=True):
            if term is not None:
                bar += term
        self.carry_bar.copy_(start_bar)


class _Machine:
    """Takes a loop's turns. One with graphs has its own copy of the shared tensors."""

    def __init__(
        self, loop: Loop, tensors: Sequence[Tensor], wanted: Sequence[bool], with_graphs: bool
    ) -> None:
        carry, rows, *shared = tensors
        self.lock = threading.Lock()
        self._copies = [torch.empty_like(tensor) for tensor in shared] if with_graphs else []
        held = self._held = _Registers(carry, rows[0], self._copies or shared, wanted)
        self._take: list[Action] = [partial(held.take, body) for body in loop.bodies]
        self._undo: list[Action] = [partial(held.undo, body) for body in loop.bodies]
        if with_graphs:
            self._take = [Graphed(take, [held.carry]) for take in self._take]
            self._undo = [Graphed(undo, [held.carry_bar, *held.bars]) for undo in self._undo]

    def run(self, turns: Sequence[Turn], tensors: Sequence[Tensor]) -> Tensor:
        held, rows = self._held, self._load(tensors)
        for turn in turns:
            held.set_row(turn, rows)
            self._take[turn.body]()
        return held.carry.clone()

    def reverse(
        self, turns: Sequence[Turn], tensors: Sequence[Tensor], end_bar: Tensor
    ) -> list[Tensor | None]:
        """The cotangents of the carried tensor, the rows and the shared tensors."""
        held, rows, starts = self._held, self._load(tensors), []
        for turn in turns:
            starts.append(held.carry.clone())
            held.set_row(turn, rows)
            self._take[turn.body]()

        held.carry_bar.copy_(end_bar)
        for bar in held.bars:
            bar.zero_()
        wants_rows, *wanted = held.wanted
        rows_bar = torch.zeros_like(rows) if wants_rows else None
        for turn in reversed(turns):
            held.carry.copy_(starts.pop())
            held.set_row(turn, rows)
            self._undo[turn.body]()
            if rows_bar is not None and turn.row is not None:
                rows_bar[turn.row].add_(held.bars[0])
                held.bars[0].zero_()
        bars = iter(held.bars[1:] if wants_rows else held.bars)
        shared_bars = [next(bars).clone() if is_wanted else None for is_wanted in wanted]
        return [held.carry_bar.clone(), rows_bar, *shared_bars]

    def _load(self, tensors: Sequence[Tensor]) -> Tensor:
        carry, rows, *shared = tensors
        self._held.carry.copy_(carry)
        copy_all(self._copies, shared)
        return rows


def _like(tensor: Tensor) -> Tensor:
    return tensor.new_zeros(tensor.shape)


_machines: OrderedDict[Hashable, _Machine] = OrderedDict()
_machines_lock = threading.Lock()


@contextmanager
def _machine_for(
    loop: Loop, tensors: Sequence[Tensor], wanted: Sequence[bool]
) -> Iterator[_Machine]:
    """For this thread alone. Calls on one stream run in order, so they can share a machine."""
    carry, rows, *shared = tensors
    if not has_graphs(carry.device) or any(v.layout != torch.strided for v in shared):
        yield _Machine(loop, tensors, wanted, with_graphs=False)
        return
    layouts = tuple((v.shape, v.stride(), v.dtype) for v in (carry, rows[0], *shared))
    key = loop.form, layouts, tuple(wanted), current_stream(carry.device)
    with _machines_lock:
        if key not in _machines:
            _machines[key] = _Machine(loop, tensors, wanted, with_graphs=True)
        _machines.move_to_end(key)
        machine = _machines[key]
        if len(_machines) > _KEPT_MACHINES:
            _machines.popitem(last=False)
    with machine.lock:
        yield machine


class _Looped(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, loop: Loop, *tensors: Tensor) -> Tensor:
        ctx.loop = loop
        if any(ctx.needs_input_grad):
            ctx.save_for_backward(*tensors)
        with _machine_for(loop, tensors, ctx.needs_input_grad[2:]) as machine:
            return machine.run(loop.turns, tensors)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        loop, tensors, (end_bar,) = ctx.loop, ctx.saved_tensors, cotangents
        with own_modes(), without_tf32(end_bar.device):
            if torch.is_grad_enabled():  # In a backward pass, that means create_graph=True.
                return None, *_with_graph(loop, tensors, end_bar)
            with _machine_for(loop, tensors, ctx.needs_input_grad[2:]) as machine:
                return None, *machine.reverse(loop.turns, tensors, end_bar)


def _with_graph(loop: Loop, tensors: Sequence[Tensor], end_bar: Tensor) -> list[Tensor | None]:
    # Stand-ins end this pass here: hooks and the caller's graph belong to the outer one.
    carry, rows, *shared = stand_ins = [tensor.clone() for tensor in tensors]
    for turn in loop.turns:
        carry = loop.bodies[turn.body](carry, rows[turn.row or 0].contiguous(), shared)
    asked = [tensor for tensor in stand_ins if tensor.requires_grad]
    found = iter(torch.autograd.grad(carry, asked, end_bar, create_graph=True, allow_unused=True))
    return [next(found) if tensor.requires_grad else None for tensor in stand_ins]
