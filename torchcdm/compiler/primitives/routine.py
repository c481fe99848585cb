"""Primitives that are one call of a C function on whole arrays."""

from abc import abstractmethod
from collections.abc import Sequence

from torchcdm.compiler.primitives.primitive import Node, Pointer, Primitive, Writer


class Routine(Primitive):
    """Calls `function(result, operands..., sizes...)` for each column.

    An operand is contiguous: see `Graph.stored`. It is an array of `real`, or of `scalar` if it is
    given as constants. On a warp each thread takes a column, so the function's loops are `LOOP`s.
    """

    runs_in_warps = True

    @abstractmethod
    def signature(self) -> tuple[str, Sequence[int]]:
        """The name of the function, and the sizes that it takes."""

    def write(self, nodes: Sequence[Node], writer: Writer) -> None:
        (node,) = nodes
        function, sizes = self.signature()
        pointers = {"result": writer.array(node)}
        arguments = [f"result + {node.size} * c"]
        for index, ids in enumerate(node.operands):
            name, source = f"operand{index}", writer.source(ids)
            if source is None:
                pointers[name] = writer.pool(ids)
            else:
                kind, address = writer.array(source)
                pointers[name] = Pointer(f"const {kind}", f"{address} + {ids[0] - source.start}")
            stride = source.size if source is not None and source.per_column else 0
            arguments.append(f"{name} + {stride} * c")
        call = f"{function}({', '.join([*arguments, *map(str, map(int, sizes))])});"
        writer.call([f"EACH_COLUMN(c, {writer.columns(node)}) {call}"], **pointers)
