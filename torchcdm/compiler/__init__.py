"""Compile one eager call of torch into C: trace → graph → schedule → text.

`Trace` records the call's aten operations. `lower` turns them into a graph of primitives, by the
rules in `ops/`. `write_functions` schedules that graph and writes it for one of the `targets/`.
`reverse/` adds a graph's reverse pass to it.
"""

from torchcdm.compiler.program import Program, lower
from torchcdm.compiler.refusal import Unfusable
from torchcdm.compiler.rewrites import Rewrites
from torchcdm.compiler.trace import Function, Trace
from torchcdm.compiler.writer import Source, definitions_of, write_functions

__all__ = [
    "Function",
    "Program",
    "Rewrites",
    "Source",
    "Trace",
    "Unfusable",
    "definitions_of",
    "lower",
    "write_functions",
]
