"""A traced function as a graph, with only the nodes that its results need."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchcdm.compiler.graph import Graph
from torchcdm.compiler.lowering import Lowering
from torchcdm.compiler.primitives import Input, Node, Unsupported
from torchcdm.compiler.trace import Trace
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


def lower(
    trace: Trace,
    inputs: Mapping[str, Sequence[Tensor]],
    outputs: Mapping[str, Tensor],
    per_column: Collection[str],
    width: int,
) -> Program:
    """The program that computes the `outputs` of a trace.

    Args:
        trace: a complete one, whose sources are the inputs.
        inputs: for each name, the tensors that its array holds, one after another.
        outputs: as `Trace.held` gives them.
        per_column: the names of the arrays that have a copy for each column.
        width: how many scalars one of the target's vectors holds.
    """
    graph = Graph(width)
    lowering = Lowering(graph)
    arguments = {}
    for name, tensors in inputs.items():
        sizes = [tensor.numel() for tensor in tensors]
        node = arguments[name] = graph.add(Input(name), sum(sizes), per_column=name in per_column)
        for tensor, ids in zip(tensors, np.split(node.ids, np.cumsum(sizes)), strict=False):
            lowering.shadows.write(tensor, Values(graph, ids))
    lowering.run(trace.needed_for(list(outputs.values())))
    results = {}
    for name, tensor in outputs.items():
        values = lowering.shadows.read(tensor)
        assert isinstance(values, Values)
        results[name] = graph.gather(values.ids, per_column=name in per_column)
    return Program.of(graph, arguments, results)
