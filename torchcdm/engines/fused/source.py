"""Write a program as C. The text holds only this library's identifiers and integers."""

from dataclasses import dataclass

import numpy as np

from torchcdm.engines.fused.graph import Ids, Node
from torchcdm.engines.fused.lowering import Program
from torchcdm.engines.fused.schedule import QUARTER_TURNS, inlined_nodes, live_nodes, schedule

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_MOST_RUNS = 12  # An index pattern with more straight runs than this is read from a table.
_PANELS = {1: 8, 2: 4, 3: 4}  # Vectors of outputs held in registers, by the number of rows.


@dataclass(frozen=True)
class Source:
    """The body of `field`, and the arrays that it reads by pointer."""

    lines: list[str]
    pool: np.ndarray
    tables: np.ndarray
    scratch: int  # How many values its arrays hold, with padding.
    work: int  # About how many operations it does.
    dense: bool
    timed: bool


class _Writer:
    def __init__(self, program: Program, columns: int, width: int) -> None:
        self.graph, self.columns, self.width = program.graph, columns, width
        self.names = {node: name for name, node in program.outputs.items()}
        self.lines: list[str] = []
        self.pool: list[np.ndarray] = []
        self.tables: list[Ids] = []
        self.offsets: dict[Node, int] = {}
        self.strides: dict[Node, int] = {}  # Between two columns' values, if not the node's size.
        self.scratch = 0
        self.live = live_nodes(self.graph, list(self.names))
        self.inlined = inlined_nodes(self.graph, self.live)
        steps = schedule(self.graph, self.live)
        for step in (step for step in steps if step[0].op == "dense"):
            self._declare([self.graph.source(node.operands[0]) for node in step])
        for step in steps:
            if step[0].op == "dense":
                self._dense(step)
            else:
                self._write(step[0])

    def _write(self, node: Node) -> None:
        if node.op == "input":
            self.names[node] = node.data
        elif node.op == "constant":
            self.offsets[node] = _append(self.pool, node.data)
        elif node not in self.inlined:
            if node not in self.names:
                self._declare([node])
            if node.op == "gather":
                for places, ids in zip(node.places, node.operands, strict=True):
                    reads = [(node, places)]
                    self._loop(self._read(ids, reads), reads)
            elif node.op in QUARTER_TURNS:
                reads = [(node, np.arange(node.size))]
                self._loop(self._read(node.operands[0], reads), reads, QUARTER_TURNS[node.op])
            else:
                reads = [(node, np.arange(node.size))]
                self._loop(self._compute(node, reads[0][1], reads), reads)

    def _rows(self, nodes: list[Node]) -> int:
        return sum(self.columns if node.tangent else 1 for node in nodes)

    def _declare(self, nodes: list[Node]) -> None:
        """One array for a node, or for a layer's value with its tangents in the rows below."""
        name, stride = f"a{len(self.names)}", self.strides.get(nodes[0], nodes[0].size)
        self.lines.append(f"ARRAY({name}, {self._rows(nodes) * stride});")
        self.scratch += self._rows(nodes) * stride + 128
        self.names.update(zip(nodes, [name, f"({name} + {stride})"], strict=False))

    def _dense(self, nodes: list[Node]) -> None:
        weights, rows = nodes[0].data, self._rows(nodes)
        depth, size = weights.shape
        vectors = min(-(-size // self.width), _PANELS.get(rows, 2))
        stride = size + -size % (vectors * self.width)
        self.strides.update(dict.fromkeys(nodes, stride))
        self._declare(nodes)
        panels = np.pad(weights, [(0, 0), (0, stride - size)]).reshape(
            depth, -1, vectors * self.width
        )
        offset = _append(self.pool, panels.swapaxes(0, 1).ravel(), self.width)
        given = self.names[self.graph.source(nodes[0].operands[0])]
        sizes = f"{rows}, {depth}, {stride}, {vectors}"
        self.lines.append(f"dense({self.names[nodes[0]]}, {given}, pool + {offset}, {sizes});")

    def _read(self, ids: Ids, reads: list[tuple[Node, Ids]]) -> str:
        """An expression for these scalars, with a numbered gap for each array access."""
        node = self.graph.source(ids)
        if node in self.inlined:
            return self._compute(node, ids - node.start, reads)
        reads.append((node, ids - node.start))
        return f"{{{len(reads) - 1}}}"

    def _compute(self, node: Node, places: Ids, reads: list[tuple[Node, Ids]]) -> str:
        operands = [self._read(ids[places], reads) for ids in node.operands]
        if node.op in _INFIX:
            return f"({operands[0]} {_INFIX[node.op]} {operands[1]})"
        return f"r_{node.op}({', '.join(operands)})"

    def _loop(
        self, expression: str, reads: list[tuple[Node, Ids]], turns: int | None = None
    ) -> None:
        """Assign `expression` to the first of `reads`, in as few straight loops as will do.

        With `turns`, it is the sine of the expression plus so many quarter turns.
        """
        indices = np.array([places for _, places in reads])
        runs = _runs(indices)
        statements = []
        for start, count in runs or [(0, indices.shape[1])]:
            accesses = [self._access(node, places[start : start + count]) for node, places in reads]
            target, value = accesses[0], expression.format(*accesses)
            if turns is None:
                head = f"EACH(i, {count}) " if count > 1 else ""
                statements.append(f"{head}{target} = {value};")
            else:
                statements.append(f"SINES({count}, {target}, {value}, {turns});")
        if reads[0][0].tangent:
            statements = ["COLUMNS(c) {", *statements, "}"]
        self.lines += statements

    def _access(self, node: Node, places: Ids) -> str:
        steps = np.diff(places)
        first = int(places[0]) + self.offsets.get(node, 0)
        if (steps != steps[:1]).any():
            table = _append(self.tables, places + self.offsets.get(node, 0))
            index = f"tables[{table} + i]"
        else:
            index = f"{first} + {steps[0]} * i" if steps.any() else str(first)
        if node.op == "constant":
            return f"splat(pool[{index}])"
        column = f"{self.strides.get(node, node.size)} * c + " if node.tangent else ""
        return f"{self.names[node]}[{column}{index}]"


def _append(arrays: list[np.ndarray], array: np.ndarray, align: int = 1) -> int:
    """Add to a list of arrays that will be joined, and return the offset."""
    end = sum(map(len, arrays))
    arrays.append(np.pad(array, (-end % align, 0)) if end % align else array)
    return end + -end % align


def _runs(indices: Ids) -> list[tuple[int, int]] | None:
    """Cut the positions into runs along which every index is linear, unless there are too many."""
    total = indices.shape[1]
    bends = np.flatnonzero(np.diff(indices, 2).any(0)) + 2  # A run through p − 2 ends before p.
    runs: list[tuple[int, int]] = []
    start = 0
    while start < total and len(runs) <= _MOST_RUNS:
        end = next(iter(bends[np.searchsorted(bends, start + 2) :]), total)
        end = start + 1 if end - start == 2 else end
        runs.append((start, int(end - start)))
        start = int(end)
    return runs if start == total else None


def write_source(program: Program, columns: int, width: int) -> Source:
    """`width` is the number of scalars in one of the processor's vectors."""
    writer = _Writer(program, columns, width)
    computed = [node for node in writer.live if node.op not in ("input", "constant")]
    return Source(
        lines=writer.lines,
        pool=np.concatenate([np.zeros(0), *writer.pool]),
        tables=np.concatenate([np.zeros(0, np.int64), *writer.tables]),
        scratch=writer.scratch,
        work=sum(node.size * (columns if node.tangent else 1) for node in computed),
        dense=any(node.op == "dense" for node in computed),
        timed="t" in (node.data for node in writer.live if node.op == "input"),
    )
