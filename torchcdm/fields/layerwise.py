"""AᵀV for a network of dense layers, read off the graph that one call of it has left.

A backward pass of autograd for each column repeats the slope of every activation, and a training
step then differentiates each repeat. Here a slope is found once, by autograd's own node, and all
the columns pass through a layer as one product. The graph is this call's, so nothing is stale.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

Node = Any  # One of autograd's, whose attributes differ from one operation to the next.
Arguments = tuple[tuple[Node, int], ...]
Pullback = Callable[[Tensor], Tensor]
"""From k cotangents of a result, (k, ...), to those of one argument."""

# Each entry of the result depends on the same entry of each argument.
_ENTRYWISE = {
    *("Tanh", "Sigmoid", "Silu", "Gelu", "Softplus", "Mish", "Elu", "Celu", "Relu", "LeakyRelu"),
    *("Hardtanh", "Sin", "Cos", "Exp", "Pow", "Mul", "Div"),
}
# So it does here, with a slope that is one number.
_SCALING = {"Add", "Sub", "Rsub", "Neg"}
_COPYING = {"Clone", "Alias"}
_MOVING = {"Cat", "View", "UnsafeView", "Unsqueeze", "Squeeze"}
_LEFT_FACTOR = {"Mm": 0, "Addmm": 1}  # Its place among the arguments.


class _Edge(NamedTuple):
    result: Node
    argument: Node
    pullback: Pullback


@dataclass
class _Product:
    """The pullback of x ↦ xWᵀ."""

    weight: Tensor

    def __call__(self, rows: Tensor) -> Tensor:
        return rows.matmul(self.weight)


class Layers:
    """The operations between the states and the field's value, from the last to the first."""

    def __init__(self, edges: list[_Edge], first: Node, last: Node) -> None:
        self._edges, self._first, self._last = edges, first, last

    @classmethod
    def between(cls, x: Tensor, f: Tensor) -> "Layers | None":
        """None if an operation is not one of those above. x must not be a leaf."""
        edges, moved_by_x = [], {x.grad_fn}
        for _, node, arguments in _made_after(x.grad_fn, f.grad_fn):
            for place, (argument, _) in enumerate(arguments):
                if argument in moved_by_x:
                    pullback = _pullback(node, place, argument, like=x)
                    if pullback is None:
                        return None
                    edges.append(_Edge(node, argument, pullback))
                    moved_by_x.add(node)
        return cls(edges[::-1], x.grad_fn, f.grad_fn) if edges else None

    def pull(self, rows: Tensor) -> Tensor:
        """uᵀA for k row vectors u at each state, (k, B, n). The batch axis may have size 1."""
        return self._through(self._edges, {self._last: rows})

    def rows(self, like: Tensor) -> Tensor:
        """Those of A, as `pull` gives them, for states like these."""
        last, *earlier = self._edges
        if isinstance(last.pullback, _Product):  # Its weights are their own product with I.
            return self._through(earlier, {last.argument: last.pullback.weight.unsqueeze(1)})
        return self.pull(torch.eye(like.shape[1], dtype=like.dtype, device=like.device)[:, None])

    def _through(self, edges: list[_Edge], cotangents: dict[Node, Tensor]) -> Tensor:
        for result, argument, pullback in edges:
            term = pullback(cotangents[result])
            cotangents[argument] = cotangents[argument] + term if argument in cotangents else term
        return cotangents[self._first]


def _made_after(first: Node, last: Node) -> list[tuple[int, Node, Arguments]]:
    """The operations that lead to `last` and are younger than `first`, oldest first."""
    start = first._sequence_nr()
    found, pending, seen = [], [last], {None, first}
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            if (arguments := node.next_functions) and (age := node._sequence_nr()) > start:
                found.append((age, node, arguments))
                pending += [argument for argument, _ in arguments]
    return sorted(found, key=itemgetter(0))


def _pullback(node: Node, place: int, argument: Node, like: Tensor) -> Pullback | None:
    if isinstance(node, BackwardCFunction):  # It is the user's own, and may have any name.
        return None
    name, _, _ = type(node).__name__.partition("Backward")
    if _LEFT_FACTOR.get(name) == place:
        is_plain_product = getattr(node, "_saved_alpha", 1) == 1
        return _Product(_transposed(node._saved_mat2)) if is_plain_product else None
    if name in _COPYING:
        return _unchanged
    shape = _shape(node)
    if name in _MOVING:
        move = torch.vmap(partial(_backward, node, place))
        return lambda rows: move(rows.expand(-1, *shape))
    scale: Pullback
    if name in _SCALING:
        scale = partial(_backward, node, place)
    elif name in _ENTRYWISE:
        scale = _backward(node, place, like.new_ones(shape)).mul
    else:
        return None
    if len(node.next_functions) == 1 or _shape(argument) == shape:
        return scale
    return lambda rows: _summed_to(scale(rows).expand(-1, *shape), _shape(argument))


def _unchanged(rows: Tensor) -> Tensor:
    return rows


def _transposed(matrix: Tensor) -> Tensor:
    """A dense layer has just transposed its weight. Undoing that spares the graph two nodes."""
    node = matrix.grad_fn
    if node is not None and node.name() == "TBackward0":
        source: Node = node.next_functions[0][0]
        if hasattr(source, "variable"):
            return source.variable
    return matrix.t()


def _backward(node: Node, place: int, cotangent: Tensor) -> Tensor:
    found = node(cotangent)
    return found[place] if isinstance(found, tuple) else found


def _shape(node: Node) -> list[int]:
    """Of the operation's result."""
    return node._input_metadata[0].shape


def _summed_to(rows: Tensor, shape: list[int]) -> Tensor:
    """The cotangents of an argument of this shape, which the operation broadcast."""
    added = [1] * (rows.ndim - 1 - len(shape))
    return rows.sum_to_size(len(rows), *added, *shape).reshape(len(rows), *shape)
