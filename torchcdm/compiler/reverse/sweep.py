"""Visit a program's nodes from last to first, and hand each one's cotangent on to its operands."""

import functools
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from torchcdm.compiler.graph import ZERO, Graph
from torchcdm.compiler.ops.reduction import sum_by_place
from torchcdm.compiler.primitives import Gather, Ids, Input, Node, Primitive
from torchcdm.compiler.primitives.elementwise import WHERE
from torchcdm.compiler.program import Program
from torchcdm.compiler.refusal import Unfusable
from torchcdm.compiler.reverse.sums import Accumulator, ColumnSum, OuterSum
from torchcdm.compiler.values import Values

_NONE = np.zeros(0, dtype=np.int64)


@dataclass(frozen=True)
class Pullback:
    """A program that takes the forward one's inputs, and `name_bar` for each of its outputs.

    It gives `name_bar` for each wanted input. The gradient of the weights comes in two arrays: it
    writes `weights_bar`, and adds to `products`. Each has the id of the constant for every entry.
    """

    program: Program
    weights_bar: Ids
    products: Ids


class Sweep:
    """Collects the terms of each cotangent."""

    def __init__(self, program: Program, wanted: Collection[str]) -> None:
        self.graph: Graph = program.graph
        # With choices, a branch that is not taken may hold infinities, and has a cotangent of 0.
        self.has_choices = any(node.primitive is WHERE for node in program.nodes)
        self._terms: dict[Node | None, list[tuple[Ids, Ids]]] = defaultdict(list)
        self._products: dict[bytes, tuple[int, Ids]] = {}
        self._outer_sums: list[Ids] = []
        self._active = {program.inputs[name] for name in wanted}
        for node in program.nodes:
            constants = [*node.operands, *node.primitive.constants]
            if not node.primitive.switches and any(map(self.wants, constants)):
                self._active.add(node)

    def values(self, ids: Ids) -> Values:
        return Values(self.graph, ids)

    def wants(self, ids: Ids) -> bool:
        """Whether a gradient can reach anything through these constants, or one node's scalars."""
        if not ids.size:
            return False
        source = self.graph.source(ids)
        return bool(self.graph.is_learnt(ids).any()) if source is None else source in self._active

    def add(self, ids: Ids, term: Values) -> None:
        """Add to the cotangent of these constants, or of these scalars of one node."""
        terms = np.broadcast_to(term.ids, ids.shape).ravel()
        ids, source = ids.ravel(), self.graph.source(ids)
        kept = terms != ZERO
        if source is None:
            kept &= self.graph.is_learnt(ids)
        self._terms[source].append((ids[kept], terms[kept]))

    def add_outer_products(self, weights: Ids, x: Ids, g: Ids) -> None:
        """Add Σ xᵀg over the rows to the gradient of dense weights (batch, depth, length)."""
        end = sum(ids.size for _, ids in self._products.values())
        offset, _ = self._products.setdefault(weights.tobytes(), (end, weights))
        operands = [self.graph.copied(x), self.graph.copied(g)]
        self._outer_sums.append(self.graph.add(OuterSum(offset, *weights.shape), 1, operands).ids)

    def cotangent(self, node: Node) -> Values:
        ids, terms = self._taken(node)
        return self._total(terms, ids - node.start, node.size, node.per_column)

    def of_weights(self) -> tuple[Ids, Values]:
        """The constants that have terms, and their cotangents."""
        ids, terms = self._taken(None)
        constants, places = np.unique(ids, return_inverse=True)
        return constants, self._total(terms, places, len(constants), per_column=False)

    def of_products(self) -> tuple[Ids, Node]:
        constants = np.concatenate([_NONE, *(ids.ravel() for _, ids in self._products.values())])
        return constants, self.graph.add(Accumulator(), 0, self._outer_sums)

    def _taken(self, node: Node | None) -> tuple[Ids, Ids]:
        pairs = [(_NONE, _NONE), *self._terms.pop(node, [])]
        return np.concatenate([ids for ids, _ in pairs]), np.concatenate([t for _, t in pairs])

    def _total(self, terms: Ids, places: Ids, size: int, per_column: bool) -> Values:
        """What all the columns share gets the sum of their terms."""
        to_sum = self.graph.is_per_column(terms) & (not per_column)
        total = sum_by_place(self.values(terms[~to_sum]), places[~to_sum], size)
        if to_sum.any():
            each = sum_by_place(self.values(terms[to_sum]), places[to_sum], size).ids
            used = each != ZERO
            stored = self.graph.stored(each[used])
            each[used] = self.graph.add(ColumnSum(), len(stored), [stored]).ids
            total = total + self.values(each)
        return total


@functools.singledispatch
def hand_back(primitive: Primitive, node: Node, cotangent: Values, sweep: Sweep) -> None:
    """Add the node's terms to the cotangents of its operands."""
    raise Unfusable(f"the compiler has no reverse pass for {type(primitive).__name__}")


@hand_back.register
def _gather(primitive: Gather, node: Node, cotangent: Values, sweep: Sweep) -> None:
    for places, ids in zip(primitive.places, node.operands, strict=True):
        if sweep.wants(ids):
            sweep.add(ids, cotangent[places])


def pull_back(program: Program, wanted: Collection[str]) -> Pullback:
    """`wanted` names the inputs whose cotangents are asked for."""
    graph, sweep = program.graph, Sweep(program, wanted)
    inputs = dict(program.inputs)
    for name, output in program.outputs.items():
        seed = graph.add(Input(f"{name}_bar"), output.size, per_column=output.per_column)
        inputs[f"{name}_bar"] = seed
        if output.size:
            sweep.add(output.ids, sweep.values(seed.ids))
    for node in reversed(program.nodes):
        if not isinstance(node.primitive, Input) and sweep.wants(node.ids):
            cotangent = sweep.cotangent(node)
            if not cotangent.is_zero:
                hand_back(node.primitive, node, cotangent, sweep)

    outputs = {}
    for name in wanted:
        node = program.inputs[name]
        outputs[f"{name}_bar"] = graph.gather(sweep.cotangent(node).ids, node.per_column)
    weights, of_weights = sweep.of_weights()
    outputs["weights_bar"] = graph.gather(of_weights.ids)
    products, outputs["products"] = sweep.of_products()
    return Pullback(Program.of(graph, inputs, outputs), weights, products)
