"""Write a program as C. The text holds only this library's identifiers, and integers.

Each step is a call of a small function, and steps with equal text share one. So the time of a build
grows with the variety of a model's operations, more than with their number.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from torchcdm.compiler.graph import FIRST_WEIGHT, ONE, ZERO
from torchcdm.compiler.loops import Nest, find_nests
from torchcdm.compiler.primitives import Elementwise, Ids, Node, Pointer, Primitive
from torchcdm.compiler.primitives.elementwise import COPY
from torchcdm.compiler.program import Program
from torchcdm.compiler.refusal import Unfusable
from torchcdm.compiler.schedule import Arena, inlined_nodes, order_steps, stored_sources
from torchcdm.compiler.targets import Target

# A C compiler's time grows faster than the length of a function, so a long one is cut into parts.
_STEPS_PER_PART = 64


@dataclass(frozen=True)
class Source:
    """C functions `name(pool, tables, inputs..., outputs..., work)`, with what they need.

    Attributes:
        definitions: blocks of C that must come before them, each only once.
        lines: their own text.
        pool: the constants that they read, with NaN in the places of the weights.
        weight_places: those places.
        weight_indices: which weight belongs in each.
        tables: the integers that they read.
        work: how many scalars any of them needs at `work`.
    """

    definitions: list[str]
    lines: list[str]
    pool: np.ndarray
    weight_places: Ids
    weight_indices: Ids
    tables: Ids
    work: int


def write_functions(
    programs: Mapping[str, Program], columns: int, target: Target, small: bool, inline: bool
) -> Source:
    """A function for each named program of one graph. See `Target` for what a small one is."""
    nodes = [node for program in programs.values() for node in program.nodes]
    if target.has_warps and not small:
        _require_warp_forms(nodes)
    pool, tables = _Appendix(target.width), _Appendix(1)
    writers = [
        _Writer(program, name, columns, target, small, pool, tables)
        for name, program in programs.items()
    ]
    lines = [line for writer in writers for line in writer.write("INLINE" if inline else "CALLED")]
    graph = next(iter(programs.values())).graph
    constants = pool.joined()
    places = np.flatnonzero(
        (constants >= FIRST_WEIGHT) & (constants < FIRST_WEIGHT + len(graph.weights))
    )
    return Source(
        definitions=definitions_of((node.primitive for node in nodes), target),
        lines=lines,
        pool=graph.numbers(constants),
        weight_places=places,
        weight_indices=constants[places] - FIRST_WEIGHT,
        tables=tables.joined(),
        work=max(writer.arena.size for writer in writers),
    )


def _require_warp_forms(nodes: Iterable[Node]) -> None:
    for node in nodes:
        if not node.primitive.runs_in_warps:
            raise Unfusable(f"its operation {type(node.primitive).__name__} has no form for a GPU")


def definitions_of(primitives: Iterable[Primitive], target: Target) -> list[str]:
    blocks = (block for primitive in primitives for block in primitive.definitions(target))
    return list(dict.fromkeys(blocks))


class _Appendix:
    """Arrays that will be joined into one. Equal ones are kept once."""

    def __init__(self, alignment: int) -> None:
        self._alignment = alignment
        self._arrays = [np.zeros(0, dtype=np.int64)]
        self._offsets: dict[bytes, int] = {}
        self._size = 0

    def offset(self, array: Ids) -> int:
        key = array.tobytes()
        if key not in self._offsets:
            gap = -self._size % self._alignment if array.size >= self._alignment else 0
            self._offsets[key] = self._size + gap
            self._arrays += [np.zeros(gap, dtype=np.int64), array.ravel()]
            self._size += gap + array.size
        return self._offsets[key]

    def joined(self) -> Ids:
        return np.concatenate(self._arrays)


@dataclass(frozen=True)
class _Access:
    """An array that a loop reads or writes, and its place in each turn."""

    pointer: Pointer
    places: Ids
    column_stride: int = 0


@dataclass(frozen=True)
class _Statement:
    """`result = function(*operands)`, in each column `c`, run `r` and turn `i` of a nest."""

    nest: Nest
    function: Elementwise
    result: str
    operands: list[str]

    def nested(self) -> str:
        """For one column."""
        statement = self.function.statement(self.nest.length, self.result, *self.operands)
        if self.nest.runs == 1:
            return statement
        if self.nest.length == 1 and self.function.can_be_inlined:
            return f"EACH(r, {self.nest.runs}) {statement}"
        return f"REPEAT(r, {self.nest.runs}) {statement}"

    def over_warp(self, columns: int) -> str:
        grid = f"GRID(c, {columns}, r, {self.nest.runs}, i, {self.nest.length})"
        return f"{grid} {self.result} = {self.function.expression(*self.operands)};"


class _Writer:
    def __init__(
        self,
        program: Program,
        name: str,
        columns: int,
        target: Target,
        small: bool,
        pool: _Appendix,
        tables: _Appendix,
    ) -> None:
        self.target = target
        self._program, self._name, self._columns, self._small = program, name, columns, small
        self._inlined = inlined_nodes(program)
        self._arguments = {node: key for key, node in (program.inputs | program.outputs).items()}
        self._addresses = dict(self._arguments)
        self.arena = Arena(for_cache=not target.has_warps)
        self._offsets: dict[Node, int] = {}
        self._scratch: list[int] = []
        self._pool, self._tables = pool, tables
        self._functions: dict[tuple[str, ...], str] = {}
        self._statements: list[str] = []

    def write(self, qualifier: str) -> list[str]:
        program = self._program
        steps = [step for step in order_steps(program) if step[0] not in self._inlined]
        last_use = {
            source: index
            for index, step in enumerate(steps)
            for node in step
            for source in stored_sources(program, node, self._inlined)
        }
        for index, step in enumerate(steps):
            for node in step:
                self._allocate(node)
            step[0].primitive.write(step, self)
            done = [node for node in self._offsets if last_use[node] == index]
            for offset in [*map(self._offsets.pop, done), *self._scratch]:
                self.arena.release(offset)
            self._scratch.clear()
        return [*self._step_functions(), *self._entry(qualifier)]

    # What primitives ask for. `primitives.Writer` says what each means.

    def columns(self, node: Node | None) -> int:
        return self._columns if node is not None and node.per_column else 1

    def source(self, ids: Ids) -> Node | None:
        return self._program.graph.source(ids)

    def array(self, node: Node) -> Pointer:
        return Pointer("real", self._addresses[node])

    def offset(self, node: Node) -> int:
        return self._offsets[node]

    def scratch(self, size: int) -> Pointer:
        self._scratch.append(self.arena.take(size))
        return Pointer("real", f"work + {self._scratch[-1]}")

    def pool(self, ids: Ids) -> Pointer:
        return Pointer("const scalar", f"pool + {self._pool.offset(ids)}")

    def table(self, integers: Ids) -> Pointer:
        return Pointer("const int", f"tables + {self._tables.offset(integers)}")

    def call(self, body: Sequence[str], **pointers: Pointer) -> None:
        parameters = ", ".join(f"{p.type} *RESTRICT {name}" for name, p in pointers.items())
        name = self._functions.setdefault(
            (parameters, *body), f"{self._name}_step{len(self._functions)}"
        )
        self._statements.append(f"{name}({', '.join(p.address for p in pointers.values())});")

    def assign(self, node: Node, places: Ids, ids: Ids) -> None:
        accesses = [_Access(self.array(node), places, node.size if node.per_column else 0)]
        if self.source(ids) is node:
            assert isinstance(node.primitive, Elementwise)
            function, operands = node.primitive, list(node.operands)
        else:
            function, operands = COPY, [ids]
        expressions = [self._expression(operand, accesses) for operand in operands]
        nests = find_nests(np.array([access.places for access in accesses]))
        if self._small:  # Only an array whose every index is known can live in registers.
            nests = [part for nest in nests for part in nest.without_tables()]
        pointers = {f"p{index}": access.pointer for index, access in enumerate(accesses)}
        statements = []
        for nest in nests:
            result, *elements = self._elements(nest, accesses, pointers)
            filled = [expression.format(result, *elements) for expression in expressions]
            statements.append(_Statement(nest, function, result, filled))
        self.call(self._loops(statements, node), **pointers)

    def _loops(self, statements: list[_Statement], node: Node) -> list[str]:
        if self.target.has_warps and not self._small:
            return [statement.over_warp(self.columns(node)) for statement in statements]
        lines = [statement.nested() for statement in statements]
        if node.per_column:
            return [f"REPEAT(c, {self._columns}) {{", *(f"  {line}" for line in lines), "}"]
        return lines

    def _expression(self, ids: Ids, accesses: list[_Access]) -> str:
        """C for these scalars, with a numbered gap for each element of an array that it reads."""
        node = self.source(ids)
        if node is None:
            return self._constant(ids, accesses)
        if node in self._inlined:
            assert isinstance(node.primitive, Elementwise)
            operands = [operand[ids - node.start] for operand in node.operands]
            return node.primitive.expression(*(self._expression(o, accesses) for o in operands))
        first = int(ids.min())  # Loops that differ only in where they begin can share their text.
        pointer = Pointer("const real", f"{self._addresses[node]} + {first - node.start}")
        accesses.append(_Access(pointer, ids - first, node.size if node.per_column else 0))
        return f"{{{len(accesses) - 1}}}"

    def _constant(self, ids: Ids, accesses: list[_Access]) -> str:
        """Constants are laid out in the order of the loop, so that they never break it up."""
        if (ids != ids[0]).any():
            accesses.append(_Access(self.pool(ids), np.arange(len(ids))))
        elif ids[0] in (ZERO, ONE):
            return f"S({ids[0]})"
        else:
            accesses.append(_Access(self.pool(ids[:1]), np.zeros_like(ids)))
        return f"splat({{{len(accesses) - 1}}})"

    def _elements(
        self, nest: Nest, accesses: list[_Access], pointers: dict[str, Pointer]
    ) -> list[str]:
        """Each array's element in column `c`, run `r` and turn `i`. Tables join `pointers`."""
        elements = []
        for index, access in enumerate(accesses):
            stride = nest.stride(index)
            if stride is None:
                table = f"table{len(pointers)}"
                pointers[table] = self.table(nest.starts[index])
                start = f"{table}[r]"
            else:
                start = str(nest.starts[index, 0])
            factors = {"c": access.column_stride, "r": stride, "i": nest.steps[index]}
            terms = [f"{factor} * {counter}" for counter, factor in factors.items() if factor]
            elements.append(f"p{index}[{' + '.join([start, *terms])}]")
        return elements

    def _allocate(self, node: Node) -> None:
        if node in self._addresses:
            return
        size = node.size * self.columns(node)
        if self._small:
            self._addresses[node] = f"a{len(self._addresses)}"
            self._statements.append(f"ARRAY({self._addresses[node]}, {size});")
        else:
            self._offsets[node] = self.arena.take(size)
            self._addresses[node] = f"work + {self._offsets[node]}"

    def _step_functions(self) -> list[str]:
        qualifier = "INLINE" if self._small else "SHARED"
        if not self._small and len(self._statements) > _STEPS_PER_PART:
            qualifier = "NEVER_INLINED"  # It slows GCC's build by half, and NVRTC's by a minute.
        lines = []
        for (parameters, *body), name in self._functions.items():
            lines += _function(f"{qualifier} void {name}({parameters})", body)
        return lines

    def _entry(self, qualifier: str) -> list[str]:
        declarations = {"pool": "const scalar *RESTRICT", "tables": "const int *RESTRICT"}
        declarations |= dict.fromkeys(self._program.inputs, "const real *RESTRICT")
        declarations |= dict.fromkeys(self._program.outputs, "real *RESTRICT")
        declarations["work"] = "real *"
        parameters = ", ".join(f"{kind} {name}" for name, kind in declarations.items())
        lines, body = [], self._statements
        if not self._small and len(body) > _STEPS_PER_PART:
            body = []
            for first in range(0, len(self._statements), _STEPS_PER_PART):
                name, part = f"{self._name}_part{first}", self._statements[first:][:_STEPS_PER_PART]
                lines += _function(f"NEVER_INLINED void {name}({parameters})", part)
                body.append(f"{name}({', '.join(declarations)});")
        return lines + _function(f"{qualifier} void {self._name}({parameters})", body)


def _function(head: str, body: Sequence[str]) -> list[str]:
    return [f"{head} {{", *(f"  {line}" for line in body), "}"]
