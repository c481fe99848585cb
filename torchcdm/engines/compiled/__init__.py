"""The fused engine: the traced field and the whole time loop, compiled as one kernel."""

from torchcdm.engines.compiled.engine import FusedEngine
from torchcdm.engines.compiled.kernel import compile_field
from torchcdm.engines.compiled.source import KernelSource

__all__ = ["FusedEngine", "KernelSource", "compile_field"]
