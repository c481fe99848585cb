"""Gradients in bounded memory: steps are taken with no graph, and again in the backward pass.

The backward pass repeats recorded operations on recorded steps. It never runs the user's Python,
which may by then see other tensors or settings.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import Node

from torchcdm.fields import never_compiled, own_modes
from torchcdm.fields.kernels.tf32 import without_tf32

Segment = Callable[[list[Tensor], list[Tensor]], list[Tensor]]


@dataclass(frozen=True)
class Recomputation:
    """How many steps hold a graph at once."""

    segment: int  # Steps that are repeated together. Each segment stores one state and frame.
    kept: int = 0  # Steps that keep their graph, so that a short span is never repeated.

    def halved(self) -> "Recomputation":
        return Recomputation(max(1, self.segment // 2), self.kept // 2)


def with_gradient(
    results: Sequence[Tensor], segment: Segment, start: Sequence[Tensor], shared: Sequence[Tensor]
) -> tuple[Tensor, ...]:
    """`results`, which equal `segment(start, shared)`, as differentiable functions of both.

    `shared` holds the field's tensors, which other segments use too.
    """
    return _Recomputed.apply(segment, tuple(results), len(start), *start, *shared)


class _Recomputed(torch.autograd.Function):
    """torch's own checkpoints rerun a segment at every inner backward pass, which each Av is."""

    @staticmethod
    def forward(
        ctx: Any, segment: Segment, results: tuple[Tensor, ...], count: int, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.save_for_backward(*inputs[:count])
        # Hooks that move saved tensors to another device would copy these for every segment.
        ctx.shared = [(tensor, tensor._version) for tensor in inputs[count:]]
        ctx.segment = segment
        return tuple(result.clone() for result in results)

    @staticmethod
    @never_compiled
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor | None, ...]:
        graph = torch.is_grad_enabled()  # In a backward pass, that means create_graph=True.
        start = ctx.saved_tensors
        wanted = [_is_wanted(node) for node, _ in ctx.next_functions]
        tensors = [*start, *(_unchanged(tensor, version) for tensor, version in ctx.shared)]
        with own_modes(), without_tf32(start[0].device), torch.enable_grad():
            # Stand-ins end this pass here: hooks and the caller's graph belong to the outer one.
            inputs = [
                tensor.clone() if graph and wants else tensor.detach().requires_grad_(wants)
                for tensor, wants in zip(tensors, wanted, strict=True)
            ]
            results = ctx.segment(inputs[: len(start)], inputs[len(start) :])
            used = [pair for pair in zip(results, weights, strict=True) if pair[0].requires_grad]
            if not used:
                return (None,) * len(ctx.needs_input_grad)
            gradients = torch.autograd.grad(
                [result for result, _ in used],
                [tensor for tensor in inputs if tensor.requires_grad],
                [weight for _, weight in used],
                create_graph=graph,
                allow_unused=True,
            )
        found = iter(gradients)
        return None, None, None, *(next(found) if wants else None for wants in wanted)


def _is_wanted(node: Node | None) -> bool:
    """Whether this backward pass goes on to an input. One for the frame alone skips the weights."""
    if node is None:
        return False
    try:
        return torch._C._will_engine_execute_node(node)
    except RuntimeError:  # It will not answer for a leaf that autograd.grad has asked for.
        return True


def _unchanged(tensor: Tensor, version: int) -> Tensor:
    if tensor._version != version:
        raise RuntimeError(
            f"a tensor of shape {tuple(tensor.shape)} that the field used has been modified by an "
            "inplace operation since. Call backward() before the optimiser's step."
        )
    return tensor
