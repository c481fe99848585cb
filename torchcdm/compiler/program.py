"""A traced function as a graph, with only the nodes that its results need."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from torchcdm.compiler.graph import Graph
from torchcdm.compiler.lowering import Lowering
from torchcdm.compiler.primitives import Ids, Input, Node, Unsupported
from torchcdm.compiler.trace import Function
from torchcdm.compiler.values import Values


@dataclass(frozen=True)
class Program:
    """A function from named arrays to named arrays. `nodes` are in an order of evaluation."""

    graph: Graph
    inputs: dict[str, Node]
    outputs: dict[str, Node]
    nodes: list[Node]

    @classmethod
    def of(cls, graph: Graph, inputs: dict[str, Node], outputs: dict[str, Node]) -> "Program":
        """Raises `Unfusable` for the first needed operation that could not be lowered."""
        needed = set(outputs.values())
        for node in reversed(graph.nodes):
            if node in needed:
                needed.update(graph.sources(node))
        nodes = [node for node in graph.nodes if node in needed]
        for node in nodes:
            if isinstance(node.primitive, Unsupported):
                raise node.primitive.refusal()
        return cls(graph, inputs, outputs, nodes)

    def only(self, *outputs: str) -> "Program":
        """The part that computes some of the outputs."""
        return Program.of(self.graph, self.inputs, {name: self.outputs[name] for name in outputs})

    def reads(self, name: str) -> bool:
        return self.inputs[name] in self.nodes

    @property
    def runs_in_lanes(self) -> bool:
        return all(node.primitive.runs_in_lanes for node in self.nodes)

    def scalars(self, columns: int) -> int:
        """How many values it computes."""
        computed = [node for node in self.nodes if not isinstance(node.primitive, Input)]
        return sum(node.size * (columns if node.per_column else 1) for node in computed)

    def cost(self, columns: int) -> float:
        """In units of one addition within a vectorised loop."""
        return sum(n.primitive.cost(n) * (columns if n.per_column else 1) for n in self.nodes)


def lower(function: Function, per_column: Collection[str], width: int) -> Program:
    """The program that computes a traced function, for any values of its weights.

    Args:
        function: with its inputs, outputs and weights.
        per_column: the names of the arrays that have a copy for each column.
        width: how many scalars one of the target's vectors holds.
    """
    sizes = [weight.copy.numel() for weight in function.weights]
    graph = Graph(width, np.repeat([weight.is_learnt for weight in function.weights], sizes or 0))
    lowering = Lowering(graph)
    for weight, ids in zip(function.weights, _split(graph.weights, sizes), strict=True):
        lowering.shadows.write_weight(weight, ids)
    arguments = {}
    for name, tensors in function.inputs.items():
        sizes = [tensor.numel() for tensor in tensors]
        node = arguments[name] = graph.add(Input(name), sum(sizes), per_column=name in per_column)
        for tensor, ids in zip(tensors, _split(node.ids, sizes), strict=True):
            lowering.shadows.write(tensor, Values(graph, ids))
    lowering.run(function.calls)
    results = {}
    for name, tensor in function.outputs.items():
        values = lowering.shadows.read(tensor)
        assert isinstance(values, Values)
        results[name] = graph.gather(values.ids, per_column=name in per_column)
    return Program.of(graph, arguments, results)


def _split(ids: Ids, sizes: Sequence[int]) -> list[Ids]:
    return np.split(ids, np.cumsum(sizes, dtype=np.int64))[:-1]
