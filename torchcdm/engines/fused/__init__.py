"""The fused engine: the traced field and the whole time loop, compiled as one kernel.

lowering.py follows one eager call into an expression graph (graph.py, by rules.py). source.py
writes that as C, blueprint.py joins it to the headers, and host.py or cuda.py builds and runs it.
"""

from torchcdm.engines.fused.engine import FusedEngine
from torchcdm.engines.fused.graph import Unfusable

__all__ = ["FusedEngine", "Unfusable"]
