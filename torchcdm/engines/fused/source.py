"""Write a program as C. The text holds only this library's identifiers and integers."""

from collections import Counter
from dataclasses import dataclass
from importlib import resources

import numpy as np

from torchcdm.engines.fused.graph import Ids, Node, Unfusable
from torchcdm.engines.fused.lowering import Program

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_MOST_RUNS = 12  # An index pattern with more straight runs than this is read from a table.
_DEEPEST = 24  # Of inlined expressions.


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

    def text(self, defines: dict[str, object]) -> str:
        """The whole translation unit."""
        folder = resources.files(__package__)
        types, functions, dense, steps, kernel = (
            folder.joinpath(f"{name}.h").read_text("utf-8")
            for name in ("types", "functions", "dense", "steps", "kernel")
        )
        header = [f"#define {name} {value}" for name, value in defines.items()]
        field = ["FIELD {", *self.lines, "}"]
        return "\n".join([*header, types, functions, dense, *field, steps, kernel])


class _Writer:
    def __init__(self, program: Program, columns: int, width: int) -> None:
        self.graph, self.columns, self.width = program.graph, columns, width
        self.names = {node: name for name, node in program.outputs.items()}
        self.lines: list[str] = []
        self.pool: list[np.ndarray] = []
        self.tables: list[Ids] = []
        self.offsets: dict[Node, int] = {}
        self.scratch = 0
        self.live = self._live(list(self.names))
        self.inlined = self._inlined()

    def _live(self, outputs: list[Node]) -> list[Node]:
        needed = set(outputs)
        for node in reversed(self.graph.nodes):
            if node in needed:
                if node.op == "unsupported":
                    raise Unfusable(f"the field uses {node.data}, which has no fused form")
                needed.update(map(self.graph.source, node.operands))
        return [node for node in self.graph.nodes if node in needed]

    def _inlined(self) -> set[Node]:
        """Element-wise nodes that are read once, and no more often than they would be computed."""
        reads = [(self.graph.source(ids), node, ids) for node in self.live for ids in node.operands]
        counts = Counter(source for source, _, _ in reads)
        inlined, depth = set(), dict.fromkeys(self.live, 0)
        for source, reader, ids in reads:
            simple = source.op not in ("input", "constant", "gather", "dense")
            once = counts[source] == 1 and len(ids) <= source.size
            if simple and once and source.tangent == reader.tangent and depth[source] < _DEEPEST:
                inlined.add(source)
                depth[reader] = max(depth[reader], depth[source] + 1)
        return inlined

    def write(self, node: Node) -> None:
        if node.op == "input":
            self.names[node] = node.data
        elif node.op == "constant":
            self.offsets[node] = _append(self.pool, node.data, self.width)
        elif node not in self.inlined:
            rows = self.columns if node.tangent else 1
            if node not in self.names:
                self.names[node] = f"a{len(self.names)}"
                self.lines.append(f"ARRAY({self.names[node]}, {rows * self._stride(node)});")
                self.scratch += rows * self._stride(node) + 128
            if node.op == "dense":
                self._dense(node, rows)
            elif node.op == "gather":
                for places, ids in zip(node.places, node.operands, strict=True):
                    reads = [(node, places)]
                    self._loop(self._read(ids, reads), reads)
            else:
                reads = [(node, np.arange(node.size))]
                self._loop(self._compute(node, reads[0][1], reads), reads)

    def _stride(self, node: Node) -> int:
        """The distance between two columns' values."""
        if node.op != "dense":
            return node.size
        panel = self._panel(node) * self.width
        return -(-node.size // panel) * panel

    def _panel(self, node: Node) -> int:
        """How many vectors of outputs a product holds in registers for each column."""
        rows = self.columns if node.tangent else 1
        return min(-(-node.size // self.width), {1: 8, 2: 4, 3: 4}.get(rows, 2))

    def _dense(self, node: Node, rows: int) -> None:
        depth, panel, stride = len(node.data), self._panel(node), self._stride(node)
        padded = np.pad(node.data, [(0, 0), (0, stride - node.size)])
        panels = padded.reshape(depth, -1, panel * self.width).swapaxes(0, 1)
        offset = _append(self.pool, panels.ravel(), self.width)
        given = self.names[self.graph.source(node.operands[0])]
        sizes = f"{rows}, {depth}, {stride}, {panel}"
        self.lines.append(f"dense({self.names[node]}, {given}, pool + {offset}, {sizes});")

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

    def _loop(self, expression: str, reads: list[tuple[Node, Ids]]) -> None:
        """Assign `expression` to the first of `reads`, in as few straight loops as will do."""
        indices = np.array([places for _, places in reads])
        runs = _runs(indices)
        statements = []
        for start, count in runs or [(0, indices.shape[1])]:
            accesses = [self._access(node, places[start : start + count]) for node, places in reads]
            head = f"EACH(i, {count}) " if count > 1 else ""
            statements.append(f"{head}{accesses[0]} = {expression.format(*accesses)};")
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
        column = f"{self._stride(node)} * c + " if node.tangent else ""
        return f"{self.names[node]}[{column}{index}]"


def _append(arrays: list[np.ndarray], array: np.ndarray, align: int = 1) -> int:
    """Add to a list of arrays that will be joined, and return the offset."""
    offset = sum(map(len, arrays))
    arrays.append(np.pad(array, (0, -len(array) % align)))
    return offset


def _runs(indices: Ids) -> list[tuple[int, int]] | None:
    """Cut the positions into runs along which every index is linear, unless there are too many."""
    total = indices.shape[1]
    bends = np.flatnonzero(np.diff(indices, 2).any(0)) + 2  # A run through p − 2 ends before p.
    runs, start = [], 0
    while start < total and len(runs) <= _MOST_RUNS:
        end = next(iter(bends[np.searchsorted(bends, start + 2) :]), total)
        end = start + 1 if end - start == 2 else end
        runs.append((start, int(end - start)))
        start = int(end)
    return runs if start == total else None


def write_source(program: Program, columns: int, width: int) -> Source:
    """`width` is the number of scalars in one of the processor's vectors."""
    writer = _Writer(program, columns, width)
    for node in writer.live:
        writer.write(node)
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
