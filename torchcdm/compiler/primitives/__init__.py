"""What a primitive is, and the few that the graph itself needs. The others are in `ops/`."""

from torchcdm.compiler.primitives.elementwise import Elementwise, Libm
from torchcdm.compiler.primitives.primitive import Ids, Node, Pointer, Primitive, Writer
from torchcdm.compiler.primitives.routine import Routine
from torchcdm.compiler.primitives.structure import Gather, Input, Unsupported

__all__ = [
    "Elementwise",
    "Gather",
    "Ids",
    "Input",
    "Libm",
    "Node",
    "Pointer",
    "Primitive",
    "Routine",
    "Unsupported",
    "Writer",
]
