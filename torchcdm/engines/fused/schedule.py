"""Decide which nodes are computed, which are inlined, and in what order."""

from collections import Counter

import numpy as np

from torchcdm.engines.fused.graph import Graph, Node, Unfusable

_DEEPEST = 24  # Of inlined expressions.
QUARTER_TURNS = {"sin": 0, "cos": 1}  # These need loops of their own: see SINES in functions.h.


def live_nodes(graph: Graph, outputs: list[Node]) -> list[Node]:
    """The nodes that the outputs need. Only an operation that is needed can be unsupported."""
    needed = set(outputs)
    for node in reversed(graph.nodes):
        if node in needed:
            if node.op == "unsupported":
                raise Unfusable(f"the field uses {node.data}, which has no fused form")
            needed.update(map(graph.source, node.operands))
    return [node for node in graph.nodes if node in needed]


def inlined_nodes(graph: Graph, live: list[Node]) -> set[Node]:
    """Element-wise nodes that are read once, and no more often than they would be computed."""
    reads = [(graph.source(ids), node, ids) for node in live for ids in node.operands]
    counts = Counter(source for source, _, _ in reads)
    inlined, depth = set(), dict.fromkeys(live, 0)
    for source, reader, ids in reads:
        simple = source.op not in ("input", "constant", "gather", "dense", *QUARTER_TURNS)
        once = counts[source] == 1 and len(ids) <= source.size
        if simple and once and source.tangent == reader.tangent and depth[source] < _DEEPEST:
            inlined.add(source)
            depth[reader] = max(depth[reader], depth[source] + 1)
    return inlined


def schedule(graph: Graph, live: list[Node]) -> list[list[Node]]:
    """An order of evaluation. A layer's value and its tangents are one step if they can be.

    Then the layer's weights are read once for both.
    """
    products = [node for node in live if node.op == "dense"]
    partners: dict[Node, Node] = {}
    for value in (node for node in products if not node.tangent):
        for other in products:
            if other.tangent and other not in partners and np.array_equal(value.data, other.data):
                partners |= {value: other, other: value}
                break
    needs = {node: set(map(graph.source, node.operands)) for node in live}
    steps: list[list[Node]] = []
    done: set[Node] = set()
    while pending := [node for node in live if node not in done]:
        before = len(done)
        for node in pending:
            step = sorted({node, partners.get(node, node)}, key=lambda member: member.tangent)
            if node not in done and all(needs[member] <= done for member in step):
                steps.append(step)
                done.update(step)
        if len(done) == before:  # The first pair waits on itself, so it must be split.
            del partners[partners.pop(pending[0])]
    return steps
