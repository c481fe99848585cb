"""Find a map that puts a few new entries before its state, and drops as many from the end.

The step of a delay equation is one. Its kernel computes only the new entries, and moves nothing.
"""

import numpy as np

from torchcdm.compiler import Program
from torchcdm.compiler.primitives import Ids, Node
from torchcdm.compiler.primitives.structure import Gather

_SHIFTED = {"f": "x", "velocity": "v"}  # From an output to the input that it continues.


def shift_of(program: Program) -> int:
    """How many entries of the state, and of each column, are new. 0 if the rest are not the old."""
    state = program.inputs["x"]
    found = np.flatnonzero(_entries(program.outputs["f"])[1:] == state.start)
    if not len(found):
        return 0
    shift = int(found[0]) + 1
    for output, source in _SHIFTED.items():
        if program.inputs[source].size not in (0, state.size):
            return 0
        kept = _entries(program.outputs[output])[shift:]
        if not np.array_equal(kept, program.inputs[source].ids[:-shift]):
            return 0
    return shift


def new_entries(program: Program, shift: int) -> Program:
    """The part that computes them."""
    outputs = dict(program.outputs)
    for name in _SHIFTED:
        whole = outputs[name]
        outputs[name] = program.graph.gather(_entries(whole)[:shift], whole.per_column)
    return Program.of(program.graph, program.inputs, outputs)


def _entries(output: Node) -> Ids:
    """The scalars that an output holds, in order."""
    assert isinstance(output.primitive, Gather)
    ids = np.empty(output.size, dtype=np.int64)
    for places, operand in zip(output.primitive.places, output.operands, strict=True):
        ids[places] = operand
    return ids
